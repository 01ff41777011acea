"""IDX, the format of the original MNIST files."""

from functools import partial

import numpy as np

from nelc_jax.data.options import Options
from nelc_jax.data.sources.npy import streamed
from nelc_jax.data.sources.opening import Entry, File, Format, read_exactly

_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_SIGNATURES = tuple(bytes([0, 0, code]) for code in _TYPES)


def _entries(file: File, options: Options) -> dict[str, Entry]:
    _, _, code, axes = read_exactly(file.stream, 4)
    shape = tuple(np.frombuffer(read_exactly(file.stream, 4 * axes), ">u4").tolist())
    return {"": Entry(shape, partial(streamed, file.stream, shape, np.dtype(_TYPES[code])))}


FORMATS = [Format("IDX", lambda file: file.start.startswith(_SIGNATURES), _entries)]
