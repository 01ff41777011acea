"""Kernels: pure functions of one block of one member's work, as the host calls them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from nelc_jax.analysis.device.calls import Job, Kind
from nelc_jax.analysis.device.teams import results_of

# Floats in the largest intermediate array of one job.
_WORKSPACE = 2**22


def block_size(floats_per_row: int, at_most: int) -> int:
    """The power of two of rows that fits the workspace."""
    return min(at_most, 1 << max(_WORKSPACE // floats_per_row, 1).bit_length() - 1)


class Kernel:
    """Positional arguments are a job's arrays. Keywords are options that all its jobs share.

    An option that is a NumPy scalar can change without a new compilation.
    """

    def __init__(self, doing: str, function: Callable[..., Any]) -> None:
        self._doing, self.function = doing, function

    def __call__(self, *job: Any, **options: Any) -> Any:
        return self.each([job], **options)[0]

    def each(self, jobs: Sequence[Job], **options: Any) -> list[Any]:
        """The results of jobs whose arrays have the same shapes."""
        return results_of(Kind.of(self.function, jobs[0], options), jobs, self._doing)

    def in_blocks(
        self,
        size: int,
        shared: Job,
        *arrays: np.ndarray,
        rng: np.random.Generator | None = None,
        **options: Any,
    ) -> Any:
        """On `shared`, a key if `rng` is given, and blocks of `size` rows of the arrays.

        The last block is filled up with repeats of its rows, whose results are dropped.
        """
        count = len(arrays[0])
        jobs = []
        for first in range(0, count, size):
            key = () if rng is None else draw_keys(rng, 1)
            jobs.append((*shared, *key, *(filled(of[first : first + size], size) for of in arrays)))
        results = self.each(jobs, **options)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def blocks_of(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Views of `size` rows each; the last may be shorter."""
    return np.split(rows, range(size, len(rows), size))


def filled(rows: np.ndarray, size: int) -> np.ndarray:
    return rows if len(rows) == size else rows[np.arange(size) % len(rows)]


def kernel(doing: str) -> Callable[[Callable[..., Any]], Kernel]:
    """`doing` is what the progress bar says while the kernel is slow."""
    return partial(Kernel, doing)


def draw_keys(rng: np.random.Generator, count: int) -> np.ndarray:
    """The raw words of `count` JAX keys, which can be sliced on the host."""
    return rng.integers(0, 2**32, (count, 2), np.uint32)
