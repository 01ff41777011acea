"""The arrays inside a binary file, whatever its format, and the choice among them."""

import io
import math
import re

from nelc_jax.data.formats.detection import Format
from nelc_jax.data.formats.hdf5 import hdf5_entries, open_hdf5
from nelc_jax.data.formats.idx import idx_entry
from nelc_jax.data.formats.matlab import matlab_entries
from nelc_jax.data.formats.matlab_hdf5 import matlab_hdf5_entries
from nelc_jax.data.formats.npy import npy_entry, npz_entries
from nelc_jax.data.formats.opening import parsing
from nelc_jax.data.formats.parquet import parquet_entry
from nelc_jax.data.formats.stored_array import Entry
from nelc_jax.data.reading import Reading, listing
from nelc_jax.data.table.arrays import Table
from nelc_jax.data.table.orientation import oriented_shape

_ONE_ARRAY = {".npy": npy_entry, "IDX": idx_entry, "Parquet": parquet_entry}


def list_arrays(stream: io.BufferedReader, kind: Format, reading: Reading) -> dict[str, Entry]:
    """The file's arrays by name. The one array of a format without names is called ""."""
    with parsing(kind, reading):
        if kind in _ONE_ARRAY:
            entries = {"": _ONE_ARRAY[kind](stream, reading)}
        elif kind == ".npz":
            entries = npz_entries(stream, reading)
        elif kind == "MATLAB":
            entries = matlab_entries(stream, reading)
        else:
            entries_of = hdf5_entries if kind == "HDF5" else matlab_hdf5_entries
            entries = entries_of(open_hdf5(stream, reading), reading)
    if not entries:
        raise reading.error(f"this {kind} file holds no arrays.")
    return entries


def array_name(choice: object, kind: Format) -> str:
    """MATLAB's `s.field` may be given as the path `s/field`."""
    name = str(choice).removeprefix("/")
    return name.replace("/", ".") if kind.startswith("MATLAB") else name


def choose_array(entries: dict[str, Entry], kind: Format, reading: Reading) -> Entry:
    """The one that is named, or the only one of its file, group or struct that is a matrix."""
    if "" in entries:
        reading.refuse_array_choice()
        return entries[""]
    names = list(entries)
    if reading.array is not None:
        chosen = array_name(reading.array, kind)
        within = re.compile(re.escape(chosen.rstrip("/")) + "[./({]")
        names = [chosen] if chosen in entries else list(filter(within.match, entries))
    fitting = [
        name for name in names if entries[name].is_data and math.prod(entries[name].shape) > 1
    ]
    is_clear = len(fitting) == 1 and sum(side > 1 for side in entries[fitting[0]].shape) > 1
    if len(names) != 1 and not is_clear:
        problem = "it holds several arrays" if names else f"it has no array {reading.array!r}"
        raise reading.error(
            f"{problem}. Choose with --array NAME (array=NAME) from: {describe_arrays(entries)}."
        )
    name = fitting[0] if is_clear else names[0]
    others = [other for other in names if other != name]
    reading.note(f"Read the array {name}{f', and not {listing(others)}' * bool(others)}.")
    return entries[name]


def open_entry(entry: Entry, kind: Format, reading: Reading) -> Table:
    """Open one array, if it is within the limits."""
    reading.check_size(oriented_shape(entry.shape, reading))
    with parsing(kind, reading):
        table = entry.open()
    return table._replace(rows=parsing(kind, reading)(table.rows))


def describe_arrays(entries: dict[str, Entry]) -> str:
    """The largest first, if there are too many to list."""
    names, most = list(entries), 40
    if len(names) > most:
        names.sort(key=lambda name: -math.prod(entries[name].shape))
    shapes = {name: " x ".join(map(str, entries[name].shape)) for name in names}
    return listing([f"{name} ({shape or 'no matrix'})" for name, shape in shapes.items()], most)
