"""How fast a model's chain mixes and how good its samples are, as the field measures them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

import nelc_jax as nelc
from nelc_jax import kernels

_AXES, _LAG, _COMPARED_ROWS = 6, 8, 1000


def some_rows(bits: np.ndarray, count: int) -> np.ndarray:
    return bits[np.random.default_rng(0).permutation(len(bits))[:count]]


def principal_axes(bits: np.ndarray) -> np.ndarray:
    """The six leading ones, as columns."""
    return np.linalg.eigh(np.cov(some_rows(bits, 10_000).T))[1][:, -_AXES:].astype(np.float32)


@partial(jax.jit, static_argnames="steps")
def walk(
    params: nelc.Params, x: jax.Array, axes: jax.Array, steps: int, seed: int = 0
) -> tuple[jax.Array, jax.Array]:
    """Chains from the rows x: their ends, and their paths (steps, chains, axes) on the axes."""

    def step(x: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        hidden_key, visible_key = jax.random.split(key)
        z = kernels.sample_bits(hidden_key, kernels.encoder_logits(params, x))
        x = kernels.sample_bits(visible_key, kernels.decoder_logits(params, z))
        return x, x @ axes

    return jax.lax.scan(step, x.astype(jnp.float32), jax.random.split(jax.random.key(seed), steps))


def slowest_time(paths: np.ndarray) -> float:
    """From the largest eigenvalue of the regression of the paths on themselves, 8 steps later."""
    centred = paths - paths.mean((0, 1), dtype=np.float64)
    earlier, later = (
        part.reshape(-1, paths.shape[2]) for part in (centred[:-_LAG], centred[_LAG:])
    )
    largest = np.abs(np.linalg.eigvals(np.linalg.lstsq(earlier, later)[0])).max()
    return float(-_LAG / np.log(largest)) if largest < 1 else np.inf


def steps_per_independent_sample(paths: np.ndarray) -> float:
    """The summed autocorrelation of the slowest axis, from the spread of the chains' means.

    It cannot exceed the paths' length, so a value near that is only a lower limit.
    """
    means = paths.mean(0, dtype=np.float64)
    return float((len(paths) * means.var(0, ddof=1) / paths.var((0, 1), dtype=np.float64)).max())


def slowest_time_of(params: nelc.Params, bits: np.ndarray, axes: np.ndarray) -> float:
    """Chains start from rows of data, so that every trap that holds data is seen."""
    return slowest_time(np.asarray(walk(params, some_rows(bits, 128), axes, 640)[1][128:]))


def adversarial_accuracy(real: np.ndarray, samples: np.ndarray) -> tuple[float, float]:
    """For each set, the share of rows whose nearest neighbour is its own; ties count half."""
    count = min(len(real), len(samples), _COMPARED_ROWS)
    real, samples = (some_rows(rows, count).astype(bool) for rows in (real, samples))

    def share(own: np.ndarray, other: np.ndarray) -> float:
        within = (cdist(own, own, "hamming") + 2 * np.eye(count)).min(1)
        return float((1 + np.sign(cdist(own, other, "hamming").min(1) - within)).mean() / 2)

    return share(real, samples), share(samples, real)
