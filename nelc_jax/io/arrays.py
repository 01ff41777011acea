"""Files of arrays: NumPy's .npy and .npz, MNIST's IDX, Parquet, HDF5 and MATLAB."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nelc_jax.io.contents import Entries, Entry, library, unreadable
from nelc_jax.io.memory import array_table, arrow_table
from nelc_jax.io.notes import note, refusal
from nelc_jax.io.table import Hints, Table, check_bytes, check_values
from nelc_jax.process_settings import ignoring_warnings

_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_PARQUET_ROWS = 4096
_MAX_HEADER_BYTES = 2**22  # NumPy's default is too small for records with many fields.

_JUDGED_CELLS = 1000  # So many show whether a cell array holds single values.

_Parts = Iterator[tuple[str, Entry]]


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


def open_hdf5(path: Path, held: ExitStack) -> Any:
    h5py = library("h5py", "hdf5", "HDF5 and MATLAB v7.3")
    return held.enter_context(h5py.File(path, "r"))


def values_of(node: Any) -> Any:
    check_bytes(node.nbytes)
    return node[()]


def hdf5_entries(path: Path, hints: Hints, held: ExitStack) -> Entries:
    return _entries_in(open_hdf5(path, held), "", (), set())


def _entries_in(group: Any, prefix: str, parents: tuple[Any, ...], seen: set[Any]) -> Entries:
    """List a group's arrays, following links. A second name does not make a second array."""
    import h5py

    found: Entries = {}
    for key in group:
        name, node = f"{prefix}{key}", group.get(key)
        if node is None:
            link = group.get(key, getlink=True)
            target = getattr(link, "filename", None) or getattr(link, "path", "something")
            found[name] = unreadable(f"{name} links to {target}, which was not found.")
        elif isinstance(node, h5py.Dataset) and node.shape is not None:
            shape = (*node.shape, len(node.dtype.names)) if node.dtype.names else node.shape
            found[name] = Entry(shape, partial(_dense_table, node), node not in seen)
            seen.add(node)
        elif node.attrs.get("encoding-type") in ("csr_matrix", "csc_matrix"):
            found[name] = Entry(tuple(node.attrs["shape"].tolist()), partial(_anndata_table, node))
        elif isinstance(node, h5py.Group) and node not in (*parents, group):
            found |= _entries_in(node, f"{name}/", (*parents, group), seen)
    return found


def _dense_table(node: Any) -> Table:
    import h5py

    # HDF5 gives the fill value for the parts of a virtual dataset that it cannot find.
    home = Path(node.file.filename)
    for source in node.virtual_sources() if node.is_virtual else ():
        name = home.name if source.file_name == "." else source.file_name
        places = home.parent / name, Path(name), home.parent / Path(name).name
        if path := next(filter(Path.is_file, places), None):
            with h5py.File(path, "r") as file:
                if source.dset_name in file:
                    continue
        raise refusal(
            f"{node.name} is a view of {source.dset_name} in {name}, which was not found. Keep "
            "the two files together, and unpacked."
        )
    return array_table(values_of(node))


def _anndata_table(group: Any) -> Table:
    import scipy.sparse

    by_rows = group.attrs["encoding-type"] == "csr_matrix"
    kind = scipy.sparse.csr_array if by_rows else scipy.sparse.csc_array
    parts = tuple(values_of(group[name]) for name in ("data", "indices", "indptr"))
    return sparse_table(kind(parts, tuple(group.attrs["shape"])))


def _object(name: str) -> Entry:
    return unreadable(
        f"{name} is a MATLAB object, such as a table, a string or a datetime. In MATLAB: "
        f'writetable({name}, "table.csv"), or convert it with double or cellstr.'
    )


def _cells_entry(cells: np.ndarray) -> Entry:
    """A cell array of single numbers or texts. One with a single row or column holds labels."""
    return Entry(cells.shape, partial(array_table, cells), 1 not in cells.shape)


def matlab_entries(path: Path, hints: Hints, held: ExitStack) -> Entries:
    import scipy.io

    listed = []
    with suppress(TypeError):  # SciPy cannot list a file that holds an object.
        listed = scipy.io.whosmat(path, appendmat=False)
    check_values(sum(math.prod(shape) for _, shape, kind in listed if kind != "sparse"))
    with ignoring_warnings(module="scipy"):
        variables = scipy.io.loadmat(path, appendmat=False)
    variables |= {
        name: variables[name].astype(bool) for name, _, kind in listed if kind == "logical"
    }
    return dict(
        part
        for name, value in variables.items()
        if name[:2] != "__"
        for part in _parts(name, value)
    )


def _parts(name: str, value: Any) -> _Parts:
    """The matrices within a variable, under the names that MATLAB gives them."""
    if hasattr(value, "tocsr"):
        yield name, array_entry(value)
    elif isinstance(value, str):  # SciPy's report of a variable that it could not read.
        raise ValueError(value)
    elif type(value) is not np.ndarray:
        name = value["s0"][0].decode("latin-1") if name == "None" else name
        yield name, _object(name)
    elif value.dtype.names:
        for at, element in enumerate(value.ravel("F"), 1):
            owner = name if value.size == 1 else f"{name}({at})"
            for field in value.dtype.names:
                yield from _parts(f"{owner}.{field}", element[field])
    elif value.dtype != object:
        yield name, array_entry(value)
    elif all(
        type(cell) is np.ndarray and cell.size <= 1 and not cell.dtype.hasobject
        for cell in value.flat
    ):
        cells = [cell.item() if cell.size else None for cell in value.flat]
        yield name, _cells_entry(np.array(cells, object).reshape(value.shape))
    else:
        for at, cell in enumerate(value.ravel("F"), 1):
            yield from _parts(f"{name}{{{at}}}", cell)


def v73_entries(path: Path, hints: Hints, held: ExitStack) -> Entries:
    root = open_hdf5(path, held)
    return dict(part for name in root if name[0] != "#" for part in _v73_parts(name, root[name]))


def _class_of(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else name


def _v73_parts(name: str, node: Any) -> _Parts:
    import h5py

    if "MATLAB_object_decode" in node.attrs:
        yield name, _object(name)
    elif node.attrs.get("MATLAB_empty"):  # What is stored is its shape.
        yield name, array_entry(np.empty((0, 0)))
    elif "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        yield name, Entry(shape, partial(_v73_sparse, node, shape))
    elif isinstance(node, h5py.Group):
        for field in node:
            yield from _v73_parts(f"{name}.{field}", node[field])
    elif not h5py.check_ref_dtype(node.dtype):
        is_data = _class_of(node) != "char"
        yield name, Entry(node.shape[::-1], lambda: array_table(_v73_values(node)), is_data)
    else:  # A cell array, or one field in an array of structs.
        references = values_of(node)
        if all(_is_one_value(node.file[one]) for one in references.flat[:_JUDGED_CELLS]):
            yield name, Entry(node.shape[::-1], partial(_v73_cells, node), 1 not in node.shape)
            return
        owner, _, field = name.rpartition(".")
        for at, cell in enumerate(map(node.file.__getitem__, references.flat), 1):
            is_field = owner and _class_of(node) != "cell"
            yield from _v73_parts(f"{owner}({at}).{field}" if is_field else f"{name}{{{at}}}", cell)


def _is_one_value(cell: Any) -> bool:
    if cell.attrs.get("MATLAB_empty") or _class_of(cell) == "char":
        return True
    return getattr(cell, "size", None) == 1 and not cell.dtype.hasobject


def _v73_values(node: Any) -> np.ndarray:
    values = values_of(node).T
    if _class_of(node) == "char":
        return np.array(["".join(map(chr, row)).rstrip(" \0") for row in values])
    return values.astype(bool) if _class_of(node) == "logical" else values


def _v73_cells(node: Any) -> Table:
    def value(reference: Any) -> Any:
        cell = node.file[reference]
        return None if cell.attrs.get("MATLAB_empty") else _v73_values(cell).item()

    return array_table(np.vectorize(value, otypes=[object])(values_of(node).T))


def _v73_sparse(group: Any, shape: tuple[int, int]) -> Table:
    import scipy.sparse

    # A matrix of zeros has no "data" and no "ir".
    parts: Any = tuple(
        values_of(group[part]) if part in group else [] for part in ("data", "ir", "jc")
    )
    return sparse_table(scipy.sparse.csc_array(parts, shape))
