"""How fast a chain forgets and whether it gets trapped, from simulated chains alone.

The decorrelation time comes from extended dynamic mode decomposition (Williams et al. 2015).
Some functions of the state are regressed on their own values a lag earlier. The regression's
eigenvalues approach those of M to that power, as the functions span its slow eigenvectors.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2, vq

from nelc_jax.inference import jackknife
from nelc_jax.inference.jackknife import GROUPS
from nelc_jax.inference.simulation import Simulation
from nelc_jax.models.params import Params
from nelc_jax.process_settings import ignoring_warnings

_CLUSTERS = 64
_POINTS_FOR_CLUSTERS = 4096
_LONGEST_LAG = 256
# The lag doubles until the slowest mode has fallen to this, by when faster ones have died out.
_DECAYED = 0.4
_RESOLVED_SHARE = 0.3
# A direction with less of the variance than this repeats others, or was seen a few times only.
_LEAST_VARIANCE = 1e-4

_PROBES = 64
_DIRECTIONS = 8
_PATTERNS = 32
# Of a unit's variance, this much may lie between chains.
_DISAGREEMENT = 0.2
# A chain is stuck if it stays this many spreads from the others, in each of its last stretches.
_STRETCH = 64
_STRETCHES = 8
_SPREADS = 3.0
# A rare unit has no spread in most chains, and a few bursts of it in a row are not a trap.
_LEAST_SPREAD = 0.08
_PAIRED_UNITS = 32
PROBE_STEPS = _STRETCH * _STRETCHES


class Timescale(NamedTuple):
    steps: float
    stderr: float
    is_resolved: bool = True  # If not, it is longer than `steps`.
    is_noise: bool = False  # If so, it is at most about `steps`.


def timescale_of(paths: np.ndarray, rng: np.random.Generator) -> Timescale:
    """Estimate the decorrelation time from independent chains: (chains, steps, axes)."""
    if not paths.shape[2] or not np.ptp(paths, axis=(0, 1)).any():
        return Timescale(0.0, 0.0)
    features = _features(paths, rng)
    lag = 1
    same, lagged = _products(features, lag)
    while _second_modulus(same[0], lagged[0]) > _DECAYED and lag < _LONGEST_LAG:
        lag *= 2
        same, lagged = _products(features, lag)
    moduli = np.array(list(map(_second_modulus, same, lagged)))
    rates = -np.log(np.clip(moduli, 1e-6, None)) / lag
    rate, error = float(rates[0]), jackknife.stderr(rates)
    # Chains that never left their parts show that the time is above their length, and no more.
    if rate * paths.shape[1] < 0.25 or (lag > 1 and error > _RESOLVED_SHARE * rate):
        at_least = 1 / max(rate + 3 * error, 1 / paths.shape[1])
        return Timescale(at_least, math.nan, is_resolved=False)
    noise = 1.5 * math.sqrt(features.shape[2] / math.prod(paths.shape[:2]))
    return Timescale(1 / rate, error / rate**2, is_noise=bool(moduli[0] < noise))


def _features(paths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the functions that are regressed: the coordinates, and their k-means cluster."""
    points = paths.reshape(-1, paths.shape[2])
    sample = points[rng.integers(len(points), size=_POINTS_FOR_CLUSTERS)]
    distinct = np.unique(sample, axis=0)
    if len(distinct) > _CLUSTERS:
        with ignoring_warnings(message="One of the clusters is empty"):  # That does no harm.
            distinct = kmeans2(sample, _CLUSTERS, 5, minit="++", seed=rng)[0]
    clusters = np.eye(len(distinct), dtype=np.float32)[vq(points, distinct, check_finite=False)[0]]
    scaled = points / np.maximum(points.std(0) * math.sqrt(len(distinct)), 1e-30)
    return np.hstack([clusters, scaled]).reshape(*paths.shape[:2], -1)


def _products(features: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Return replicates of the features' mean products, at the same step and `lag` later."""
    groups = features.reshape(GROUPS, -1, *features.shape[1:])
    same, lagged = np.empty((2, GROUPS, features.shape[2], features.shape[2]))
    for index, group in enumerate(groups):
        before, after = (
            part.reshape(-1, part.shape[2]) for part in (group[:, :-lag], group[:, lag:])
        )
        same[index], lagged[index] = before.T @ before / len(before), before.T @ after / len(before)
    return jackknife.mean_replicates(same), jackknife.mean_replicates(lagged)


def _second_modulus(same: np.ndarray, lagged: np.ndarray) -> float:
    """Return the regression's largest |eigenvalue|, besides the constant function's."""
    variances, axes = np.linalg.eigh(same)
    kept = variances > _LEAST_VARIANCE
    whitening = axes[:, kept] / np.sqrt(variances[kept])
    values = np.linalg.eigvals(whitening.T @ lagged @ whitening)
    return float(np.abs(np.delete(values, np.abs(values - 1).argmin())).max(initial=0))


def strong_directions(params: Params) -> np.ndarray:
    """Return the count of units and the combinations that move x most, as rows."""
    strongest = np.linalg.svd(np.asarray(params.w), full_matrices=False)[2][:_DIRECTIONS]
    return np.vstack([np.ones_like(strongest[0]), strongest])


def probe_states(params: Params, directions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose extreme states, where a trap is likeliest and a random start never falls.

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
    """Tell whether much of some unit's variance lies between chains (Gelman and Rubin)."""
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
    # Quantiles over chains, since the stuck ones must not widen the scale.
    spread = np.maximum(np.quantile(means.std(1, ddof=1), 0.75, axis=0), _LEAST_SPREAD)
    distance = (means - np.median(means, (0, 1))) / spread
    return bool(((distance.min(1) > _SPREADS) | (distance.max(1) < -_SPREADS)).any())
