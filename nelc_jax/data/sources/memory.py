"""Objects in memory. Their kinds are told by their methods, so no library is imported."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.grid import Block, Grid, coded_grid, grid_of
from nelc_jax.data.limits import check_size
from nelc_jax.data.notes import fault, note, warn
from nelc_jax.data.options import Options
from nelc_jax.data.sources.frames import frame_grid
from nelc_jax.data.spelling import is_missing, parse_value


def grid_in_memory(source: Any, options: Options) -> Grid:
    if isinstance(source, Dataset):
        return dataset_grid(source, options)
    if hasattr(source, "tocsr"):
        check_size(options.shape_as_read(source.shape))
        return array_grid(source)
    if frame := frame_grid(source):
        return frame
    if np.ma.is_masked(source):
        return grid_of(source.shape, lambda rows: _unmasked(source[rows]))
    try:
        array = np.asarray(without_masked_cells(source))
    except (ValueError, TypeError) as error:
        raise fault(_why_not_an_array(source, error)) from None
    if array.ndim == 0:
        raise fault(
            f"expected a path, an array, a data frame or a list of rows, "
            f"not a single {type(source).__name__}."
        )
    if options.letters and array.ndim == 1 and array.dtype.kind == "U" and array.itemsize > 4:
        return grid_in_memory([list(sequence) for sequence in array], options)
    return array_grid(array)


def array_grid(array: Any) -> Grid:
    if hasattr(array, "tocsr"):
        matrix = array.tocsr()
        return grid_of(matrix.shape, lambda rows: matrix[rows].toarray(), whole=matrix)
    return stored_grid(array.shape, array.dtype, array.__getitem__, array)


def stored_grid(
    shape: tuple[int, ...], dtype: np.dtype, rows: Callable[[slice], np.ndarray], whole: Any = None
) -> Grid:
    if (table := shape_with_fields(shape, dtype)) != shape:
        return grid_of(
            table, lambda of: np.array(rows(of).tolist(), object), column_names=dtype.names
        )
    # Extension types such as bfloat16 have the kind "V", as records do.
    if dtype.kind not in "biufOUSTV" or dtype.names:
        raise fault(f"values of type {dtype} cannot be read as bits.")
    return grid_of(shape, rows, whole=whole)


def shape_with_fields(shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, ...]:
    """A list of plain records is a table with a column for each field."""
    fields = [dtype[name] for name in dtype.names or ()]
    is_table = fields and len(shape) == 1 and not any(of.shape or of.names for of in fields)
    return (*shape, len(fields)) if is_table else shape


def sparse_grid(matrix: Any) -> Grid:
    """Of a matrix from a file."""
    note("The matrix is stored as sparse; absent entries are 0.")
    if hasattr(matrix, "check_format"):
        # SciPy would follow bad indices out of bounds, and its check misses some of an empty one.
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("the sparse matrix's pointers go backwards")
    return array_grid(matrix)


def dataset_grid(data: Dataset, options: Options) -> Grid:
    if options.threshold is not None or options.index_column:
        warn("These data are bits already: the threshold and index column do not apply.")
    if options.like is None and (options.alphabet or (options.missing and not data.categories)):
        warn("These data were read already: missing marks and an alphabet do not apply.")
    names = {"column_names": data.column_names, "row_names": data.row_names}
    return coded_grid(
        data.bits, data.categories or (), how_read=data._how_read, origin=data, **names
    )


def has_words(table: Any) -> bool:
    """Whether a table has text that is neither a value nor a missing one."""
    if hasattr(table, "iloc") and table.ndim == 2:
        columns = [column.to_numpy() for _, column in table.items() if column.dtype.kind == "O"]
    else:
        columns = [np.asarray(table, object if isinstance(table, list) else None).ravel()]
    cells = (cell for column in columns if column.dtype.kind in "OU" for cell in column)
    texts = {cell for cell in cells if isinstance(cell, str)}
    return any(parse_value(text) is None and not is_missing(text) for text in texts)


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


def is_list_of_tables(source: Any) -> bool:
    def is_table(item: Any) -> bool:
        if isinstance(item, list | tuple):
            return bool(item) and np.ndim(item[0]) > 0
        return isinstance(item, Dataset) or len(getattr(item, "shape", ())) > 1

    return isinstance(source, list | tuple) and any(map(is_table, source[:1]))


def chained(grids: Sequence[Grid]) -> Grid:
    """One grid, so that a threshold or a column's categories are found for all alike."""
    first, lengths = grids[0], [grid.shape[0] for grid in grids]
    for number, grid in enumerate(grids, 1):
        if not grid.shape[0]:
            raise fault(f"sequence {number} has no rows.")
        if grid.shape[1:] != first.shape[1:]:
            raise fault(
                f"sequence {number} has the shape {grid.shape}, and the first {first.shape}. Each "
                "needs a row for each time, and the same columns."
            )
        if grid.column_names != first.column_names:
            raise fault(f"sequence {number} does not name its columns as the first does.")
        is_coded = first.is_coded or grid.is_coded
        if is_coded and (grid.is_coded, grid.categories) != (first.is_coded, first.categories):
            raise fault(f"sequence {number} was not read as the first was. Give the raw tables.")
        if (of := grid.origin) and not (of.labels is of.weights is of.sequences is None):
            raise fault(
                f"sequence {number} has labels, weights or an order of its own. Give one table, "
                "with sequences=."
            )
    check_size(shape := (sum(lengths), *first.shape[1:]))

    def blocks() -> Iterator[Block]:
        for before, grid in zip(np.cumsum([0, *lengths]), grids, strict=False):
            yield from (of._replace(numbers=before + np.asarray(of.numbers)) for of in grid.blocks)

    categories = {
        at: tuple(dict.fromkeys(chain(*(grid.categories.get(at, ()) for grid in grids))))
        for at in set().union(*(grid.categories for grid in grids))
    }
    whole = np.concatenate([grid.whole for grid in grids]) if first.is_coded else None
    parts: dict[str, Any] = {"blocks": blocks(), "categories": categories, "whole": whole}
    return replace(first, shape=shape, row_names=None, lengths=lengths, places=None, **parts)
