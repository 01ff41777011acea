"""The arrays inside a binary file, whatever its format."""

import io
import tokenize
from collections.abc import Iterator
from contextlib import contextmanager

from nelc_jax.data.formats.detection import Format
from nelc_jax.data.formats.hdf5 import hdf5_entries
from nelc_jax.data.formats.idx import idx_entry
from nelc_jax.data.formats.matlab import matlab_entries
from nelc_jax.data.formats.npy import npy_entry, npz_entries
from nelc_jax.data.formats.stored_array import Entry
from nelc_jax.data.reading import Reading, listing
from nelc_jax.data.table.arrays import Table
from nelc_jax.errors import NelcError


def list_arrays(stream: io.BufferedReader, kind: Format, reading: Reading) -> dict[str, Entry]:
    """The file's arrays by name. The one array of a format without names is called ""."""
    with _parsing(kind, reading):
        if kind == ".npy":
            entries = {"": npy_entry(stream, reading)}
        elif kind == "IDX":
            entries = {"": idx_entry(stream, reading)}
        elif kind == ".npz":
            entries = npz_entries(stream, reading)
        elif kind == "MATLAB":
            entries = matlab_entries(stream, reading)
        else:
            entries = hdf5_entries(stream, kind == "MATLAB v7.3", reading)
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
