"""A thread pool over members, or over the blocks of one member's work.

XLA and NumPy release the interpreter's lock while they compute, so threads keep all cores busy.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from threading import Event
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax

from nelc_jax.parallel.devices import allowed_cores, chosen_device, on_accelerator, own_devices
from nelc_jax.process_settings import one_blas_thread

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_WAIT_SECONDS = 1.0  # On Windows, Ctrl-C cannot interrupt an endless wait.


class Task(NamedTuple):
    """What a call of `thread_map` tells the code that runs within it."""

    number: int  # of the item in the outermost map
    threads: int  # its share of the cores, for a map of its own
    cancelled: Event


_task: ContextVar[Task | None] = ContextVar("task", default=None)


def current_task() -> Task:
    """Return the running task. Raises `CancelledError` once another task of its map has failed."""
    if (task := _task.get()) is None:
        return Task(0, allowed_cores() if on_accelerator() else len(own_devices()), Event())
    if task.cancelled.is_set():
        raise CancelledError
    return task


def thread_map(
    function: Callable[[_Item], _Result], items: Sequence[_Item], fewest_threads: int = 1
) -> list[_Result]:
    """Apply `function` to each item in parallel, and return the results in order.

    Nested maps share the cores out, so a lone member's blocks still use them all. A failure or an
    interrupt cancels the other items at their next call of `current_task`. `fewest_threads` may
    exceed this map's share, so that it can use cores which others have left.
    """
    outer, device = current_task(), chosen_device()
    threads = max(min(outer.threads, len(items)), fewest_threads)
    is_outermost = _task.get() is None

    def run(number: int) -> _Result:
        share = len(range(number % threads, outer.threads, threads))
        _task.set(Task(number if is_outermost else outer.number, share, outer.cancelled))
        # A new thread would forget the device that the caller chose.
        with jax.default_device(device):
            return function(items[number])

    if threads == 1:
        return [copy_context().run(run, number) for number in range(len(items))]
    pool = ThreadPoolExecutor(threads)
    try:
        futures = [pool.submit(copy_context().run, run, number) for number in range(len(items))]
        pending = set(futures)
        while pending:
            done, pending = wait(pending, _WAIT_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
        return [future.result() for future in futures]
    except BaseException:
        # An inner map leaves that to the outermost, which then sees the true failure first.
        if is_outermost:
            outer.cancelled.set()
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def host_map(
    function: Callable[[_Item], _Result], items: Sequence[_Item], fewest_threads: int = 1
) -> list[_Result]:
    """`thread_map` for work that uses NumPy's linear algebra, which gets one thread per item."""

    def run(item: _Item) -> _Result:
        with one_blas_thread(libraries):
            return function(item)

    with one_blas_thread() as libraries:
        return thread_map(run, items, fewest_threads)


if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """As in Python 3.12. In 3.11 all objects share one lock, so members would take turns."""

        def __get__(self, instance: object, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


__all__ = ["cached_property", "current_task", "host_map", "thread_map"]
