"""The rows of a text table of bits, or of numbers that become bits."""

import re

import numpy as np

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.reading import Reading, quoted
from nelc_jax.data.table.binarise import Binariser
from nelc_jax.data.table.spelling import is_entry
from nelc_jax.data.text.fast_path import MOST_SPELLINGS, parse_regular
from nelc_jax.data.text.layout import Layout, without_comment
from nelc_jax.data.text.lines import Line, split_cells
from nelc_jax.data.text.rows import Rows

_MOST_REMEMBERED_CELLS = 2**14


class _Values(dict[str, float]):
    """The value of each cell met so far; KeyError for a cell that has none."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self.bit_spellings: dict[str, float] = {}

    def __missing__(self, cell: str) -> float:
        value = self._reading.value_of(cell)
        if value is None:
            raise KeyError(cell)
        if len(self) < _MOST_REMEMBERED_CELLS:
            self[cell] = value
        if value in (0, 1, -1) and len(self.bit_spellings) <= MOST_SPELLINGS:
            self.bit_spellings[cell.strip()] = value
        return value


class BitRows(Rows):
    """Tries each block as a regular one, and otherwise reads it cell by cell."""

    def __init__(self, layout: Layout, reading: Reading) -> None:
        super().__init__(layout, reading)
        self._binariser = Binariser(self._columns, self._width, reading)
        self._known = _Values(reading)

    def add(self, block: Line) -> None:
        if len(self._columns.data) == self._columns.width and block.number > self._layout.first_row:
            values = self._parse_regular(block.text)
            if values is not None:
                self._binariser.add(values, lambda row: f"line {block.number + row}")
                self._count += len(values)
                return
        super().add(block)

    def _add_lines(self, lines: list[Line]) -> None:
        values = self._parse_between_outer_columns(lines)
        if values is None:
            values = np.array([self._parse_row(line) for line in lines])
        self._binariser.add(values, lambda row: f"line {lines[row].number}")

    def finish(self) -> Dataset:
        return self._dataset(self._binariser)

    def _could_be_data(self, cells: list[str]) -> bool:
        data = [cells[column] for column in self._columns.data]
        values = map(self._reading.value_of, data)
        are_entries = all(value in (0, 1, -1) or value != value for value in values)
        return self._columns.data[0] > 0 and are_entries and any(map(self._is_entry, data))

    def _parse_regular(self, text: str) -> np.ndarray | None:
        if self._layout.run_length:
            return parse_regular(text, {"0": 0, "1": 1}, "", self._width)
        separator = self._layout.separator
        spellings = {
            spelling: value
            for spelling, value in self._known.bit_spellings.items()
            # A quoted "1,0" is one cell, but the same text unquoted is two.
            if spelling.isascii() and (separator or " ") not in spelling
        }
        return parse_regular(text, spellings, separator, self._width)

    def _parse_between_outer_columns(self, lines: list[Line]) -> np.ndarray | None:
        """The fast path again, with the other columns cut off the ends of each line."""
        columns, separator = self._columns, self._layout.separator
        before, after = columns.data[0], columns.width - 1 - columns.data[-1]
        if before + len(columns.data) + after != columns.width:
            return None
        middles: list[str] = []
        aside: dict[int, list[str]] = {column: [] for column in self._aside}
        for line in lines:
            *outer, rest = line.text.split(separator, before) if before else [line.text]
            middle, *last = rest.rsplit(separator, after) if after else [rest]
            outer += last
            # An odd quotation mark means that a cell was cut at a separator inside it.
            if len(outer) != before + after or any(cell.count('"') % 2 for cell in outer):
                return None
            middles.append(middle)
            for column, cells in aside.items():
                cell = outer[column if column < before else column - columns.width]
                cells.append(self._kept("".join(split_cells(cell, separator)[:1])))
        values = self._parse_regular("\n".join(middles) + "\n")
        if values is None or len(values) != len(lines) or not all(map(all, aside.values())):
            return None
        # "0,1,,cat" is one cell too long, though its middle may end in a separator.
        if after and separator and any(text.rstrip(" ").endswith(separator) for text in middles):
            return None
        for column, cells in aside.items():
            self._aside[column] += cells
        return values

    def _parse_row(self, line: Line) -> list[float]:
        columns, place = self._columns, f"line {line.number}"
        cells = self._cells(without_comment(line.text, self._reading))
        if len(cells) != columns.width and not any(map(self._is_entry, cells)):
            raise self._reading.error(
                f"{quoted(line.text)} is not a row of values. Delete it, or begin it with #.",
                f"{place}, column 1",
            )
        cells = self._data_among(cells, place)
        if self._layout.run_length:
            cells = self._split_run(cells[0].strip(), place)
        try:
            return list(map(self._known.__getitem__, cells))
        except KeyError as error:
            cell = error.args[0]
            column = columns.data[cells.index(cell)]
            raise columns.bad_cell(cell, column, place, self._reading) from None

    def _is_entry(self, cell: str) -> bool:
        return is_entry(cell) or cell.strip().lower() in self._reading.words

    def _split_run(self, run: str, place: str) -> list[str]:
        marks = "".join(mark for mark in self._reading.missing if len(mark) == 1)
        if stray := re.search(f"[^01?{re.escape(marks)}]", run):
            place += f", column {stray.start() + 1}"
            raise self._reading.error(f"{stray.group()!r} is not 0 or 1.", place)
        self._check_length(len(run), self._width, "bits", place)
        return list(run)
