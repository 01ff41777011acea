"""Nearest neighbours, and adversarial accuracy: how often a row's is in its own set."""

from collections.abc import Iterator

import numpy as np

from nelc_jax.analysis.jackknife import GROUPS, kept_rows
from nelc_jax.coding import MISSING, Coding, has_missing
from nelc_jax.data.statistics import ColumnMeans

_UNITS_AT_ONCE, _ROWS_AT_ONCE = 2048, 4096
_TIE = 1e-2  # Distances are whole numbers, unless entries are missing.


def _parts(
    codes: np.ndarray, coding: Coding, usual: ColumnMeans | None
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For some columns at a time: how far each unit is on and off, and which are bits."""
    step = max(_UNITS_AT_ONCE // max(coding.sizes), 1)
    for start in range(0, coding.columns, step):
        own, part = Coding(coding.sizes[start : start + step]), codes[:, start : start + step]
        on, absent = own.one_hot(part).astype(np.float32), own.spread(part == MISSING)
        if usual is not None and has_missing(part):
            means = usual.means[coding.first_unit[start] :][: own.units]
            on = np.where(absent, means.astype(np.float32), on)
        yield on, (~absent if usual is None else 1) - on, own.spread(own.is_bit)


def distances(
    left: np.ndarray, right: np.ndarray, coding: Coding, usual: ColumnMeans | None
) -> np.ndarray:
    """The number of columns that differ.

    A missing entry differs as often as one drawn from the `usual` means would, or else never.
    """
    total = np.zeros((len(left), len(right)), np.float32)
    parts = (_parts(codes, coding, usual) for codes in (left, right))
    for (our_on, our_off, is_bit), (their_on, their_off, _) in zip(*parts, strict=True):
        if usual is None:
            total += our_on @ their_off.T + our_off[:, is_bit] @ their_on[:, is_bit].T
        else:  # On and off then sum to 1, which saves a product.
            total += our_on @ (their_off - is_bit * their_on).T + their_on[:, is_bit].sum(1)
    return total


def two_nearest(
    queries: np.ndarray,
    barred: np.ndarray,
    rows: np.ndarray,
    among: np.ndarray,
    means: ColumnMeans,
    overlap: float | None = None,
) -> np.ndarray:
    """Each query's two least distances to `rows[among]`, leaving out the row that it has `barred`.

    With an `overlap`, missing entries never differ, and a row must share so many observed columns.
    """
    best = np.full((len(queries), 2), np.inf, np.float32)
    for start in range(0, len(among), _ROWS_AT_ONCE):
        block = among[start : start + _ROWS_AT_ONCE]
        table = distances(queries, rows[block], means.coding, None if overlap else means)
        if overlap:
            table[_shared_columns(queries, rows[block]) < overlap] = np.inf
        table[barred[:, None] == block] = np.inf
        best = np.partition(np.hstack([best, table]), 1, axis=1)[:, :2]
    return best.T


def _shared_columns(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    total = np.zeros((len(left), len(right)), np.float32)
    for start in range(0, left.shape[1], _UNITS_AT_ONCE):
        ours, theirs = (of[:, start : start + _UNITS_AT_ONCE] != MISSING for of in (left, right))
        total += ours.astype(np.float32) @ theirs.T.astype(np.float32)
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
    across = distances(real, others, means.coding, means)
    to_other = _nearest(across), _nearest(across.T)
    del across
    shares = []
    for rows, other in zip((real, others), to_other, strict=True):
        within = distances(rows, rows, means.coding, means)
        np.fill_diagonal(within, np.inf)
        counts = kept_rows(len(rows))
        shares.append(((_nearest(within) < other - _TIE) & counts).sum(1) / counts.sum(1))
    return shares[0], shares[1]
