"""NumPy's .npy and .npz files: dense, sparse, or a saved Dataset; and MNIST's IDX files."""

import math
import zipfile
from functools import partial
from typing import IO

import numpy as np

from nelc_jax.data.dataset import DESCRIPTION_KEY, dataset_from_arrays
from nelc_jax.data.grid import Grid, joined
from nelc_jax.data.limits import check_size, check_unpacked
from nelc_jax.data.notes import fault, source_name, warn
from nelc_jax.data.options import Options
from nelc_jax.data.sources.memory import (
    array_grid,
    dataset_grid,
    shape_with_fields,
    sparse_grid,
    stored_grid,
)
from nelc_jax.data.sources.opening import Entry, File, Format, read_exactly

_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_IDX_SIGNATURES = tuple(bytes([0, 0, code]) for code in _IDX_TYPES)
_SPARSE_MEMBERS = {"format", "shape", "data"}
_MAX_ITEM_BYTES, _MAX_HEADER_BYTES = 4096, 2**22


def _streamed(stream: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> Grid:
    def next_rows(rows: slice) -> np.ndarray:
        size = (rows.stop - rows.start) * math.prod(shape[1:]) * dtype.itemsize
        values = np.frombuffer(read_exactly(stream, size), dtype)
        # Reading to the end also makes gzip and zip verify their checksums.
        if rows.stop == shape[0] and stream.read(1):
            warn("The file goes on after its array; the rest was ignored.")
        return values

    return stored_grid(shape, dtype, next_rows)


def _entry(stream: IO[bytes]) -> Entry:
    npy = np.lib.format
    version = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, fortran_order, dtype = read_header(stream, max_header_size=_MAX_HEADER_BYTES)
    if version == (3, 0) and dtype.names:  # NumPy offers no reader for its header, in UTF-8.
        dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
    if min(shape, default=0) < 0:
        raise ValueError(f"its shape is {shape}")

    def open_grid() -> Grid:
        if dtype.hasobject:
            raise fault(
                "the array holds pickled Python objects, which could run code and are never "
                "opened. Save it as numbers or, for labels, with astype(str)."
            )
        if not dtype.names and not 0 < dtype.itemsize <= _MAX_ITEM_BYTES:
            raise fault(f"values of type {dtype} cannot be read.")
        if not fortran_order or len(shape) < 2 or 0 in shape:
            return _streamed(stream, shape, dtype)
        # Stored with its last axis first, it is the transpose of an array that can be streamed.
        stored = joined(_streamed(stream, shape[::-1], dtype).blocks).values
        return array_grid(stored.reshape(shape[::-1]).T)

    is_data = dtype.kind not in "US" or len(shape) > 1
    return Entry(shape_with_fields(shape, dtype), open_grid, is_data)


def _arrays_in(file: File) -> list[str]:
    names = (member.filename for member in file.members)
    return [name for name in names if name.endswith(".npy") and not name.startswith("__MACOSX/")]


def _npz_entries(file: File, options: Options) -> dict[str, Entry]:
    archive = zipfile.ZipFile(file.stream)
    entries = {name[:-4]: _entry(archive.open(name)) for name in _arrays_in(file)}
    if not (DESCRIPTION_KEY in entries or entries.keys() >= _SPARSE_MEMBERS):
        return entries
    for entry in entries.values():
        check_size(entry.shape or ())
    check_unpacked(sum(member.file_size for member in file.members))
    arrays = np.lib.npyio.NpzFile(file.stream)
    if DESCRIPTION_KEY in entries:
        saved = dataset_from_arrays(arrays, source_name())
        return {"": Entry(None, lambda: dataset_grid(saved, options))}

    def open_sparse() -> Grid:
        import scipy.sparse

        file.stream.seek(0)
        return sparse_grid(scipy.sparse.load_npz(file.stream))

    return {"": Entry(tuple(arrays["shape"].tolist()), open_sparse)}


def _idx_entries(file: File, options: Options) -> dict[str, Entry]:
    _, _, code, axes = read_exactly(file.stream, 4)
    shape = tuple(np.frombuffer(read_exactly(file.stream, 4 * axes), ">u4").tolist())
    return {"": Entry(shape, partial(_streamed, file.stream, shape, np.dtype(_IDX_TYPES[code])))}


FORMATS = [
    Format(
        ".npy", lambda of: of.start.startswith(b"\x93NUMPY"), lambda of, _: {"": _entry(of.stream)}
    ),
    Format(".npz", _arrays_in, _npz_entries),
    Format("IDX", lambda of: of.start.startswith(_IDX_SIGNATURES), _idx_entries),
]
