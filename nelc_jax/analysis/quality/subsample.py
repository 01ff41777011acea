"""Sets of rows that can be compared fairly: of one size, unweighted, and with the same holes."""

import math

import numpy as np

from nelc_jax.coding import MISSING, has_missing
from nelc_jax.data import Dataset


def room_for(data: Dataset) -> int:
    """The most rows that can be drawn by weight, none more often than it was observed."""
    if data.weights is None:
        return data.rows
    heaviest_copy = (data.weights / np.maximum(data._copies, 1)).max()
    return max(math.floor(min(data.weights.sum() / heaviest_copy, data.effective_rows) + 1e-6), 1)


def drawn_rows(data: Dataset, count: int, rng: np.random.Generator) -> np.ndarray:
    """Row numbers in random order. A row comes twice only if its weight asks for that."""
    order = rng.permutation(data.rows)
    if data.weights is None:
        return order[:count]
    ends = np.cumsum(data.weights[order])
    marks = (np.arange(count) + rng.random()) * ends[-1] / count
    return rng.permutation(order[np.minimum(np.searchsorted(ends, marks, "right"), data.rows - 1)])


def with_holes_of(rows: np.ndarray, others: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each row also lacks what one of the others lacks, so that holes tell no set from another."""
    if not has_missing(others):
        return rows
    partners = np.resize(rng.permutation(len(others)), len(rows))
    return np.where(others[partners] == MISSING, np.uint8(MISSING), rows)
