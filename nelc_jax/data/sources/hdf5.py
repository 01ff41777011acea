"""HDF5 files, through h5py. MATLAB v7.3 is HDF5 with every array's axes reversed."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nelc_jax.data.grid import Grid
from nelc_jax.data.limits import check_unpacked
from nelc_jax.data.notes import fault
from nelc_jax.data.options import Options
from nelc_jax.data.sources.matlab import MOST_ELEMENTS, matlab_object
from nelc_jax.data.sources.memory import array_grid, shape_with_fields, sparse_grid, stored_grid
from nelc_jax.data.sources.opening import Entry, File, Format, asked_arrays, library, unreadable

_SIGNATURE = b"\x89HDF\r\n"
_PLACES = [0, *(2**power for power in range(9, 31))]  # A block of the user's own may come first.
_VIEW_BYTES = 2**26  # Read at once from a virtual dataset, whose sources may have any chunks.


def _is_hdf5(file: File) -> bool:
    stream = file.stream
    if not file.is_on_disk or file.members:
        return not file.members and any(file.start.startswith(_SIGNATURE, at) for at in _PLACES)
    try:
        return any(stream.seek(at) == at and stream.read(6) == _SIGNATURE for at in _PLACES)
    finally:
        stream.seek(0)


def _open_hdf5(file: File) -> Any:
    h5py, stream = library("h5py", "hdf5", "HDF5 and MATLAB v7.3"), file.seekable()
    # Only a file that is opened by its name can find the files that it refers to.
    if isinstance(stream.name, str):
        with suppress(OSError):  # It may be locked.
            return file.held.enter_context(h5py.File(stream.name, "r"))
    return file.held.enter_context(h5py.File(stream, "r"))


def _finds_other_files(node: Any) -> bool:
    return bool(node.file.driver != "fileobj")


def _entries(file: File, options: Options) -> dict[str, Entry]:
    return dict(_entries_in(_open_hdf5(file), "", set(), asked_arrays(file, options)))


def _entries_in(
    group: Any, prefix: str, seen: set[Any], asked: list[str]
) -> Iterator[tuple[str, Entry]]:
    """With links followed. A second name for an array does not make a second array."""
    import h5py

    seen.add(group)
    links = {key: group.get(key, getlink=True) for key in group}
    for key in sorted(links, key=lambda key: not isinstance(links[key], h5py.HardLink)):
        is_lost = isinstance(links[key], h5py.ExternalLink) and not _finds_other_files(group)
        name, node = f"{prefix}{key}", None if is_lost else group.get(key)
        is_asked = any(choice.startswith(f"{name}/") for choice in asked)
        if node is None:
            parts = (getattr(links[key], of, None) for of in ("path", "filename"))
            target = " in ".join(filter(None, parts)) or "something"
            yield name, unreadable(f"{name} links to {target}, which was not found.")
        elif isinstance(node, h5py.Dataset) and node.shape is not None:
            shape = shape_with_fields(node.shape, node.dtype)
            yield name, Entry(shape, partial(_table, node), node not in seen)
            seen.add(node)
        elif node.attrs.get("encoding-type") in ("csr_matrix", "csc_matrix"):
            shape = tuple(node.attrs["shape"].tolist())
            yield name, Entry(shape, partial(_anndata_sparse, node, shape))
        elif isinstance(node, h5py.Group) and (node not in seen or is_asked):
            yield from _entries_in(node, f"{name}/", seen, asked)


def _table(node: Any) -> Grid:
    _refuse_lost_sources(node)
    return stored_grid(node.shape, node.dtype, _in_whole_chunks(node, 0))


def _in_whole_chunks(node: Any, axis: int) -> Callable[[slice], np.ndarray]:
    """Spans along the first or the last axis, asked for in order, with each chunk unpacked once."""
    count, chunk = node.shape[axis], node.chunks[axis] if node.chunks else 1
    if node.is_virtual:
        chunk = max(1, _VIEW_BYTES * count // max(node.nbytes, 1))
    check_unpacked(min(chunk, count) * node.dtype.itemsize * math.prod(node.shape) // max(count, 1))
    start, held = 0, np.empty((0,))

    def rows(span: slice) -> np.ndarray:
        nonlocal start, held
        if span.stop > (end := start + len(held)):
            wanted = slice(end, min(span.stop + -span.stop % chunk, count))
            more = node[wanted] if axis == 0 else node[..., wanted].T
            left = held[span.start - start :]
            start, held = span.start, np.concatenate([left, more]) if len(left) else more
        return held[span.start - start : span.stop - start]

    return rows


def _refuse_lost_sources(node: Any) -> None:
    """HDF5 gives the fill value for the parts of a virtual dataset that it cannot find."""
    import h5py

    for source in node.virtual_sources() if node.is_virtual else ():
        place, name = source.file_name, source.dset_name
        if place == "." and name in node.file:
            _refuse_lost_sources(node.file[name])
            continue
        home = Path(node.file.filename).parent
        paths = home / place, Path(place), home / Path(place).name
        path = next(filter(Path.is_file, paths), None) if _finds_other_files(node) else None
        if path is not None and h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                if name in file:
                    _refuse_lost_sources(file[name])
                    continue
        raise fault(
            f"{node.name} is a view of {name} in {place}, which was not found. Keep the two files "
            "together, and unpacked."
        )


def _anndata_sparse(group: Any, shape: tuple[int, ...]) -> Grid:
    import scipy.sparse

    parts = [group[name] for name in ("data", "indices", "indptr")]
    check_unpacked(sum(part.nbytes for part in parts))
    by_rows = group.attrs["encoding-type"] == "csr_matrix"
    kind = scipy.sparse.csr_array if by_rows else scipy.sparse.csc_array
    return sparse_grid(kind(tuple(part[()] for part in parts), shape))


def _is_matlab(file: File) -> bool:
    return file.start.startswith(b"MATLAB 7.3") or (file.start[:6] == b"MATLAB" and _is_hdf5(file))


def _matlab_entries(file: File, options: Options) -> dict[str, Entry]:
    root = _open_hdf5(file)
    return dict(part for name in root if name[0] != "#" for part in _matlab_parts(name, root[name]))


def _class_of(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else name


def _matlab_parts(name: str, node: Any) -> Iterator[tuple[str, Entry]]:
    """The matrices within a variable, under the names that MATLAB gives them."""
    import h5py

    if "MATLAB_object_decode" in node.attrs:
        yield name, matlab_object(name)
    elif node.attrs.get("MATLAB_empty"):  # What is stored is its shape.
        yield name, Entry((0, 0), partial(array_grid, np.empty((0, 0))))
    elif "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        yield name, Entry(shape, partial(_matlab_sparse, node, shape))
    elif isinstance(node, h5py.Group):
        for field in node:
            yield from _matlab_parts(f"{name}.{field}", node[field])
    elif not h5py.check_ref_dtype(node.dtype):
        is_data = _class_of(node) != "char"
        yield name, Entry(node.shape[::-1], partial(_matlab_dense, node), is_data)
    else:
        yield from _matlab_elements(name, node)


def _matlab_elements(name: str, node: Any) -> Iterator[tuple[str, Entry]]:
    """Of a cell array, or of one field in an array of structs."""
    check_unpacked(node.nbytes)
    cells = [node.file[reference] for reference in node[()].flat[:MOST_ELEMENTS]]
    if all(map(_is_one_value, cells)):
        yield name, Entry(node.shape[::-1], partial(_matlab_cells, node), 1 not in node.shape)
        return
    owner, _, field = name.rpartition(".")
    for at, cell in enumerate(cells, 1):
        is_field = owner and _class_of(node) != "cell"
        yield from _matlab_parts(f"{owner}({at}).{field}" if is_field else f"{name}{{{at}}}", cell)


def _is_one_value(cell: Any) -> bool:
    if cell.attrs.get("MATLAB_empty") or _class_of(cell) == "char":
        return True
    return getattr(cell, "size", None) == 1 and not cell.dtype.hasobject


def _text(codes: np.ndarray) -> str:
    return "".join(map(chr, codes.ravel())).rstrip(" \0")


def _matlab_cells(node: Any) -> Grid:
    def value(reference: Any) -> Any:
        cell = node.file[reference]
        if not _is_one_value(cell):
            raise fault(f"{node.name} is a cell array of arrays. Save it as one matrix.")
        if cell.attrs.get("MATLAB_empty"):
            return None
        return _text(cell[()]) if _class_of(cell) == "char" else cell[()].item()

    return array_grid(np.vectorize(value, otypes=[object])(node[()].T))


def _matlab_dense(node: Any) -> Grid:
    if _class_of(node) == "char":
        check_unpacked(node.nbytes)
        return array_grid(np.array([_text(row) for row in node[()].T]))
    dtype, rows = bool if _class_of(node) == "logical" else node.dtype, _in_whole_chunks(node, -1)
    return stored_grid(node.shape[::-1], np.dtype(dtype), lambda span: rows(span).astype(dtype))


def _matlab_sparse(group: Any, shape: tuple[int, int]) -> Grid:
    import scipy.sparse

    check_unpacked(sum(part.nbytes for part in group.values()))
    # A matrix of zeros has no "data" and no "ir".
    values, rows = (np.asarray(group.get(part, ())) for part in ("data", "ir"))
    return sparse_grid(scipy.sparse.csc_array((values, rows, group["jc"][()]), shape))


FORMATS = [
    Format("HDF5", lambda of: _is_hdf5(of) and not of.start.startswith(b"MATLAB"), _entries),
    Format("MATLAB v7.3", _is_matlab, _matlab_entries),
]
