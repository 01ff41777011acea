"""Reading a `Table`, a block of rows at a time."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.reading import Reading
from nelc_jax.data.table.arrays import Table, block_spans, loaded
from nelc_jax.data.table.assembly import (
    as_row_names,
    assembled,
    judge_first_rows,
    with_other_columns,
)
from nelc_jax.data.table.binarise import Binariser
from nelc_jax.data.table.categorise import Categoriser, distinct_cells
from nelc_jax.data.table.columns import Columns, assign_columns
from nelc_jax.data.table.first_rows import FIRST_ROWS, FirstRows
from nelc_jax.data.table.orientation import (
    is_turned,
    oriented,
    oriented_shape,
    question_orientation,
    turned_dataset,
)
from nelc_jax.data.table.sample_columns import sample_columns
from nelc_jax.data.table.spelling import is_bit, is_missing, symbol_of


def read_table(table: Table, reading: Reading, are_all_samples: bool = False) -> Dataset:
    """The table as bits or categories. `are_all_samples` speaks of columns that will be turned."""
    if not table.shape or 0 in table.shape:
        raise reading.error(f"there are no rows of values: the shape is {table.shape}.")
    reading.check_size(oriented_shape(table.shape, reading))
    name_row = partial(_name_row, "sample" if is_turned(len(table.shape), reading) else "row")
    if len(table.shape) == 2 and reading.turns:
        table = table if are_all_samples else _only_samples(table, reading)
        reading.index_column = None
    table = oriented(table, reading)
    width, spans = math.prod(table.shape[1:]), block_spans(table)
    block = table.rows(spans[0]).reshape(-1, width)
    first = FirstRows(_as_text(block), name_row(0, 0), reading)
    columns = assign_columns(width, table.column_names, bool(reading.index_column), first, reading)
    reading.categorical |= _declares_categories(table, columns, reading)
    judge_first_rows(columns, first, reading)
    values: Binariser | Categoriser = Binariser(columns, len(columns.data), reading)
    read_rows = table.rows
    if reading.categorical:
        values, read_rows = (
            Categoriser(columns, reading, table.categories),
            table.cells or read_rows,
        )

    aside: dict[int, list[Any]] = {column: [] for column in columns.kept_aside}
    for span in spans:
        if span.start or read_rows is not table.rows:
            block = read_rows(span).reshape(-1, width)
        for column, cells in aside.items():
            cells.extend(block[:, column].tolist())
        if len(columns.data) < width:
            block = block[:, columns.data]
        # Extension types such as bfloat16 have the kind "V", as records do.
        if block.dtype.kind not in "biufOUSTV" or block.dtype.names:
            raise reading.error(f"values of type {block.dtype} cannot be read as bits.")
        place = partial(name_row, span.start)
        if not reading.categorical:
            block = _as_numbers(block, columns, place, reading)
        values.add(block, place)

    dataset = replace(assembled(values, columns, first, reading), row_names=table.row_names)
    if columns.index is None and table.index_name:
        how_read = dataset._how_read._replace(index_column=table.index_name)
        dataset = replace(dataset, _how_read=how_read)
    if len(columns.data) == width:
        dataset = replace(dataset, image_shape=_image_shape(table.shape, reading))
    question_orientation(table.shape if len(table.shape) > 2 else dataset.bits.shape, reading)
    return with_other_columns(dataset, columns, aside, reading)


def _only_samples(table: Table, reading: Reading) -> Table:
    if hasattr(table.whole, "tocsr"):
        return table
    whole = loaded(table) if table.whole is None else table.whole
    first = FirstRows(_as_text(whole), "row 1", reading)
    columns = Columns(table.shape[1], table.column_names, index=0 if reading.index_column else None)
    columns, names = sample_columns(columns, first, reading), table.row_names
    if columns.index is not None:
        names = as_row_names(whole[:, columns.index].tolist())
    if len(columns.data) < columns.width:
        whole = whole[:, columns.data]
    return Table(whole.shape, whole.__getitem__, columns.data_names, row_names=names, whole=whole)


def ready_made(dataset: Dataset, reading: Reading) -> Dataset:
    """Data that were read already, to which most options for reading a table cannot apply."""
    if reading.threshold is not None or reading.index_column:
        reading.warn("These data are bits already: the threshold and index column do not apply.")
    if reading.like is None and (reading.missing or reading.alphabet):
        reading.warn("These data were read already: missing marks and an alphabet do not apply.")
    return rearranged(dataset, reading)


def rearranged(dataset: Dataset, reading: Reading) -> Dataset:
    """Turn and drop what is in codes already: an alignment, genotypes or a saved Dataset."""
    for noun, column in (("labels", reading.label_column), ("weights", reading.weight_column)):
        if column is not None:
            raise reading.error(
                f"--{noun} ({noun}=) is {column!r}, which is not a file, and these data have no "
                f"column of {noun}."
            )
    dataset = turned_dataset(dataset, reading)
    if not (reading.drop or (reading.like and dataset.columns > reading.like.columns)):
        return dataset
    first = FirstRows([], "", reading)
    columns = assign_columns(dataset.columns, dataset.column_names, False, first, reading)
    return replace(
        dataset,
        bits=dataset.bits.take(columns.data, axis=1),
        column_names=columns.data_names,
        categories=dataset.categories and tuple(dataset.categories[at] for at in columns.data),
        image_shape=None if columns.dropped else dataset.image_shape,
        _how_read=dataset._how_read._replace(dropped=columns.how_read(None).dropped),
    )


def _as_text(block: np.ndarray) -> list[list[str]]:
    if block.dtype.kind == "b":
        block = block[:1]
    elif block.dtype.kind not in "OUST":
        return []
    return [list(map(symbol_of, row)) for row in block[:FIRST_ROWS].tolist()]


def _declares_categories(table: Table, columns: Columns, reading: Reading) -> bool:
    declared = (symbol for column in columns.data for symbol in table.categories.get(column, ()))
    return not reading.takes_any_number and not all(
        is_bit(one) or is_missing(one) or reading.is_marked_missing(one) for one in declared
    )


def _name_row(noun: str, start: int, row: int) -> str:
    return f"{noun} {start + row + 1}"


def _image_shape(shape: tuple[int, ...], reading: Reading) -> tuple[int, int] | None:
    if len(shape) == 1:
        reading.note("A one-dimensional array was read as one column.")
    if len(shape) <= 2:
        return None
    sides = shape[1:] if len(shape) == 3 else [size for size in shape[1:] if size > 1]
    if len(sides) != 2:
        reading.note(f"Each sample, of shape {shape[1:]}, was flattened to one row.")
        return None
    reading.note(f"Read as a stack of {shape[0]:,} images of {sides[0]} x {sides[1]}.")
    return sides[0], sides[1]


def _as_numbers(
    block: np.ndarray, columns: Columns, name_row: Callable[[int], str], reading: Reading
) -> np.ndarray:
    if block.dtype.kind == "b":
        return block.astype(np.uint8)
    if block.dtype.kind in "iuf":
        return block
    try:
        return block.astype(float)
    except (ValueError, TypeError, OverflowError):
        pass  # Words such as "true", or a bad cell whose place is wanted.
    spellings, index = distinct_cells(block)
    values = list(map(reading.value_of, spellings))
    if None in values:
        bad = values.index(None)
        row, column = np.argwhere(index == bad)[0].tolist()
        raise columns.bad_cell(spellings[bad], columns.data[column], name_row(row), reading)
    return np.array(values)[index]
