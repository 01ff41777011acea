"""From the lines of a text table to its rows, their labels and their weights."""

import sys
from abc import ABC, abstractmethod
from bisect import bisect
from dataclasses import replace

import numpy as np

from nelc_jax.coding import MISSING, has_missing
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.how_read import Cut
from nelc_jax.data.reading import Reading, listing, quoted
from nelc_jax.data.table.categorise import Categoriser
from nelc_jax.data.table.labels import MISSING_LABEL, attach_labels
from nelc_jax.data.text.layout import Layout
from nelc_jax.data.text.lines import EMPTY_ROW, Line, split_cells, split_lines
from nelc_jax.data.weights import attach_weights


class Rows(ABC):
    """What does not depend on the kind of value."""

    def __init__(self, layout: Layout, reading: Reading) -> None:
        self._layout, self._columns, self._reading = layout, layout.columns, reading
        self._width = layout.run_length or len(self._columns.data)
        reading.check_size((1, self._width))
        self._labels: list[str] = []
        self._weights: list[str] = []
        self._count = 0
        self._rows_before: dict[int, int] = {}  # For each line of empty cells.

    @abstractmethod
    def _add_lines(self, lines: list[Line]) -> None: ...

    @abstractmethod
    def _values(self) -> tuple[Dataset, Cut | None]: ...

    @abstractmethod
    def _could_be_data(self, cells: list[str]) -> bool:
        """Whether these cells, of a line that begins like a comment, look like a row's."""

    def add(self, block: Line) -> None:
        lines = [line for line in split_lines(block, self._reading) if self._is_row(line)]
        numbers = [line.number for line in lines]
        for number in self._find_empty_rows(block):
            self._rows_before[number] = self._count + bisect(numbers, number)
        self._count += len(lines)
        if lines:
            self._add_lines(lines)

    def finish(self) -> Dataset:
        dataset, cut = self._values()
        dataset = replace(
            dataset,
            bits=self._with_empty_rows(dataset.bits),
            column_names=None if self._layout.run_length else self._columns.data_names,
            _how_read=self._columns.how_read(cut),
        )
        if self._columns.weight is not None:
            dataset = attach_weights(dataset, self._weights, self._reading)
        if self._columns.label is None:
            return dataset
        return attach_labels(dataset, self._labels, self._reading)

    def _with_empty_rows(self, codes: np.ndarray) -> np.ndarray:
        """Bare separators are a row where other entries are missing too, and otherwise litter."""
        verbatim, has_holes = self._reading.verbatim, has_missing(codes)
        # Spreadsheets leave empty rows around a table, but among its rows they are lost samples.
        first = 0 if self._columns.names or has_holes else 1
        inner = {
            line: at
            for line, at in self._rows_before.items()
            if verbatim or first <= at < len(codes)
        }
        kept = inner if (verbatim or has_holes) and not (self._labels or self._weights) else {}
        lost = [
            str(line) for line in (self._rows_before if has_holes else inner) if line not in kept
        ]
        if lost:
            self._reading.warn(
                f"Dropped {len(lost):,} row{'s' * (len(lost) > 1)} in which every value is "
                f"missing: line {listing(lost, most=5)}."
            )
        return np.insert(codes, list(kept.values()), MISSING, axis=0) if kept else codes

    def _find_empty_rows(self, block: Line) -> list[int]:
        """The lines of empty cells. A blank line is one only in a table of one column."""
        one_column, mark = self._width == 1 == self._columns.width, self._layout.separator
        return [
            number
            for number, text in enumerate(block.text.split("\n")[:-1], block.number)
            if number > self._layout.last_line_above
            and EMPTY_ROW.fullmatch(text)
            and (one_column or text.strip() or (mark and mark in text))
        ]

    def _is_row(self, line: Line) -> bool:
        if not line.is_comment:
            return line.number >= self._layout.first_row
        self._reading.note("Skipped comment lines.")
        cells = split_cells(line.text, self._layout.separator)
        if len(cells) == self._columns.width and self._could_be_data(cells):
            raise self._reading.error(
                f"{quoted(cells[0])} could begin a comment or name a row. "
                "Put it in double quotes, or delete the line.",
                f"line {line.number}, column 1",
            )
        return False

    def _cells(self, text: str) -> list[str]:
        cells = split_cells(text, self._layout.separator)
        while len(cells) > self._columns.width and not cells[-1].strip():
            cells.pop()
        return cells

    def _data_among(self, cells: list[str], place: str) -> list[str]:
        """A row's data cells. Its label and its weight are put aside."""
        columns = self._columns
        self._check_length(len(cells), columns.width, "cells", place)
        if columns.weight is not None:
            self._weights.append(cells[columns.weight])
        if columns.label is not None:
            self._labels.append(self._label(cells[columns.label]))
            if not self._labels[-1]:
                place += f", {columns.describe(columns.label)}"
                raise self._reading.error(MISSING_LABEL, place)
        return cells if len(columns.data) == len(cells) else [cells[at] for at in columns.data]

    def _check_length(self, found: int, expected: int, unit: str, place: str) -> None:
        if found != expected:
            cause = "is cut short or lacks a value" if found < expected else "is too long"
            raise self._reading.error(
                f"the row {cause}: other rows have {expected:,} {unit}, and it has {found:,}.",
                f"{place}, column {min(found, expected) + 1}",
            )

    @staticmethod
    def _label(cell: str) -> str:
        return sys.intern(cell.strip())  # Rows of one class then share one string.


class CategoryRows(Rows):
    def __init__(self, layout: Layout, reading: Reading) -> None:
        super().__init__(layout, reading)
        self._categoriser = Categoriser(self._columns, reading, {})

    def _add_lines(self, lines: list[Line]) -> None:
        rows = [self._data_among(self._cells(text), f"line {number}") for number, text in lines]
        self._categoriser.add(np.array(rows, object), lambda row: f"line {lines[row].number}")

    def _values(self) -> tuple[Dataset, None]:
        codes, categories = self._categoriser.finish()
        return Dataset(codes, categories=categories), None

    def _could_be_data(self, cells: list[str]) -> bool:
        # A real comment mostly has spaces, but so may a category.
        if self._layout.separator is not None and " " not in cells[0].strip():
            return True
        self._reading.warn(
            f"Skipped a comment that has as many cells as a row, such as {quoted(cells[0])}. If it "
            "is a row or the header, put its first cell in double quotes."
        )
        return False
