"""What each hidden unit does to the rows that are drawn."""

from typing import NamedTuple

import numpy as np

from nelc_jax.analysis.samples.simulation import mean_visible
from nelc_jax.models.params import Params
from nelc_jax.parallel.jit import block_size, blocks_of

_STATES = 64
_NEGLIGIBLE = 1e-3  # of the strongest unit's variance


class Effects(NamedTuple):
    units: np.ndarray
    rates: np.ndarray  # how often each is on
    changes: np.ndarray  # of the visible units' means, from off to on


def strongest_effects(params: Params, states: np.ndarray, rates: np.ndarray, most: int) -> Effects:
    """Averaged over stationary states, and ranked by the variance that a unit's flips cause."""
    some, hidden, changes = states[:_STATES], states.shape[1], []
    step = block_size(2 * len(some) * params.a.size, hidden)
    for units in blocks_of(np.eye(hidden, dtype=np.uint8)[:, None], step):
        both = np.stack([some & (1 - units), some | units])
        off, on = mean_visible(params, both.reshape(-1, hidden)).reshape(*both.shape[:3], -1)
        changes.append((on - off).mean(1))
    table = np.concatenate(changes)
    variances = rates * (1 - rates) * (table**2).sum(1)
    matter = max(int((variances > _NEGLIGIBLE * variances.max()).sum()), 1)
    order = np.argsort(-variances, kind="stable")[: min(most, matter)]
    return Effects(order, rates[order], table[order])
