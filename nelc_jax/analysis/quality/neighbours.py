"""Adversarial accuracy: how often a row's nearest neighbour is in its own set."""

from collections.abc import Iterator

import numpy as np

from nelc_jax.analysis.jackknife import GROUPS
from nelc_jax.coding import MISSING, Coding, has_missing
from nelc_jax.data.statistics import ColumnMeans

_COLUMNS_AT_ONCE = 1024
_TIE = 1e-2  # Distances are whole numbers, unless entries are missing.


def _parts(codes: np.ndarray, means: ColumnMeans) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The units of some columns at a time, with their means where missing; and which are bits."""
    coding = means.coding
    step = max(_COLUMNS_AT_ONCE * 2 // max(coding.sizes), 1)
    for start in range(0, coding.columns, step):
        own, part = Coding(coding.sizes[start : start + step]), codes[:, start : start + step]
        units = own.one_hot(part).astype(np.float32)
        if has_missing(part):
            usual = means.means[coding.first_unit[start] :][: own.units].astype(np.float32)
            units = np.where(own.spread(part == MISSING), usual, units)
        yield units, own.spread(own.is_bit)


def distances(left: np.ndarray, right: np.ndarray, means: ColumnMeans) -> np.ndarray:
    """The number of columns that differ. A missing entry differs as often as a random one would."""
    total = np.full((len(left), len(right)), (~means.coding.is_bit).sum(), np.float32)
    for (ours, is_bit), (theirs, _) in zip(_parts(left, means), _parts(right, means), strict=True):
        total -= (ours * (1 + is_bit).astype(np.float32)) @ theirs.T
        total += ours[:, is_bit].sum(1, keepdims=True)
        total += theirs[:, is_bit].sum(1)
    return total


def _nearest(table: np.ndarray) -> np.ndarray:
    """For each row the least distance: among all columns, and then without each group of them."""
    by_group = [table[:, group::GROUPS].min(1, initial=np.inf) for group in range(GROUPS)]
    first, second = np.sort(by_group, axis=0)[:2]
    return np.vstack([first, np.where(np.equal(by_group, first), second, first)])


def adversarial_accuracy(
    real: np.ndarray, others: np.ndarray, means: ColumnMeans
) -> tuple[np.ndarray, np.ndarray]:
    """For each set, variants of the share of rows whose own set has a strictly nearer one."""
    across = distances(real, others, means)
    to_other = _nearest(across), _nearest(across.T)
    del across
    shares = []
    for rows, other in zip((real, others), to_other, strict=True):
        within = distances(rows, rows, means)
        np.fill_diagonal(within, np.inf)
        counts = np.arange(len(rows)) % GROUPS != np.arange(-1, GROUPS)[:, None]
        shares.append(((_nearest(within) < other - _TIE) & counts).sum(1) / counts.sum(1))
    return shares[0], shares[1]
