"""HDF5 files, and MATLAB v7.3 files, which are HDF5."""

from functools import partial
from typing import IO, Any

import numpy as np

from nelc_jax.data.formats.stored_array import Entry, sparse_table
from nelc_jax.data.reading import Reading
from nelc_jax.data.table.arrays import Table, as_table


def hdf5_entries(stream: IO[bytes], from_matlab: bool, reading: Reading) -> dict[str, Entry]:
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
    return sparse_table(scipy.sparse.csc_array((values, rows, group["jc"][()]), shape), reading)
