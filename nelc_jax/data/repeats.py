"""The rows of a recording that hold nothing new: copies of earlier rows, and padding.

Either can make an arrow of time. Single steps repeat by chance, so whole runs of rows are compared,
by rolling hashes.
"""

import math
from typing import NamedTuple

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.dataset import Dataset, distinct_rows, stretches_of
from nelc_jax.data.steps import Steps, weighty_steps

_FEWEST_RUNS = 16
_FEWEST_KINDS = 64  # Fewer different runs may be all that a deterministic system can do.
_LONGEST_PERIOD = 256
# The different runs grow at least as their length does (Morse and Hedlund 1938), until they are so
# long that each tells its place. These are powers of that growth.
_SETTLED = 0.015
_SETTLING = 0.3
_COPIED = 0.03
_GROSSLY_COPIED = 0.25
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)

_SURE = 5  # standard errors
_FAR_LONGER = 10


class Repeats(NamedTuple):
    """Which rows of a recording lie in copies, and which are padding."""

    is_copy: np.ndarray
    is_padding: np.ndarray

    def are_copies(self, steps: Steps) -> np.ndarray:
        return self.is_copy[steps.earlier] & self.is_copy[steps.later]

    def are_new(self, steps: Steps) -> np.ndarray:
        is_padded = self.is_padding[steps.earlier] | self.is_padding[steps.later]
        return ~(is_padded | self.are_copies(steps))


def find_repeats(
    data: Dataset, training: Dataset | None = None, test: Dataset | None = None
) -> Repeats:
    """Find the padding, and what occurred earlier in the recording or either way in training.

    `test` has the rows that were held out from training, by which the whole of both is recognised.
    """
    parts = [training, training.take(slice(None, None, -1)), data] if training else [data]
    orders, numbers = zip(*map(stretches_of, parts), strict=True)
    tables = [part.bits[order] for part, order in zip(parts, orders, strict=True)]
    held = [test.bits[stretches_of(test)[0]]] if training and test else []
    rows, others = np.split(distinct_rows(np.vstack(tables + held))[1], [sum(map(len, tables))])
    stretches = np.concatenate([own + at * len(rows) for at, own in enumerate(numbers)])
    known, trained = len(rows) - len(orders[-1]), len(orders[0]) * bool(training)
    longest = min(np.bincount(own).max(initial=0) for own in numbers)
    copies = _copies(rows, stretches, known, longest)
    if training and training.bits.shape == data.bits.shape and (training.missing or data.missing):
        is_seen = (training.bits != MISSING) & (data.bits != MISSING)
        if is_seen.any() and (training.bits == data.bits)[is_seen].all():  # They were only masked.
            copies = np.ones(len(rows), bool)
    if copies is None:  # No run tells its place, but the run's very rows can be recognised.
        both = np.concatenate([rows[:trained], others])
        copies = np.full(len(rows), np.array_equal(np.sort(rows[known:]), np.sort(both)))
    found = np.zeros((2, data.rows), bool)
    is_forwards = (np.arange(len(rows)) < trained) | (np.arange(len(rows)) >= known)
    padding = _padding(rows[is_forwards], stretches[is_forwards])
    found[:, orders[-1]] = copies[known:], padding[trained:]
    return Repeats(*found)


def _copies(rows: np.ndarray, stretches: np.ndarray, known: int, longest: int) -> np.ndarray | None:
    """Mark the rows within runs that occurred before. The first `known` rows were trained on."""
    hashes = np.random.default_rng(0).integers(0, 2**64, rows.max(initial=0) + 1, np.uint64)[rows]
    length, has_leaked = 1, False
    # Each run is two of the last length, which overlap if the stretches are too short for more.
    while (more := min(length, longest - length)) > 0:
        shorter, hashes, length = hashes, _join(hashes[:-more], hashes[more:]), length + more
        is_whole = stretches[length - 1 :] == stretches[: 1 - length]
        if len(starts := np.flatnonzero(is_whole)) < _FEWEST_RUNS:
            break
        _, firsts, kinds = np.unique(hashes[starts], True, True)
        _, stems, branches = np.unique(shorter[starts[firsts]], False, True, True)
        stems, is_judged = stems[kinds], starts >= known
        is_repeat = firsts[kinds] < np.arange(len(starts))
        is_telling = is_repeat & (branches == 1)[stems] & ~_are_periodic(stems, starts, stretches)
        growth = math.log(len(firsts) / len(branches)) / math.log(length / (length - more))
        share = is_telling[is_judged].mean()
        is_settled = growth < (_SETTLING if share > _GROSSLY_COPIED else _SETTLED)
        if is_settled and len(firsts) >= _FEWEST_KINDS:
            matches, telling = np.zeros((2, len(is_whole)), bool)
            matches[starts], telling[starts] = is_repeat & (share > _COPIED), is_telling
            edges = np.zeros(len(rows) + 1, int)
            edges[: len(matches)] += (matches := _anchored(matches, telling, is_whole))
            edges[length:] -= matches
            return np.cumsum(edges)[:-1] > 0
        # New runs match those that occurred once about as often as runs occurred twice (Good 1953).
        counts = np.bincount(kinds[~is_judged], minlength=len(firsts))
        chance = 2 * np.sum(counts == 2) / max(counts.sum(), 1)
        has_leaked |= np.mean(counts[kinds[is_judged]] == 1) > 2 * chance + _GROSSLY_COPIED
    return np.ones(len(rows), bool) if has_leaked else None


def _join(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    mixed = first * _MULTIPLIER
    return (mixed ^ (mixed >> np.uint64(29))) * _MULTIPLIER + second


def _are_periodic(kinds: np.ndarray, starts: np.ndarray, stretches: np.ndarray) -> np.ndarray:
    """Mark the kinds of run that soon recur within a stretch, as in silence or a strict cycle."""
    order = np.argsort(kinds, kind="stable")
    is_same = (np.diff(kinds[order]) == 0) & (np.diff(stretches[starts[order]]) == 0)
    recurs = is_same & (np.diff(starts[order]) <= _LONGEST_PERIOD)
    return np.bincount(kinds[order[1:]], recurs, kinds.max() + 1)[kinds] > 0


def _anchored(matches: np.ndarray, is_telling: np.ndarray, is_whole: np.ndarray) -> np.ndarray:
    """Keep the spells of matches that hold a telling run, or that fill a whole stretch.

    Others, such as silences, are new steps too. Leaving them out would raise the mean of the rest.
    """
    spells, stretches = np.cumsum(~matches), np.cumsum(~is_whole)
    is_anchored = np.bincount(spells, is_telling)[spells] > 0
    return matches & (is_anchored | (np.bincount(stretches, is_whole & ~matches)[stretches] == 0))


def _padding(rows: np.ndarray, stretches: np.ndarray) -> np.ndarray:
    """Mark the runs of one row at the stretches' ends, if those of one end are far too long.

    Both ends are cut alike, since cutting one alone would make an arrow too.
    """
    is_first = np.diff(stretches, prepend=-1) != 0
    is_change = is_first | (np.diff(rows, prepend=-1) != 0)
    runs, values = np.cumsum(is_change) - 1, rows[is_change]
    lengths, all_ends = np.bincount(runs), np.array([runs[is_first], runs[np.roll(is_first, -1)]])
    ends, is_padding = all_ends[:, all_ends[0] < all_ends[1]], np.zeros(len(lengths), bool)
    if ends.shape[1] < 2:
        return is_padding[runs]
    excess, inner = np.diff(lengths[ends], axis=0)[0], np.delete(np.arange(len(lengths)), all_ends)
    long = ends[int(excess.mean() > 0)]
    is_filler = values == np.bincount(values[long]).argmax()
    # Without a common filler, each sequence may go on with its own last row.
    is_filler |= is_filler[long].mean() <= 0.5
    usual = lengths[inner[is_filler[inner]]]
    is_sure = abs(excess.mean()) > max(_SURE * excess.std(ddof=1) / len(excess) ** 0.5, 1)
    is_sure &= (
        lengths[long].mean() > 2 * usual.sum() / max(len(usual), 1) and np.ptp(lengths[long]) > 0
    )
    if is_sure or np.sum(lengths[long] > _FAR_LONGER * lengths[inner].max(initial=1)) > 1:
        is_padding[all_ends] = is_filler[all_ends]
    return is_padding[runs]


def without_repeats(data: Dataset) -> Dataset:
    """Take out a recording's copies and padding, unless no step would be left."""
    steps = weighty_steps(data)
    is_new, is_kept = find_repeats(data).are_new(steps), np.ones(data.rows, bool)
    is_kept[steps.earlier] = is_kept[steps.later] = False
    is_kept[steps.earlier[is_new]] = is_kept[steps.later[is_new]] = True
    return data.take(is_kept) if is_new.any() and not is_kept.all() else data
