"""HDF5 files, through h5py."""

import io
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nelc_jax.data.formats.opening import library
from nelc_jax.data.formats.stored_array import Entry, sparse_table, unreadable
from nelc_jax.data.reading import Reading
from nelc_jax.data.table.arrays import Table, shape_with_fields, with_fields

_VIEW_BYTES = 2**26  # Read at once from a virtual dataset, whose sources may have any chunks.


def open_hdf5(stream: io.BufferedReader, reading: Reading) -> Any:
    h5py = library("h5py", "hdf5", "HDF5 and MATLAB v7.3", reading)
    # Only a file that is opened by its name can find the files that it refers to.
    if isinstance(stream.name, str):
        with suppress(OSError):  # It may be locked.
            return reading.held.enter_context(h5py.File(stream.name, "r"))
    return reading.held.enter_context(h5py.File(stream, "r"))


def _finds_other_files(node: Any) -> bool:
    return bool(node.file.driver != "fileobj")


def hdf5_entries(file: Any, reading: Reading) -> dict[str, Entry]:
    return dict(_entries_in(file, "", set(), reading))


def _entries_in(
    group: Any, prefix: str, seen: set[Any], reading: Reading
) -> Iterator[tuple[str, Entry]]:
    """With links followed. A second name for an array does not make a second array."""
    import h5py

    seen.add(group)
    links = {key: group.get(key, getlink=True) for key in group}
    for key in sorted(links, key=lambda key: not isinstance(links[key], h5py.HardLink)):
        is_lost = isinstance(links[key], h5py.ExternalLink) and not _finds_other_files(group)
        name, node = f"{prefix}{key}", None if is_lost else group.get(key)
        if node is None:
            target = " in ".join(
                getattr(links[key], of) for of in ("path", "filename") if hasattr(links[key], of)
            )
            yield (
                name,
                unreadable(
                    f"{name} links to {target or 'something'}, which was not found.", reading
                ),
            )
        elif isinstance(node, h5py.Dataset) and node.shape is not None:
            shape = shape_with_fields(node.shape, node.dtype)
            yield name, Entry(shape, partial(_table, node, reading), node not in seen)
            seen.add(node)
        elif node.attrs.get("encoding-type") in ("csr_matrix", "csc_matrix"):
            shape = tuple(node.attrs["shape"].tolist())
            yield name, Entry(shape, partial(_anndata_sparse, node, shape, reading))
        elif isinstance(node, h5py.Group) and (node not in seen or _is_asked(name, reading)):
            yield from _entries_in(node, f"{name}/", seen, reading)


def _is_asked(group: str, reading: Reading) -> bool:
    asked = reading.array, reading.label_column, reading.weight_column
    return any(str(name).removeprefix("/").startswith(f"{group}/") for name in asked)


def _table(node: Any, reading: Reading) -> Table:
    _refuse_lost_sources(node, reading)
    return with_fields(Table(node.shape, in_whole_chunks(node, 0, reading)), node.dtype)


def in_whole_chunks(node: Any, axis: int, reading: Reading) -> Callable[[slice], np.ndarray]:
    """Spans along the first or the last axis, asked for in order, with each chunk unpacked once."""
    count, chunk = node.shape[axis], node.chunks[axis] if node.chunks else 1
    if node.is_virtual:
        chunk = max(1, _VIEW_BYTES * count // max(node.nbytes, 1))
    reading.check_unpacked(
        min(chunk, count) * node.dtype.itemsize * math.prod(node.shape) // max(count, 1)
    )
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


def _refuse_lost_sources(node: Any, reading: Reading) -> None:
    """HDF5 gives the fill value for the parts of a virtual dataset that it cannot find."""
    import h5py

    for source in node.virtual_sources() if node.is_virtual else ():
        place, name = source.file_name, source.dset_name
        if place == "." and name in node.file:
            _refuse_lost_sources(node.file[name], reading)
            continue
        home = Path(node.file.filename).parent
        paths = home / place, Path(place), home / Path(place).name
        path = next(filter(Path.is_file, paths), None) if _finds_other_files(node) else None
        if path is not None and h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                if name in file:
                    _refuse_lost_sources(file[name], reading)
                    continue
        raise reading.error(
            f"{node.name} is a view of {name} in {place}, which was not found. Keep the two files "
            "together, and unpacked."
        )


def _anndata_sparse(group: Any, shape: tuple[int, ...], reading: Reading) -> Table:
    import scipy.sparse

    parts = [group[name] for name in ("data", "indices", "indptr")]
    reading.check_unpacked(sum(part.nbytes for part in parts))
    by_rows = group.attrs["encoding-type"] == "csr_matrix"
    kind = scipy.sparse.csr_array if by_rows else scipy.sparse.csc_array
    return sparse_table(kind(tuple(part[()] for part in parts), shape), reading)
