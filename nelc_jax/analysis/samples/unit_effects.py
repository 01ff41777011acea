"""What each hidden unit does to the rows that are drawn."""

from typing import NamedTuple

import numpy as np

from nelc_jax.analysis.samples.simulation import mean_visible
from nelc_jax.models.params import Params

_STATES = 64
_NEGLIGIBLE = 1e-3  # of the strongest unit's variance


class Effects(NamedTuple):
    units: np.ndarray
    rates: np.ndarray  # how often each is on
    changes: np.ndarray  # of the visible units' means, from off to on


def strongest_effects(params: Params, states: np.ndarray, rates: np.ndarray, most: int) -> Effects:
    """Averaged over stationary states, and ranked by the variance that a unit's flips cause."""
    changes = []
    for unit in range(states.shape[1]):
        both = np.tile(states[:_STATES], (2, 1, 1))
        both[0, :, unit], both[1, :, unit] = 0, 1
        off, on = mean_visible(params, both.reshape(-1, states.shape[1])).reshape(
            2, both.shape[1], -1
        )
        changes.append((on - off).mean(0))
    table = np.array(changes)
    variances = rates * (1 - rates) * (table**2).sum(1)
    matter = max(int((variances > _NEGLIGIBLE * variances.max()).sum()), 1)
    order = np.argsort(-variances, kind="stable")[: min(most, matter)]
    return Effects(order, rates[order], table[order])
