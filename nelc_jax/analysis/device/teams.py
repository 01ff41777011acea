"""Members that are measured in step, so that their jobs share calls.

A measurement is written for one member, and asks the device for results as it goes. In a team, the
members take turns on the host, each in a thread of its own. When all are waiting for the device,
the jobs of one kind are sent together. So a member must hold no lock while it waits, and a test
sees to it that the measurements use none.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from contextvars import ContextVar
from functools import partial
from itertools import chain, islice
from threading import Condition, Event, Lock, Thread
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from nelc_jax.analysis.device.calls import Job, Kind
from nelc_jax.parallel.devices import on_accelerator, own_devices
from nelc_jax.process_settings import one_blas_thread
from nelc_jax.progress import progress_bar

_Result = TypeVar("_Result")
_LOOK_UP_SECONDS = 1.0
_TRACING = Lock()
_OWN_TEAM: ContextVar["_Team | None"] = ContextVar("team", default=None)


def results_of(kind: Kind, jobs: Sequence[Job], doing: str) -> list[Any]:
    """Run jobs: with those of the caller's team, or else on all devices. `doing` is for the bar."""
    if team := _OWN_TEAM.get():
        return team.ask(_Request(kind, jobs, doing, Future()))
    return _spread(kind, jobs, doing, _lanes(), Event())


def _lanes() -> int:
    """Calls that run at once: one on each core, in a thread, or one on all accelerators."""
    return 1 if on_accelerator() else len(own_devices())


def _spread(kind: Kind, jobs: Sequence[Job], doing: str, lanes: int, stopped: Event) -> list[Any]:
    # Two lanes would trace the same kernel at once, each at half speed. The mesh is that of the
    # calls, or they would trace it again.
    with _TRACING, jax.set_mesh(None):
        rounds = -(-len(jobs) // (kind.capacity * lanes))
    size = -(-len(jobs) // (rounds * lanes))
    calls = [jobs[first : first + size] for first in range(0, len(jobs), size)]
    with progress_bar(doing, len(jobs)) as advance:

        def call(index: int) -> list[Any]:
            if stopped.is_set():
                raise CancelledError
            # The caller's own mesh would clash with the accelerators'.
            with jax.set_mesh(None):
                results = kind.call(calls[index])
            advance(len(results))
            return results

        return list(chain(*_in_threads(call, len(calls), lanes, stopped)))


def _in_threads(
    task: Callable[[int], _Result], count: int, threads: int, stopped: Event
) -> list[_Result]:
    """`task` of each index. A failure or an interrupt sets `stopped`, so that the others end."""
    if min(count, threads) == 1:
        return list(map(task, range(count)))

    # Not a pool, which may leave a task queued while those that wait for it hold its threads.
    indices, results, failures = iter(range(count)), {}, []

    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]

    def work() -> None:
        try:
            with jax.default_device(chosen):
                for index in indices:
                    results[index] = task(index)
        except BaseException as failure:
            failures.append(failure)
            stopped.set()

    workers = [Thread(target=work) for _ in range(min(count, threads))]
    try:
        for worker in workers:
            worker.start()
        for worker in workers:
            while worker.is_alive():  # On Windows, Ctrl-C cannot interrupt an endless wait.
                worker.join(_LOOK_UP_SECONDS)
    except BaseException:
        stopped.set()
        raise
    if failures:
        raise min(failures, key=lambda failure: isinstance(failure, CancelledError))
    return [results[index] for index in range(count)]


class _Request(NamedTuple):
    kind: Kind
    jobs: Sequence[Job]
    doing: str
    answer: Future


class _Team:
    def __init__(self, size: int, lanes: int, stopped: Event) -> None:
        self._playing, self._lanes, self._stopped = size, lanes, stopped
        self._turn = Condition()
        self._waiting: list[_Request] = []
        self._ranks: dict[Kind, int] = {}

    def play(self, task: Callable[[], _Result]) -> _Result:
        with self._turn:
            token = _OWN_TEAM.set(self)
            try:
                return task()
            finally:
                _OWN_TEAM.reset(token)
                self._playing -= 1
                self._serve_if_all_wait()

    def ask(self, request: _Request) -> list[Any]:
        self._ranks.setdefault(request.kind, len(self._ranks))
        self._waiting.append(request)
        self._serve_if_all_wait()
        # A member whose thread never started would otherwise be awaited for ever.
        while not self._turn.wait_for(request.answer.done, _LOOK_UP_SECONDS):
            if self._stopped.is_set():
                raise CancelledError
        return request.answer.result()

    def _serve_if_all_wait(self) -> None:
        if not 0 < len(self._waiting) == self._playing:
            return
        # The kind that came up first, so that a member who needs more of it catches up.
        kind = min((request.kind for request in self._waiting), key=self._ranks.__getitem__)
        served = [request for request in self._waiting if request.kind == kind]
        self._waiting = [request for request in self._waiting if request.kind != kind]
        jobs = [job for request in served for job in request.jobs]
        try:
            results = iter(_spread(kind, jobs, served[0].doing, self._lanes, self._stopped))
            for request in served:
                request.answer.set_result(list(islice(results, len(request.jobs))))
        except BaseException as error:
            for request in served:
                request.answer.set_exception(error)
        self._turn.notify_all()


def in_teams(task: Callable[[int], _Result], count: int, most: int) -> list[_Result]:
    """`task` of each index, in teams of at most `most`. Each lane has one team at a time."""
    available, stopped = _lanes(), Event()
    lanes = min(available, count)
    shares = np.array_split(np.arange(count), lanes)

    def alone_on_its_core(member: int) -> _Result:
        with one_blas_thread(libraries):
            return task(member)

    def play(members: list[int], own: int) -> list[_Result]:
        if stopped.is_set():
            raise CancelledError
        team, size = _Team(len(members), own, stopped), len(members)
        tasks = [partial(alone_on_its_core, member) for member in members]
        return _in_threads(lambda at: team.play(tasks[at]), size, size, stopped)

    def work_through(lane: int) -> list[_Result]:
        teams = np.array_split(shares[lane], -(-len(shares[lane]) // most))
        own = len(range(lane, available, lanes))
        return [result for team in teams for result in play(team.tolist(), own)]

    with one_blas_thread() as libraries:
        return list(chain(*_in_threads(work_through, lanes, lanes, stopped)))
