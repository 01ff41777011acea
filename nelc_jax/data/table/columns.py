"""Which columns of a table hold the labels, the weights, the rows' names and the data."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from nelc_jax.data.how_read import Cut, HowRead
from nelc_jax.data.reading import Reading, listing, quoted
from nelc_jax.data.table.column_choices import ColumnFinder
from nelc_jax.data.table.first_rows import ENOUGH_ROWS, FirstRows
from nelc_jax.errors import NelcError

CATEGORIES_ADVICE = "If the values are categories, give --categorical (categorical=True)."
INDEX_NAMES = ("", "Unnamed: 0", "__index_level_0__")
_ID = re.compile(r"(?i:\b|_)(?i:i?id|sample|subject)$|[a-z]I[Dd]$")


@dataclass(frozen=True)
class Columns:
    """The role of each of a table's `width` columns."""

    width: int
    names: tuple[str, ...] | None
    label: int | None = None
    weight: int | None = None
    index: int | None = None
    dropped: frozenset[int] = frozenset()

    @cached_property
    def kept_aside(self) -> list[int]:
        return [column for column in (self.label, self.weight, self.index) if column is not None]

    @cached_property
    def data(self) -> list[int]:
        aside = self.dropped.union(self.kept_aside)
        return [column for column in range(self.width) if column not in aside]

    @property
    def data_names(self) -> tuple[str, ...] | None:
        return tuple(self.names[column] for column in self.data) if self.names else None

    def how_read(self, cut: Cut | None) -> HowRead:
        label, index, weight = (
            self.names[column] if self.names and column is not None else None
            for column in (self.label, self.index, self.weight)
        )
        unwritten = self.dropped | {self.index} - {None}
        label_at, weight_at = (
            None if at is None else at - len(unwritten.intersection(range(at)))
            for at in (self.label, self.weight)
        )
        dropped = tuple(self.names[at] if self.names else at for at in sorted(self.dropped))
        return HowRead(cut, label, index, weight, (), None, label_at, weight_at, dropped)

    def describe(self, column: int) -> str:
        """A column as messages name it: counted from 1, as editors and spreadsheets do."""
        name = self.names[column] if self.names else ""
        return f"column {column + 1}" + (f" ({quoted(name)})" if name else "")

    def advice(self, column: int, reading: Reading) -> str:
        """How to set aside a column that may not be data."""
        choice = ColumnFinder(self.width, self.names, reading).choice_for(column)
        flag = shlex.quote(str(choice))
        advice = f"If this column is not data, add --drop {flag} (drop={choice!r})."
        if self.label is None:
            advice += f" If it holds labels, give --labels {flag} (labels={choice!r})."
        if column == 0:
            advice += " If it names the rows, give --index-column (index_column=True)."
        return advice

    def bad_cell(self, cell: str, column: int, row: str, reading: Reading) -> NelcError:
        """The error for a cell of the data that holds no value."""
        expected = "one of the table's two words" if reading.words else "a number or true/false"
        return reading.error(
            f"{quoted(cell.strip())} is not {expected}. {self.advice(column, reading)} "
            f"{CATEGORIES_ADVICE} If it marks a missing entry, give it to --missing (missing=).",
            f"{row}, {self.describe(column)}",
        )


def assign_columns(
    width: int, names: Sequence[str] | None, has_index: bool, first: FirstRows, reading: Reading
) -> Columns:
    """Find the columns that the caller asked for, and record what is set aside."""
    if reading.like is not None and names:
        has_index = _named_as_in_training(names, has_index, reading)
    finder = ColumnFinder(width, names, reading)
    label, weight = (
        None if choice is None else finder.one(noun, choice)
        for noun, choice in (("labels", reading.label_column), ("weights", reading.weight_column))
    )
    if label is not None and label == weight:
        raise reading.error("the labels and the weights cannot be the same column.")
    index = 0 if has_index and 0 not in (label, weight) else None
    dropped = frozenset(finder.several(reading.drop) - {label, weight})
    columns = Columns(width, tuple(names) if names else None, label, weight, index, dropped)
    columns = _without_training_drops(columns, first, reading)
    if reading.index_column is None and index is None:
        columns = _with_row_names(columns, first, reading)
    if columns.index is not None:
        reading.note(
            f"The rows are named by {columns.describe(columns.index)}, which is not data; "
            "--no-index-column (index_column=False) turns that off."
        )
    if left_out := sorted(columns.dropped - {columns.index}):
        reading.note(f"Left out {listing(list(map(columns.describe, left_out)))}.")
    if label is not None:
        reading.note(f"Labels are from {columns.describe(label)}.")
    if weight is not None:
        reading.note(f"Weights are from {columns.describe(weight)}.")
    if not columns.data:
        raise reading.error("no column is left for the data besides those that are set aside.")
    return columns


def _named_as_in_training(names: Sequence[str], has_index: bool, reading: Reading) -> bool:
    """Give their roles to the training rows' other columns, and tell whether there is an index."""
    assert reading.like is not None
    known, before = reading.like.column_names or (), reading.like.how_read
    unasked = reading.label_column is None and before.label_column not in known
    if unasked and before.label_column in names and len(names) > reading.like.columns:
        reading.label_column = before.label_column
    unasked = reading.weight_column is None and before.weight_column not in known
    if unasked and before.weight_column in names:
        reading.weight_column = before.weight_column
    if reading.index_column is not None:
        return has_index
    return (has_index or names[0] == before.index_column) and names[0] not in known


def _without_training_drops(columns: Columns, first: FirstRows, reading: Reading) -> Columns:
    like = reading.like
    if like is None or not like.how_read.dropped:
        return columns
    before = set(like.how_read.dropped) - set(like.column_names or ())
    if columns.names and like.column_names:
        again = {at for at in columns.data if columns.names[at] in before}
        return replace(columns, dropped=columns.dropped | again)
    again = {at for at in columns.data if at in before}
    if len(columns.data) - len(again) != like.columns:
        return columns
    if not all(map(first.is_text, again)):
        reading.warn(
            f"Left out {listing(list(map(columns.describe, sorted(again))))} by position, as for "
            "the training rows. Give --drop (drop=) to confirm it, or to choose others."
        )
    return replace(columns, dropped=columns.dropped | again)


def _with_row_names(columns: Columns, first: FirstRows, reading: Reading) -> Columns:
    """Text that differs in every row names the rows, if it is left out or cannot be data."""
    titled = [
        at for at in sorted(columns.dropped) if columns.names and _ID.search(columns.names[at])
    ]
    ids = (column for column in titled if len(first.values(column)) == first.count > 0)
    if named := [*ids, *filter(first.names_rows, sorted(columns.dropped))]:
        return replace(columns, index=named[0])
    if len(columns.data) < 2:
        return columns
    one, two = columns.data[:2]
    if not columns.names and (one, two) == (0, 1) and first.is_text(0) and first.names_rows(1):
        # A .hapt file has a kind and a name before each haplotype.
        is_constant = first.count > 1 and len(first.values(0)) == 1 and not reading.categorical
        if reading.suffix == ".hapt" or is_constant:
            reading.knows_its_axes = True
            return replace(columns, index=1, dropped=columns.dropped | {0})
    if reading.like is not None:
        is_index = len(columns.data) == reading.like.columns + 1
    else:
        is_bare = not (columns.names or reading.categorical) and first.count >= ENOUGH_ROWS
        is_index = reading.suffix == ".hapt" or (is_bare and not first.is_text(two))
    return replace(columns, index=one) if is_index and first.names_rows(one) else columns
