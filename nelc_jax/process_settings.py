"""Changing a setting of the whole process for a while, when calls in other threads may overlap.

Only the call that made a change undoes it. A call that finds the setting changed already would
otherwise put the changed value back, and leave it there for good.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from threading import Lock
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_Value = TypeVar("_Value")
_LOCK = Lock()


@contextmanager
def temporarily(
    read: Callable[[], _Value], write: Callable[[_Value], Any], value: _Value
) -> Iterator[None]:
    with ExitStack() as undo:
        with _LOCK:
            if (before := read()) != value:
                undo.callback(write, before)
                write(value)
        yield


@contextmanager
def one_blas_thread(
    libraries: ThreadpoolController | None = None,
) -> Iterator[ThreadpoolController]:
    """Limit BLAS to one thread, since its threads spin and are very slow on busy cores.

    MKL and OpenMP have a limit for each thread. So a new thread enters this again, with the
    libraries that it yielded, which are slow to find.
    """
    libraries = libraries or ThreadpoolController().select(user_api="blas")
    with ExitStack() as undo:
        with _LOCK:
            threaded = [
                library["filepath"] for library in libraries.info() if library["num_threads"] != 1
            ]
            undo.enter_context(libraries.select(filepath=threaded).limit(limits=1))
        yield libraries


@contextmanager
def ignoring_warnings(*, message: str = "", module: str = "") -> Iterator[None]:
    """Ignore some warnings, leaving other threads' filters alone as `catch_warnings` would not."""
    filters: Any = warnings.filters
    own = "ignore", re.compile(message), Warning, re.compile(module), 0
    filters.insert(0, own)
    try:
        yield
    finally:
        with suppress(ValueError):  # Someone has reset the filters.
            filters.remove(own)
