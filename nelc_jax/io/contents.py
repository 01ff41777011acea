"""The tables that a file holds, and the choice of one among them."""

import errno
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NamedTuple

from nelc_jax.errors import NelcError
from nelc_jax.io.notes import listing, note, refusal
from nelc_jax.io.table import Table

_MOST_LISTED = 40
_ELEMENT = re.compile(r"[({]\d+[)}]")


class Entry(NamedTuple):
    """A table in a file. One without a name is the file's only table."""

    shape: tuple[int, ...] | None  # None if only reading it would tell.
    load: Callable[[], Table]
    is_data: bool = True  # False for what is read only when it is asked for, such as text.


Entries = dict[str, Entry]


def unreadable(problem: str) -> Entry:
    """Make an entry that raises an error only if it is chosen."""

    def refuse() -> Table:
        raise refusal(problem)

    return Entry((), refuse, is_data=False)


def library(name: str, extra: str, kind: str) -> Any:
    """An optional dependency, or an error that says how to get it."""
    try:
        return import_module(name)
    except ImportError:
        raise refusal(
            f"{kind} files need {name}: pip install {name} (the {extra} extra)."
        ) from None


@contextmanager
def reporting_damage() -> Iterator[None]:
    """The formats' libraries report a damaged file with almost any error."""
    try:
        yield
    except (NelcError, MemoryError, Warning):
        raise
    except Exception as error:
        if isinstance(error, OSError) and (error.filename or error.errno == errno.ENOSPC):
            raise refusal(f"it cannot be read ({error.strerror}).") from None
        raise refusal(
            f"the file is damaged or cut short, or of a kind that is not supported ({error})."
        ) from None


class Contents(NamedTuple):
    entries: Entries
    noun: str  # "array", "sheet" or "table"
    suffix: str  # Of the file within any packing.
    choice: str | None  # The caller's, unless it has picked a zipped file.

    def describe(self) -> str:
        """List the entries, the largest first if there are too many."""
        shapes = [(name, entry.shape) for name, entry in self.entries.items()]
        if len(shapes) > _MOST_LISTED:
            shapes.sort(key=lambda named: -math.prod(named[1] or ()))
        names = (
            f"{name} ({' x '.join(map(str, shape))})" if shape else name for name, shape in shapes
        )
        return listing(names, _MOST_LISTED)

    def named(self, choice: object) -> list[str]:
        """The entry of this name, or those within that group, struct or cell."""
        name = str(choice).strip("/")
        for spelling in (name, name.replace("/", ".")):
            within = re.compile(re.escape(spelling) + "[./({]")
            found = (
                [spelling] if spelling in self.entries else list(filter(within.match, self.entries))
            )
            if found:
                return found
        return []

    def series(self, choice: str | None) -> list[str]:
        """The tables in a MATLAB cell, or in one field of a struct array, if that is the choice."""
        groups = defaultdict(list)
        for name, entry in self.entries.items():
            if entry.is_data and math.prod(entry.shape or ()) > 0:
                groups[_ELEMENT.sub("", name)].append(name)
        chosen = {_ELEMENT.sub("", name) for name in self.named(choice)} | {choice}
        found = {
            group: names
            for group, names in groups.items()
            if (choice is None or group in chosen)
            and any(math.prod(self.entries[name].shape or ()) > 1 for name in names)
        }
        if choice in self.entries or all(len(names) == 1 for names in found.values()):
            return []
        if len(found) > 1:
            raise refusal(
                f"it holds several arrays. Choose with `array=NAME` from: {listing(found)}."
            )
        return next(iter(found.values()))

    def load(self, choice: str | None, how: str = "with `array=NAME`") -> Table:
        """The table that is named, or else the only one that could be the data."""
        names = list(self.entries) if choice is None else self.named(choice)
        if choice is not None and "" in self.entries:
            raise refusal(f"it has no named arrays, so leave out `array={choice!r}`.")
        shapes = {name: self.entries[name].shape for name in names if self.entries[name].is_data}
        tables = [name for name, shape in shapes.items() if shape is None or math.prod(shape) > 1]
        shape = shapes[tables[0]] if len(tables) == 1 else ()
        # A lone vector beside text or single numbers is more likely no data at all.
        if len(names) != 1 and not (shape is None or math.prod(shape) > max(shape, default=1)):
            problem = (
                f"it holds several {self.noun}s" if names else f"it has no {self.noun} {choice!r}"
            )
            raise refusal(f"{problem}. Choose {how} from: {self.describe()}.")
        name = tables[0] if len(names) > 1 else names[0]
        if name:
            note(f"Read the {self.noun} {name}.")
        with reporting_damage():
            return self.entries[name].load()
