"""Annealing between an RBM and a law of independent units (Salakhutdinov and Murray 2008).

The path's energy is beta times the RBM's plus 1 - beta times the base's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Float

from nelc_jax.analysis.device.kernel import kernel
from nelc_jax.analysis.likelihood.annealing import share_of_path
from nelc_jax.models.conditionals import (
    decoder_logits,
    encoder_logits,
    log_normaliser,
    sample_bits,
)
from nelc_jax.models.noise import as_key
from nelc_jax.models.params import Params
from nelc_jax.models.visible import visible_of

_LEAST_MEAN, _SETTLING_STEPS = 1e-3, 64


class Base(NamedTuple):
    """The logits of each run's independent units."""

    visible: Float[Array, "N D"]
    hidden: Float[Array, "N L"]


def _base_of(params: Params, visible_means: Array, hidden_means: Array) -> Base:
    x, z = (means.clip(_LEAST_MEAN, 1 - _LEAST_MEAN) for means in (visible_means, hidden_means))
    return Base(visible_of(params).logits(x), logit(z))


@kernel("Annealing the RBM")
def broad_base(params: Params, *, runs: int) -> Base:
    """The data's column means and fair hidden units, which favour no mode."""
    hidden = jnp.full((runs, params.a_bar.size), 0.5, params.a.dtype)
    return _base_of(params, jnp.tile(params.center, (runs, 1)), hidden)


@kernel("Finding modes")
def settle(params: Params, key: Array, x: Float[Array, "N D"]) -> tuple[Float[Array, "N D"], Base]:
    """Let each row fall into a mode. Returns it there, and a base with that mode's means."""
    visible = visible_of(params)

    def step(x: Array, key: Array) -> tuple[Array, tuple[Array, Array]]:
        hidden_key, visible_key = jax.random.split(key)
        u = encoder_logits(params, x)
        decoded = decoder_logits(params, sample_bits(hidden_key, u))
        return visible.sample(visible_key, decoded), (visible.means(decoded), jax.nn.sigmoid(u))

    x, means = jax.lax.scan(step, x, jax.random.split(as_key(key), _SETTLING_STEPS))
    return x, _base_of(params, *(layer[_SETTLING_STEPS // 2 :].mean(0) for layer in means))


@kernel("Annealing the RBM")
def anneal_rbm(
    params: Params,
    key: Array,
    base: Base,
    x: Float[Array, "N D"],
    *,
    temperatures: Array,
    backwards: Array,
) -> tuple[Float[Array, "N D"], Float[Array, " N"]]:
    """The last rows, and the logs of unbiased estimates of Z, or backwards from x of 1 / Z."""
    visible = visible_of(params)

    def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, log_weight = carry
        hidden_key, visible_key = jax.random.split(jax.random.fold_in(as_key(key), index))
        before, beta = (share_of_path(at, temperatures, backwards, x) for at in (index, index + 1))
        pull = encoder_logits(params, x) - base.hidden
        u = base.hidden + beta * pull
        gain = log_normaliser(u) - log_normaliser(base.hidden + before * pull)
        gain += (beta - before) * (x * (params.a[None] - base.visible)).sum(1)
        decoded = decoder_logits(params, sample_bits(hidden_key, u))
        x = visible.sample(visible_key, beta * decoded + (1 - beta) * base.visible)
        return x, log_weight + gain

    fresh = visible.sample(jax.random.fold_in(as_key(key), temperatures), base.visible)
    start = jnp.where(backwards, x, fresh), jnp.zeros_like(x[:, 0])
    x, log_weight = jax.lax.fori_loop(0, temperatures, step, start)
    log_base = visible.log_normaliser(base.visible) + log_normaliser(base.hidden)
    return x, log_weight + jnp.where(backwards, -log_base, log_base)
