"""MATLAB files before v7.3, through SciPy, which is handed one checked variable at a time.

It cannot list a file in which any variable is an object, and it follows a corrupt type code
out of bounds, which ends the process.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from nelc_jax.data.grid import Grid
from nelc_jax.data.options import Options
from nelc_jax.data.sources.memory import array_grid, sparse_grid
from nelc_jax.data.sources.opening import (
    Entry,
    File,
    Format,
    asked_arrays,
    read_exactly,
    unreadable,
)
from nelc_jax.process_settings import ignoring_warnings

MOST_ELEMENTS = 1000  # Of a cell array or a struct array, to be listed one by one.
_HEADER, _TAG, _ENOUGH_TO_LIST = 128, 8, 2**17
_MATRIX, _COMPRESSED = 14, 15
_TYPES_OF_VALUES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _LAST_NUMERIC, _OPAQUE, _IS_COMPLEX = 4, 5, 15, 17, 0x800


class _Variable(NamedTuple):
    start: IO[bytes]  # A file that shows its name and shape.
    whole: Callable[[], IO[bytes]]


def matlab_object(name: str) -> Entry:
    return unreadable(
        f"{name} is a MATLAB object, such as a table, a string or a datetime. In MATLAB: "
        f'writetable({name}, "table.csv"), or convert it with double or cellstr.'
    )


def _recognises(file: File) -> bool:
    """Version 4 has no signature, and the words before that of version 5 are free."""
    is_five = file.start.startswith(b"MATLAB 5.0") or file.start[124:128] in (b"\0\1IM", b"\1\0MI")
    return not file.members and (is_five or (file.suffix == ".mat" and b"\0" in file.start))


def _entries(file: File, options: Options) -> dict[str, Entry]:
    asked = None if file.array is None or options.borrowed else asked_arrays(file, options)
    found = (part for of in _variables_of(file.seekable()) for part in _entries_of(of, asked))
    return {name: entry for name, entry in found if not name.startswith("__")}


def _entries_of(variable: _Variable, asked: list[str] | None) -> Iterator[tuple[str, Entry]]:
    import scipy.io

    try:
        listed = scipy.io.whosmat(variable.start)
    except TypeError:  # An object has no shape, and only its content has its name.
        for name, value in _load(variable.whole(), None).items():
            name = value["s0"][0].decode("latin-1") if name == "None" else name
            yield name, matlab_object(name)
        return

    def open_table(name: str, kind: str) -> Grid:
        value = _load(variable.whole(), [name])[name]
        return _table(value.astype(bool) if kind == "logical" else value)

    for name, shape, kind in listed:
        if kind in ("function", "opaque", "object"):
            yield name, matlab_object(name)
        elif kind not in ("struct", "cell"):
            yield name, Entry(shape, partial(open_table, name, kind), kind != "char")
        elif asked is None or any(choice.startswith(name) for choice in asked):
            yield from _parts(name, _load(variable.whole(), [name])[name])
        else:
            yield name, Entry(shape, partial(open_table, name, kind))


def _load(file: IO[bytes], names: list[str] | None) -> dict[str, Any]:
    import scipy.io

    with ignoring_warnings(module="scipy"):
        content = scipy.io.loadmat(file, variable_names=names)
    if faults := [of for name, of in content.items() if isinstance(of, str) and name[:2] != "__"]:
        raise ValueError(faults[0])
    return {name: of for name, of in content.items() if not name.startswith("__")}


def _parts(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
    """The matrices within a struct or a cell array, under the names that MATLAB gives them."""
    if value is None:  # In a struct without fields.
        return
    if hasattr(value, "tocsr"):
        yield name, Entry(value.shape, partial(_table, value))
    elif type(value) is not np.ndarray:
        yield name, matlab_object(name)
    elif value.dtype.names:
        for at, element in enumerate(value.ravel("F")[:MOST_ELEMENTS], 1):
            owner = name if value.size == 1 else f"{name}({at})"
            for field in value.dtype.names:
                yield from _parts(f"{owner}.{field}", element[field])
    elif value.dtype == object and not all(map(_is_one_value, value.flat)):
        for at, cell in enumerate(value.ravel("F")[:MOST_ELEMENTS], 1):
            yield from _parts(f"{name}{{{at}}}", cell)
    else:
        is_data = value.dtype.kind != "U" and not (value.dtype == object and 1 in value.shape)
        yield name, Entry(value.shape, partial(_table, value), is_data)


def _is_one_value(cell: Any) -> bool:
    return type(cell) is np.ndarray and cell.size <= 1 and not cell.dtype.hasobject


def _table(value: Any) -> Grid:
    if hasattr(value, "tocsr"):
        return sparse_grid(value)
    if value.dtype.kind == "U":
        value = np.char.rstrip(value)  # MATLAB pads the rows to one length.
    if value.dtype == object:
        cells = [cell.item() if cell.size else None for cell in value.flat]
        value = np.array(cells, object).reshape(value.shape)
    return array_grid(value)


def _variables_of(stream: IO[bytes]) -> Iterator[_Variable]:
    header = stream.read(_HEADER)
    if 0 in header[:4]:  # Version 4, which has neither fault.
        stream.seek(0)
        yield _Variable(stream, lambda: stream)
        return
    order = {b"IM": "<", b"MI": ">"}[header[_HEADER - 2 :]]

    def whole(position: int, size: int) -> IO[bytes]:
        stream.seek(position)
        element = read_exactly(stream, size)
        _check(_unpacked(element, order), order)
        return io.BytesIO(header + element)

    position = _HEADER
    while len(tag := stream.read(_TAG)) == _TAG:
        size = _TAG + struct.unpack(f"{order}2I", tag)[1]
        start = io.BytesIO(header + tag + stream.read(min(size - _TAG, _ENOUGH_TO_LIST)))
        yield _Variable(start, partial(whole, position, size))
        position = stream.seek(position + size)


def _unpacked(element: bytearray, order: str) -> bytes | bytearray:
    if struct.unpack_from(f"{order}I", element)[0] != _COMPRESSED:
        return element
    packed = memoryview(element)[_TAG:]
    tag = zlib.decompressobj().decompress(packed, _TAG).ljust(_TAG)
    return zlib.decompressobj().decompress(packed, _TAG + struct.unpack(f"{order}2I", tag)[1])


def _check(content: bytes | bytearray, order: str) -> None:
    """Walk through the elements as SciPy will, and see that values stand where it expects them."""
    position = owed = 0
    while position + _TAG <= len(content):
        kind, size = struct.unpack_from(f"{order}2I", content, position)
        position += _TAG
        if kind == _MATRIX and not owed:
            if size:
                owed = _parts_with_values(content, position, order)
                position += 2 * _TAG
            continue
        kind, size = (kind & 0xFFFF, 0) if kind >> 16 else (kind, size)
        if owed and (kind not in _TYPES_OF_VALUES or position + size > len(content)):
            raise ValueError("an element has an unknown type or runs past the end")
        position, owed = position + size + -size % _TAG, max(owed - 1, 0)


def _parts_with_values(content: bytes | bytearray, position: int, order: str) -> int:
    """How many of a matrix's first elements, with its shape and its name, hold plain values."""
    words = struct.unpack(f"{order}8i", content[position : position + 32].ljust(32, b"\0"))
    kind, is_complex = words[2] & 0xFF, bool(words[2] & _IS_COMPLEX)
    if kind != _OPAQUE and (words[4] >> 16 or words[5] < _TAG):
        raise ValueError("a matrix has fewer than two axes")
    if _CHAR <= kind <= _LAST_NUMERIC:
        return 3 + 2 * (kind == _SPARSE) + (is_complex and kind != _CHAR)
    if kind != _OPAQUE and math.prod(words[6:]) > len(content):
        raise ValueError("a cell array or struct claims more elements than it has bytes")
    return 0


FORMATS = [Format("MATLAB", _recognises, _entries)]
