"""Arrays, sparse matrices, data frames and lists, read a block of rows at a time."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from nelc_jax.data.alphabets import shared_letters
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.reading import BLOCK_SIZE, Reading
from nelc_jax.data.table.binarise import Binariser
from nelc_jax.data.table.categorise import Categoriser
from nelc_jax.data.table.columns import Columns, assign_columns
from nelc_jax.data.table.labels import attach_labels
from nelc_jax.data.table.spelling import is_bit, is_boolean, is_missing, symbol_of
from nelc_jax.data.weights import attach_weights


class Table(NamedTuple):
    """An array that need not be in memory. Its rows are asked for once, in order."""

    shape: tuple[int, ...]
    rows: Callable[[slice], np.ndarray]
    column_names: tuple[str, ...] | None = None
    # By column, for a data frame's categorical ones.
    categories: Mapping[int, tuple[str, ...]] = MappingProxyType({})
    # Like `rows`, where that would convert the columns to one type and so change their symbols.
    cells: Callable[[slice], np.ndarray] | None = None


def as_table(source: Any, reading: Reading) -> Table:
    """Wrap an object in memory. Its kind is told by its methods, so no library is imported."""
    if hasattr(source, "tocsr"):
        reading.check_size(source.shape)
        matrix = source.tocsr()
        return Table(matrix.shape, lambda rows: matrix[rows].toarray())
    names = tuple(map(str, source.columns)) if hasattr(source, "columns") else None
    if hasattr(source, "iloc"):
        declared = {
            column: tuple(dict.fromkeys(map(symbol_of, dtype.categories)))
            for column, dtype in enumerate(source.dtypes if names else [source.dtype])
            if hasattr(dtype, "categories")
        }
        cells = partial(_frame_cells, source) if names else None
        return Table(
            source.shape, lambda rows: source.iloc[rows].to_numpy(), names, declared, cells
        )
    if np.ma.is_masked(source):
        return Table(source.shape, lambda rows: _unmasked(source[rows]))
    try:
        array = np.asarray(without_masked_cells(source))
    except (ValueError, TypeError) as error:
        raise reading.error(_why_not_an_array(source, error)) from None
    if array.ndim == 0:
        raise reading.error(
            f"expected a path, an array, a data frame or a list of rows, "
            f"not a single {type(source).__name__}."
        )
    if array.dtype.names and array.ndim == 1:
        shape, names = (len(array), len(array.dtype.names)), array.dtype.names
        return Table(shape, lambda rows: np.array(array[rows].tolist(), object), names)
    letters = shared_letters(
        [reading.alphabet] if reading.alphabet else reading.like and reading.like.categories
    )
    if letters and array.ndim == 1 and array.dtype.kind == "U" and array.itemsize > 4:
        return as_table([list(sequence) for sequence in array], reading)
    return Table(array.shape, array.__getitem__, names)


def _frame_cells(frame: Any, rows: slice) -> np.ndarray:
    part = frame.iloc[rows]
    if len(set(map(str, part.dtypes))) == 1 and part.dtypes.iloc[0].kind in "biuf":
        return part.to_numpy()
    # A date is spelled as to_csv does, and a float32 keeps its short form.
    columns = (of.astype(str) if of.dtype.kind == "M" else of for _, of in part.items())
    return np.array([list(column.to_numpy()) for column in columns], object).T


def without_masked_cells(source: Any) -> Any:
    """A list with None for masked cells. NumPy would use the values under the masks."""
    if isinstance(source, np.ma.MaskedArray):
        return source.tolist() if np.ma.is_masked(source) else source
    if not isinstance(source, list | tuple):
        return source
    kinds = set(map(type, source))
    if not any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in kinds):
        return source
    return list(map(without_masked_cells, source))


def _unmasked(array: np.ma.MaskedArray) -> np.ndarray:
    """With NaN for what is masked. Truth values and text keep their kind."""
    values = array.data.astype(float if array.dtype.kind in "iuf" else object)
    values[np.ma.getmaskarray(array)] = np.nan
    return values


def read_table(table: Table, reading: Reading) -> Dataset:
    """The table as bits or categories. Its first axis counts the samples."""
    if not table.shape or 0 in table.shape:
        raise reading.error(f"there are no rows of values: the shape is {table.shape}.")
    reading.check_size(table.shape)
    width = math.prod(table.shape[1:])
    image_shape = _image_shape(table.shape, reading)
    columns = assign_columns(width, table.column_names, bool(reading.index_column), reading)
    declared = (symbol for column in columns.data for symbol in table.categories.get(column, ()))
    are_bits = all(
        is_bit(one) or is_missing(one) or reading.is_marked_missing(one) for one in declared
    )
    categorical = reading.categorical or not (reading.takes_any_number or are_bits)
    binariser = Binariser(columns, len(columns.data), reading)
    categoriser = Categoriser(columns, reading, table.categories) if categorical else None
    read_rows = (categorical and table.cells) or table.rows
    labels: list[Any] = []
    weights: list[Any] = []
    booleans: list[bool] = []
    step = max(1, BLOCK_SIZE // width)
    for start in range(0, table.shape[0], step):
        block = read_rows(slice(start, min(start + step, table.shape[0]))).reshape(-1, width)
        for column, cells in ((columns.label, labels), (columns.weight, weights)):
            if column is not None:
                cells.extend(block[:, column].tolist())
        if len(columns.data) < width:
            block, image_shape = block[:, columns.data], None
        name_row = partial(_name_row, start)
        # Extension types such as bfloat16 have the kind "V", as records do.
        if block.dtype.kind not in "biufOUSTV" or block.dtype.names:
            raise reading.error(f"values of type {block.dtype} cannot be read as bits.")
        if categoriser:
            categoriser.add(block, name_row)
            continue
        numbers = _as_numbers(block, columns, name_row, reading)
        booleans = booleans or _first_booleans(block, numbers)
        binariser.add(numbers, name_row)
    if categoriser:
        (codes, categories), cut = categoriser.finish(), None
        dataset = Dataset(codes, categories=categories)
    else:
        bits, convention, cut = binariser.finish(booleans)
        dataset = Dataset(bits, convention=convention)
    dataset = replace(
        dataset,
        column_names=columns.data_names,
        image_shape=image_shape,
        _how_read=columns.how_read(cut),
    )
    if columns.weight is not None:
        dataset = attach_weights(dataset, weights, reading)
    return dataset if columns.label is None else attach_labels(dataset, labels, reading)


def _first_booleans(block: np.ndarray, numbers: np.ndarray) -> list[bool]:
    observed = ~np.isnan(numbers)
    first_cells = block[observed.argmax(0), np.arange(block.shape[1])][observed.any(0)]
    return [is_boolean(str(cell)) for cell in first_cells]


def _name_row(start: int, row: int) -> str:
    return f"row {start + row + 1}"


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
    numbers = np.empty(block.shape)
    for (row, column), cell in np.ndenumerate(block):
        text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
        value = reading.value_of(text)
        if value is None:
            raise columns.bad_cell(text, columns.data[column], name_row(row), reading)
        numbers[row, column] = value
    return numbers


def _why_not_an_array(source: Any, error: Exception) -> str:
    if isinstance(source, list | tuple):
        sizes = [len(row) if hasattr(row, "__len__") else 1 for row in source]
        for row, size in enumerate(sizes):
            if size != sizes[0]:
                return f"row {row + 1} has {size} values, but row 1 has {sizes[0]}."
    return f"it cannot be turned into an array ({error})."
