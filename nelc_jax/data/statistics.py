"""Means of the visible units over the observed entries, allowing for the rows' weights."""

from typing import NamedTuple

import numpy as np

from nelc_jax.coding import MISSING, Coding, has_missing
from nelc_jax.data.dataset import Dataset
from nelc_jax.io.limits import BLOCK_SIZE


class ColumnMeans(NamedTuple):
    coding: Coding
    means: np.ndarray  # of each unit; equal shares in a column that was never observed
    seen: np.ndarray  # the share of the rows in which each column is observed

    @property
    def entropy(self) -> float:
        """Minus the rows' mean log-likelihood under independent columns with these means."""
        return float(self.seen @ self.coding.entropies(self.means))

    def log_likelihood_of(self, other: "ColumnMeans", rows: float) -> float:
        """Of other rows. These means are from `rows` rows, to which half a row of each is added."""
        coding = self.coding
        counts = coding.spread(rows * self.seen)
        sizes = coding.spread(np.array(coding.sizes))
        smoothed = (counts * self.means + 0.5) / (counts + sizes / 2)
        log_off = np.log1p(-np.minimum(smoothed, 1 - 1e-16))
        off = np.where(sizes == 2, (1 - other.means) * log_off, 0)
        return float(coding.spread(other.seen) @ (other.means * np.log(smoothed) + off))


def column_means(data: Dataset) -> ColumnMeans:
    coding = data._coding
    on, seen, total = np.zeros(coding.units), np.zeros(coding.columns), np.zeros(1)
    step = max(BLOCK_SIZE // coding.units, 1)
    for start in range(0, data.rows, step):
        codes = data.bits[start : start + step]
        weights = None if data.weights is None else data.weights[start : start + step]
        on += _column_sums(coding.one_hot(codes), weights)
        whole = len(codes) if weights is None else weights.sum()
        seen += _column_sums(codes != MISSING, weights) if has_missing(codes) else whole
        total += whole
    equal_shares = 1 / coding.spread(np.array(coding.sizes))
    means = np.divide(on, coding.spread(seen), out=equal_shares, where=coding.spread(seen) > 0)
    return ColumnMeans(coding, np.minimum(means, 1), np.minimum(seen / total, 1))


def _column_sums(flags: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    return flags.sum(0, dtype=np.int32) if weights is None else weights @ flags
