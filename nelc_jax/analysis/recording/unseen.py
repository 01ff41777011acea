"""Which steps of a recording a model was not trained on."""

import numpy as np

from nelc_jax.data import Dataset, distinct_rows
from nelc_jax.data.steps import Steps, stretches_of

# Runs of rows identify their place once so few of the training runs occur twice.
_CHANCE_MATCHES, _FEWEST_RUNS = 0.01, 16
_LEAKED = 3 * _CHANCE_MATCHES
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
    longest = min(np.bincount(of).max() for of in (known_stretch, stretch))
    # Each run is two of the last length, which overlap if the stretches are too short for more.
    while more := min(length, longest - length):
        hashes, length = [_joined(of[:-more], of[more:]) for of in hashes], length + more
        runs = hashes[0][known_stretch[length - 1 :] == known_stretch[: 1 - length]]
        counts = np.unique(runs, return_counts=True)[1]
        if len(runs) >= _FEWEST_RUNS and counts[counts > 1].sum() <= _CHANCE_MATCHES * len(runs):
            is_whole = stretch[length - 1 :] == stretch[: 1 - length]
            return _outside(steps, order, is_whole & np.isin(hashes[1], runs), length)
    # No run is telling, as in a perfect cycle. The very rows of the run can still be recognised.
    is_whole = np.array_equal(np.sort(given), np.sort(np.concatenate([known, others])))
    return steps.take(slice(0)) if is_whole else steps


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    mixed = first * _MULTIPLIER
    return (mixed ^ (mixed >> np.uint64(29))) * _MULTIPLIER + second


def _outside(steps: Steps, order: np.ndarray, matches: np.ndarray, length: int) -> Steps:
    """`matches` tells for each row in `order` whether a known run of this length starts there."""
    edges = np.zeros(len(order) + 1, int)
    edges[: len(matches)] += matches
    edges[length:] -= matches
    is_known = np.empty(len(order), bool)
    is_known[order] = np.cumsum(edges)[:-1] > 0
    if matches.sum() <= _LEAKED * len(matches) and not is_known.all():
        return steps
    return steps.take(~(is_known[steps.earlier] & is_known[steps.later]))
