"""Choosing rows: to stand for a table that is too long, or to compare two tables fairly."""

import math
from dataclasses import replace

import numpy as np

from nelc_jax.coding import MISSING, has_missing
from nelc_jax.data import Dataset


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
