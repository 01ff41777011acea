"""Means, covariances and the spectrum of a set of rows, with their jackknife replicates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nelc_jax.coding import MISSING, Coding, has_missing
from nelc_jax.data.dataset import ColumnMeans
from nelc_jax.inference.jackknife import GROUPS


class Units(NamedTuple):
    """Some of the visible units: a bit, or one category of a column."""

    coding: Coding
    numbers: np.ndarray

    def observe(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which units are on in each row, and which were observed."""
        cells = codes[:, self.coding.column[self.numbers]]
        return cells == self.coding.category[self.numbers], cells != MISSING

    @property
    def pairs(self) -> np.ndarray:
        """A mask of the pairs that lie in different columns, each pair once."""
        columns = self.coding.column[self.numbers]
        return np.triu(columns[:, None] != columns)


class Scale(NamedTuple):
    """Some units with their means, by which rows become standard scores."""

    units: Units
    means: np.ndarray

    def standardise(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return standard scores, with 0 for missing or constant units, and what was seen."""
        on, seen = self.units.observe(codes)
        spread = np.sqrt(np.maximum(self.means * (1 - self.means), 1e-12))
        return (on - self.means) * seen / spread, seen.astype(np.float32)


def most_variable(means: ColumnMeans, most: int) -> Units:
    known = np.flatnonzero(means.coding.spread(means.seen))
    order = np.argsort(np.abs(means.means[known] - 0.5), kind="stable")
    return Units(means.coding, np.sort(known[order[:most]]))


def _sums(
    codes: np.ndarray, units: Units, weights: np.ndarray | None, is_incomplete: bool
) -> list[np.ndarray]:
    """Return for each pair, over the rows with both: their count, the first's sum, the products."""
    on, seen = (flags.astype(np.float32) for flags in units.observe(codes))
    weight = np.ones((len(codes), 1), np.float32) if weights is None else weights[:, None]
    if not is_incomplete:
        return [np.asarray(weight.sum()), (weight * on).sum(0)[:, None], (weight * on).T @ on]
    return [(weight * seen).T @ seen, (weight * on).T @ seen, (weight * on).T @ on]


def _moments(
    both: np.ndarray, sums: np.ndarray, products: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(invalid="ignore", divide="ignore"):
        means = sums / both
        own = means.diagonal() if means.shape[1] > 1 else means[:, 0]
        return own, products / both - means * means.T


def covariances(codes: np.ndarray, units: Units, weights: np.ndarray | None = None) -> np.ndarray:
    """Return each pair's covariance over the rows that have both entries; NaN if none has."""
    return _moments(*_sums(codes, units, weights, has_missing(codes)))[1]


def moment_replicates(codes: np.ndarray, units: Units) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the means and covariances of all rows, and then without each group."""
    is_incomplete = has_missing(codes)
    whole = _sums(codes, units, None, is_incomplete)
    yield _moments(*whole)
    for group in range(GROUPS):
        part = _sums(codes[group::GROUPS], units, None, is_incomplete)
        yield _moments(*(total - own for total, own in zip(whole, part, strict=True)))
