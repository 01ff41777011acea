"""The steps of a recording: which row follows which, and which steps are nearly independent."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.dataset import Dataset, kish_rows, stretches_of
from nelc_jax.data.frames import LOST
from nelc_jax.errors import NelcError
from nelc_jax.io.table import BLOCK_SIZE

BLOCKS = 32
_TURNS = 8  # Not more, since what a slow variable gains in one turn, it loses in the next.
# A sequence that holds more than one in so many of the steps is cut into pieces.
_FEWEST_SEQUENCES = 8


_PERSISTENT = 0.2  # A variable's correlation with itself a step later.


@dataclass(frozen=True, eq=False)
class Steps:
    """Pairs of row numbers, sequence by sequence and in time order."""

    data: Dataset
    earlier: np.ndarray
    later: np.ndarray

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached."""
        return {"data": self.data, "earlier": self.earlier, "later": self.later}

    def __len__(self) -> int:
        return len(self.later)

    @property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        return self.data.bits[self.earlier], self.data.bits[self.later]

    def with_common_missing(self) -> tuple[np.ndarray, np.ndarray]:
        """Both rows, without the entries that either lacks, whose pattern could make an arrow."""
        before, after = self.rows
        absent = (before == MISSING) | (after == MISSING)
        before[absent] = after[absent] = MISSING
        return before, after

    def as_pairs(self) -> "Steps":
        """The same steps as sequences of two rows, `with_common_missing`."""
        rows, numbers = np.stack(self.with_common_missing(), 1), np.arange(2 * len(self))
        weights = None if self.data.weights is None else self.even_weights.repeat(2)
        data = Dataset(np.concatenate(rows), categories=self.data.categories)
        data = replace(data, weights=weights, sequences=(numbers // 2).astype(np.int32))
        return Steps(data, numbers[::2], numbers[1::2])

    @property
    def weights(self) -> np.ndarray:
        """The later row's, whose probability a step gives."""
        return np.ones(len(self)) if self.data.weights is None else self.data.weights[self.later]

    @property
    def effective(self) -> float:
        """How many unweighted steps they are worth."""
        return kish_rows(self.weights) if self.data._is_survey else float(self.weights.sum())

    @property
    def even_weights(self) -> np.ndarray:
        """The smaller of the two rows', so that weights cannot make an arrow of time."""
        return np.minimum(self.weights, self.reversed().weights)

    @cached_property
    def pieces(self) -> np.ndarray:
        """For each step the first of its sequence, or of its piece of a long one."""
        sequences, place = np.asarray(self.data.sequences)[self.later], np.arange(len(self))
        first, stop = (np.searchsorted(sequences, sequences, side) for side in ("left", "right"))
        cuts = place * BLOCKS // max(len(self), 1)
        is_long = (stop - first) * _FEWEST_SEQUENCES > len(self)
        return np.where(is_long, np.maximum(first, np.searchsorted(cuts, cuts)), first)

    @cached_property
    def blocks(self) -> np.ndarray:
        """Each step's block, from 0: up to `BLOCKS` runs of whole pieces."""
        return np.unique(self.pieces * BLOCKS // max(len(self), 1), return_inverse=True)[1]

    @property
    def halves(self) -> np.ndarray:
        """Whether each step is in the second of two halves, which take turns a few times."""
        count = self.blocks.max() + 1
        return self.blocks * min(count, _TURNS) // count % 2 > 0

    @cached_property
    def transition_counts(self) -> np.ndarray:
        """Their worth by column, earlier category and later one. The last stands for missing."""
        data, weights, size = self.data, self.weights, max(self.data._coding.sizes) + 1
        counts = np.zeros(data.columns * size**2)
        for part, entries in self.entries():
            each = None if data.weights is None else weights[part].repeat(data.columns)
            counts += np.bincount(entries.ravel(), each, len(counts))
        counts *= self.effective / weights.sum()
        counts.flags.writeable = False
        return counts.reshape(-1, size, size)

    def entries(self) -> Iterator[tuple[slice, np.ndarray]]:
        """A part of the steps at a time, with each entry's flat index into `transition_counts`."""
        columns, size = self.data.columns, max(self.data._coding.sizes) + 1
        count = max(BLOCK_SIZE // columns, 1)
        for part in (slice(start, start + count) for start in range(0, len(self), count)):
            rows = self.take(part).rows
            before, after = (np.minimum(codes, size - 1).astype(np.int16) for codes in rows)
            yield part, before * size + after + np.arange(columns) * size**2

    def paths(self, past: int) -> np.ndarray:
        """Each later row and the `past` rows before it, as far back as these steps lead."""
        previous, rows = np.full(self.data.rows + 1, LOST, np.int32), [self.later]
        previous[self.later] = self.earlier
        while len(rows) <= past:
            rows.append(previous[rows[-1]])
        return np.stack(rows, 1, dtype=np.int32)

    def by_row(self, values: np.ndarray | float) -> np.ndarray:
        """Each step's value at its later row, and NaN at a row with none before it."""
        spread = np.full(self.data.rows, np.nan)
        spread[self.later] = values
        return spread

    def reversed(self) -> "Steps":
        return Steps(self.data, self.later, self.earlier)

    def take(self, which: np.ndarray | slice) -> "Steps":
        return Steps(self.data, self.earlier[which], self.later[which])


def steps_of(data: Dataset, lag: int | None = None) -> Steps:
    """All steps of `lag` rows, by default the recording's own. Some may have no weight."""
    lag = data._how_read.lag if lag is None else lag
    order, stretch = stretches_of(data)
    is_step = stretch[lag:] == stretch[:-lag]
    return Steps(data, order[:-lag][is_step], order[lag:][is_step])


def weighty_steps(data: Dataset, lag: int | None = None) -> Steps:
    """The steps that have weight at both ends."""
    steps = steps_of(data, lag)
    return steps.take(steps.even_weights > 0)


def checked_steps(data: Dataset, name: str | None = None) -> Steps:
    """Return a recording's steps, or refuse it if none has weight at both ends."""
    steps, lag = steps_of(data), data._how_read.lag
    if not steps.even_weights.any():
        longest = np.bincount(stretches_of(data)[1]).max(initial=0)
        cause = (
            "every step has a row of weight zero"
            if len(steps)
            else f"a step needs {lag + 1:,} unbroken rows of one sequence, and it has {longest:,}"
        )
        name = name or ("The recording" if data.source == "memory" else data.source)
        raise NelcError(f"{name} has no step from a row to a later one: {cause}.")
    return steps


def at_lag(data: Dataset, lag: int) -> Dataset:
    """Make the rows a recording with steps of `lag` rows. Unordered rows are one sequence."""
    if data.sequences is None:
        data = replace(data, sequences=np.zeros(data.rows, np.int32), _times=np.arange(data.rows))
    if lag != data._how_read.lag:
        data = replace(data, _how_read=data._how_read._replace(lag=lag))
    return data


def end_to_end(first: Dataset, second: Dataset) -> Dataset:
    """One recording of the rows and weights of two, with no step from one to the other."""
    parts, weights = (first, second), None
    (order, stretch), (later_order, later) = map(stretches_of, parts)
    rows = np.concatenate([order, first.rows + later_order])
    if first.weights is not None or second.weights is not None:
        each = [np.ones(part.rows) if part.weights is None else part.weights for part in parts]
        weights = np.concatenate(each)[rows]
    numbers = np.asarray(first.sequences)
    labels = None
    if first.labels is not None and second.labels is not None:
        names = tuple(dict.fromkeys(first.class_names + second.class_names))
        renumbered = np.array([names.index(name) for name in second.class_names])[second.labels]
        labels = np.concatenate([first.labels, renumbered])[rows]
    sequences = np.concatenate([numbers, numbers.max() + 1 + np.asarray(second.sequences)])[rows]
    times = np.arange(len(rows)) + np.concatenate([stretch, later])
    bits = np.vstack([first.bits, second.bits])[rows]
    return replace(
        first,
        bits=bits,
        weights=weights,
        sequences=sequences,
        _times=times,
        labels=labels,
        class_names=() if labels is None else names,
        row_names=None,
        _reals=None,
    )


def next_means(steps: Steps) -> np.ndarray:
    """The mean of each visible unit after a step at whose start it was off, and on."""
    coding, counts = steps.data._coding, steps.transition_counts[:, :-1, :-1]
    unit = coding.column, coding.category
    total, started, ended = (
        counts.sum((1, 2))[coding.column],
        *(counts.sum(axis)[unit] for axis in (2, 1)),
    )
    stayed, usual = counts[*unit, coding.category], (ended + 0.5) / (total + 1)
    means = (ended - stayed + usual) / (total - started + 1), (stayed + usual) / (started + 1)
    return np.clip(means, 1e-6, 1 - 1e-6).astype(np.float32)


def is_persistent(next_means: Any) -> Any:
    return abs(next_means[1] - next_means[0]) > _PERSISTENT
