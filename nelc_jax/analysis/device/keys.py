"""Random keys that the host draws and slices, and a kernel uses."""

import numpy as np


def draw_keys(rng: np.random.Generator, count: int) -> np.ndarray:
    """The raw words of `count` JAX keys, which can be sliced on the host."""
    return rng.integers(0, 2**32, (count, 2), np.uint32)
