"""An RBM's partition function by annealing from independent columns, never from its own chain.

The path scales the weights and hidden biases by beta (Salakhutdinov and Murray 2008).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array, Float
from scipy.special import softmax

from nelc_jax.analysis import jackknife
from nelc_jax.analysis.likelihood.estimate import Likelihood, Scorer
from nelc_jax.analysis.likelihood.mixture import rbm_log_probs
from nelc_jax.analysis.row_blocks import as_key, draw_keys
from nelc_jax.analysis.steady_state import SteadyState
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
# A run back that ends more spreads than this above ln Z began in a mode that was missed.
_STRAY_SPREADS = 4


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


def rbm_scorer(steady: SteadyState, effort: int | None) -> Scorer:
    """With no `effort` it is rough, and has no gap."""
    params, rng = steady.params, steady.rng("likelihood")

    def run(temperatures: int, start: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        x = np.zeros((_RUNS, params.a.size)) if start is None else start
        key, counts = draw_keys(rng, 1)[0], (np.int32(temperatures), start is not None)
        x, log_weights = anneal_rbm(params, key, x.astype(params.a.dtype), *counts)
        return np.asarray(x), np.asarray(log_weights, np.float64)

    for temperatures in _TEMPERATURES if effort else (_ROUGH_TEMPERATURES,):
        ends, log_weights = run(temperatures)
        if log_weights.std() < _CLOSE_SPREAD:
            break
    if effort and effort > 1:
        temperatures *= effort
        ends, log_weights = run(temperatures)
    variants = jackknife.log_mean_variants(log_weights)
    log_partition = float(variants[0])

    def gap(bits: np.ndarray) -> float:
        """The way back from the ends, and from rows and noise, which may lie in a missed mode."""
        half, quarter = _RUNS // 2, _RUNS // 4
        resampled = ends[rng.choice(_RUNS, half, p=softmax(log_weights))]
        noise = rng.random((quarter, bits.shape[1])) < np.linspace(0, 1, quarter)[:, None]
        starts = np.vstack([resampled, bits[rng.integers(len(bits), size=quarter)], noise])
        excess = -run(temperatures, starts)[1] - log_partition
        stray = excess.max() - _STRAY_SPREADS * log_weights.std()
        return float(max(abs(excess[:half].mean()), log_partition - log_weights.mean(), stray))

    def score(bits: np.ndarray) -> Likelihood:
        rows, error = rbm_log_probs(params, log_partition, bits), jackknife.stderr(variants)
        return Likelihood(rows, error, "annealed-partition", gap(bits) if effort else np.nan)

    return score
