"""MATLAB files: through SciPy before v7.3, which is HDF5 with every array's axes reversed."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nelc_jax.io.arrays import array_entry, sparse_table
from nelc_jax.io.entries import Entries, Entry, unreadable
from nelc_jax.io.hdf5 import open_hdf5, values_of
from nelc_jax.io.limits import check_values
from nelc_jax.io.memory import array_table
from nelc_jax.io.table import Hints, Table
from nelc_jax.process_settings import ignoring_warnings

MOST_ELEMENTS = 1000  # Of a cell array or a struct array, to be listed one by one.

_Parts = Iterator[tuple[str, Entry]]


def _object(name: str) -> Entry:
    return unreadable(
        f"{name} is a MATLAB object, such as a table, a string or a datetime. In MATLAB: "
        f'writetable({name}, "table.csv"), or convert it with double or cellstr.'
    )


def _cells_entry(cells: np.ndarray) -> Entry:
    """A cell array of single numbers or texts. One with a single row or column holds labels."""
    return Entry(cells.shape, partial(array_table, cells), 1 not in cells.shape)


def entries(path: Path, hints: Hints, held: ExitStack) -> Entries:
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
        for at, element in enumerate(value.ravel("F")[:MOST_ELEMENTS], 1):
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
        for at, cell in enumerate(value.ravel("F")[:MOST_ELEMENTS], 1):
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
        cells = [node.file[reference] for reference in references.flat[:MOST_ELEMENTS]]
        if all(map(_is_one_value, cells)):
            yield name, Entry(node.shape[::-1], partial(_v73_cells, node), 1 not in node.shape)
            return
        owner, _, field = name.rpartition(".")
        for at, cell in enumerate(cells, 1):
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
