"""Handing SciPy one checked variable of a MATLAB file at a time.

It cannot list a file in which any variable is an object, and it follows a corrupt type code
out of bounds, which ends the process.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, NamedTuple

from nelc_jax.data.formats.stored_array import read_exactly

_HEADER, _TAG, _ENOUGH_TO_LIST = 128, 8, 2**17
_MATRIX, _COMPRESSED = 14, 15
_TYPES_OF_VALUES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _LAST_NUMERIC, _OPAQUE, _IS_COMPLEX = 4, 5, 15, 17, 0x800


class Variable(NamedTuple):
    start: IO[bytes]  # A file that shows its name and shape.
    whole: Callable[[], IO[bytes]]


def variables_of(stream: IO[bytes]) -> Iterator[Variable]:
    header = stream.read(_HEADER)
    if 0 in header[:4]:  # Version 4, which has neither fault.
        stream.seek(0)
        yield Variable(stream, lambda: stream)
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
        yield Variable(start, partial(whole, position, size))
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
