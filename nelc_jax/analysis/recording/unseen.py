"""Which steps of a recording a model was not trained on."""

import numpy as np

from nelc_jax.data import Dataset, distinct_rows
from nelc_jax.data.dataset import stretches_of
from nelc_jax.data.steps import Steps

# Runs of rows tell their place once most occur only once, and so few would match by chance.
_TELLING, _CHANCE_MATCHES, _FEWEST_RUNS = 0.5, 0.01, 16
_LEAKED, _GROSSLY_LEAKED = 0.03, 0.25
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def unseen_steps(steps: Steps, training: Dataset, held_out: Dataset | None = None) -> Steps:
    """Without those inside a run of rows that the training rows have too, if many are.

    Single steps of a recording repeat by chance, so runs are compared, as short as are telling.
    """
    data = steps.data
    if data.digest == training.digest:
        return steps.take(slice(0))
    parts = [training.bits, data.bits, *([] if held_out is None else [held_out.bits])]
    kinds = distinct_rows(np.vstack(parts))[1]
    known, given, others = np.split(kinds, np.cumsum([training.rows, data.rows]))
    (known_order, known_stretch), (order, stretch) = map(stretches_of, (training, data))
    words = np.random.default_rng(0).integers(0, 2**64, kinds.max() + 1, np.uint64)
    hashes, length = [words[known[known_order]], words[given[order]]], 1
    has_leaked = False
    longest = min(np.bincount(of).max() for of in (known_stretch, stretch))
    # Each run is two of the last length, which overlap if the stretches are too short for more.
    while more := min(length, longest - length):
        hashes, length = [_joined(of[:-more], of[more:]) for of in hashes], length + more
        runs = hashes[0][known_stretch[length - 1 :] == known_stretch[: 1 - length]]
        distinct, counts = np.unique(runs, return_counts=True)
        if len(runs) < _FEWEST_RUNS:
            break
        # New runs match those that occurred once about as often as runs occurred twice (Good 1953).
        chance, single = 2 * np.sum(counts == 2) / len(runs), np.sum(counts == 1) / len(runs)
        is_whole = stretch[length - 1 :] == stretch[: 1 - length]
        is_telling = is_whole & np.isin(hashes[1], distinct[counts == 1])
        found = is_telling.sum() / is_whole.sum()
        if chance <= _CHANCE_MATCHES and single > _TELLING:
            matches = _anchored(is_whole & np.isin(hashes[1], distinct), is_telling, is_whole)
            return _outside(steps, order, matches, length) if found > _LEAKED else steps
        has_leaked = has_leaked or found > 2 * chance + _GROSSLY_LEAKED
    # No run tells its place. A gross leak can still be seen, and so can the run's very rows.
    is_all = np.array_equal(np.sort(given), np.sort(np.concatenate([known, others])))
    return steps.take(slice(0)) if has_leaked or is_all else steps


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    mixed = first * _MULTIPLIER
    return (mixed ^ (mixed >> np.uint64(29))) * _MULTIPLIER + second


def _anchored(matches: np.ndarray, is_telling: np.ndarray, is_whole: np.ndarray) -> np.ndarray:
    """Spells of matches that have a telling one, or fill a stretch.

    Others, such as silences, are new steps too. Leaving them out would raise the rest's mean.
    """
    spells, stretches = np.cumsum(~matches), np.cumsum(~is_whole)
    is_anchored = np.bincount(spells, is_telling)[spells] > 0
    return matches & (is_anchored | (np.bincount(stretches, is_whole & ~matches)[stretches] == 0))


def _outside(steps: Steps, order: np.ndarray, matches: np.ndarray, length: int) -> Steps:
    """`matches` tells for each row in `order` whether a known run of this length starts there."""
    edges = np.zeros(len(order) + 1, int)
    edges[: len(matches)] += matches
    edges[length:] -= matches
    is_known = np.empty(len(order), bool)
    is_known[order] = np.cumsum(edges)[:-1] > 0
    return steps.take(~(is_known[steps.earlier] & is_known[steps.later]))
