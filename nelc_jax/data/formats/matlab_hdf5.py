"""MATLAB v7.3 files, which are HDF5 with every array's axes reversed."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from nelc_jax.data.formats.hdf5 import in_whole_chunks
from nelc_jax.data.formats.matlab import MOST_ELEMENTS, matlab_object
from nelc_jax.data.formats.stored_array import Entry, sparse_table
from nelc_jax.data.reading import Reading
from nelc_jax.data.table.arrays import Table, as_table


def matlab_hdf5_entries(file: Any, reading: Reading) -> dict[str, Entry]:
    names = (name for name in file if not name.startswith("#"))
    return dict(part for name in names for part in _parts(name, file[name], reading))


def _class_of(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else name


def _parts(name: str, node: Any, reading: Reading) -> Iterator[tuple[str, Entry]]:
    """The matrices within a variable, under the names that MATLAB gives them."""
    import h5py

    if "MATLAB_object_decode" in node.attrs:
        yield name, matlab_object(name, reading)
    elif node.attrs.get("MATLAB_empty"):  # What is stored is its shape.
        yield name, Entry((0, 0), partial(as_table, np.empty((0, 0)), reading))
    elif "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        yield name, Entry(shape, partial(_sparse, node, shape, reading))
    elif isinstance(node, h5py.Group):
        for field in node:
            yield from _parts(f"{name}.{field}", node[field], reading)
    elif not h5py.check_ref_dtype(node.dtype):
        is_data = _class_of(node) != "char"
        yield name, Entry(node.shape[::-1], partial(_dense, node, reading), is_data)
    else:
        yield from _elements(name, node, reading)


def _elements(name: str, node: Any, reading: Reading) -> Iterator[tuple[str, Entry]]:
    """Of a cell array, or of one field in an array of structs."""
    reading.check_unpacked(node.nbytes)
    cells = [node.file[reference] for reference in node[()].flat[:MOST_ELEMENTS]]
    if all(map(_is_one_value, cells)):
        yield name, Entry(node.shape[::-1], partial(_cells, node, reading), 1 not in node.shape)
        return
    owner, _, field = name.rpartition(".")
    for at, cell in enumerate(cells, 1):
        is_field = owner and _class_of(node) != "cell"
        yield from _parts(
            f"{owner}({at}).{field}" if is_field else f"{name}{{{at}}}", cell, reading
        )


def _is_one_value(cell: Any) -> bool:
    if cell.attrs.get("MATLAB_empty") or _class_of(cell) == "char":
        return True
    return getattr(cell, "size", None) == 1 and not cell.dtype.hasobject


def _text(codes: np.ndarray) -> str:
    return "".join(map(chr, codes.ravel())).rstrip(" \0")


def _cells(node: Any, reading: Reading) -> Table:
    def value(reference: Any) -> Any:
        cell = node.file[reference]
        if not _is_one_value(cell):
            raise reading.error(f"{node.name} is a cell array of arrays. Save it as one matrix.")
        if cell.attrs.get("MATLAB_empty"):
            return None
        return _text(cell[()]) if _class_of(cell) == "char" else cell[()].item()

    return as_table(np.vectorize(value, otypes=[object])(node[()].T), reading)


def _dense(node: Any, reading: Reading) -> Table:
    if _class_of(node) == "char":
        reading.check_unpacked(node.nbytes)
        return as_table([_text(row) for row in node[()].T], reading)
    dtype, rows = (
        bool if _class_of(node) == "logical" else node.dtype,
        in_whole_chunks(node, -1, reading),
    )
    return Table(node.shape[::-1], lambda span: rows(span).astype(dtype))


def _sparse(group: Any, shape: tuple[int, int], reading: Reading) -> Table:
    import scipy.sparse

    reading.check_unpacked(sum(part.nbytes for part in group.values()))
    # A matrix of zeros has no "data" and no "ir".
    values, rows = (np.asarray(group.get(part, ())) for part in ("data", "ir"))
    return sparse_table(scipy.sparse.csc_array((values, rows, group["jc"][()]), shape), reading)
