"""MATLAB files before v7.3, through SciPy."""

from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np

from nelc_jax.data.formats.matlab_variables import Variable, variables_of
from nelc_jax.data.formats.stored_array import Entry, sparse_table, unreadable
from nelc_jax.data.reading import Reading
from nelc_jax.data.table.arrays import Table, as_table
from nelc_jax.process_settings import ignoring_warnings

MOST_ELEMENTS = 1000  # Of a cell array or a struct array, to be listed one by one.


def matlab_object(name: str, reading: Reading) -> Entry:
    return unreadable(
        f"{name} is a MATLAB object, such as a table, a string or a datetime. In MATLAB: "
        f'writetable({name}, "table.csv"), or convert it with double or cellstr.',
        reading,
    )


def matlab_entries(stream: IO[bytes], reading: Reading) -> dict[str, Entry]:
    import scipy.io

    entries: dict[str, Entry] = {}
    try:
        for variable in variables_of(stream):
            entries.update(_entries_of(variable, reading))
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from None
    return {name: entry for name, entry in entries.items() if not name.startswith("__")}


def _entries_of(variable: Variable, reading: Reading) -> Iterator[tuple[str, Entry]]:
    import scipy.io

    try:
        listed = scipy.io.whosmat(variable.start)
    except TypeError:  # An object has no shape, and only its content has its name.
        for name, value in _load(variable.whole(), None).items():
            name = value["s0"][0].decode("latin-1") if name == "None" else name
            yield name, matlab_object(name, reading)
        return

    def open_table(name: str, kind: str) -> Table:
        value = _load(variable.whole(), [name])[name]
        return _table(value.astype(bool) if kind == "logical" else value, reading)

    asked = [str(of) for of in (reading.array, reading.label_column, reading.weight_column)]
    for name, shape, kind in listed:
        if kind in ("function", "opaque", "object"):
            yield name, matlab_object(name, reading)
        elif kind not in ("struct", "cell"):
            yield name, Entry(shape, partial(open_table, name, kind), kind != "char")
        elif reading.array is None or any(of.removeprefix("/").startswith(name) for of in asked):
            yield from _parts(name, _load(variable.whole(), [name])[name], reading)
        else:
            yield name, Entry(shape, partial(open_table, name, kind))


def _load(file: IO[bytes], names: list[str] | None) -> dict[str, Any]:
    import scipy.io

    with ignoring_warnings(module="scipy"):
        content = scipy.io.loadmat(file, variable_names=names)
    if faults := [of for name, of in content.items() if isinstance(of, str) and name[:2] != "__"]:
        raise ValueError(faults[0])
    return {name: of for name, of in content.items() if not name.startswith("__")}


def _parts(name: str, value: Any, reading: Reading) -> Iterator[tuple[str, Entry]]:
    """The matrices within a struct or a cell array, under the names that MATLAB gives them."""
    if value is None:  # In a struct without fields.
        return
    if hasattr(value, "tocsr"):
        yield name, Entry(value.shape, partial(_table, value, reading))
    elif type(value) is not np.ndarray:
        yield name, matlab_object(name, reading)
    elif value.dtype.names:
        for at, element in enumerate(value.ravel("F")[:MOST_ELEMENTS], 1):
            owner = name if value.size == 1 else f"{name}({at})"
            for field in value.dtype.names:
                yield from _parts(f"{owner}.{field}", element[field], reading)
    elif value.dtype == object and not all(map(_is_one_value, value.flat)):
        for at, cell in enumerate(value.ravel("F")[:MOST_ELEMENTS], 1):
            yield from _parts(f"{name}{{{at}}}", cell, reading)
    else:
        is_data = value.dtype.kind != "U" and not (value.dtype == object and 1 in value.shape)
        yield name, Entry(value.shape, partial(_table, value, reading), is_data)


def _is_one_value(cell: Any) -> bool:
    return type(cell) is np.ndarray and cell.size <= 1 and not cell.dtype.hasobject


def _table(value: Any, reading: Reading) -> Table:
    if hasattr(value, "tocsr"):
        return sparse_table(value, reading)
    if value.dtype.kind == "U":
        value = np.char.rstrip(value)  # MATLAB pads the rows to one length.
    if value.dtype == object:
        cells = [cell.item() if cell.size else None for cell in value.flat]
        value = np.array(cells, object).reshape(value.shape)
    return as_table(value, reading)
