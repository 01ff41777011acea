"""A text table with a variable on each line, and a sample in each column."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import takewhile

import numpy as np

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.reading import Reading, listing
from nelc_jax.data.table.arrays import Table
from nelc_jax.data.table.assembly import as_row_names
from nelc_jax.data.table.columns import Columns
from nelc_jax.data.table.first_rows import FirstRows
from nelc_jax.data.table.reader import read_table
from nelc_jax.data.table.words import words_among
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
    columns = _sample_columns(layout.columns, layout.first_rows, reading)
    return _TurnedRows(layout._replace(columns=columns), beside, reading)


def _sample_columns(columns: Columns, first: FirstRows, reading: Reading) -> Columns:
    """Without those that are dropped by their names, or that describe the variables in words."""
    names = columns.names or ()
    listed = [str(choice).split(",") for choice in reading.drop]
    by_name = [all(part in names and not part.isdigit() for part in parts) for parts in listed]
    asked = {part for parts, named in zip(listed, by_name, strict=True) if named for part in parts}
    reading.drop = tuple(of for of, named in zip(reading.drop, by_name, strict=True) if not named)
    dropped = {column for column, name in enumerate(names) if name in asked}
    described = sorted({*dropped, *_text_columns(columns, dropped, first, reading)})
    index = columns.index
    if index is None and reading.index_column is None:
        index = next(filter(first.names_rows, described), None)
    if index is not None:
        reading.note(f"The variables are named by the file's {columns.describe(index)}.")
    if unasked := sorted(set(described) - dropped - {index}):
        reading.warn(
            f"Left out the file's {listing(list(map(columns.describe, unasked)))}, as text."
        )
    columns = replace(columns, index=index, dropped=frozenset({*dropped, *described}))
    if not columns.data:
        raise reading.error("no sample is left besides the columns that are set aside.")
    return columns


def _text_columns(
    columns: Columns, dropped: set[int], first: FirstRows, reading: Reading
) -> list[int]:
    """Among categories, only leading ones that share nothing with the last sample."""
    candidates = [at for at in columns.data if at not in dropped]
    if not (first.has_text and candidates):
        return []
    if reading.categorical:
        last = set(first.values(candidates[-1]))
        return list(
            takewhile(
                lambda at: first.names_rows(at) and last.isdisjoint(first.values(at)), candidates
            )
        )
    in_words = replace(reading, words=words_among(list(map(first.values, candidates)), reading))
    found = []
    for column in filter(first.is_text, candidates):
        values = list(map(in_words.value_of, first.cells(column)))
        found += [column] * (2 * values.count(None) > len(values))
    return found if len(found) < len(candidates) else []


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
        return read_table(table, replace(self._reading, index_column=None))
