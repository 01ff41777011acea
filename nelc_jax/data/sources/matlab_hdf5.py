"""MATLAB v7.3 files, which are HDF5 with every array's axes reversed."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from nelc_jax.data.grid import Grid
from nelc_jax.data.limits import check_unpacked
from nelc_jax.data.notes import fault
from nelc_jax.data.options import Options
from nelc_jax.data.sources.hdf5 import in_whole_chunks, is_hdf5, open_hdf5
from nelc_jax.data.sources.matlab import MOST_ELEMENTS, matlab_object
from nelc_jax.data.sources.memory import array_grid, sparse_grid, stored_grid
from nelc_jax.data.sources.opening import Entry, File, Format


def _recognises(file: File) -> bool:
    return file.start.startswith(b"MATLAB 7.3") or (file.start[:6] == b"MATLAB" and is_hdf5(file))


def _entries(file: File, options: Options) -> dict[str, Entry]:
    root = open_hdf5(file)
    return dict(part for name in root if name[0] != "#" for part in _parts(name, root[name]))


def _class_of(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else name


def _parts(name: str, node: Any) -> Iterator[tuple[str, Entry]]:
    """The matrices within a variable, under the names that MATLAB gives them."""
    import h5py

    if "MATLAB_object_decode" in node.attrs:
        yield name, matlab_object(name)
    elif node.attrs.get("MATLAB_empty"):  # What is stored is its shape.
        yield name, Entry((0, 0), partial(array_grid, np.empty((0, 0))))
    elif "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        yield name, Entry(shape, partial(_sparse, node, shape))
    elif isinstance(node, h5py.Group):
        for field in node:
            yield from _parts(f"{name}.{field}", node[field])
    elif not h5py.check_ref_dtype(node.dtype):
        is_data = _class_of(node) != "char"
        yield name, Entry(node.shape[::-1], partial(_dense, node), is_data)
    else:
        yield from _elements(name, node)


def _elements(name: str, node: Any) -> Iterator[tuple[str, Entry]]:
    """Of a cell array, or of one field in an array of structs."""
    check_unpacked(node.nbytes)
    cells = [node.file[reference] for reference in node[()].flat[:MOST_ELEMENTS]]
    if all(map(_is_one_value, cells)):
        yield name, Entry(node.shape[::-1], partial(_cells, node), 1 not in node.shape)
        return
    owner, _, field = name.rpartition(".")
    for at, cell in enumerate(cells, 1):
        is_field = owner and _class_of(node) != "cell"
        yield from _parts(f"{owner}({at}).{field}" if is_field else f"{name}{{{at}}}", cell)


def _is_one_value(cell: Any) -> bool:
    if cell.attrs.get("MATLAB_empty") or _class_of(cell) == "char":
        return True
    return getattr(cell, "size", None) == 1 and not cell.dtype.hasobject


def _text(codes: np.ndarray) -> str:
    return "".join(map(chr, codes.ravel())).rstrip(" \0")


def _cells(node: Any) -> Grid:
    def value(reference: Any) -> Any:
        cell = node.file[reference]
        if not _is_one_value(cell):
            raise fault(f"{node.name} is a cell array of arrays. Save it as one matrix.")
        if cell.attrs.get("MATLAB_empty"):
            return None
        return _text(cell[()]) if _class_of(cell) == "char" else cell[()].item()

    return array_grid(np.vectorize(value, otypes=[object])(node[()].T))


def _dense(node: Any) -> Grid:
    if _class_of(node) == "char":
        check_unpacked(node.nbytes)
        return array_grid(np.array([_text(row) for row in node[()].T]))
    dtype, rows = bool if _class_of(node) == "logical" else node.dtype, in_whole_chunks(node, -1)
    return stored_grid(node.shape[::-1], np.dtype(dtype), lambda span: rows(span).astype(dtype))


def _sparse(group: Any, shape: tuple[int, int]) -> Grid:
    import scipy.sparse

    check_unpacked(sum(part.nbytes for part in group.values()))
    # A matrix of zeros has no "data" and no "ir".
    values, rows = (np.asarray(group.get(part, ())) for part in ("data", "ir"))
    return sparse_grid(scipy.sparse.csc_array((values, rows, group["jc"][()]), shape))


FORMATS = [Format("MATLAB v7.3", _recognises, _entries)]
