"""Choosing some rows to stand for a table that is too long."""

from dataclasses import replace

import numpy as np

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
