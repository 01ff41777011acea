"""NumPy's .npy and .npz files, MNIST's IDX files, and Parquet."""

import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nelc_jax.io.entries import Entries, Entry, library, unreadable
from nelc_jax.io.limits import check_bytes, check_values
from nelc_jax.io.memory import array_table, arrow_table
from nelc_jax.io.notes import note
from nelc_jax.io.table import Hints, Table

_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_PARQUET_ROWS = 4096
_MAX_HEADER_BYTES = 2**22  # NumPy's default is too small for records with many fields.


def array_entry(array: Any) -> Entry:
    if hasattr(array, "tocsr"):
        return Entry(array.shape, partial(sparse_table, array))
    shape = (*array.shape, len(array.dtype.names)) if array.dtype.names else array.shape
    is_data = array.dtype.kind not in "US" or array.ndim > 1
    return Entry(shape, partial(array_table, array), is_data)


def sparse_table(matrix: Any) -> Table:
    note("The matrix is stored as sparse; absent entries are 0.")
    if hasattr(matrix, "check_format"):  # SciPy would follow bad indices out of bounds.
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():  # Its check misses these in an empty matrix.
            raise ValueError("the sparse matrix's pointers go backwards")
    return array_table(matrix)


def npy_entries(path: Path, hints: Hints, held: ExitStack) -> Entries:
    return {"": array_entry(np.asarray(np.load(path, "r", max_header_size=_MAX_HEADER_BYTES)))}


def npz_entries(path: Path, hints: Hints, held: ExitStack) -> Entries:
    arrays = held.enter_context(np.load(path, max_header_size=_MAX_HEADER_BYTES))
    if {"format", "shape", "data"} <= set(arrays):
        import scipy.sparse

        return {"": array_entry(scipy.sparse.load_npz(path))}
    entries = {}
    for name in arrays:
        try:
            if f"{name}.npy" in arrays.zip.NameToInfo and not name.startswith("__MACOSX/"):
                entries[name] = array_entry(arrays[name])
        except ValueError as error:  # Such as pickled objects, which are never opened.
            entries[name] = unreadable(
                f"{name} cannot be read, or is damaged or cut short ({error})."
            )
    return entries


def idx_entries(path: Path, hints: Hints, held: ExitStack) -> Entries:
    _, _, code, axes = np.fromfile(path, np.uint8, 4).tolist()
    shape = tuple(np.fromfile(path, ">u4", axes, offset=4).tolist())
    check_values(math.prod(shape))
    return {
        "": array_entry(np.asarray(np.memmap(path, _IDX_TYPES[code], "r", 4 + 4 * axes, shape)))
    }


def parquet_entries(path: Path, hints: Hints, held: ExitStack) -> Entries:
    for name in ("pandas", "pyarrow"):
        library(name, "tables", "Parquet")
    import pyarrow.parquet

    stored = held.enter_context(pyarrow.parquet.ParquetFile(path))
    about = stored.metadata
    check_values(about.num_rows * about.num_columns)
    size = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
    check_bytes(max(size, 8 * about.num_rows * about.num_columns))

    def load() -> Table:
        # All rows at once would take several times the table's memory.
        batches = stored.iter_batches(_PARQUET_ROWS, use_threads=False)
        table = pyarrow.Table.from_batches(batches, stored.schema_arrow)
        table.validate(full=True)  # Arrow would follow bad indices out of bounds.
        return arrow_table(table)

    return {"": Entry((about.num_rows, about.num_columns), load)}
