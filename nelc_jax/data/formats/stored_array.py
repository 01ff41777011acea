"""What the binary formats share: an array that is listed first and read later."""

import math
from collections.abc import Callable
from typing import IO, Any, NamedTuple

import numpy as np

from nelc_jax.data.reading import BLOCK_SIZE, Reading
from nelc_jax.data.table.arrays import Table, as_table


class Entry(NamedTuple):
    """An array in a file, of which only the shape has been read."""

    shape: tuple[int, ...]
    open: Callable[[], Table]
    is_data: bool = True  # False for what is read only when asked for, such as text.


def unreadable(problem: str, reading: Reading) -> Entry:
    """Something that does no harm unless it is chosen."""

    def refuse() -> Table:
        raise reading.error(problem)

    return Entry((), refuse, is_data=False)


def read_exactly(stream: IO[bytes], size: int) -> bytearray:
    """In pieces, so that a header which overstates the size allocates nothing."""
    data = bytearray()
    while len(data) < size:
        piece = stream.read(min(size - len(data), 16 * BLOCK_SIZE))
        if not piece:
            raise EOFError("it ends before the last value that its header announces")
        data += piece
    return data


def streamed(stream: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, reading: Reading) -> Table:
    def next_rows(rows: slice) -> np.ndarray:
        size = (rows.stop - rows.start) * math.prod(shape[1:]) * dtype.itemsize
        block = np.frombuffer(read_exactly(stream, size), dtype).reshape(-1, *shape[1:])
        # Reading to the end also makes gzip and zip verify their checksums.
        if rows.stop == shape[0] and stream.read(1):
            reading.warn("The file goes on after its array; the rest was ignored.")
        return block

    return Table(shape, next_rows)


def sparse_table(matrix: Any, reading: Reading) -> Table:
    reading.note("The matrix is stored as sparse; absent entries are 0.")
    if hasattr(matrix, "check_format"):
        # SciPy would follow bad indices out of bounds, and its check misses some of an empty one.
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("the sparse matrix's pointers go backwards")
    return as_table(matrix, reading)
