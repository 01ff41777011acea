"""Chains that start from data, as RBMs are usually run, and what their samples are worth."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nelc_jax as nelc
from nelc_jax import kernels

_AXES = 6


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


def steps_per_independent_sample(paths: np.ndarray) -> float:
    """The summed autocorrelation of the slowest axis, from the spread of the chains' means.

    It cannot exceed the paths' length, so a value near that is only a lower limit.
    """
    means = paths.mean(0, dtype=np.float64)
    return float((len(paths) * means.var(0, ddof=1) / paths.var((0, 1), dtype=np.float64)).max())


def accuracies(quality: dict[str, Any]) -> str:
    """From a comparison's fields: for real rows and for samples, then their baselines' mean."""
    names = "adversarial_accuracy_real", "adversarial_accuracy_samples"
    baseline = np.mean([quality[f"{name}_baseline"] for name in names])
    return f"{quality[names[0]]:.2f} / {quality[names[1]]:.2f} ({baseline:.2f})"
