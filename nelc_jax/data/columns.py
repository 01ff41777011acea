"""What each column of a table is for: data, labels and the like, the rows' names, or nothing."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from nelc_jax.data.how_read import HowRead, RowFormat
from nelc_jax.data.options import METADATA, ColumnChoice, Options, is_a_name
from nelc_jax.errors import NelcError
from nelc_jax.io.notes import listing, note, quoted, refusal, warn
from nelc_jax.io.spelling import UNTITLED, Spelling, parse_value, plain_text
from nelc_jax.io.table import ENOUGH_ROWS, FIRST_ROWS, Table

_ID = re.compile(r"(?i:\b|_)(?i:i?id|sample|subject)$|[a-z]I[Dd]$")
_MOST_ADVISED = 100
_NUMBER = r"-?[0-9]{1,9}"
_SLICE = re.compile(f"({_NUMBER})?:({_NUMBER})?")


class ColumnFinder:
    """The columns that a choice means. A name comes before a number, and both before a range."""

    def __init__(self, width: int, names: Sequence[str] | None) -> None:
        self._width, self._names = width, names
        self._named: dict[str, list[int]] = {}
        for column, name in enumerate(names or ()):
            self._named.setdefault(plain_text(name), []).append(column)

    def one(self, noun: str, choice: str | int) -> int:
        found = self.plainly(choice)
        if len(found) > 1:
            raise refusal(
                f"{len(found)} columns are named {choice!r}. "
                f"Give the {noun}' column by number: {listing(found)}."
            )
        if not found:
            raise self.unknown(noun, choice, "a file")
        return found[0]

    def several(self, choice: ColumnChoice) -> set[int]:
        """Those of a range or a list too. It is empty if any part of the choice is unknown."""
        parts = [self._span(choice)]
        if not parts[0] and isinstance(choice, str):
            parts = [self._span(part.strip()) for part in choice.split(",")]
        return set[int]().union(*parts) if all(parts) else set()

    def plainly(self, choice: str | int) -> list[int]:
        """A number counts from 0, or from the end if it is negative."""
        if isinstance(choice, str) and plain_text(choice) in self._named:
            return self._named[plain_text(choice)]
        if is_a_name(choice):  # The letters' case does not matter, if that leaves one name.
            wanted = plain_text(str(choice)).casefold()
            alike = [name for name in self._named if name.casefold() == wanted]
            return self._named[alike[0]] if len(alike) == 1 else []
        is_number = re.fullmatch(_NUMBER, str(choice)) and -self._width <= int(choice) < self._width
        return [int(choice) % self._width] if is_number else []

    def _span(self, choice: ColumnChoice) -> Sequence[int]:
        if isinstance(choice, slice):
            return range(self._width)[choice]
        if (found := self.plainly(choice)) or not isinstance(choice, str):
            return found
        if bounds := _SLICE.fullmatch(choice):
            return self._span(slice(*(bound and int(bound) for bound in bounds.groups())))
        # The names at its ends may have hyphens of their own.
        for mark in re.finditer("[-:]", choice):
            first, last = map(self.plainly, (choice[: mark.start()], choice[mark.end() :]))
            if first and last:
                return range(first[0], last[-1] + 1)
        return ()

    def unknown(self, noun: str, choice: ColumnChoice, other: str) -> NelcError:
        known = f"named {listing(map(quoted, self._names))} and " if self._names else ""
        return refusal(
            f"`{noun}=` is {choice!r}, which is neither a column nor {other}. "
            f"The columns are {known}numbered from 0 to {self._width - 1}; -1 is the last."
        )

    def choice_for(self, column: int) -> str | int:
        """What a caller would give to pick this column alone."""
        name = self._names[column] if self._names else ""
        if name and self.plainly(name) == [column] and name.isprintable():
            return name
        return column - self._width if str(column) in self._named else column


class Head:
    """A table's first rows, from which the roles of its columns are found."""

    def __init__(self, table: Table, spelling: Spelling) -> None:
        self.table, self.spelling = table.first(FIRST_ROWS), spelling
        self.rows = self.table.rows

    def cells(self, column: int) -> list[str]:
        """The column's observed cells."""
        return [cell for cell in self.table.texts(column) if not self.spelling.is_missing(cell)]

    def is_text(self, column: int) -> bool:
        """Tell a column of text from numbers with a slip among them."""
        cells = self.cells(column)
        texts = len(cells) - sum(map(self.spelling.is_value, cells))
        return texts > 2 or 2 * texts > len(cells)

    def all_differ(self, column: int) -> bool:
        return len(set(self.cells(column))) == self.rows

    def names_rows(self, column: int) -> bool:
        return self.is_text(column) and self.all_differ(column)


@dataclass(frozen=True)
class Roles:
    """The role of each of a table's columns. Those without one are the data."""

    table: Table
    metadata: dict[str, int] = field(default_factory=dict)  # By the keys of `METADATA`.
    index: int | None = None
    dropped: frozenset[int] = frozenset()
    keys: frozenset[int] = frozenset()  # These put the rows in order.

    @cached_property
    def data(self) -> list[int]:
        aside = {*self.metadata.values(), self.index} | self.dropped | self.keys
        return sorted(set(range(self.table.width)) - aside)

    def position(self, column: int) -> int:
        """Where a column stands when it is written back, without the index and those dropped."""
        return column - len((self.dropped | {self.index}).intersection(range(column)))

    def _in_source(self, at: int) -> int:
        """The table's column for one of the data. Packed bits all have the same."""
        return self.data[min(at, len(self.data) - 1)]

    def place(self, row: int, at: int) -> str:
        return self.table.place(row, self._in_source(at))

    def describe(self, *data_columns: int) -> str:
        return self.table.describe(*map(self._in_source, data_columns))

    def advice(self, *data_columns: int) -> str:
        """How to set aside columns that may not be data."""
        finder = ColumnFinder(self.table.width, self.table.column_names)
        columns = list(map(self._in_source, data_columns[:_MOST_ADVISED]))
        choices = [finder.choice_for(column) for column in columns]
        if len(choices) > 1:
            are_plain = not any("," in str(choice) for choice in choices)
            listed = ",".join(map(str, choices if are_plain else columns))
            return f"To leave them out, give `drop={listed!r}`."
        choice = choices[0]
        advice = f"If this column is not data, add `drop={choice!r}`."
        if "labels" not in self.metadata:
            advice += f" If it holds labels, give `labels={choice!r}`."
        return f"{advice} If it holds the times of a recording, give `time={choice!r}`."

    def recorded(self, before: HowRead) -> HowRead:
        """With what new rows need in order to find the same columns."""
        names = self.table.column_names
        found: dict[str, Any] = {
            "dropped": tuple(names[at] if names else at for at in sorted(self.dropped)) or None,
            "index_column": names[self.index] if names and self.index is not None else None,
        }
        for noun, at in self.metadata.items():
            found[f"{METADATA[noun]}_column"] = names[at] if names else None
            found[f"{METADATA[noun]}_position"] = self.position(at)
        return before._replace(**{key: value for key, value in found.items() if value is not None})


def find_roles(table: Table, options: Options, suffix: str, keys: frozenset[int]) -> Roles:
    """Give columns their roles: by the caller's choices, the model's, and then their content."""
    head, expected = Head(table, options.spelling), options.expected
    roles = _chosen_roles(head, table, options, keys)
    may_guess = not table.is_all_data and (options.index_column is None or options.transposes)
    if not (table.is_all_data or options.transposes or 0 in {*roles.metadata.values(), *keys}):
        is_indexed = has_index(head, options) if may_guess else options.index_column
        is_needed = (
            options.shared
            and expected
            and len(roles.data) in (1, expected.columns)
            and 0 in roles.data
        )
        roles = replace(roles, index=0 if is_indexed and not is_needed else None)
    if expected and expected.how_read.dropped:
        roles = _without_training_drops(roles, head, expected)
    if may_guess and roles.index is None:
        roles = _with_row_names(roles, head, options, suffix)
    if roles.index is not None:
        note(
            f"The rows are named by {table.describe(roles.index)}, which is not data; "
            "`index_column=False` turns that off."
        )
    if left_out := sorted(roles.dropped - {roles.index}):
        note(f"Left out {table.describe(*left_out)}.")
    for noun, column in roles.metadata.items():
        note(f"{noun.capitalize()} are from {table.describe(column)}.")
    if not roles.data:
        raise refusal("no column is left for the data besides those that are set aside.")
    return roles


def _chosen_roles(head: Head, table: Table, options: Options, keys: frozenset[int]) -> Roles:
    finder, expected = ColumnFinder(table.width, table.column_names), options.expected
    chosen = {
        noun: choice
        for noun, choice in options.chosen_columns.items()
        if choice not in table.beside or finder.plainly(choice)
    }
    drops = [finder.several(one) for one in options.drop]
    for noun, choice in chosen.items() if table.is_all_data else ():
        problem = f"`{noun}=` is {choice!r}, which is not a file"
        raise refusal(f"{problem}, and these data have no column of {noun}.")
    for choice, columns in zip(options.drop, drops, strict=True):
        if not (columns or (options.shared and (expected or is_a_name(choice)))):
            raise finder.unknown("drop", choice, "a range such as 2-5")
    dropped = set[int]().union(*drops)
    if options.shared and expected:
        spare = _spare_columns(head, dropped.union(*map(finder.plainly, chosen.values())), options)
        chosen = {noun: one for noun, one in chosen.items() if spare & {*finder.plainly(one)}}
        dropped &= spare
    if expected and table.width > expected.columns and not table.is_all_data:
        extra = {*map(plain_text, table.column_names or ())}
        extra -= {*map(plain_text, expected.column_names or ())}
        for noun in METADATA:
            name = getattr(expected.how_read, f"{METADATA[noun]}_column")
            if name is not None and plain_text(name) in extra:
                chosen.setdefault(noun, name)
    metadata = {noun: finder.one(noun, choice) for noun, choice in chosen.items()}
    if [*metadata.values(), *keys].count(metadata.get("weights", -1)) > 1:
        raise refusal("the weights cannot be the same column as the labels or the sequences.")
    return Roles(table, metadata, None, frozenset(dropped - {*metadata.values(), *keys}), keys)


def _spare_columns(head: Head, chosen: set[int], options: Options) -> set[int]:
    """Those of the chosen columns that the model does not need."""
    assert options.expected is not None
    names, wanted = (
        head.table.column_names,
        set(map(plain_text, options.expected.column_names or ())),
    )
    if names and wanted:
        return {at for at in chosen if plain_text(names[at]) not in wanted}
    first = 1 if names and names[0] in UNTITLED else 0
    others = [at for at in range(first, head.table.width) if at not in chosen]
    is_packed = len(others) == 1 and all(map(head.spelling.is_packed, head.cells(others[0])))
    if len(others) >= options.expected.columns or is_packed:
        return chosen
    return {
        at
        for at in chosen
        if head.is_text(at) and not options.known_symbols.issuperset(head.cells(at))
    }


def has_index(head: Head, options: Options) -> bool:
    """Whether the first column is untitled, is an empty margin, or counts the rows."""
    table, expected = head.table, None if options.transposes else options.expected
    names = table.column_names
    if table.width == 1 or (expected and table.width == expected.columns):
        return False
    if (
        expected
        and names
        and names[0] in (*(expected.column_names or ()), expected.how_read.index_column)
    ):
        return names[0] not in (expected.column_names or ())
    if names[0] in UNTITLED if names else table.separator and not any(table.texts(0)):
        return True
    numbers = list(map(parse_value, head.cells(0)))
    counts = any(numbers == list(range(start, start + head.rows)) for start in (0, 1))
    could_be_data = options.wants_categories or (options.takes_any_number and not table.separator)
    is_doubtful = could_be_data and not (names and _ID.search(names[0]))
    return counts and not table.sample_shape and head.rows >= (ENOUGH_ROWS if is_doubtful else 3)


def _without_training_drops(roles: Roles, head: Head, expected: RowFormat) -> Roles:
    before = {plain_text(str(one)) for one in expected.how_read.dropped}
    before -= set(map(plain_text, expected.column_names or ()))
    names = roles.table.column_names if expected.column_names else None
    again = {at for at in roles.data if (plain_text(names[at]) if names else str(at)) in before}
    if not names and len(roles.data) - len(again) != expected.columns:
        return roles
    if not names and not all(map(head.is_text, again)):
        warn(f"Left out {roles.table.describe(*sorted(again))} by position, as in training.")
    return replace(roles, dropped=roles.dropped | again)


def _with_row_names(roles: Roles, head: Head, options: Options, suffix: str) -> Roles:
    """Text that differs in every row names the rows, if it is left out or cannot be data."""
    names, dropped = roles.table.column_names, sorted(roles.dropped)[:FIRST_ROWS]
    titled = (at for at in dropped if names and _ID.search(names[at]))
    if named := [*filter(head.all_differ, titled), *filter(head.names_rows, dropped)]:
        return replace(roles, index=named[0])
    if len(roles.data) < 2:
        return roles
    (one, two), wants_bits = roles.data[:2], not options.wants_categories
    # A .hapt file has a kind and a name before each haplotype.
    has_both = not names and (one, two) == (0, 1) and head.is_text(0) and head.names_rows(1)
    is_one_kind = has_both and wants_bits and head.rows > 1 and len(set(head.cells(0))) == 1
    if has_both and (suffix == ".hapt" or is_one_kind):
        return replace(roles, index=1, dropped=roles.dropped | {0})
    if options.expected is not None:
        is_index = len(roles.data) == options.expected.columns + 1
    else:
        is_bare = wants_bits and not names and head.rows >= ENOUGH_ROWS
        is_index = suffix == ".hapt" or (is_bare and not head.is_text(two))
    return replace(roles, index=one) if is_index and head.names_rows(one) else roles
