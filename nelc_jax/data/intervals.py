"""How a clock moves: its usual interval, the intervals between its stamps, and its restarts."""

from typing import NamedTuple, Self

import numpy as np

_NEAR = 1.25  # Differences within this factor count for one another, as the months' lengths do.
_LONGEST_GAP = 2**20
_AROUND = (-3, -2, -1), (2, 3, 4)  # The stamps that judge a difference, without its own two.
_IN_STEP = 0.35


class Neighbours(NamedTuple):
    """The rows sequence by sequence, and which of them follow another of their sequence."""

    sequences: np.ndarray
    rows: np.ndarray
    is_same: np.ndarray  # For each but the first of `rows`.

    @classmethod
    def within(cls, sequences: np.ndarray, stamps: np.ndarray | None = None) -> Self:
        """Within a sequence the rows go by their stamps, or else as they lie."""
        rows = np.lexsort((sequences,) if stamps is None else (stamps, sequences))
        return cls(sequences, rows, np.diff(sequences[rows]) == 0)

    def moves(self, stamps: np.ndarray) -> np.ndarray:
        """The differences between neighbours' stamps, where both are known."""
        moves = np.diff(stamps[self.rows])
        return moves[self.is_same & ~np.isnan(moves)]

    def sums(self, increments: np.ndarray) -> np.ndarray:
        """For each row, the sum of the increments from the first of `rows` up to it."""
        totals = np.zeros(len(self.rows), np.int64)
        totals[self.rows[1:]] = np.cumsum(increments)
        return totals


def usual_interval(moves: np.ndarray) -> float:
    """The mode of positive differences, as the mean of those that lie around it."""
    moves = np.sort(moves)
    support = np.searchsorted(moves, moves * _NEAR, "right") - np.searchsorted(moves, moves / _NEAR)
    interval = moves[support.argmax()]
    for _ in range(2):  # Under jitter the densest place is a little above the mean.
        interval = moves[np.abs(moves / interval - 1) < 0.499].mean()
    return float(f"{interval:.6g}")


def intervals_between(moves: np.ndarray, interval: float) -> np.ndarray:
    """Round successive differences to whole intervals. Halves are rounded away from 1."""
    sizes = np.minimum(moves / interval, _LONGEST_GAP)
    counts = np.where(sizes < 0.501, 0, np.floor(sizes + 0.501)).astype(np.int64)
    # One stamp that came late, or early, makes a long and a short difference side by side.
    is_pair = (counts[1:] * counts[:-1] == 0) & (np.abs(sizes[1:] + sizes[:-1] - 2) < 0.499)
    is_pair &= np.minimum(sizes[1:], sizes[:-1]) > 0
    counts[1:][is_pair] = counts[:-1][is_pair] = 1
    # Jitter leaves the stamps on both sides of an odd difference in step, as a lost row does not.
    offsets = np.cumsum(np.concatenate([[0], sizes - counts]))
    odd = np.flatnonzero((counts != 1) & (np.abs(np.abs(sizes - 1) - 0.7) < 0.198))
    before, after = (offsets.take(odd[:, None] + at, mode="clip").mean(1) for at in _AROUND)
    counts[odd[np.abs(after - before + counts[odd] - 1) < _IN_STEP]] = 1
    return counts


def restarts(stamps: np.ndarray, neighbours: Neighbours) -> np.ndarray | None:
    """Number the runs of a counter that starts again and again, or return None for any other."""
    values, moves = stamps[neighbours.rows], neighbours.moves(stamps)
    direction = np.sign(np.sign(moves).sum())
    is_restart = neighbours.is_same & (direction * np.diff(values) <= 0)
    if not (direction and is_restart.any()):
        return None
    is_first = is_restart | ~neighbours.is_same
    starts = np.flatnonzero(np.concatenate([[True], is_first]))
    lowest, sizes = np.fmin.reduceat(values, starts), np.diff(starts, append=len(values))
    start_low = (
        np.nanmax(lowest) - np.nanmin(values) <= (np.nanmax(values) - np.nanmin(values)) / 10
    )
    return neighbours.sums(is_first) if start_low and np.mean(sizes == 1) < 0.5 else None
