"""A recording's frames: each row's place in time, so that its past reaches across lost frames."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.dataset import Dataset, stretches_of

LOST = -1
_LONGEST_GAP = 32  # In steps. After a longer gap in the times, a sequence starts afresh.


class Frames(NamedTuple):
    """The sequences end to end, with a frame for each tick of the clock."""

    rows: np.ndarray  # of each frame; LOST if no row has its time
    ages: np.ndarray  # of each frame: how many frames of its sequence lie before it
    places: np.ndarray  # of each row: its frame
    lag: int

    def before(self, places: np.ndarray, count: int) -> np.ndarray:
        """Return the rows that lie 1 to `count` steps before these frames, or else LOST."""
        distances = self.lag * np.arange(1, count + 1)
        earlier = self.rows[np.maximum(places[:, None] - distances, 0)]
        return np.where(distances <= self.ages[places, None], earlier, LOST)

    def windows(self, codes: np.ndarray, rows: np.ndarray, past: int) -> "Windows":
        """Take these rows with their past, which reaches across lost frames."""
        before = self.before(self.places[rows], past)
        return Windows(codes, np.column_stack([rows.astype(before.dtype), before]))


def frames_of(data: Dataset) -> Frames:
    assert data.sequences is not None
    order, lag = stretches_of(data, with_empty=True)[0], data._how_read.lag
    times = np.arange(data.rows) if data._times is None else data._times
    moves = np.abs(np.diff(times[order]))
    goes_on = (np.diff(data.sequences[order]) == 0) & (moves > 0) & (moves <= lag * _LONGEST_GAP)
    own = np.concatenate([[0], np.cumsum(np.where(goes_on, moves, 1))])
    rows, starts, places = (
        np.full(own[-1] + 1, LOST, np.int32),
        np.zeros(own[-1] + 1, int),
        np.empty_like(times),
    )
    rows[own], starts[own[1:][~goes_on]], places[order] = order, own[1:][~goes_on], own
    if len(order) < data.rows:  # A repeated row shares the frame of the first with its time.
        by_time = order[np.argsort(times[order], kind="stable")]
        places = places[by_time[np.searchsorted(times[by_time], times)]]
    return Frames(rows, np.arange(len(rows)) - np.maximum.accumulate(starts), places, lag)


def codes_at(codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Take these rows, with every entry of a LOST one missing."""
    taken = codes[rows]
    taken[rows == LOST] = MISSING
    return taken


class Windows(NamedTuple):
    """Short runs of a recording's rows, by their numbers and with the latest first."""

    codes: np.ndarray
    rows: np.ndarray  # (windows, length)
    # The rows of the same places in the reversed recording. An entry that is missing there is
    # hidden here too, or the pattern of missing entries could make an arrow of time.
    mirror: np.ndarray | None = None

    @staticmethod
    def ending_at(data: Dataset, rows: np.ndarray, past: int) -> "Windows":
        return frames_of(data).windows(data.bits, rows, past)

    def take(self, which: Any) -> "Windows":
        mirror = None if self.mirror is None else self.mirror[which]
        return Windows(self.codes, self.rows[which], mirror)

    def parts(self, size: int) -> list["Windows"]:
        return [self.take(slice(first, first + size)) for first in range(0, len(self.rows), size)]

    def read(self) -> np.ndarray:
        codes = codes_at(self.codes, self.rows)
        if self.mirror is not None:
            codes[codes_at(self.codes, self.mirror) == MISSING] = MISSING
        return codes

    def apply(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return a function of each row, as (windows, length, values)."""
        if self.mirror is not None:
            return function(np.concatenate(self.read())).reshape(*self.rows.shape, -1)
        distinct, index = np.unique(self.rows, return_inverse=True)
        return function(codes_at(self.codes, distinct))[index.reshape(self.rows.shape)]
