"""Running a jitted kernel over many rows in bounded memory, with few distinct shapes."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from nelc_jax.data import Dataset

# Floats in the largest intermediate array of one kernel call.
_WORKSPACE = 2**22


def one_blas_thread() -> AbstractContextManager[Any]:
    """Its threads wait for each other by spinning, which is very slow on cores that are busy."""
    return threadpool_limits(1, "blas")


def block_size(floats_per_row: int, at_most: int) -> int:
    """The power of two of rows that fits the workspace."""
    return min(at_most, 1 << max(_WORKSPACE // floats_per_row, 1).bit_length() - 1)


def in_blocks(kernel: Callable[..., Any], size: int, *arrays: np.ndarray) -> Any:
    """`kernel` on blocks of `size` rows of the arrays, with the results joined on the host.

    The last block is filled up with repeats of the last row, whose results are dropped.
    """
    count = len(arrays[0])
    results = []
    for start in range(0, count, size):
        rows = np.minimum(np.arange(start, start + size), count - 1)
        results.append(jax.device_get(kernel(*(array[rows] for array in arrays))))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def draw_keys(rng: np.random.Generator, count: int) -> np.ndarray:
    """The raw words of `count` JAX keys, which can be sliced on the host."""
    return rng.integers(0, 2**32, (count, 2), np.uint32)


def as_key(words: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def random_rows(table: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` rows. Every k-th row would alias a table that is periodic or interleaved.

    The choice depends on the table's length alone, so that members and epochs can be compared.
    """
    if len(table) <= most:
        return table
    return table[np.random.default_rng(0).choice(len(table), most, replace=False)]


def weighted_rows(weights: np.ndarray, count: int) -> np.ndarray:
    """Row numbers drawn in proportion to the weights, the same at every call."""
    return np.random.default_rng(0).choice(len(weights), count, p=weights / weights.sum())


def random_part(data: Dataset, most: int) -> Dataset:
    """Up to `most` rows that stand for all. Weighted ones are drawn by weight, and lose it."""
    if data.rows <= most:
        return data
    if data.weights is None:
        return data.take(random_rows(np.arange(data.rows), most))
    return replace(data.take(weighted_rows(data.weights, most)), weights=None)


def numbered_states(hidden: int, numbers: np.ndarray | None = None) -> np.ndarray:
    """The states with these numbers, by default all 2^L; unit l is bit l of a state's number."""
    numbers = np.arange(2**hidden) if numbers is None else numbers
    return (numbers[:, None] >> np.arange(hidden) & 1).astype(np.uint8)


def state_numbers(states: np.ndarray) -> np.ndarray:
    """The inverse of `numbered_states`, for up to 62 units."""
    return states @ (1 << np.arange(states.shape[-1]))
