"""The folds of a recording, by which its arrow of time is cross-validated.

A run folder holds a model for each fold, so a change to the folds' steps is one of its format.
"""

import numpy as np

from nelc_jax.data.repeats import find_repeats
from nelc_jax.data.steps import BLOCKS, Steps

FOLDS = 4
_FEWEST_STEPS = 20
_MANY_STEPS = 2**17  # One fold of more steps is precise enough.
_SHORTEST_PART = 128
_GOLDEN = (5**0.5 - 1) / 2


def folds_for(steps: Steps) -> int:
    return 0 if len(steps) < _FEWEST_STEPS else FOLDS if len(steps) <= _MANY_STEPS else 1


def fold_numbers(steps: Steps) -> np.ndarray:
    """Return each step's fold, or -1 if it is a copy, padding or without weight.

    Sequences are cut into parts, which are dealt out in turn. Each sequence starts with the next
    fold, so that one fold has a share of every long sequence, and of every time within them.
    """
    numbers = np.full(len(steps), -1)
    is_new = find_repeats(steps.data).are_new(steps) & (steps.even_weights > 0)
    sequences = np.asarray(steps.data.sequences)[steps.later[is_new]]
    _, firsts, rank, lengths = np.unique(sequences, True, True, True)
    affordable = np.minimum(lengths // (_SHORTEST_PART * steps.data._how_read.lag), FOLDS)
    parts = np.maximum(np.rint(BLOCKS * lengths / max(len(rank), 1)).astype(int), affordable).clip(
        1
    )
    places = np.arange(len(rank)) - firsts[rank]
    # Each round starts elsewhere, or conditions that take turns would each fill one fold.
    starts = rank + (rank // FOLDS) ** 2 * _GOLDEN % 1 * FOLDS // 1
    numbers[is_new] = (places * parts[rank] // lengths[rank] + starts) % FOLDS
    return numbers
