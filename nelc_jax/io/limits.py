"""The limits on size, which are checked before the memory is taken."""

import math
from collections.abc import Sequence

from nelc_jax.io.notes import refusal

MAX_VALUES = 2**32
MAX_COLUMNS = 1_000_000
MAX_BYTES = 2**32  # Of anything that is unpacked, or loaded from a binary file.
BLOCK_SIZE = 2**18  # Values that are handled at once, few enough to stay in the cache.
# Beyond this size, what has shrunk by this factor holds no data. Deflate's best is 1,032.
SURELY_SMALL = 2**26
GREATEST_SHRINKING = 900


def check_size(shape: Sequence[int]) -> None:
    """Refuse a table of samples with too many columns or values."""
    columns = math.prod(shape[1:])
    if columns > MAX_COLUMNS:
        raise refusal(
            f"{columns:,} columns are over the limit of {MAX_COLUMNS:,}. "
            "If the samples lie along the last axis, give --transpose (transpose=True)."
        )
    check_values(math.prod(shape))


def check_values(count: int) -> None:
    if count > MAX_VALUES:
        raise refusal(
            f"{count:,} values are over the limit of {MAX_VALUES:,}. Use fewer rows or columns."
        )


def check_bytes(size: int, packed: int | None = None) -> None:
    """Refuse to unpack or load so many bytes, from a file of `packed` bytes."""
    limit = min(MAX_BYTES, max(SURELY_SMALL, GREATEST_SHRINKING * (packed or MAX_BYTES)))
    if size > limit:
        raise refusal(
            f"its content is over the limit of {limit:,} bytes. Unpack it yourself, or save the "
            "table as .npy."
        )
