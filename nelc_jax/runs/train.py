"""Starting and resuming runs."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from nelc_jax.data import Dataset, load_data, load_new_rows, row_format_of, with_test_rows
from nelc_jax.diagnostics.results import about_members
from nelc_jax.diagnostics.units import UNITS_UNUSED, units_are_unused_on
from nelc_jax.errors import Interrupted, NelcError, advising, warn_user
from nelc_jax.models.params import has_diverged
from nelc_jax.parallel.cluster import Cluster
from nelc_jax.parallel.devices import devices_in_words
from nelc_jax.progress import StopRequest, announce, deferred_signals, in_words, progress_bar
from nelc_jax.runs.checkpoints import Checkpoint, load_checkpoint
from nelc_jax.runs.custom import check_same, checked_init, fingerprints, refuse_a_start_that_saw
from nelc_jax.runs.exports import read_history, read_params
from nelc_jax.runs.folder import RunFolder
from nelc_jax.runs.loop import ProgressCallback, lead
from nelc_jax.runs.run import (
    Model,
    Run,
    as_run,
    awaits_balancing,
    export_checkpoint,
    open_run,
    run_from_checkpoint,
    write_progress,
)
from nelc_jax.training.balance.outcome import WHY_LEFT, Outcome
from nelc_jax.training.custom import NOTHING_CUSTOM, Custom
from nelc_jax.training.ensemble import Job
from nelc_jax.training.limits import check_run, plan_run
from nelc_jax.training.rules.base import GradientRule, Rule
from nelc_jax.training.settings import Settings, with_epochs

_TIMED_STEPS = 16
_TIMED_SECONDS = 0.05
_LONG_SECONDS = 60


@advising("function")
def train(
    data: Any = "mnist-012",
    settings: Settings | None = None,
    *,
    out: str | Path | None = None,
    test: Any = None,
    overwrite: bool = False,
    holdout: float | None = None,
    init: Model | None = None,
    optimizer: optax.GradientTransformation | None = None,
    rule: Rule | GradientRule | None = None,
) -> Run:
    r"""Train an ensemble of independent models, by stochastic ascent of the log-likelihood.

    Each member maximises the mean of :math:`\ln p(x)` over the rows, where
    :math:`p(x) = \sum_z \pi(z)\, p(x \mid z)` and :math:`\pi` is the stationary distribution of its
    chain. For a recording it maximises the mean of :math:`\ln p(x_{t+1} \mid x_t, x_{t-1}, \dots)`.

    Args:
        data: a `Dataset`, or anything that `load_data` takes.
        settings: by default the paper's, or for a recording those of the preset best.
        out: a folder for the run and its checkpoints. Without it nothing is written.
        test: held-out rows, kept with the run and scored by `analyze`. Training never sees them.
        overwrite: replace a run that is already in `out`.
        holdout: instead of `test`, set this share of the rows aside. The split is random, and
            the same for the same data. A person's haplotypes stay together, as do the rows that
            `reweight` finds alike. Of a recording it takes whole sequences, or long blocks.
        init: the starting parameters, as a `Run`, `Params` or a path: one member for each, or one
            for all.
        optimizer: an optax optimiser, in the place of RMSprop and its schedule.
        rule: a function from `(key, params, state, batch)` to `(state, Estimate)`, in the place of
            the settings' gradient, whose state it gets. A `kernels.GradientRule` has its own.

    Example:
        >>> nelc.train("mnist-012", nelc.Settings(models=2, epochs=5))
        Run(2 members, D=784, L=5, trained on 'mnist-012')
    """
    settings = checked_settings(settings)
    data, test = load_rows(data, test)
    inputs = [rows.source for rows in (data, test) if rows]
    inputs += [str(init)] if isinstance(init, str | Path) else []
    whole, start = data, None if init is None else as_run(init)
    data, test = with_test_rows(data, test, holdout, settings.lag)
    custom = Custom(checked_init(start, data), optimizer, rule)
    if start and test:
        refuse_a_start_that_saw(start, test, data, whole if holdout else None)
    job = Job((plan_run(custom.fit_settings(settings), data, test),), data, custom)
    marks = fingerprints(job)
    with deferred_signals(out is not None) as stop:
        if out is None:
            return replace(run_training(None, job, test, None, Cluster(), stop), _custom=marks)
        folder = RunFolder(out)
        with folder.created(job.settings, data, test, overwrite, inputs=inputs, custom=marks):
            return replace(run_training(folder, job, test, None, Cluster(), stop), _custom=marks)


def checked_settings(settings: Settings | None) -> Settings:
    if not isinstance(settings, Settings | None):
        raise NelcError(f"settings must be a nelc_jax.Settings, not {type(settings).__name__}.")
    return settings or Settings()


def load_rows(data: Any, test: Any) -> tuple[Dataset, Dataset | None]:
    rows = load_data(data)
    return rows, None if test is None else load_new_rows(test, row_format_of(rows))


@advising("function")
def resume(
    path: str | Path,
    *,
    epochs: int | None = None,
    init: Model | None = None,
    optimizer: optax.GradientTransformation | None = None,
    rule: Rule | GradientRule | None = None,
) -> Run:
    """Finish the run in a folder, exactly as if it had never stopped.

    Args:
        path: the run folder.
        epochs: a new total, which extends a finished run at its final batch size and rate.
        init: as given to `train`. It is needed only if the run has no checkpoint.
        optimizer: as given to `train`, since a run folder holds no code.
        rule: as given to `train`.

    Example:
        >>> run = nelc.train("mnist-012", nelc.Settings(models=2, epochs=5), out="short")
        >>> nelc.resume("short", epochs=6).history["batch_log_likelihood"].shape
        (2, 6)
    """
    folder = RunFolder(path)
    folder.read_settings()
    with deferred_signals() as stop, folder.locked():
        start = None if init is None else checked_init(init, folder.read_data()[0])
        return resume_locked(folder, epochs, Cluster(), stop, Custom(start, optimizer, rule))


def resume_locked(
    folder: RunFolder,
    epochs: int | None,
    cluster: Cluster,
    stop: StopRequest,
    custom: Custom = NOTHING_CUSTOM,
) -> Run:
    settings, (data, test) = folder.read_settings(), folder.read_data()
    start = load_checkpoint(folder.checkpoints)
    done = start.step if start else 0
    if not start and epochs in (None, settings.epochs) and is_finished(folder, settings):
        return open_run(folder.path)
    if epochs is not None:
        settings = with_epochs(settings, epochs)
    total = settings.epochs * settings.steps_per_epoch
    if total < done:
        reached = done / settings.steps_per_epoch
        raise NelcError(f"epochs is the new total, and this run has already had {reached:g}.")
    check_run(settings, data, cluster.size)
    job, marks = Job((settings,), data, custom), folder.read_custom()
    has_work = not start or total > done or awaits_balancing(settings, start)
    if has_work or custom.has_code:
        check_same(job, marks, has_begun=start is not None)
    if has_work:
        if not start and folder.params.exists():
            kept = folder.keep_params()
            warn_user(
                f"No checkpoint is left, so training starts again. The old model is in {kept}."
            )
        folder.remove_results()
    if epochs is not None:
        folder.write_settings(settings)
    if start and not has_work:
        # A kill may have come between the last checkpoint and these files.
        export_checkpoint(folder, settings, data, start)
        return replace(run_from_checkpoint(settings, data, test, start, folder.path), _custom=marks)
    return replace(run_training(folder, job, test, start, cluster, stop), _custom=marks)


def is_finished(folder: RunFolder, settings: Settings) -> bool:
    try:
        read_params(folder.params)
        return read_history(folder.history, settings.models).shape[1] == settings.epochs
    except NelcError:
        return False


def run_training(
    folder: RunFolder | None,
    job: Job,
    test: Dataset | None,
    start: Checkpoint | None,
    cluster: Cluster,
    stop: StopRequest,
) -> Run:
    """Train one run from a checkpoint or from the beginning. The caller holds the folder's lock."""
    end = train_job([folder] if folder else [], job, start, cluster, stop)
    run = run_from_checkpoint(job.settings, job.data, test, end, folder.path if folder else None)
    _warn_of_failures(run, job.data)
    return run


def train_job(
    folders: Sequence[RunFolder],
    job: Job,
    start: Checkpoint | None,
    cluster: Cluster,
    stop: StopRequest,
) -> Checkpoint:
    """Train a job's runs as one ensemble, and save each in its folder if they have any."""
    settings = job.settings

    def save(checkpoint: Checkpoint) -> None:
        parts = {name: np.split(array, len(folders)) for name, array in checkpoint.arrays.items()}
        for at, (folder, own) in enumerate(zip(folders, job.runs, strict=True)):
            arrays = {name: part[at] for name, part in parts.items()}
            write_progress(folder, own, job.data, Checkpoint(checkpoint.step, arrays))

    for folder in folders:
        folder.note_devices(devices_in_words(job.models, cluster.size))
    # The members have a mesh of their own, whatever the caller has set.
    with jax.set_mesh(None), _progress(settings, start.step if start else 0) as on_progress:
        end = lead(job, start, cluster, stop, save if folders else None, on_progress)
    if folders and stop.signal_number:
        total = settings.epochs * settings.steps_per_epoch
        advice = how_to_go_on(folders[0].path, job.custom)
        message = f"Stopped and saved at step {end.step:,} of {total:,}. {advice}"
        raise Interrupted(message, stop.signal_number)
    return end


def how_to_go_on(path: Path, custom: Custom = NOTHING_CUSTOM) -> str:
    if custom.has_code:
        return f"To go on, call nelc.resume({str(path)!r}) with the same optimizer and rule."
    return f"To go on: nelc resume {shlex.quote(str(path))}"


@contextmanager
def _progress(settings: Settings, first: int) -> Iterator[ProgressCallback]:
    """A bar, and before a long run a forecast from the pace of its first steps."""
    total, done, has_forecast = settings.epochs * settings.steps_per_epoch, first, False

    def on_progress(steps: int, pace: float, monitoring: float) -> None:
        nonlocal done, has_forecast
        # The first call compiles, and a very short one is mostly overhead.
        is_timed = done > first and (steps >= _TIMED_STEPS or pace > _TIMED_SECONDS)
        awaits_monitor = settings.monitor_every and done + steps < settings.steps_per_epoch
        if is_timed and not (has_forecast or awaits_monitor):
            has_forecast = True
            if message := _forecast(settings, pace, monitoring, total - done):
                announce(message)
        done += steps
        advance_bar(steps)

    with progress_bar("Training", total, first) as advance_bar:
        yield on_progress


def _forecast(settings: Settings, pace: float, monitoring: float, steps: int) -> str | None:
    """Say how long the steps and their monitoring will take, unless that is under a minute.

    Balancing and the report stop when they are sure enough, which nothing foretells.
    """
    between = settings.monitor_every * settings.steps_per_epoch
    seconds = steps * (pace + (monitoring / between if between else 0))
    if seconds < _LONG_SECONDS:
        return None
    sequel = ", before balancing" if settings.balance else ""
    return f"Training will take about {in_words(seconds)}{sequel}."


def _warn_of_failures(run: Run, data: Dataset) -> None:
    diverged = [index for index in range(len(run)) if has_diverged(run.member(index))]
    if diverged:
        listed = ", ".join(map(str, diverged))
        message = f"Training diverged for members {listed}. Lower the learning rate."
        warn_user(message)
    for outcome, why in WHY_LEFT.items():
        left = [index for index, own in enumerate(run._outcomes) if own == outcome]
        if left and outcome != Outcome.WITHIN_NOISE:
            warn_user(about_members(left, f"left unbalanced, since {why}"))
    sound = (index for index in range(len(run)) if index not in diverged)
    if unused := [index for index in sound if units_are_unused_on(run.member(index), data.bits)]:
        warn_user(about_members(unused, UNITS_UNUSED))
