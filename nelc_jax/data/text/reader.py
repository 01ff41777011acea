"""Reading a text table, block by block, in linear time."""

import io
import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.reading import BLOCK_SIZE, Reading, listing, quoted
from nelc_jax.data.table.binarise import Binariser
from nelc_jax.data.table.labels import MISSING_LABEL, attach_labels
from nelc_jax.data.table.spelling import is_bit, parse_value
from nelc_jax.data.text.fast_path import MOST_SPELLINGS, parse_regular
from nelc_jax.data.text.layout import Layout, find_layout, without_comment
from nelc_jax.data.text.lines import EMPTY_ROW, Line, read_blocks, split_cells, split_lines

_HEAD_LINES = 100
_LEAST_HEAD_LINES = 8  # For lines so long that the whole head would take much memory.
_MOST_REMEMBERED_CELLS = 2**14


def read_text(stream: io.BufferedReader, reading: Reading) -> Dataset:
    """The table in a text file as bits."""
    blocks = read_blocks(stream, reading)
    head_blocks, head = _read_head(blocks, reading)
    reader = _RowReader(find_layout(head, reading), reading)
    for block in chain(head_blocks, blocks):
        reader.add(block)
    return reader.finish()


def _read_head(blocks: Iterator[Line], reading: Reading) -> tuple[list[Line], list[Line]]:
    """The first blocks, and enough of their lines to show the layout."""
    taken: list[Line] = []
    head: list[Line] = []
    count = size = 0
    for block in blocks:
        taken.append(block)
        for line in split_lines(block, reading):
            head.append(line)
            if not line.is_comment:
                count, size = count + 1, size + len(line.text)
            if count >= (_HEAD_LINES if size < BLOCK_SIZE else _LEAST_HEAD_LINES):
                return taken, head
    return taken, head


class _Values(dict[str, float]):
    """The value of each cell met so far; KeyError for a cell that has none."""

    def __init__(self) -> None:
        self.bit_spellings: dict[str, float] = {}

    def __missing__(self, cell: str) -> float:
        value = parse_value(cell)
        if value is None:
            raise KeyError(cell)
        if len(self) < _MOST_REMEMBERED_CELLS:
            self[cell] = value
        if value in (0, 1, -1) and len(self.bit_spellings) <= MOST_SPELLINGS:
            self.bit_spellings[cell.strip()] = value
        return value


class _RowReader:
    """Tries each block as a regular one, and otherwise reads it cell by cell."""

    def __init__(self, layout: Layout, reading: Reading) -> None:
        self._layout, self._columns, self._reading = layout, layout.columns, reading
        self._width = layout.run_length or len(self._columns.data)
        reading.check_size((1, self._width))
        self._binariser = Binariser(self._columns, self._width, reading)
        self._values = _Values()
        self._labels: list[str] = []
        self._empty_rows: list[int] = []
        self._last_row = 0

    def add(self, block: Line) -> None:
        if len(self._columns.data) == self._columns.width and block.number > self._layout.first_row:
            values = self._parse_regular(block.text)
            if values is not None:
                self._binariser.add(values, lambda row: f"line {block.number + row}")
                self._last_row = block.number + len(values) - 1
                return
        lines = [line for line in split_lines(block, self._reading) if self._is_row(line)]
        self._empty_rows += self._find_empty_rows(block)
        if not lines:
            return
        self._last_row = lines[-1].number
        values = self._parse_between_outer_columns(lines)
        if values is None:
            values = np.array([self._parse_row(line) for line in lines])
        self._binariser.add(values, lambda row: f"line {lines[row].number}")

    def finish(self) -> Dataset:
        # Spreadsheets leave empty rows below a table, but among its rows they are lost samples.
        lost = [str(line) for line in self._empty_rows if line < self._last_row]
        if lost:
            self._reading.warn(
                f"Dropped {len(lost):,} row{'s' * (len(lost) > 1)} in which every value is "
                f"missing: line {listing(lost, most=5)}."
            )
        bits, convention, cut = self._binariser.finish(self._layout.booleans)
        dataset = Dataset(bits, convention=convention, _how_read=self._columns.how_read(cut))
        if not self._layout.run_length:
            dataset = replace(dataset, column_names=self._columns.data_names)
        if self._columns.label is None:
            return dataset
        return attach_labels(dataset, self._labels, self._reading)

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
        if self._columns.data[0] > 0:
            cells = split_cells(line.text, self._layout.separator)
            if len(cells) == self._columns.width and all(
                is_bit(cells[column]) for column in self._columns.data
            ):
                raise self._reading.error(
                    f"{quoted(cells[0])} could begin a comment or name a row. "
                    "Put it in double quotes, or delete the line.",
                    f"line {line.number}, column 1",
                )
        return False

    def _parse_regular(self, text: str) -> np.ndarray | None:
        if self._layout.run_length:
            return parse_regular(text, {"0": 0, "1": 1}, "", self._width)
        separator = self._layout.separator
        spellings = {
            spelling: value
            for spelling, value in self._values.bit_spellings.items()
            # A quoted "1,0" is one cell, but the same text unquoted is two.
            if spelling.isascii() and (separator or " ") not in spelling
        }
        return parse_regular(text, spellings, separator, self._width)

    def _parse_between_outer_columns(self, lines: list[Line]) -> np.ndarray | None:
        """The fast path again, with the index and the labels cut off the ends of each line."""
        columns, separator = self._columns, self._layout.separator
        before, after = columns.data[0], columns.width - 1 - columns.data[-1]
        if before + len(columns.data) + after != columns.width:
            return None
        middles, labels = [], []
        for line in lines:
            *outer, rest = line.text.split(separator, before) if before else [line.text]
            middle, *last = rest.rsplit(separator, after) if after else [rest]
            outer += last
            # An odd quotation mark means that a cell was cut at a separator inside it.
            if len(outer) != before + after or any(cell.count('"') % 2 for cell in outer):
                return None
            middles.append(middle)
            if columns.label is not None:
                labels.append(self._label(split_cells(outer[-1], separator)[0]))
        values = self._parse_regular("\n".join(middles) + "\n")
        if values is None or len(values) != len(lines) or not all(labels):
            return None
        # "0,1,,cat" is one cell too long, though its middle may end in a separator.
        if after and separator and any(text.rstrip(" ").endswith(separator) for text in middles):
            return None
        self._labels += labels
        return values

    def _parse_row(self, line: Line) -> list[float]:
        columns, place = self._columns, f"line {line.number}"
        cells = split_cells(without_comment(line.text, self._reading), self._layout.separator)
        while len(cells) > columns.width and not cells[-1].strip():
            cells.pop()
        if len(cells) != columns.width and all(parse_value(cell) is None for cell in cells):
            raise self._reading.error(
                f"{quoted(line.text)} is not a row of values. Delete it, or begin it with #.",
                f"{place}, column 1",
            )
        self._check_length(len(cells), columns.width, "cells", place)
        if columns.label is not None:
            self._labels.append(self._label(cells.pop(columns.label)))
            if not self._labels[-1]:
                place += f", {columns.describe(columns.label)}"
                raise self._reading.error(MISSING_LABEL, place)
        if columns.has_index:
            del cells[0]
        if self._layout.run_length:
            cells = self._split_run(cells[0].strip(), place)
        try:
            return list(map(self._values.__getitem__, cells))
        except KeyError as error:
            cell = error.args[0]
            column = columns.data[cells.index(cell)]
            raise columns.bad_cell(cell, column, place, self._reading) from None

    def _split_run(self, run: str, place: str) -> list[str]:
        if stray := re.search("[^01]", run):
            place += f", column {stray.start() + 1}"
            raise self._reading.error(f"{stray.group()!r} is not 0 or 1.", place)
        self._check_length(len(run), self._width, "bits", place)
        return list(run)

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
