"""NumPy's .npy and .npz files, dense or sparse."""

import zipfile
from typing import IO

import numpy as np

from nelc_jax.data.formats.opening import is_array_file
from nelc_jax.data.formats.stored_array import Entry, sparse_table, streamed
from nelc_jax.data.reading import Reading
from nelc_jax.data.table.arrays import Table, as_table, loaded, shape_with_fields, with_fields

_SPARSE_MEMBERS = {"format.npy", "shape.npy", "data.npy"}
_MAX_ITEM_BYTES, _MAX_HEADER_BYTES = 4096, 2**22


def npy_entry(stream: IO[bytes], reading: Reading) -> Entry:
    npy = np.lib.format
    version = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, fortran_order, dtype = read_header(stream, max_header_size=_MAX_HEADER_BYTES)
    if version == (3, 0) and dtype.names:  # NumPy offers no reader for its header, in UTF-8.
        dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
    if min(shape, default=0) < 0:
        raise ValueError(f"its shape is {shape}")

    def open_table() -> Table:
        if dtype.hasobject:
            raise reading.error(
                "the array holds pickled Python objects, which could run code and are never "
                "opened. Save it as numbers or, for labels, with astype(str)."
            )
        if not dtype.names and not 0 < dtype.itemsize <= _MAX_ITEM_BYTES:
            raise reading.error(f"values of type {dtype} cannot be read.")
        if not fortran_order or len(shape) < 2 or 0 in shape:
            return with_fields(streamed(stream, shape, dtype, reading), dtype)
        # Stored with its last axis first, it is the transpose of an array that can be streamed.
        return as_table(loaded(streamed(stream, shape[::-1], dtype, reading)).T, reading)

    return Entry(
        shape_with_fields(shape, dtype), open_table, dtype.kind not in "US" or len(shape) > 1
    )


def npz_entries(stream: IO[bytes], reading: Reading) -> dict[str, Entry]:
    archive = zipfile.ZipFile(stream)
    members = list(filter(is_array_file, archive.namelist()))
    entries = {name[:-4]: npy_entry(archive.open(name), reading) for name in members}
    if not set(members) >= _SPARSE_MEMBERS:
        return entries
    for entry in entries.values():
        reading.check_size(entry.shape)
    reading.check_unpacked(sum(member.file_size for member in archive.infolist()))

    def open_sparse() -> Table:
        import scipy.sparse

        stream.seek(0)
        return sparse_table(scipy.sparse.load_npz(stream), reading)

    shape = np.lib.format.read_array(archive.open("shape.npy"), allow_pickle=False)
    return {"": Entry(tuple(shape.tolist()), open_sparse)}
