"""Arrays, lists and data frames. Their kinds are told by their methods, so none is imported."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nelc_jax.io.notes import refusal
from nelc_jax.io.spelling import as_row_names, in_natural_order, symbol_of, text_of
from nelc_jax.io.table import (
    BLOCK_SIZE,
    Hints,
    Table,
    Vocabulary,
    Words,
    check_values,
    table_of_columns,
)

_EXACT_IN_A_FLOAT = 2**53


def table_in_memory(source: Any, hints: Hints) -> Table:
    if hasattr(source, "iloc"):
        return _pandas_table(source if source.ndim == 2 else source.to_frame(""))
    if hasattr(source, "replace_schema_metadata") and source.schema.pandas_metadata:
        return arrow_table(source)
    # Asked of the type, since a lazy frame would work its schema out.
    if hasattr(type(source), "schema") or hasattr(type(source), "columns"):
        return _narwhals_table(source)
    if hasattr(source, "tocsr") or isinstance(source, np.ma.MaskedArray):
        return array_table(source)
    try:
        array = np.asarray(without_masked_cells(source))
    except (ValueError, TypeError) as error:
        raise refusal(_why_not_an_array(source, error)) from None
    if array.ndim == 0:
        kinds = "a path, an array, a data frame or a list of rows"
        raise refusal(f"expected {kinds}, not a single {type(source).__name__}.")
    if hints.letters and array.ndim == 1 and array.dtype.kind == "U" and array.itemsize > 4:
        return table_in_memory([list(sequence) for sequence in array], hints)
    return array_table(array)


def array_table(array: Any) -> Table:
    """Make a table of an array of any type and shape, or a sparse matrix, without a copy."""
    _check_shape(array.shape)
    if hasattr(array, "tocsr"):
        return Table(array.tocsr() if array.ndim == 2 else array.toarray())
    if (names := array.dtype.names) and array.ndim == 1:
        return replace(_mixed_table([_unmask(array[name]) for name in names]), column_names=names)
    if array.dtype.kind == "V" and not names and array.dtype.name[:4] != "void":  # As bfloat16.
        array = array.astype(np.float32)
    array = array if names else _unmask(array)
    if array.dtype.kind in "biuf":
        return Table(array)
    if array.dtype.kind == "O" and array.ndim == 2:
        return _mixed_table(list(array.T))
    if array.dtype.kind not in "OUSTMm":
        raise refusal(f"values of type {array.dtype} cannot be read as bits.")
    vocabulary, parts = Vocabulary(), []
    for start in range(0, array.size, BLOCK_SIZE):
        texts, codes = _words(array.flat[start : start + BLOCK_SIZE])
        parts.append(vocabulary.codes(texts).take(codes))
    return Table(np.concatenate(parts).reshape(array.shape), vocabulary.finish(), True)


def _unmask(array: np.ndarray) -> np.ndarray:
    """With NaN for what is masked. Truth values and text keep their kind."""
    if not np.ma.is_masked(array):
        return np.asarray(array)
    return np.ma.filled(array.astype(float if array.dtype.kind in "iuf" else object), np.nan)


def _check_shape(shape: tuple[int, ...]) -> None:
    if not shape or 0 in shape:
        raise refusal(f"there are no rows of values: the shape is {shape}.")
    check_values(int(np.prod(shape, dtype=object)))


def _words(values: np.ndarray) -> Words:
    if values.dtype.kind in "biufMm" and values.ndim == 1:
        distinct, codes = np.unique(values, return_inverse=True)
        return Words(list(map(text_of, distinct)), codes.astype(np.min_scalar_type(len(distinct))))
    cells = values.tolist()
    try:
        index = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
    except TypeError:  # Lists or records in the cells.
        return _words(np.array(list(map(str, cells))))
    code_type = np.min_scalar_type(len(index))
    return Words(list(map(text_of, index)), np.fromiter(map(index.__getitem__, cells), code_type))


def _column(values: np.ndarray) -> np.ndarray | Words:
    """Numbers in a narrow type, or else text."""
    if values.dtype == object and set(map(type, values)) <= {float, type(None)}:
        values = values.astype(float)
    if values.ndim > 1 or values.dtype.kind not in "iuf":
        return _words(values)
    if values.dtype.kind == "f":
        return values
    largest = max(int(values.max()), -int(values.min()))
    if largest >= _EXACT_IN_A_FLOAT:
        return _words(values)
    return values.astype(np.min_scalar_type(-largest - 1))


def _mixed_table(arrays: Sequence[np.ndarray]) -> Table:
    if {(array.dtype, array.ndim) for array in arrays} == {(arrays[0].dtype, 1)} and arrays[
        0
    ].dtype.kind in "biuf":
        return Table(np.array(arrays).T)
    columns = list(map(_column, arrays))
    table = table_of_columns(columns)
    # In a wider type, a float32 0.1 would become 0.10000000149.
    widened = [
        not isinstance(column, Words)
        and column.dtype.kind == "f"
        and column.dtype < table.cells.dtype
        for column in columns
    ]
    if not any(widened):
        return table
    pairs = zip(arrays, columns, widened, strict=True)
    return table_of_columns([_words(array) if is_wide else own for array, own, is_wide in pairs])


def _pandas_table(frame: Any) -> Table:
    _check_shape(frame.shape)
    types = list(frame.dtypes)
    if len(set(types)) == 1 and isinstance(types[0], np.dtype) and types[0].kind in "biuf":
        table = Table(frame.to_numpy())
    else:
        table = _mixed_table([_pandas_values(column) for _, column in frame.items()])
    index, names = frame.index, tuple(map(str, frame.columns))
    title = None if index.name is None else str(index.name)
    only_counts = not title and getattr(index, "start", None) == 0 and index.step == 1
    levels = {at: kind.categories for at, kind in enumerate(types) if kind.name == "category"}
    return replace(
        table,
        column_names=names if any(names) else None,
        row_names=None if only_counts else as_row_names(map(text_of, index), title),
        index_name=title,
        beside=_levels_of(index),
        categories={at: _symbols(_pandas_values(own)) for at, own in levels.items()},
    )


def _levels_of(index: Any) -> dict[str, Callable[[], Table]]:
    """The levels of an index, under the names that `reset_index` would give them."""

    def level(at: int) -> Table:
        values = index.get_level_values(at)
        values = values.to_timestamp() if values.inferred_type == "period" else values
        return _mixed_table([_pandas_values(values.to_series())])

    defaults = ["index"] if index.nlevels == 1 else [f"level_{at}" for at in range(index.nlevels)]
    return {
        defaults[at] if name is None else str(name): partial(level, at)
        for at, name in enumerate(index.names)
    }


def _pandas_values(column: Any) -> np.ndarray:
    """Return the values of a series or its categories, spelled as pandas writes them to CSV."""
    kind = column.dtype.kind
    if column.dtype.name == "category":
        levels = np.array([*_pandas_values(column.cat.categories), None], object)
        return levels[column.cat.codes.to_numpy()]
    if kind == "M":
        column = column.astype(str).where(column.notna())
    is_plain = kind == "f" or (kind != "m" and isinstance(column.dtype, np.dtype))
    return column.to_numpy(None if is_plain else object)


def _symbols(levels: Any) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(symbol_of, levels)))


def arrow_table(table: Any) -> Table:
    """Read as the pandas frame that it mostly was, with its index and its categorical columns."""
    about = table.schema.pandas_metadata or {}
    listed = {
        str(one["name"]) for one in about.get("columns", ()) if one["pandas_type"] == "categorical"
    }
    try:
        frame = table.to_pandas(use_threads=False)
    except TypeError as error:
        raise refusal(f"pandas cannot take this Arrow table ({error}).") from None
    # Parquet keeps the categories of text alone.
    return _pandas_table(frame.astype({name: "category" for name in frame if str(name) in listed}))


def _narwhals_table(source: Any) -> Table:
    """Make a table of a frame of Arrow, polars or the like."""
    import narwhals.stable.v2 as nw

    try:
        frame = nw.from_native(source, pass_through=True)
        frame = nw.from_arrow(source, backend="pyarrow") if frame is source else frame
    except (nw.exceptions.DuplicateError, TypeError) as error:
        raise refusal(f"this frame cannot be read. Convert it to pandas. ({error})") from None
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    _check_shape(frame.shape)
    arrays, categories = [], {}
    for at, column in enumerate(frame.iter_columns()):
        is_whole = column.dtype.is_integer() and "128" not in str(column.dtype)
        in_numpy = column.dtype.is_float() or (is_whole and not column.null_count())
        arrays.append(column.to_numpy() if in_numpy else np.fromiter(column.to_list(), object))
        if isinstance(column.dtype, nw.Enum):
            categories[at] = _symbols(column.dtype.categories)
        elif column.dtype == nw.Categorical:
            is_own = frame.implementation.is_pyarrow()  # polars has one list for all columns.
            levels = column.cat.get_categories() if is_own else column.drop_nulls().unique()
            symbols = _symbols(levels.to_list())
            is_ordered = nw.is_ordered_categorical(column)
            categories[at] = symbols if is_ordered else tuple(in_natural_order(symbols))
    return replace(_mixed_table(arrays), column_names=tuple(frame.columns), categories=categories)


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


def _why_not_an_array(source: Any, error: Exception) -> str:
    if isinstance(source, list | tuple):
        sizes = [len(row) if hasattr(row, "__len__") else 1 for row in source]
        for row, size in enumerate(sizes):
            if size != sizes[0]:
                return f"row {row + 1} has {size} values, but row 1 has {sizes[0]}."
    return f"it cannot be turned into an array ({error})."


def names_as_index(
    names: Sequence[str] | None, title: str | None = None
) -> dict[str, Callable[[], Table]]:
    """The rows' names as a column beside a table, where a clock may be looked for."""
    return (
        {title or "index": lambda: array_table(np.array(names, object)[:, None])} if names else {}
    )
