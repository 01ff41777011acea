"""What the hidden units do to the rows that are drawn, and whether they do anything."""

from typing import NamedTuple

import numpy as np

from nelc_jax.data.splits import random_rows
from nelc_jax.inference.sampling import states_after
from nelc_jax.inference.simulation import mean_visible, numbered_states
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.models.decoder import coding_of
from nelc_jax.models.params import Params
from nelc_jax.parallel.jit import block_size, blocks_of

UNITS_UNUSED = (
    "every hidden unit is unused, so nothing was learned beyond the columns' means. If the data "
    "have more structure, train for more epochs or with a lower penalty"
)
_LEAST_NATS = 0.01
# Most members show their use on a few states; a rarely used unit needs more.
_STATE_COUNTS = 32, 2048

_STATES = 64
_NEGLIGIBLE = 1e-3  # of the strongest unit's variance


def _information(params: Params, z: np.ndarray, stationary: np.ndarray | None = None) -> float:
    """Sum the columns' mutual information with z, which bounds the gain over independence."""
    means, entropies = mean_visible(params, z).astype(np.float64), coding_of(params).entropies
    return float(
        (
            entropies(np.average(means, 0, stationary))
            - np.average(entropies(means), 0, stationary)
        ).sum()
    )


def units_are_unused(steady: SteadyState) -> bool | None:
    """Tell whether the state practically never changes x; None if chains do not mix."""
    if steady.has_matrix:
        stationary = steady.matrix_replicates[0].stationary
        return _information(steady.params, numbered_states(steady.hidden), stationary) < _LEAST_NATS
    states = steady.simulation.z.reshape(-1, steady.hidden)
    found = (_information(steady.params, random_rows(states, count)) for count in _STATE_COUNTS)
    if any(information >= _LEAST_NATS for information in found):
        return False
    return None if steady.trapped else True


def units_are_unused_on(params: Params, bits: np.ndarray) -> bool:
    """Tell the same from the states that follow rows of data, which needs no chain."""
    if params.past > 1:  # It learns each column's own past without any unit.
        return False
    rng = np.random.default_rng(0)

    def following(count: int) -> np.ndarray:
        # Few rows are repeated, since one row can be followed by many states.
        rows = np.resize(random_rows(bits, count), (count, bits.shape[1]))
        return states_after(params, rows, rng)

    return all(_information(params, following(count)) < _LEAST_NATS for count in _STATE_COUNTS)


class Effects(NamedTuple):
    units: np.ndarray
    rates: np.ndarray  # how often each is on
    changes: np.ndarray  # of the visible units' means, from off to on


def strongest_effects(params: Params, states: np.ndarray, rates: np.ndarray, most: int) -> Effects:
    """Rank the units by the variance that their flips cause in stationary states."""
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
