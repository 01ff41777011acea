"""The one interface to a table, and arrays, sparse matrices, data frames and lists behind it."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from nelc_jax.data.reading import BLOCK_SIZE, Reading
from nelc_jax.data.table.assembly import as_row_names
from nelc_jax.data.table.spelling import symbol_of


class Table(NamedTuple):
    """An array that need not be in memory. Its rows are asked for once, in order."""

    shape: tuple[int, ...]
    rows: Callable[[slice], np.ndarray]
    column_names: tuple[str, ...] | None = None
    # By column, for a data frame's categorical ones.
    categories: Mapping[int, tuple[str, ...]] = MappingProxyType({})
    # Like `rows`, where that would convert the columns to one type and so change their symbols.
    cells: Callable[[slice], np.ndarray] | None = None
    row_names: tuple[str, ...] | None = None
    index_name: str = ""
    whole: Any = None  # The array or sparse matrix, if it is in memory.


def as_table(source: Any, reading: Reading) -> Table:
    """Wrap an object in memory. Its kind is told by its methods, so no library is imported."""
    if hasattr(source, "tocsr"):
        reading.check_size(sorted(source.shape, reverse=True) if reading.turns else source.shape)
        matrix = source.tocsr()
        return Table(matrix.shape, lambda rows: matrix[rows].toarray(), whole=matrix)
    names = tuple(map(str, source.columns)) if hasattr(source, "columns") else None
    if hasattr(source, "iloc"):
        return _frame_table(source, names)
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
    if reading.letters and array.ndim == 1 and array.dtype.kind == "U" and array.itemsize > 4:
        return as_table([list(sequence) for sequence in array], reading)
    table = Table(array.shape, array.__getitem__, names, whole=array)
    return with_fields(table, array.dtype)


def shape_with_fields(shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, ...]:
    """A list of plain records is a table with a column for each field."""
    fields = [dtype[name] for name in dtype.names or ()]
    is_table = fields and len(shape) == 1 and not any(of.shape or of.names for of in fields)
    return (*shape, len(fields)) if is_table else shape


def with_fields(table: Table, dtype: np.dtype) -> Table:
    if (shape := shape_with_fields(table.shape, dtype)) == table.shape:
        return table
    return Table(shape, lambda rows: np.array(table.rows(rows).tolist(), object), dtype.names)


def block_spans(table: Table) -> list[slice]:
    """The rows in order, as many at a time as fill a block."""
    count, step = table.shape[0], max(1, BLOCK_SIZE // math.prod(table.shape[1:]))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def loaded(table: Table) -> np.ndarray:
    """All of a stored array, at a byte for each value where that loses nothing."""
    blocks = []
    for span in block_spans(table):
        block = table.rows(span)
        if block.dtype.kind in "iuf" and block.itemsize > 1:
            with np.errstate(invalid="ignore"):
                narrow = block.astype(np.int8)
            block = narrow if np.array_equal(narrow, block) else block
        blocks.append(block)
    return np.concatenate(blocks)


def _frame_table(frame: Any, names: tuple[str, ...] | None) -> Table:
    declared = {
        column: tuple(dict.fromkeys(map(symbol_of, dtype.categories)))
        for column, dtype in enumerate(frame.dtypes if frame.ndim == 2 else [frame.dtype])
        if hasattr(dtype, "categories")
    }
    index, title = frame.index, "" if frame.index.name is None else str(frame.index.name)
    only_counts = not title and getattr(index, "start", None) == 0 and index.step == 1
    return Table(
        frame.shape,
        lambda rows: frame.iloc[rows].to_numpy(),
        names,
        declared,
        partial(_frame_cells, frame) if names else None,
        None if only_counts or not len(index) else as_row_names(index, title),
        title,
    )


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


def _why_not_an_array(source: Any, error: Exception) -> str:
    if isinstance(source, list | tuple):
        sizes = [len(row) if hasattr(row, "__len__") else 1 for row in source]
        for row, size in enumerate(sizes):
            if size != sizes[0]:
                return f"row {row + 1} has {size} values, but row 1 has {sizes[0]}."
    return f"it cannot be turned into an array ({error})."
