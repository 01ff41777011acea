"""The arrays inside binary files: .npy, .npz, IDX, MATLAB and HDF5."""

import io
import math
import tokenize
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from nelc_jax.data.formats.detection import Format
from nelc_jax.data.reading import BLOCK_SIZE, Reading, listing
from nelc_jax.data.table.arrays import Table, as_table
from nelc_jax.errors import NelcError

_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_SPARSE_MEMBERS = {"format.npy", "shape.npy", "data.npy"}
_MAX_ITEM_BYTES = 4096


class Entry(NamedTuple):
    """An array in a file, of which only the shape has been read."""

    shape: tuple[int, ...]
    open: Callable[[], Table]


def list_arrays(stream: io.BufferedReader, kind: Format, reading: Reading) -> dict[str, Entry]:
    """The file's arrays by name. The one array of a format without names is called ""."""
    with _parsing(kind, reading):
        if kind == ".npy":
            entries = {"": _npy_entry(stream, reading)}
        elif kind == "IDX":
            entries = {"": _idx_entry(stream, reading)}
        elif kind == ".npz":
            entries = _npz_entries(stream, reading)
        elif kind == "MATLAB":
            entries = _matlab_entries(stream, reading)
        else:
            entries = _hdf5_entries(stream, kind == "MATLAB v7.3", reading)
    if not entries:
        raise reading.error(f"this {kind} file holds no arrays.")
    return entries


def open_entry(entry: Entry, kind: Format, reading: Reading) -> Table:
    """Open one array, if it is within the limits."""
    reading.check_size(entry.shape)
    with _parsing(kind, reading):
        return entry.open()


def describe_arrays(entries: dict[str, Entry]) -> str:
    shapes = {name: " x ".join(map(str, entry.shape)) for name, entry in entries.items()}
    return listing([f"{name} ({shape or 'scalar'})" for name, shape in shapes.items()], most=40)


@contextmanager
def _parsing(kind: Format, reading: Reading) -> Iterator[None]:
    """The format libraries report damaged files with almost any built-in error."""
    try:
        yield
    except NelcError:
        raise
    except (
        ValueError,
        TypeError,
        LookupError,
        ArithmeticError,
        RuntimeError,
        SyntaxError,
        tokenize.TokenError,
    ) as error:
        raise reading.error(f"this {kind} file is damaged or cut short ({error}).") from None


def _read_exactly(stream: IO[bytes], size: int) -> bytearray:
    """In pieces, so that a header which overstates the size allocates nothing."""
    data = bytearray()
    while len(data) < size:
        piece = stream.read(min(size - len(data), 16 * BLOCK_SIZE))
        if not piece:
            raise EOFError("it ends before the last value that its header announces")
        data += piece
    return data


def _streamed(
    stream: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, reading: Reading
) -> Table:
    def next_rows(rows: slice) -> np.ndarray:
        size = (rows.stop - rows.start) * math.prod(shape[1:]) * dtype.itemsize
        block = np.frombuffer(_read_exactly(stream, size), dtype).reshape(-1, *shape[1:])
        # Reading to the end also makes gzip and zip verify their checksums.
        if rows.stop == shape[0] and stream.read(1):
            reading.warn("The file goes on after its array; the rest was ignored.")
        return block

    return Table(shape, next_rows)


def _npy_entry(stream: IO[bytes], reading: Reading) -> Entry:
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
            return _streamed(stream, shape, dtype, reading)
        whole = np.frombuffer(_read_exactly(stream, math.prod(shape) * dtype.itemsize), dtype)
        return as_table(whole.reshape(shape, order="F" if fortran_order else "C"), reading)

    return Entry(shape, open_table)


def _idx_entry(stream: IO[bytes], reading: Reading) -> Entry:
    _, _, type_code, axes = _read_exactly(stream, 4)
    shape = tuple(np.frombuffer(_read_exactly(stream, 4 * axes), ">u4").tolist())
    return Entry(shape, partial(_streamed, stream, shape, np.dtype(_IDX_TYPES[type_code]), reading))


def _npz_entries(stream: IO[bytes], reading: Reading) -> dict[str, Entry]:
    archive = zipfile.ZipFile(stream)
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if archive.namelist() and not members:
        raise reading.error(
            "this is a zip archive or a spreadsheet, not a .npz file. Unpack it, or save it as CSV."
        )
    entries = {name[:-4]: _npy_entry(archive.open(name), reading) for name in members}
    if not set(members) >= _SPARSE_MEMBERS:
        return entries
    for entry in entries.values():
        reading.check_size(entry.shape)

    def open_sparse() -> Table:
        import scipy.sparse

        stream.seek(0)
        return _sparse_table(scipy.sparse.load_npz(stream), reading)

    shape = np.lib.format.read_array(archive.open("shape.npy"), allow_pickle=False)
    return {"": Entry(tuple(shape.tolist()), open_sparse)}


def _sparse_table(matrix: Any, reading: Reading) -> Table:
    reading.note("The matrix is stored as sparse; absent entries are 0.")
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # SciPy would follow bad indices out of bounds.
    return as_table(matrix, reading)


def _matlab_entries(stream: IO[bytes], reading: Reading) -> dict[str, Entry]:
    import scipy.io

    def open_variable(name: str, matlab_class: str) -> Table:
        if matlab_class in ("struct", "object", "function", "opaque"):
            raise reading.error(f"{name} is a MATLAB {matlab_class}. Save it as a plain matrix.")
        stream.seek(0)
        array = scipy.io.loadmat(stream, variable_names=[name])[name]
        if matlab_class == "logical":
            array = array.astype(bool)
        if hasattr(array, "tocsr"):
            return _sparse_table(array, reading)
        if matlab_class == "char":
            array = np.char.rstrip(array)  # MATLAB pads the rows to one length.
        if matlab_class == "cell":
            if any(cell.size > 1 for cell in array.flat):
                raise reading.error(f"{name} is a cell array of arrays. Save it as one matrix.")
            cells = [cell.item() if cell.size else None for cell in array.flat]
            array = np.array(cells, object).reshape(array.shape)
        return as_table(array, reading)

    try:
        variables = scipy.io.whosmat(stream)
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from None
    return {
        name: Entry(shape, partial(open_variable, name, matlab_class))
        for name, shape, matlab_class in variables
        if not name.startswith("__")
    }


def _hdf5_entries(stream: IO[bytes], from_matlab: bool, reading: Reading) -> dict[str, Entry]:
    try:
        import h5py
    except ImportError:
        raise reading.error(
            "HDF5 and MATLAB v7.3 files need h5py: pip install h5py (the hdf5 extra)."
        ) from None
    file = h5py.File(stream, "r")
    entries: dict[str, Entry] = {}

    def visit(name: str, node: Any) -> None:
        if from_matlab and (name.startswith("#") or "MATLAB_sparse" in node.parent.attrs):
            return
        if "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            entries[name] = Entry(shape, partial(_matlab_sparse, node, shape, reading))
        elif isinstance(node, h5py.Dataset) and node.shape is not None:
            if from_matlab:
                entries[name] = Entry(node.shape[::-1], partial(_matlab_dense, node, reading))
            else:
                entries[name] = Entry(node.shape, partial(Table, node.shape, node.__getitem__))

    file.visititems(visit)
    return entries


def _matlab_dense(node: Any, reading: Reading) -> Table:
    """MATLAB stores columns first, so HDF5 shows its arrays with the axes reversed."""
    matlab_class = node.attrs.get("MATLAB_class", b"")

    def text(codes: np.ndarray) -> str:
        return "".join(map(chr, codes.ravel())).rstrip(" \0")

    def cell(reference: Any) -> Any:
        content = node.file[reference]
        is_text = content.attrs.get("MATLAB_class") == b"char"
        return text(content[()]) if is_text else content[()].item()

    if matlab_class == b"char":
        return as_table([text(row) for row in node[()].T], reading)
    if matlab_class == b"cell":
        return as_table(np.vectorize(cell, otypes=[object])(node[()].T), reading)
    dtype = bool if matlab_class == b"logical" else node.dtype
    return Table(node.shape[::-1], lambda rows: node[..., rows].T.astype(dtype))


def _matlab_sparse(group: Any, shape: tuple[int, int], reading: Reading) -> Table:
    import scipy.sparse

    # A matrix of zeros has no "data" and no "ir".
    values, rows = (np.asarray(group.get(part, ())) for part in ("data", "ir"))
    return _sparse_table(scipy.sparse.csc_array((values, rows, group["jc"][()]), shape), reading)
