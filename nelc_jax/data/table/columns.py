"""Which columns of a table hold the labels, the weights, the index and the data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from nelc_jax.data.how_read import Cut, HowRead
from nelc_jax.data.reading import Reading, listing, quoted
from nelc_jax.errors import NelcError

CATEGORIES_ADVICE = "If the values are categories, give --categorical (categorical=True)."


@dataclass(frozen=True)
class Columns:
    """The role of each of a table's `width` columns."""

    width: int
    names: tuple[str, ...] | None
    label: int | None
    has_index: bool
    weight: int | None = None

    @cached_property
    def data(self) -> list[int]:
        aside = self.label, self.weight
        return [column for column in range(self.has_index, self.width) if column not in aside]

    @property
    def data_names(self) -> tuple[str, ...] | None:
        return tuple(self.names[column] for column in self.data) if self.names else None

    def how_read(self, cut: Cut | None) -> HowRead:
        label, index, weight = (
            self.names[column] if self.names and column is not None else None
            for column in (self.label, 0 if self.has_index else None, self.weight)
        )
        positions = (
            None if at is None else at - self.has_index for at in (self.label, self.weight)
        )
        return HowRead(cut, label, index, weight, (), None, *positions)

    def describe(self, column: int) -> str:
        """A column as messages name it: counted from 1, as editors and spreadsheets do."""
        name = self.names[column] if self.names else ""
        return f"column {column + 1}" + (f" ({quoted(name)})" if name else "")

    def advice(self, column: int) -> str:
        """How to set aside a column that may not be data."""
        name = self.names[column] if self.names and self.names[column] else column
        flag = repr(name) if " " in str(name) else name
        advice = f"If this column holds labels, give --labels {flag} (labels={name!r})."
        if column == 0:
            advice += " If it names the rows, give --index-column (index_column=True)."
        return advice

    def bad_cell(self, cell: str, column: int, row: str, reading: Reading) -> NelcError:
        """The error for a cell of the data that holds no value."""
        return reading.error(
            f"{quoted(cell.strip())} is not a number or true/false. {self.advice(column)} "
            f"{CATEGORIES_ADVICE} If it marks a missing entry, give it to --missing (missing=).",
            f"{row}, {self.describe(column)}",
        )


def assign_columns(
    width: int, names: Sequence[str] | None, has_index: bool, reading: Reading
) -> Columns:
    """Find the columns that the caller asked for, and record what is set aside."""
    if reading.like is not None and names:
        # By their names, new rows have the training rows' other columns set aside unasked.
        known, before = reading.like.column_names or (), reading.like.how_read
        unasked = reading.label_column is None and before.label_column not in known
        if unasked and before.label_column in names and width > reading.like.columns:
            reading.label_column = before.label_column
        unasked = reading.weight_column is None and before.weight_column not in known
        if unasked and before.weight_column in names:
            reading.weight_column = before.weight_column
        if reading.index_column is None:
            has_index = (has_index or names[0] == before.index_column) and names[0] not in known
    label, weight = (
        None if choice is None else _find_column(noun, choice, width, names, reading)
        for noun, choice in (("labels", reading.label_column), ("weights", reading.weight_column))
    )
    if label is not None and label == weight:
        raise reading.error("the labels and the weights cannot be the same column.")
    has_index = has_index and 0 not in (label, weight)
    columns = Columns(width, tuple(names) if names else None, label, has_index, weight)
    if columns.has_index:
        reading.note(
            "Dropped the first column as an index of the rows; "
            "--no-index-column (index_column=False) keeps it."
        )
    if label is not None:
        reading.note(f"Labels are from {columns.describe(label)}.")
    if weight is not None:
        reading.note(f"Weights are from {columns.describe(weight)}.")
    if not columns.data:
        raise reading.error("no column is left for the data besides the labels, weights and index.")
    return columns


def column_at(choice: str | int | None, width: int) -> int | None:
    """The column that a number picks: from 0, or from the end if it is negative."""
    if re.fullmatch(r"-?[0-9]{1,9}", str(choice)) and -width <= int(str(choice)) < width:
        return int(str(choice)) % width
    return None


def _find_column(
    noun: str, choice: str | int, width: int, names: Sequence[str] | None, reading: Reading
) -> int:
    named = [column for column, name in enumerate(names or ()) if name == choice]
    if len(named) > 1:
        raise reading.error(
            f"{len(named)} columns are named {choice!r}. "
            f"Give the {noun}' column by number: {listing([str(column) for column in named])}."
        )
    column = named[0] if named else column_at(choice, width)
    if column is None:
        known = f"named {listing([quoted(name) for name in names])} and " if names else ""
        raise reading.error(
            f"--{noun} ({noun}=) is {choice!r}, which is neither a column nor a file. "
            f"The columns are {known}numbered from 0 to {width - 1}; -1 is the last."
        )
    return column
