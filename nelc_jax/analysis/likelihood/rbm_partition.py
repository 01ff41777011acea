"""An RBM's partition function by annealing from independent columns, never from its own chain.

The path scales the weights and hidden biases by beta (Salakhutdinov and Murray 2008).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array, Float
from scipy.special import softmax

from nelc_jax.analysis import jackknife
from nelc_jax.analysis.row_blocks import as_key, draw_keys
from nelc_jax.models.conditionals import (
    decoder_logits,
    encoder_logits,
    log_normaliser,
    matmul,
    sample_bits,
)
from nelc_jax.models.params import Params

_RUNS, _LEAST_MEAN = 128, 1e-3
_TEMPERATURES, _ROUGH_TEMPERATURES = (512, 2048, 8192), 256
# A shorter schedule is taken if the logs of its weights spread less than this.
_CLOSE_SPREAD = 0.3


class Partition(NamedTuple):
    """ln Z, its standard error, and by how much the way back disagrees."""

    value: float
    stderr: float
    gap: float


def _base_logits(params: Params) -> Array:
    return logit(params.center.clip(_LEAST_MEAN, 1 - _LEAST_MEAN))


@jax.jit
def anneal_rbm(
    params: Params, key: Array, x: Float[Array, "N D"], temperatures: Array, backwards: Array
) -> tuple[Float[Array, "N D"], Float[Array, " N"]]:
    """The last rows, and the logs of unbiased estimates of Z, or backwards from x of 1 / Z."""
    base = _base_logits(params)

    def beta_at(index: Array) -> Array:
        done = jnp.where(backwards, temperatures - index, index)
        return done.astype(x.dtype) / temperatures.astype(x.dtype)

    def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, log_weight = carry
        hidden_key, visible_key = jax.random.split(jax.random.fold_in(as_key(key), index))
        before, beta, u = beta_at(index), beta_at(index + 1), encoder_logits(params, x)
        gain = log_normaliser(beta * u) - log_normaliser(before * u)
        gain += (beta - before) * matmul(x, params.a - base)
        decoded = decoder_logits(params, sample_bits(hidden_key, beta * u))
        return sample_bits(visible_key, beta * decoded + (1 - beta) * base[None]), log_weight + gain

    fresh = sample_bits(jax.random.fold_in(as_key(key), temperatures), 0 * x + base[None])
    start = jnp.where(backwards, x, fresh), jnp.zeros_like(x[:, 0])
    x, log_weight = jax.lax.fori_loop(0, temperatures, step, start)
    log_base = log_normaliser(base) + params.a_bar.size * jnp.log(2.0)
    return x, log_weight + jnp.where(backwards, -log_base, log_base)


def annealed_partition(params: Params, rng: np.random.Generator, effort: int | None) -> Partition:
    """With no `effort` it is rough, and has no gap."""

    def run(temperatures: int, start: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        x = np.zeros((_RUNS, params.a.size), params.a.dtype) if start is None else start
        key, backwards = draw_keys(rng, 1)[0], start is not None
        x, log_weights = anneal_rbm(params, key, x, np.int32(temperatures), backwards)
        return np.asarray(x), np.asarray(log_weights, np.float64)

    for temperatures in _TEMPERATURES if effort else (_ROUGH_TEMPERATURES,):
        ends, log_weights = run(temperatures)
        if log_weights.std() < _CLOSE_SPREAD:
            break
    if effort and effort > 1:
        temperatures *= effort
        ends, log_weights = run(temperatures)
    variants = jackknife.log_mean_variants(log_weights)
    value, error = float(variants[0]), jackknife.stderr(variants)
    if not effort:
        return Partition(value, error, np.nan)
    back = run(temperatures, ends[rng.choice(_RUNS, _RUNS, p=softmax(log_weights))])[1]
    # The mean logs of the two directions bracket ln Z, if the ends stand for the model.
    return Partition(
        value, error, float(max(abs(-back.mean() - value), value - log_weights.mean()))
    )
