"""Labels or weights from a file of their own, or from an array beside the data."""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.formats.containers import choose_array, describe_arrays, list_arrays, open_entry
from nelc_jax.data.formats.detection import Format
from nelc_jax.data.formats.excel import sheet_blocks
from nelc_jax.data.formats.opening import open_file
from nelc_jax.data.formats.stored_array import Entry
from nelc_jax.data.reading import Reading, quoted
from nelc_jax.data.table.assembly import as_row_names
from nelc_jax.data.table.column_choices import ColumnFinder
from nelc_jax.data.table.joining import joined
from nelc_jax.data.table.labels import attach_labels, row_vector
from nelc_jax.data.table.spelling import symbol_of
from nelc_jax.data.text.label_lines import labels_in, table_in
from nelc_jax.data.text.lines import Line, read_blocks, split_lines
from nelc_jax.data.weights import attach_weights

ATTACH: dict[str, Callable[[Dataset, Sequence[Any], Reading], Dataset]] = {
    "labels": attach_labels,
    "weights": attach_weights,
}


def read_label_file(
    dataset: Dataset, column: str | None, reading: Reading, noun: str
) -> Sequence[Any]:
    """The dataset's labels or weights, as `noun` calls them, in the file `reading.source`."""
    labels: Sequence[Any]
    with open_file(reading) as (stream, kind):
        if kind in ("text", "FASTA", "Excel"):
            blocks = read_blocks(stream, reading)
            if kind == "Excel":
                sheet, _, name = (column or "").rpartition("!")
                reading.array, column = sheet or None, name or None
                blocks = sheet_blocks(stream, reading, "by ending its name with :SHEET!COLUMN")
            lines = [line for block in blocks for line in split_lines(block, reading)]
            labels = _from_lines(lines, dataset, column, reading, noun)
        elif kind in ("Stockholm", "VCF"):
            raise reading.error(f"this {kind} file is no table of {noun}.")
        else:
            labels = _from_arrays(stream, kind, dataset, column, reading, noun)
    if len(labels) != dataset.rows:
        raise reading.error(f"there are {len(labels):,} {noun} for {dataset.rows:,} rows of data.")
    return labels


def _from_arrays(
    stream: io.BufferedReader,
    kind: Format,
    dataset: Dataset,
    choice: str | None,
    reading: Reading,
    noun: str,
) -> Sequence[Any]:
    entries = list_arrays(stream, kind, reading)
    if kind == "Parquet":
        table = open_entry(entries[""], kind, reading)
        rows = [table.column_names or (), *(table.cells or table.rows)(slice(None)).tolist()]
        if table.row_names:
            rows = [
                [name, *row]
                for name, row in zip((table.index_name, *table.row_names), rows, strict=True)
            ]
        cells = [list(map(symbol_of, row)) for row in rows]
        found = _from_table(cells, dataset, choice, reading, noun)
        return found or row_vector(
            [row[bool(table.row_names) :] for row in cells[1:]], reading, noun
        )
    if choice is not None:
        reading.array = choice
        return read_label_array(choose_array(entries, kind, reading), kind, reading, noun)
    fitting = [entry for entry in entries.values() if math.prod(entry.shape) == dataset.rows]
    if len(entries) > 1 and len(fitting) != 1:
        raise reading.error(
            f"exactly one array must hold {dataset.rows:,} {noun}, but the arrays are "
            f"{describe_arrays(entries)}. End the file's name with :ARRAY to choose."
        )
    return read_label_array((fitting or list(entries.values()))[0], kind, reading, noun)


def _from_lines(
    lines: list[Line], dataset: Dataset, column: str | None, reading: Reading, noun: str
) -> Sequence[Any]:
    if table := table_in(lines, reading):
        found = _from_table(table, dataset, column, reading, noun)
        if found is not None:
            return found
    return labels_in(lines, dataset.rows, reading, noun)


def _from_table(
    table: list[list[str]], dataset: Dataset, choice: str | None, reading: Reading, noun: str
) -> Sequence[Any] | None:
    """By the rows' names, or else from the chosen column in its order."""
    names = dataset.row_names
    if names and (found := joined(names, table, choice, noun, reading)) is not None:
        return found
    width, has_header = len(table[0]), len(table) != dataset.rows
    keys = [row[0] for row in table[has_header:]]
    are_keys = width > 1 and len(set(keys)) == len(keys)
    has_ids = are_keys and len(keys) > 1 and as_row_names(keys) is not None
    is_in_order = len(table) - dataset.rows in (0, 1) and (width == 2 or choice is not None)
    if names and has_ids and not is_in_order:
        raise reading.error(f"none of its columns has the rows' names, such as {quoted(names[0])}.")
    if is_in_order and (has_ids or (are_keys and names)) and tuple(keys) != names:
        reading.warn(
            f"The {noun} were taken in their order, and not by the first column. To be joined, the "
            "rows need names that are all listed, from --index-column (index_column=True), and "
            "the file's name :COLUMN."
        )
    if choice is None:
        return None
    column = ColumnFinder(width, table[0] if has_header else None, reading).one(noun, choice)
    return [row[column] for row in table[has_header:]]


def read_label_array(entry: Entry, kind: Format, reading: Reading, noun: str) -> Sequence[Any]:
    if not entry.shape or 0 in entry.shape:
        raise reading.error(f"the array of {noun} has shape {entry.shape}: it is not a list.")
    # As one column, since MATLAB's row of labels may be longer than a row of data can be.
    as_stored = replace(reading, transpose=None, column_axis=None)
    table = open_entry(entry._replace(shape=(math.prod(entry.shape),)), kind, as_stored)
    return row_vector(table.rows(slice(0, table.shape[0])), reading, noun)
