"""HDF5 files, through h5py."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from nelc_jax.io.arrays import sparse_table
from nelc_jax.io.entries import Entries, Entry, library, unreadable
from nelc_jax.io.limits import check_bytes
from nelc_jax.io.memory import array_table
from nelc_jax.io.notes import refusal
from nelc_jax.io.table import Hints, Table


def open_hdf5(path: Path, held: ExitStack) -> Any:
    h5py = library("h5py", "hdf5", "HDF5 and MATLAB v7.3")
    return held.enter_context(h5py.File(path, "r"))


def values_of(node: Any) -> Any:
    check_bytes(node.nbytes)
    return node[()]


def entries(path: Path, hints: Hints, held: ExitStack) -> Entries:
    return _entries_in(open_hdf5(path, held), "", (), set())


def _entries_in(group: Any, prefix: str, parents: tuple[Any, ...], seen: set[Any]) -> Entries:
    """With links followed. A second name for an array does not make a second array."""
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
