"""The training loop: steps, monitoring and checkpoints, on one process or several."""

import json
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from functools import partial
from typing import Any

import jax
import numpy as np

from nelc_jax.data import Dataset
from nelc_jax.diagnostics.members import map_members, member_params
from nelc_jax.diagnostics.monitoring import MONITORED_FIELDS, monitor_member, monitored_rows
from nelc_jax.diagnostics.side_effects import does_no_harm
from nelc_jax.errors import NelcError
from nelc_jax.inference.posterior import Posterior
from nelc_jax.inference.steady_state import Cache, SteadyState
from nelc_jax.models.params import Params, has_diverged
from nelc_jax.parallel.cluster import Cluster
from nelc_jax.parallel.devices import allowed_cores, chosen_device
from nelc_jax.parallel.threads import host_map
from nelc_jax.progress import StopRequest
from nelc_jax.runs.checkpoints import Checkpoint
from nelc_jax.runs.exports import FIELDS
from nelc_jax.training.balance.stage import Trial, balance
from nelc_jax.training.ensemble import Ensemble, Job, NamedArrays, params_in
from nelc_jax.training.settings import Settings

# With calls of about a second, checkpoints are less than ten seconds apart.
CHECKPOINT_SECONDS = 8.0
_SAVING_SHARE = 0.25  # of the time, at most. A sweep on an accelerator saves many runs at once.
_CALL_SECONDS = 1.0


# Is told the steps of each call, and the seconds that one step and the last monitoring took.
ProgressCallback = Callable[[int, float, float], None]


def _rehearse(device: Any, ensemble: Params, data: Dataset) -> None:
    with jax.default_device(device):
        monitor_member(member_params(ensemble, 0), data, 0)


class _Worker:
    """This process's members and their history."""

    def __init__(self, job: Job, start: Checkpoint | None, cluster: Cluster) -> None:
        settings, data = job.settings, job.data
        self.settings, self.indices = settings, cluster.share_of(job.models)
        self._models, self._seeds = job.models, np.transpose(job.places(self.indices)).tolist()
        self.ensemble = Ensemble(job, self.indices)
        self.history = np.full(
            (len(self.indices), settings.epochs, len(FIELDS)), np.nan, np.float32
        )
        self._monitored_rows = monitored_rows(data, settings.hidden)
        are_harmless = partial(self._are_harmless, data, [Cache() for _ in self.indices])
        self._balancing = balance(settings, data, self.ensemble, self._complete_rows, are_harmless)
        self._balanced: NamedArrays | None = None if settings.balance else {}
        if start is not None:
            mine = {name: array[self.indices] for name, array in start.arrays.items()}
            self.ensemble.restore(mine, start.step)
            epochs = start.step // settings.steps_per_epoch
            self.history[:, :epochs] = mine["history"][:, :epochs]
        self._rehearsal, self.monitoring_seconds = ThreadPoolExecutor(1), 0.0
        if settings.monitor_every and self.steps_left and allowed_cores() > 1:
            # Its result is dropped. It compiles the monitor while the training step compiles.
            # A new thread would forget the device that the caller chose.
            self._rehearsal.submit(_rehearse, chosen_device(), self._params(), self._monitored_rows)

    @property
    def steps_left(self) -> int:
        return self.settings.epochs * self.settings.steps_per_epoch - self.ensemble.step

    @property
    def is_busy(self) -> bool:
        return self.steps_left > 0 or self._balanced is None

    def balance(self) -> None:
        """Take a round of balancing, if one is left."""
        try:
            if self.is_busy:
                next(self._balancing)
        except StopIteration as end:
            self._balanced = end.value

    def close(self) -> None:
        """Drop the balancing, which refers back to this and so would keep its arrays alive."""
        del self._balancing

    def _complete_rows(self, member: int, params: Params, rows: np.ndarray) -> np.ndarray:
        if has_diverged(params):
            return rows
        steady = SteadyState(params, *self._seeds[member])
        return Posterior(steady).completions(rows, 1, effort=1)[0]

    def _are_harmless(self, data: Dataset, kept: list[Cache], trials: list[Trial]) -> list[bool]:
        def judge(trial: Trial) -> bool:
            member, before, after, drawn = trial
            return does_no_harm(before, after, data, drawn(), kept[member], *self._seeds[member])

        return host_map(judge, trials)

    def advance(self, steps: int) -> None:
        """Take up to so many steps, and not past an epoch that is monitored."""
        per_epoch = self.settings.steps_per_epoch
        done = self.ensemble.step // per_epoch
        last = next(filter(self._is_monitored, range(done + 1, self.settings.epochs)), None)
        stop = min(self.ensemble.step + steps, (last or self.settings.epochs) * per_epoch)
        ended = self.ensemble.advance(stop)
        self._rehearsal.shutdown()  # Or it would spoil the pace that the next calls show.
        self.history[:, done : done + ended.shape[1], 0] = ended

    def _is_monitored(self, epoch: int) -> bool:
        every = self.settings.monitor_every
        return every > 0 and (epoch % every == 0 or epoch in (1, self.settings.epochs))

    def monitor(self) -> None:
        """Measure the members, if a monitored epoch has just ended."""
        epoch, steps = divmod(self.ensemble.step, self.settings.steps_per_epoch)
        if steps or not self._is_monitored(epoch):
            return

        def measure(index: int, params: Params) -> tuple[float, ...]:
            seed, number = self._seeds[index]
            if number >= self.settings.models:
                return (np.nan,) * len(MONITORED_FIELDS)
            return monitor_member(params, self._monitored_rows, seed, number, epoch)

        began = time.monotonic()
        self.history[:, epoch - 1, 1:] = map_members(measure, self._params(), "Monitoring")
        self.monitoring_seconds = time.monotonic() - began

    def _params(self) -> Params:
        return params_in(self.ensemble.arrays(), self._monitored_rows, self.settings.past)

    def checkpoint(self, cluster: Cluster, all_done: bool) -> Checkpoint:
        """Gather all members on the leader. Balancing is saved only once it is over."""
        balanced = self._balanced if all_done else None
        arrays = self.ensemble.arrays() | {"history": self.history} | (balanced or {})
        arrays = cluster.gather(arrays)
        kept = {name: array[: self._models] for name, array in arrays.items()}
        return Checkpoint(self.ensemble.step, kept)


def _training_loop(
    worker: _Worker,
    cluster: Cluster,
    stop: StopRequest,
    save: Callable[[Checkpoint], None] | None,
    on_progress: ProgressCallback,
) -> Checkpoint:
    """Train until the end or a signal. All processes stay in step, on the leader's clock."""
    total = worker.settings.epochs * worker.settings.steps_per_epoch
    steps, due_at = 1, time.monotonic() + CHECKPOINT_SECONDS
    while True:
        began, first, pace = time.monotonic(), worker.ensemble.step, _CALL_SECONDS
        if is_training := worker.steps_left > 0:
            worker.advance(steps)
            pace = (time.monotonic() - began) / (worker.ensemble.step - first)
            worker.monitor()
            on_progress(worker.ensemble.step - first, pace, worker.monitoring_seconds)
        else:
            worker.balance()

        news = {"news": np.array([[stop.signal_number, pace, worker.is_busy]])}
        signal_number, pace, is_busy = cluster.gather(news)["news"].max(0)
        is_overdue = time.monotonic() > due_at or not worker.steps_left
        due = save is not None and is_training and is_overdue
        steps = int(np.clip(_CALL_SECONDS / max(pace, 1e-9), 1, total))
        orders = {"orders": np.array([signal_number, due, steps, is_busy], np.int64)}
        signal_number, due, steps, is_busy = cluster.broadcast(orders)["orders"].tolist()
        done = signal_number or not is_busy
        if done or due:
            began = time.monotonic()
            checkpoint = worker.checkpoint(cluster, not is_busy)
            if save is not None:
                save(checkpoint)
            due_at = began + max(CHECKPOINT_SECONDS, (time.monotonic() - began) / _SAVING_SHARE)
        if done:
            worker.close()
            stop.signal_number = signal_number or stop.signal_number
            return checkpoint


def lead(
    job: Job,
    start: Checkpoint | None,
    cluster: Cluster,
    stop: StopRequest,
    save: Callable[[Checkpoint], None] | None,
    on_progress: ProgressCallback,
) -> Checkpoint:
    """Hand the job to the other processes, if any, and train."""
    if cluster.size > 1:
        step, digest = start and start.step, job.data.digest
        text = json.dumps({"settings": asdict(job.settings), "step": step, "rows": digest})
        cluster.broadcast({"job": np.array(text)} | (start.arrays if start else {}))
    return _training_loop(_Worker(job, start, cluster), cluster, stop, save, on_progress)


def follow(cluster: Cluster, stop: StopRequest, read: Callable[[Settings], Dataset]) -> None:
    """Train the leader's job. A follower reads the training rows itself, and writes no file."""
    arrays = cluster.broadcast({})
    job = json.loads(arrays.pop("job").item())
    settings = Settings(**job["settings"])
    if (data := read(settings)).digest != job["rows"]:
        raise NelcError("It read other training rows than process 0. All need the same files.")
    start = Checkpoint(job["step"], arrays) if arrays else None
    worker = _Worker(Job((settings,), data), start, cluster)
    _training_loop(worker, cluster, stop, None, lambda *_: None)
