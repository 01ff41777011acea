"""From the lines of a text table to its rows, and the cells that are kept aside."""

import sys
from abc import ABC, abstractmethod
from bisect import bisect
from dataclasses import replace

import numpy as np

from nelc_jax.coding import MISSING, has_missing
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.reading import Reading, listing, quoted
from nelc_jax.data.table.assembly import assembled, with_other_columns
from nelc_jax.data.table.binarise import Binariser
from nelc_jax.data.table.categorise import Categoriser
from nelc_jax.data.table.labels import MISSING_LABEL
from nelc_jax.data.table.orientation import question_orientation
from nelc_jax.data.text.layout import Layout
from nelc_jax.data.text.lines import EMPTY_ROW, Line, split_cells, split_lines


class Rows(ABC):
    """What does not depend on the kind of value."""

    def __init__(self, layout: Layout, reading: Reading) -> None:
        self._layout, self._columns, self._reading = layout, layout.columns, reading
        self._width = layout.run_length or len(self._columns.data)
        reading.check_size((self._width, 1) if reading.turns else (1, self._width))
        self._aside: dict[int, list[str]] = {column: [] for column in self._columns.kept_aside}
        self._count = 0
        self._rows_before: dict[int, int] = {}  # For each line of empty cells.

    @abstractmethod
    def _add_lines(self, lines: list[Line]) -> None: ...

    @abstractmethod
    def finish(self) -> Dataset: ...

    def _could_be_data(self, cells: list[str]) -> bool:
        """Whether these cells, of a line that begins like a comment, look like a row's."""
        # A real comment mostly has spaces, but so may a category.
        if self._layout.separator is not None and " " not in cells[0].strip():
            return True
        self._reading.warn(
            f"Skipped a comment that has as many cells as a row, such as {quoted(cells[0])}. If it "
            "is a row or the header, put its first cell in double quotes."
        )
        return False

    def add(self, block: Line) -> None:
        lines = [line for line in split_lines(block, self._reading) if self._is_row(line)]
        numbers = [line.number for line in lines]
        for number in self._find_empty_rows(block):
            self._rows_before[number] = self._count + bisect(numbers, number)
        self._count += len(lines)
        if lines:
            self._add_lines(lines)

    def _dataset(self, values: Binariser | Categoriser) -> Dataset:
        dataset = assembled(values, self._columns, self._layout.first_rows, self._reading)
        dataset = replace(
            dataset,
            bits=self._with_empty_rows(dataset.bits),
            column_names=None if self._layout.run_length else dataset.column_names,
        )
        question_orientation(dataset.bits.shape, self._reading)
        return with_other_columns(dataset, self._columns, self._aside, self._reading)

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
        needs_cells = self._aside.keys() - {self._columns.index}
        kept = inner if (verbatim or has_holes) and not needs_cells else {}
        lost = [
            str(line) for line in (self._rows_before if has_holes else inner) if line not in kept
        ]
        if lost:
            self._reading.warn(
                f"Dropped {len(lost):,} row{'s' * (len(lost) > 1)} in which every value is "
                f"missing: line {listing(lost, most=5)}."
            )
        if not kept:
            return codes
        places = list(kept.values())
        for names in self._aside.values():
            names[:] = np.insert(np.array(names, object), places, "")
        return np.insert(codes, places, MISSING, axis=0)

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
        """A row's data cells. Its label, weight and name are put aside."""
        columns = self._columns
        self._check_length(len(cells), columns.width, "cells", place)
        for column, kept in self._aside.items():
            kept.append(self._kept(cells[column]))
        if columns.label is not None and not self._aside[columns.label][-1]:
            raise self._reading.error(MISSING_LABEL, f"{place}, {columns.describe(columns.label)}")
        return cells if len(columns.data) == len(cells) else [cells[at] for at in columns.data]

    def _check_length(self, found: int, expected: int, unit: str, place: str) -> None:
        if found != expected:
            cause = "is cut short or lacks a value" if found < expected else "is too long"
            raise self._reading.error(
                f"the row {cause}: other rows have {expected:,} {unit}, and it has {found:,}.",
                f"{place}, column {min(found, expected) + 1}",
            )

    @staticmethod
    def _kept(cell: str) -> str:
        return sys.intern(cell.strip())  # Rows of one class then share one string.


class CategoryRows(Rows):
    def __init__(self, layout: Layout, reading: Reading) -> None:
        super().__init__(layout, reading)
        self._categoriser = Categoriser(self._columns, reading, {})

    def _add_lines(self, lines: list[Line]) -> None:
        rows = [self._data_among(self._cells(text), f"line {number}") for number, text in lines]
        self._categoriser.add(np.array(rows, object), lambda row: f"line {lines[row].number}")

    def finish(self) -> Dataset:
        return self._dataset(self._categoriser)
