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
    """Its threads wait for each other by spinning, which is very slow on cores that are busy.

    MKL and OpenMP have a limit for each thread. So a new thread enters this again, with the
    libraries that it yielded, which are slow to find.
    """
    libraries = libraries or ThreadpoolController().select(user_api="blas")
    with ExitStack() as undo:
        with _LOCK:
            threaded = [of["filepath"] for of in libraries.info() if of["num_threads"] != 1]
            undo.enter_context(libraries.select(filepath=threaded).limit(limits=1))
        yield libraries


@contextmanager
def ignoring_warnings(*, message: str = "", module: str = "") -> Iterator[None]:
    """`catch_warnings` would restore the whole list of filters, and with it another thread's."""
    filters: Any = warnings.filters
    own = "ignore", re.compile(message), Warning, re.compile(module), 0
    filters.insert(0, own)
    try:
        yield
    finally:
        with suppress(ValueError):  # Someone has reset the filters.
            filters.remove(own)
