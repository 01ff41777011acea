"""IDX, the format of the original MNIST files."""

from functools import partial
from typing import IO

import numpy as np

from nelc_jax.data.formats.stored_array import Entry, read_exactly, streamed
from nelc_jax.data.reading import Reading

_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


def idx_entry(stream: IO[bytes], reading: Reading) -> Entry:
    _, _, type_code, axes = read_exactly(stream, 4)
    shape = tuple(np.frombuffer(read_exactly(stream, 4 * axes), ">u4").tolist())
    return Entry(shape, partial(streamed, stream, shape, np.dtype(_IDX_TYPES[type_code]), reading))
