"""What reading has to say: its decisions, warnings and errors, under the source's name."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import SupportsInt

from nelc_jax.errors import NelcError

AS_CATEGORIES = "If the values are categories, give `categorical=True`."
AS_LEVELS = "For real values, `levels=K` cuts each column into K equally filled levels."
AS_EVENTS = (
    "If each row is an event, such as a spike, `time=T`, `events=UNIT` and `bin_width=W` put them "
    "into bins."
)
AS_MISSING = "If it marks a missing entry, give it to `missing=`."

Notes = dict[str, bool]  # Each decision, and whether it is also a warning.
_current: ContextVar[tuple[str, Notes]] = ContextVar("notes")


@contextmanager
def taking_notes(source: str) -> Iterator[Notes]:
    """Collect the decisions that are taken while this source is read."""
    token = _current.set((source, {}))
    try:
        yield _current.get()[1]
    finally:
        _current.reset(token)


def note(decision: str, is_warning: bool = False) -> None:
    notes = _current.get()[1]
    notes[decision] = is_warning or notes.get(decision, False)


def warn(decision: str) -> None:
    """Record a decision that loses information."""
    note(decision, True)


def refusal(problem: str, place: str = "") -> NelcError:
    """An error that names the source that is being read, and a place in it."""
    source = _current.get()[0]
    where = ", ".join(filter(None, ("The data" if source == "memory" else source, place)))
    return NelcError(f"{where}: {problem}")


def ragged_row(found: int, expected: int, unit: str, row: str) -> NelcError:
    cause = "is cut short or lacks a value" if found < expected else "is too long"
    problem = f"the row {cause}: other rows have {expected:,} {unit}, and it has {found:,}."
    return refusal(problem, f"{row}, column {min(found, expected) + 1}")


def listing(items: Iterable[object], most: int = 12) -> str:
    """Items joined for a message, with a long list cut short."""
    texts = list(map(str, items))
    more = [f"and {len(texts) - most:,} more"] if len(texts) > most else []
    return ", ".join(texts[:most] + more)


def quoted(text: str) -> str:
    """A piece of the user's file, short enough for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def counted(count: SupportsInt, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
