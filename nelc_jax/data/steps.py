"""The steps of a recording: which row follows which, and which steps are nearly independent."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nelc_jax.data.dataset import Dataset
from nelc_jax.errors import NelcError

BLOCKS = 32
# A sequence that holds more than one in so many of the steps is cut into pieces.
_FEWEST_SEQUENCES = 8


class Steps(NamedTuple):
    """Pairs of row numbers, sequence by sequence and in time order."""

    data: Dataset
    earlier: np.ndarray
    later: np.ndarray

    @property
    def count(self) -> int:
        return len(self.later)

    @property
    def weights(self) -> np.ndarray:
        """The later row's, whose probability a step gives."""
        return np.ones(self.count) if self.data.weights is None else self.data.weights[self.later]

    @property
    def even_weights(self) -> np.ndarray:
        """The smaller of the two rows', so that weights cannot make an arrow of time."""
        return np.minimum(self.weights, self.reversed().weights)

    @property
    def pieces(self) -> np.ndarray:
        """For each step the first of its sequence, or of its piece of a long one."""
        sequences, place = np.asarray(self.data.sequences)[self.later], np.arange(self.count)
        first, stop = (np.searchsorted(sequences, sequences, side) for side in ("left", "right"))
        cuts = place * BLOCKS // max(self.count, 1)
        is_long = (stop - first) * _FEWEST_SEQUENCES > self.count
        return np.where(is_long, np.maximum(first, np.searchsorted(cuts, cuts)), first)

    @property
    def blocks(self) -> np.ndarray:
        """Each step's block, from 0: up to `BLOCKS` runs of whole pieces."""
        return np.unique(self.pieces * BLOCKS // max(self.count, 1), return_inverse=True)[1]

    def reversed(self) -> "Steps":
        return Steps(self.data, self.later, self.earlier)

    def take(self, which: np.ndarray | slice) -> "Steps":
        return Steps(self.data, self.earlier[which], self.later[which])


def stretches_of(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The rows' numbers sequence by sequence, and for each its unbroken stretch, from 0."""
    assert data.sequences is not None
    order = np.argsort(data.sequences, kind="stable")
    breaks = np.diff(data.sequences[order]) != 0
    if data._times is not None:
        # Rows that were taken backwards are a recording too.
        breaks |= np.abs(np.diff(data._times[order])) != 1
    return order, np.concatenate([[0], np.cumsum(breaks)])


def steps_of(data: Dataset, lag: int | None = None) -> Steps:
    """All steps of `lag` rows, by default the recording's own. Some may have no weight."""
    lag = data._how_read.lag if lag is None else lag
    order, stretch = stretches_of(data)
    is_step = stretch[lag:] == stretch[:-lag]
    return Steps(data, order[:-lag][is_step], order[lag:][is_step])


def checked_steps(data: Dataset, name: str) -> Steps:
    """Those that have weight, of which there must be some."""
    steps, lag = steps_of(data), data._how_read.lag
    if not steps.weights.any():
        longest = np.bincount(stretches_of(data)[1]).max()
        cause = (
            "all its steps have a weight of zero"
            if steps.count
            else f"a step needs {lag + 1:,} unbroken rows of one sequence, and it has {longest:,}"
        )
        raise NelcError(f"{name} has no step from a row to a later one: {cause}.")
    return steps.take(steps.weights > 0)


def at_lag(data: Dataset, lag: int) -> Dataset:
    """As a recording whose steps are `lag` rows long. Rows without an order are one sequence."""
    if data.sequences is None:
        data = replace(data, sequences=np.zeros(data.rows, np.int32), _times=np.arange(data.rows))
    if lag != data._how_read.lag:
        data = replace(data, _how_read=data._how_read._replace(lag=lag))
    return data
