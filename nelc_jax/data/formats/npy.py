"""NumPy's .npy and .npz files, dense or sparse."""

import math
import zipfile
from typing import IO

import numpy as np

from nelc_jax.data.formats.stored_array import Entry, read_exactly, sparse_table, streamed
from nelc_jax.data.reading import Reading
from nelc_jax.data.table.arrays import Table, as_table

_SPARSE_MEMBERS = {"format.npy", "shape.npy", "data.npy"}
_MAX_ITEM_BYTES = 4096


def npy_entry(stream: IO[bytes], reading: Reading) -> Entry:
    npy = np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, fortran_order, dtype = read_header(stream)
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
        if not fortran_order and not dtype.names:
            return streamed(stream, shape, dtype, reading)
        whole = np.frombuffer(read_exactly(stream, math.prod(shape) * dtype.itemsize), dtype)
        return as_table(whole.reshape(shape, order="F" if fortran_order else "C"), reading)

    return Entry(shape, open_table)


def npz_entries(stream: IO[bytes], reading: Reading) -> dict[str, Entry]:
    archive = zipfile.ZipFile(stream)
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if archive.namelist() and not members:
        raise reading.error(
            "this is a zip archive or a spreadsheet, not a .npz file. Unpack it, or save it as CSV."
        )
    entries = {name[:-4]: npy_entry(archive.open(name), reading) for name in members}
    if not set(members) >= _SPARSE_MEMBERS:
        return entries
    for entry in entries.values():
        reading.check_size(entry.shape)

    def open_sparse() -> Table:
        import scipy.sparse

        stream.seek(0)
        return sparse_table(scipy.sparse.load_npz(stream), reading)

    shape = np.lib.format.read_array(archive.open("shape.npy"), allow_pickle=False)
    return {"": Entry(tuple(shape.tolist()), open_sparse)}
