"""A text table with a variable on each line, and a sample in each column."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.reading import Reading
from nelc_jax.data.table.arrays import Table
from nelc_jax.data.table.assembly import as_row_names
from nelc_jax.data.table.reader import read_table
from nelc_jax.data.table.sample_columns import sample_columns
from nelc_jax.data.text.layout import Layout, without_comment
from nelc_jax.data.text.lines import Line
from nelc_jax.data.text.rows import Rows

_LONGEST_PADDED_CELL = 32


def turned_rows(
    head: list[Line], find_layout: Callable[[list[Line], Reading], Layout], reading: Reading
) -> Rows:
    """The layout is the file's own. The choices of columns apply to the transposed table."""
    chosen = [of for of in (reading.label_column, reading.weight_column) if isinstance(of, str)]
    starts = [
        re.compile(rf'\s*"?{re.escape(of)}"?[\t,;| ]')
        for of in chosen
        if of.lstrip("-").strip("0123456789")
    ]
    # A line of labels would pass for a header.
    beside = {line.number for line in head if any(start.match(line.text) for start in starts)}
    of_file = replace(reading, label_column=None, weight_column=None, drop=(), like=None)
    of_file.threshold = 0.0 if reading.takes_any_number else None  # Only its presence matters.
    layout = find_layout([line for line in head if line.number not in beside], of_file)
    columns = sample_columns(layout.columns, layout.first_rows, reading)
    return _TurnedRows(layout._replace(columns=columns), beside, reading)


class _TurnedRows(Rows):
    """Keeps the cells as they are written, until the last line has shown a whole sample."""

    def __init__(self, layout: Layout, beside: set[int], reading: Reading) -> None:
        super().__init__(layout, reading)
        self._beside = beside
        self._parts: list[np.ndarray] = []

    def _is_row(self, line: Line) -> bool:
        return line.number in self._beside or super()._is_row(line)

    def _could_be_data(self, cells: list[str]) -> bool:
        rest = (self._reading.value_of(cells[column]) for column in self._columns.data)
        return None not in rest or (self._reading.categorical and super()._could_be_data(cells))

    def _add_lines(self, lines: list[Line]) -> None:
        rows = []
        for number, text in lines:
            place = f"line {number}"
            if not self._reading.categorical:
                text = without_comment(text, self._reading)
            cells = self._data_among(self._cells(text), place)
            if self._layout.run_length:
                cells = list(cells[0].strip())
                self._check_length(len(cells), self._width, "bits", place)
            rows.append(cells)
        self._reading.check_size((self._width, self._count))
        spellings: set[str] = set().union(*rows)
        is_short = max(map(len, spellings)) <= _LONGEST_PADDED_CELL
        self._parts.append(
            np.array(rows, "S" if is_short and "".join(spellings).isascii() else object)
        )

    def finish(self) -> Dataset:
        columns, parts = self._columns, self._parts
        if self._rows_before and min(self._rows_before.values()) < self._count:
            self._reading.warn("Skipped lines in which every cell is empty.")
        names = None
        if columns.index is not None:
            names = as_row_names(self._aside[columns.index])
        samples = None if self._layout.run_length or not columns.names else columns.data_names
        whole = np.concatenate(parts) if len(parts) > 1 else parts[0]
        parts.clear()
        table = Table(whole.shape, whole.__getitem__, samples, row_names=names, whole=whole)
        return read_table(table, self._reading, are_all_samples=True)
