"""Nearest neighbours among rows: copies of real rows, and adversarial accuracy.

docs/estimators.md gives the rules for a copy.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import gammainc

from nelc_jax.coding import MISSING, Coding, has_missing
from nelc_jax.data import Dataset, distinct_rows
from nelc_jax.data.dataset import ColumnMeans
from nelc_jax.data.splits import drawn_rows, room_for, with_missing_like
from nelc_jax.diagnostics.shares import Matches, Measure
from nelc_jax.inference.jackknife import GROUPS, kept_rows

_QUERIES = 1000
_SUSPECTS = 200
_SEARCHED_VALUES = 2**24
_SEARCHED_ROWS = 2000, 50_000
# A near copy is within this share of the distance to the second nearest of the distinct rows.
_NEAR = 0.5
# A match's isolation is the distance to the second nearest row, less this much for each change.
_COST_OF_A_CHANGE = 5
# Beyond what real rows reach, each column of isolation is taken to be this many times as rare.
_RARITY = 4.0
_FALSE_ALARMS = 1e-3

Verdict = Literal["copies", "isolated matches", "too many matches", "none"]

_UNITS_AT_ONCE = 2048
_ROWS_AT_ONCE = 4096
_TIE = 1e-2  # Distances are whole numbers, unless entries are missing.


class Copies(NamedTuple):
    measures: dict[str, Measure]
    searched_share: float  # of the distinct real rows
    repeats: float  # the share of the real rows that equal another, missing entries and all
    identical: float  # the share of the other rows that equal a real one, missing entries and all
    verdict: Verdict
    ceiling: float  # The source of the other rows copies at most this share exactly.
    least_noticed: float  # A smaller share of copies could pass for chance.
    is_incomplete: bool


class Twins:
    """Finds the rows that are identical to a real one, by sorting and with no search."""

    def __init__(self, real: Dataset, others: Dataset) -> None:
        self.distinct, index = distinct_rows(np.concatenate([real.bits, others.bits]))
        self.of_real, self.of_others = np.split(index, [real.rows])
        self.counts = np.bincount(self.of_real, real._copies, len(self.distinct))
        self._sets, missing = (real, others), (self.distinct == MISSING).sum(1)
        self._is_complete, is_blank = missing == 0, missing == real.columns
        self.is_real = (self.counts > 0) & ~is_blank
        self.repeats = np.clip(self.counts - 1, 0, 1) * ~is_blank

    def matches(self, among: np.ndarray | None = None) -> Matches:
        """Count the twins among all rows, or among a mask of the distinct ones."""
        chosen = np.ones(len(self.distinct), bool) if among is None else among
        found: list[float] = []
        sides = (self.of_others, self.is_real), (self.of_real, self.repeats)
        for data, (index, has_twin) in zip(self._sets[::-1], sides, strict=True):
            weights = np.ones(data.rows) if data.weights is None else data.weights
            own = weights * chosen[index]
            share = (own * has_twin[index]).sum() / max(own.sum(), 1e-300)
            found += [float(share), float(room_for(data) * own.sum() / weights.sum())]
        return Matches(*found)

    def by_completeness(self) -> list[Matches]:
        """Count twins among complete and incomplete rows apart, as their rates differ."""
        return [self.matches(among) for among in (self._is_complete, ~self._is_complete)]


def find_copies(
    real: Dataset, others: Dataset, means: ColumnMeans, rng: np.random.Generator
) -> Copies:
    """Search for the others among the real rows, and for each real row as a baseline."""
    twins = Twins(real, others)
    present = np.flatnonzero(twins.counts)
    most = int(np.clip(_SEARCHED_VALUES // means.coding.units, *_SEARCHED_ROWS))
    pool = rng.permutation(present)[:most]
    drawn, asked = (
        index[drawn_rows(data, min(_QUERIES, room_for(data)), rng)]
        for data, index in ((others, twins.of_others), (real, twins.of_real))
    )
    # Twins that were not drawn still have to show how isolated they are.
    counted = twins.of_others[others._copies > 0]
    suspects = rng.permutation(np.setdiff1d(counted[twins.is_real[counted]], drawn))[:_SUSPECTS]
    tried = np.concatenate([drawn, suspects])
    repeats = rng.random(len(asked)) < twins.repeats[asked]
    has_twin = np.concatenate([twins.is_real[tried], repeats])
    barred = np.concatenate([np.full(len(tried), -1), np.where(repeats, -1, asked)])
    ours, theirs = twins.distinct[asked], twins.distinct[tried]
    queries = np.concatenate(
        [with_missing_like(theirs, ours, rng), with_missing_like(ours, theirs, rng)]
    )

    def matches(flags: np.ndarray) -> Matches:
        return Matches.from_flags(flags[: len(drawn)], flags[len(tried) :])

    first, second = two_nearest(queries, barred, twins.distinct, pool, means)
    near, identical = matches(first < _NEAR * second), twins.matches()
    exact, visible = identical, 1.0
    if is_incomplete := has_missing(twins.distinct):
        # Rows that share few columns would agree by chance. A copy shares all that its query has.
        shared = (queries != MISSING).sum(1)
        overlap = max(np.median(shared[len(tried) :]) / 2, 1)
        visible = max(float((shared[: len(drawn)] >= overlap).mean()), 1e-12)
        first, second = two_nearest(queries, barred, twins.distinct, pool, means, overlap)
        exact = matches((first == 0) | has_twin)

    first, second = np.nan_to_num([first, second], posinf=0)
    # A twin need not be in the pool.
    isolation = np.where(has_twin & (first > 0), first, second - _COST_OF_A_CHANGE * first)
    first_seen = np.unique(tried, return_index=True)[1]
    tests = [exact, *twins.by_completeness()]
    verdict: Verdict = "too many matches" if any(test.are_too_many for test in tests) else "none"
    if _stand_out(isolation[first_seen], isolation[len(tried) :], identical.rows):
        verdict = "isolated matches"
    if any(test.are_far_too_many for test in (*tests, near)):
        verdict = "copies"
    return Copies(
        {"copied_share": exact.measure, "nearly_copied_share": near.measure},
        len(pool) / len(present),
        identical.usual,
        identical.share,
        verdict,
        min(exact.ceiling / visible, 1),
        min(exact.least_noticed / visible, 1),
        is_incomplete,
    )


def _stand_out(isolation: np.ndarray, of_real: np.ndarray, rows: float) -> bool:
    """Tell whether some matches are more isolated than chance allows.

    A few real rows cannot show that matches are rare, but the empty space around one can.
    """
    highest = max(float(of_real.max()), 0)
    if len(of_real) * _RARITY**-highest < 1:  # These data have duplicates of their own.
        return False
    levels = np.sort(isolation[isolation > highest])[::-1].astype(np.float64)
    chances = gammainc(np.arange(len(levels)) + 1, rows * _RARITY**-levels)  # Poisson's tail
    return bool((chances < _FALSE_ALARMS).any())


def _parts(
    codes: np.ndarray, coding: Coding, usual: ColumnMeans | None
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield, for some columns at a time, how far each unit is on and off, and which are bits."""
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
    """Return the Hamming distances between two sets of rows.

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
    """Return each query's two least distances to `rows[among]`, apart from its `barred` row.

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
        ours, theirs = (
            rows[:, start : start + _UNITS_AT_ONCE] != MISSING for rows in (left, right)
        )
        total += ours.astype(np.float32) @ theirs.T.astype(np.float32)
    return total


def _nearest(table: np.ndarray) -> np.ndarray:
    """Return jackknife replicates of each row's least distance."""
    by_group = [table[:, group::GROUPS].min(1, initial=np.inf) for group in range(GROUPS)]
    first, second = np.sort(by_group, axis=0)[:2]
    return np.vstack([first, np.where(np.equal(by_group, first), second, first)])


def adversarial_accuracy(
    real: np.ndarray, others: np.ndarray, means: ColumnMeans
) -> tuple[np.ndarray, np.ndarray]:
    """Return for each set the share of rows whose nearest neighbour is in that set.

    The measure is by Yale et al. (2020), and comes as jackknife replicates. Ties count as misses.
    """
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
