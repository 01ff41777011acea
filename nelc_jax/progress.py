"""What a waiting user sees and does: progress bars on standard error, and Ctrl-C."""

import signal
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from threading import RLock, Timer

from rich.console import Console, RenderableType
from rich.progress import (
    BarColumn,
    Progress,
    TaskID,
    TaskProgressColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

_PATIENCE = 2.0  # seconds


class _Bars(Progress):
    """Work of one description shares a bar, whichever threads do it."""

    def __init__(self) -> None:
        times = TimeElapsedColumn(), TimeRemainingColumn()
        columns = "{task.description}", BarColumn(), TaskProgressColumn(), *times
        super().__init__(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        )
        self._users: Counter[str] = Counter()
        self._timer = Timer(_PATIENCE, self.start)
        self._timer.start()

    def get_renderables(self) -> Iterable[RenderableType]:
        yield self.make_tasks_table(task for task in self.tasks if (task.elapsed or 0) > _PATIENCE)

    def join(self, description: str, total: int | None, done: int) -> TaskID:
        self._users[description] += 1
        for task in (task for task in self.tasks if task.description == description):
            self.update(task.id, total=(task.total or 0) + (total or 0) or None, advance=done)
            return task.id
        return self.add_task(description, total=total, completed=done)

    def leave(self, description: str, task: TaskID) -> None:
        self._users[description] -= 1
        if not self._users[description]:
            self.remove_task(task)

    def close(self) -> None:
        self._timer.cancel()
        self._timer.join()
        self.stop()


_lock = RLock()
_shown: list[_Bars] = []


@contextmanager
def progress_bar(
    description: str, total: int | None = None, done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the amount done since it was last called."""
    with _lock:
        if not _shown and sys.stderr is not None and sys.stderr.isatty():
            _shown.append(_Bars())
        bars = _shown[0] if _shown else None
        task = bars.join(description, total, done) if bars is not None else None
    if bars is None or task is None:
        yield lambda _: None
        return
    try:
        yield lambda amount: bars.advance(task, amount)
    finally:
        with _lock:
            bars.leave(description, task)
            if not bars.tasks:
                _shown.pop().close()


def announce(message: str) -> None:
    """Write a line to standard error, on a terminal or not. A closed stream is no error."""
    with suppress(OSError, ValueError, AttributeError):
        sys.stderr.write(message + "\n")
        sys.stderr.flush()


def in_words(seconds: float) -> str:
    """Say a duration roughly.

    >>> in_words(47), in_words(200), in_words(9000)
    ('50 seconds', '3 minutes', '2.5 hours')
    """
    if seconds < 95:
        return f"{max(round(seconds, -1), 5):.0f} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:,.1f} hours"


@dataclass
class StopRequest:
    signal_number: int = 0


@contextmanager
def deferred_signals(enabled: bool = True) -> Iterator[StopRequest]:
    """Note the first signal instead of acting on it. A second Ctrl-C acts at once."""
    request = StopRequest()

    def note(number: int, _frame: object) -> None:
        if request.signal_number == number == signal.SIGINT:
            raise KeyboardInterrupt
        request.signal_number = number

    possible = enabled and threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if possible else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield request
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
