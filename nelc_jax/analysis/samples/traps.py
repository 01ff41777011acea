"""Looking for parts of a chain that are practically never left, when there is no matrix."""

import numpy as np

from nelc_jax.analysis.samples.simulation import Simulation
from nelc_jax.models.params import Params

_PROBES, _DIRECTIONS, _PATTERNS = 64, 8, 32
# Of a unit's variance, this much may lie between chains.
_DISAGREEMENT = 0.2
# A chain is stuck if it stays this many spreads from the others, in each of its last stretches.
_STRETCH, _STRETCHES, _SPREADS = 64, 8, 3.0
# A rare unit has no spread in most chains, and a few bursts of it in a row are not a trap.
_LEAST_SPREAD = 0.08
_PAIRED_UNITS = 32
PROBE_STEPS = _STRETCH * _STRETCHES


def strong_directions(params: Params) -> np.ndarray:
    """The combinations of units that move x most, as rows, after the plain count of units."""
    strongest = np.linalg.svd(np.asarray(params.w), full_matrices=False)[2][:_DIRECTIONS]
    return np.vstack([np.ones_like(strongest[0]), strongest])


def probe_states(params: Params, directions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Extreme states, where a trap is likeliest and a uniformly random start never falls.

    They are both ends of the strong directions, the states that most excite the most strongly
    coupled columns, and states of random density.
    """
    w, ends = np.asarray(params.w), directions > 0
    exciting = w[np.argsort(-np.abs(w).sum(1))] > 0
    distinct = np.sort(np.unique(exciting, axis=0, return_index=True)[1])
    chosen = np.vstack([ends, ~ends, exciting[distinct[:_PATTERNS]]])
    others = _PROBES - len(chosen)
    scattered = rng.random((others, w.shape[1])) < rng.random((others, 1))
    return np.vstack([chosen, scattered]).astype(np.uint8)


def chains_disagree(z: np.ndarray) -> bool:
    """Whether much of some hidden bit's variance lies between the chains."""
    means = z.mean(1)
    variances = means.mean(0) * (1 - means.mean(0))
    return bool((means.var(0) / np.maximum(variances, 1e-12)).max() > _DISAGREEMENT)


def some_chain_is_stuck(directions: np.ndarray, *simulations: Simulation) -> bool:
    """Whether even one chain keeps away from the rest, in any of a set of means.

    Pairs show traps that differ only in which units are on together. The directions and the number
    of flips show those of a sparse code, where no single unit differs by much.
    """
    z = np.concatenate([simulation.z[:, -PROBE_STEPS:] for simulation in simulations])
    stretches = z.reshape(len(z), _STRETCHES, _STRETCH, -1)
    driven = np.argsort(-np.tanh(simulations[0].u[:, -_STRETCH:] / 2).var((0, 1)))[:_PAIRED_UNITS]
    spins = 2 * stretches[..., driven].astype(np.float32) - 1
    agreements = (1 + spins.swapaxes(2, 3) @ spins / _STRETCH) / 2
    units, flips = stretches.mean(2), (stretches[:, :, 1:] != stretches[:, :, :-1]).sum(3).mean(2)
    pairs = agreements.reshape(len(z), _STRETCHES, -1)
    means = np.concatenate([units, pairs, units @ directions.T, flips[..., None]], 2)
    # Quantiles over chains, since the stuck ones must not widen the yardstick.
    spread = np.maximum(np.quantile(means.std(1, ddof=1), 0.75, axis=0), _LEAST_SPREAD)
    distance = (means - np.median(means, (0, 1))) / spread
    return bool(((distance.min(1) > _SPREADS) | (distance.max(1) < -_SPREADS)).any())
