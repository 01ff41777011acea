"""The Markov chain x -> z -> x -> ..."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Float

from nelc_jax.models.conditionals import (
    all_states,
    encoder_bias,
    matmul,
    state_codes,
)
from nelc_jax.models.noise import draw_seeds, uniforms
from nelc_jax.models.params import Params, as_units
from nelc_jax.models.visible import decoder_means, visible_of


class Trajectory(NamedTuple):
    """T double steps. z[t] is drawn from x[t] with the logits u[t], and x[t + 1] from z[t]."""

    x: Float[Array, "T D"]
    z: Float[Array, "T L"]
    u: Float[Array, "T L"]


def worth_tabulating(hidden: int, uses: int) -> bool:
    """Whether decoding all 2^L states once is cheaper than decoding at each use."""
    return 2**hidden <= uses


def run_chain(
    key: Array, params: Params, x: Float[Array, " D"], steps: int
) -> tuple[Float[Array, " D"], Trajectory]:
    """Take `steps` double steps from x. Returns the x to continue from, and the trajectory.

    >>> from nelc_jax.kernels import init_params
    >>> params = init_params(jax.random.key(0), jnp.full(8, 0.5), hidden=3)
    >>> x, trajectory = run_chain(jax.random.key(1), params, jnp.zeros(8), steps=100)
    >>> trajectory.z.shape
    (100, 3)
    """
    dtype = params.w.dtype
    x = jnp.asarray(as_units(params, x), dtype)
    visible, hidden = params.w.shape
    seeds = draw_seeds(key, (steps,))
    # A hidden bit is on when its logit exceeds logistic noise, which needs no sigmoid in the loop.
    thresholds = logit(uniforms(seeds, visible, visible + hidden)).astype(dtype)
    bias = encoder_bias(params)

    table = decoder_means(params, all_states(params)) if worth_tabulating(hidden, steps) else None

    def double_step(x: Array, noise: tuple[Array, Array]) -> tuple[Array, Trajectory]:
        seed, threshold = noise
        u = matmul(params.w_bar, x) + bias
        z = (threshold <= u).astype(dtype)
        means = decoder_means(params, z) if table is None else table[state_codes(z)]
        return visible_of(params).draw(seed, means), Trajectory(x, z, u)

    return jax.lax.scan(double_step, x, (seeds, thresholds))


def run_chains(
    key: Array, params: Params, x: Float[Array, "K D"], steps: int
) -> tuple[Float[Array, "K D"], Trajectory]:
    """`run_chain` for K independent chains; the trajectory gains a leading axis of K."""
    keys = jax.random.split(key, len(x))
    return jax.vmap(lambda key, x: run_chain(key, params, x, steps))(keys, x)
