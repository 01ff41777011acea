"""Finding the columns that a caller names: by name, by number or as a range."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

from nelc_jax.data.notes import fault, listing, quoted
from nelc_jax.data.options import ColumnChoice, Options
from nelc_jax.errors import NelcError

_NUMBER = r"-?[0-9]{1,9}"
_SLICE = re.compile(f"({_NUMBER})?:({_NUMBER})?")


def numbered_aside(width: int, options: Options) -> set[int]:
    """The columns that are known not to be data before the header is."""
    finder, aside = ColumnFinder(width, None), {0} if options.index_column else set()
    for choice in (*options.chosen_columns.values(), *options.drop):
        with suppress(NelcError):
            aside |= finder.several([choice])
    return aside


class ColumnFinder:
    """A name comes before a number, and both before a range or a list."""

    def __init__(self, width: int, names: Sequence[str] | None) -> None:
        self._width, self._names = width, names
        self._named: dict[str | int, list[int]] = {}
        for column, name in enumerate(names or ()):
            self._named.setdefault(name, []).append(column)

    def one(self, noun: str, choice: str | int) -> int:
        found = self._plainly(choice)
        if len(found) > 1:
            raise fault(
                f"{len(found)} columns are named {choice!r}. "
                f"Give the {noun}' column by number: {listing(found)}."
            )
        if not found:
            raise self._unknown(noun, choice, "a file")
        return found[0]

    def several(self, choices: Iterable[ColumnChoice]) -> set[int]:
        columns: set[int] = set()
        for choice in choices:
            parts = [self._span(choice)]
            if not parts[0] and isinstance(choice, str):
                parts = [self._span(part.strip()) for part in choice.split(",")]
            if not all(parts):
                raise self._unknown("drop", choice, "a range such as 2-5")
            columns.update(*parts)
        return columns

    def choice_for(self, column: int) -> str | int:
        """What a caller would give to pick this column alone."""
        name = self._names[column] if self._names else ""
        if name and self._named[name] == [column] and name.isprintable():
            return name
        return column - self._width if str(column) in self._named else column

    def _plainly(self, choice: str | int) -> list[int]:
        """A number counts from 0, or from the end if it is negative."""
        is_number = re.fullmatch(_NUMBER, str(choice)) and -self._width <= int(choice) < self._width
        return self._named.get(choice, [int(choice) % self._width] if is_number else [])

    def _span(self, choice: ColumnChoice) -> Sequence[int]:
        if isinstance(choice, slice):
            return range(self._width)[choice]
        if (found := self._plainly(choice)) or not isinstance(choice, str):
            return found
        if bounds := _SLICE.fullmatch(choice):
            return self._span(slice(*(bound and int(bound) for bound in bounds.groups())))
        # The names at its ends may have hyphens of their own.
        for mark in re.finditer("[-:]", choice):
            first, last = map(self._plainly, (choice[: mark.start()], choice[mark.end() :]))
            if first and last:
                return range(first[0], last[-1] + 1)
        return ()

    def _unknown(self, noun: str, choice: ColumnChoice, other: str) -> NelcError:
        known = f"named {listing(map(quoted, self._names))} and " if self._names else ""
        return fault(
            f"--{noun} ({noun}=) is {choice!r}, which is neither a column nor {other}. "
            f"The columns are {known}numbered from 0 to {self._width - 1}; -1 is the last."
        )
