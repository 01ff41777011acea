"""The limits on size, which are checked before anything is allocated."""

import math
from collections.abc import Sequence

from nelc_jax.data.notes import fault

MAX_VALUES = 2**32  # A value takes one byte in memory.
MAX_COLUMNS = 1_000_000
BLOCK_SIZE = 2**18  # Values handled at once; small enough to stay in cache.
MAX_UNPACKED = 2**32  # Bytes of an archive's member, or of anything that is loaded whole.
# Beyond this size, what shrank this much is empty of data. Deflate's best is 1,032 to 1.
SURELY_SMALL, GREATEST_SHRINKING, GREATEST_USUAL_SHRINKING = 2**28, 900, 100


def check_size(shape: Sequence[int]) -> None:
    columns = math.prod(shape[1:])
    if columns > MAX_COLUMNS:
        raise fault(
            f"{columns:,} columns are over the limit of {MAX_COLUMNS:,}. "
            "If the samples lie along the last axis, give --transpose (transpose=True)."
        )
    if math.prod(shape) > MAX_VALUES:
        raise fault(
            f"{shape[0]:,} rows of {columns:,} columns are over the limit of "
            f"{MAX_VALUES:,} values. Use fewer rows or columns."
        )


def check_unpacked(size: int) -> None:
    if size > MAX_UNPACKED:
        raise fault(
            f"it unpacks to {size:,} bytes, over the limit of {MAX_UNPACKED:,}. Unpack it "
            "yourself, or save the table as .npy or text."
        )


def check_shrinking(size: int, packed: int, limit: int, is_large: bool = False) -> None:
    """Refuse so many bytes from next to nothing."""
    if (is_large or size > SURELY_SMALL) and size > limit * packed:
        raise fault(
            f"{packed:,} bytes of it unpack to {size:,}, over the limit of {limit} times as many. "
            "If it does hold data, unpack it yourself."
        )
