"""Data frames: pandas' own, those of Arrow, polars and the like, and Parquet files."""

from dataclasses import replace
from typing import Any

import numpy as np

from nelc_jax.data.grid import Grid, as_row_names, grid_of
from nelc_jax.data.how_read import HowRead
from nelc_jax.data.limits import check_unpacked
from nelc_jax.data.notes import fault
from nelc_jax.data.options import Options
from nelc_jax.data.sources.opening import Entry, File, Format, library
from nelc_jax.data.spelling import in_natural_order, symbol_of

_EXACT_IN_A_FLOAT = 2**53
_BYTES_IN_A_FRAME = 8  # For each value, at most.


def frame_grid(source: Any) -> Grid | None:
    """None for what is no frame."""
    if hasattr(source, "iloc"):
        return _pandas_grid(source)
    # Asked of the type, since a lazy frame would work its schema out.
    is_frame = hasattr(type(source), "schema") or hasattr(type(source), "columns")
    if hasattr(source, "replace_schema_metadata") and source.schema.pandas_metadata:
        return _arrow_grid(source)
    return _narwhals_grid(source) if is_frame else None


def _arrow_grid(table: Any) -> Grid:
    """As the pandas frame that it mostly was, with its index and its categorical columns."""
    import pyarrow

    frame, about = table.to_pandas(use_threads=False), table.schema.pandas_metadata or {}
    types = {column["field_name"]: column["pandas_type"] for column in about.get("columns", ())}
    fields = [of for of in table.schema if of.name not in about.get("index_columns", ())]
    # Parquet keeps the categories of text alone.
    for at in (at for at, of in enumerate(fields) if types.get(of.name) == "categorical"):
        frame.isetitem(at, frame.iloc[:, at].astype("category"))
    nested = (at for at, field in enumerate(fields) if pyarrow.types.is_nested(field.type))
    return replace(_pandas_grid(frame), nested=frozenset(nested))


def _pandas_grid(source: Any) -> Grid:
    frame = source if source.ndim == 2 else source.to_frame()
    types = list(frame.dtypes)
    declared = {at: _symbols(kind) for at, kind in enumerate(types) if kind.name == "category"}
    are_numbers = all(isinstance(of, np.dtype) and of.kind in "biuf" for of in set(types))
    is_uniform = are_numbers and len(set(types)) == 1
    # In an array of objects, these would not be spelled as they are in a CSV file.
    special = [at for at, of in enumerate(types) if at in declared or _is_special(of)]
    are_plain = are_numbers and not special and all(of.kind != "b" for of in types)

    def rows(span: slice) -> np.ndarray:
        part = frame.iloc[span]
        if is_uniform or (are_plain and not (np.abs(part.to_numpy()) >= _EXACT_IN_A_FLOAT).any()):
            return part.to_numpy()
        cells = part.to_numpy(object, copy=True)
        for at in special:
            column = part.iloc[:, at]
            if at in declared:
                cells[:, at] = np.array([*declared[at], None], object)[column.cat.codes]
            else:
                cells[:, at] = column.astype(str)
        return cells

    index, title = frame.index, "" if frame.index.name is None else str(frame.index.name)
    only_counts = not title and getattr(index, "start", None) == 0 and index.step == 1
    return grid_of(
        source.shape,
        rows,
        column_names=tuple(map(str, frame.columns)) if source.ndim == 2 else None,
        row_names=None if only_counts else as_row_names(index, title),
        categories={at: tuple(dict.fromkeys(symbols)) for at, symbols in declared.items()},
        how_read=HowRead(index_column=title or None),
    )


def _is_special(dtype: Any) -> bool:
    return bool(dtype.kind == "M" or (dtype.kind == "f" and dtype.itemsize < 8))


def _symbols(kind: Any) -> list[str]:
    levels = kind.categories
    return list(map(symbol_of, levels.astype(str) if _is_special(levels.dtype) else levels))


def _narwhals_grid(source: Any) -> Grid | None:
    import narwhals.stable.v2 as nw

    try:
        frame = nw.from_native(source, pass_through=True)
        if frame is source and hasattr(source, "__arrow_c_stream__"):
            frame = nw.from_arrow(source, backend="pyarrow")
    except nw.exceptions.DuplicateError:
        raise fault("several columns have one name. Rename them, or use to_pandas().") from None
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    if not isinstance(frame, nw.DataFrame):
        return None
    types, declared = frame.schema.dtypes(), {}
    for at in (at for at, kind in enumerate(types) if kind in (nw.Enum, nw.Categorical)):
        column, kind = frame[:, at], types[at]
        if isinstance(kind, nw.Enum):
            levels = list(kind.categories)
        else:  # polars shares one list of them among all columns.
            is_own = frame.implementation.is_pyarrow()
            levels = (
                column.cat.get_categories() if is_own else column.drop_nulls().unique()
            ).to_list()
        symbols = list(dict.fromkeys(map(symbol_of, levels)))
        declared[at] = tuple(
            symbols if nw.is_ordered_categorical(column) else in_natural_order(symbols)
        )
    in_numpy = all(of.is_float() or (of.is_integer() and "128" not in str(of)) for of in set(types))

    def rows(span: slice) -> np.ndarray:
        if in_numpy and len(set(types)) == 1:
            return frame[span].to_numpy()
        cells = np.empty((span.stop - span.start, len(types)), object)
        for at, column in enumerate(frame[span].iter_columns()):
            is_short = column.dtype == nw.Float32  # As text, it keeps its few digits.
            values = column.to_numpy().astype(str).tolist() if is_short else column.to_list()
            cells[:, at] = np.fromiter(values, object)
        return cells

    nested = frozenset(at for at, kind in enumerate(types) if kind.is_nested())
    names = tuple(frame.columns)
    return grid_of(frame.shape, rows, column_names=names, categories=declared, nested=nested)


def _parquet_entries(file: File, options: Options) -> dict[str, Entry]:
    for name in ("pandas", "pyarrow"):
        library(name, "tables", "Parquet")
    import pyarrow.parquet

    stored = pyarrow.parquet.ParquetFile(file.seekable())
    about = stored.metadata

    def open_grid() -> Grid:
        size = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
        check_unpacked(max(size, _BYTES_IN_A_FRAME * about.num_rows * about.num_columns))
        table = stored.read(use_threads=False, use_pandas_metadata=True)
        table.validate(full=True)  # Arrow would follow bad indices out of bounds.
        return _arrow_grid(table)

    return {"": Entry((about.num_rows, about.num_columns), open_grid)}


FORMATS = [Format("Parquet", lambda file: file.start.startswith(b"PAR1\x15"), _parquet_entries)]
