"""The Markov chain x -> z -> x -> ..."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Float, Int

from nelc_jax.models.conditionals import (
    all_states,
    encoder_bias,
    matmul,
    state_numbers,
    states_from_numbers,
)
from nelc_jax.models.decoder import decoder_means, visible_of
from nelc_jax.models.noise import draw_seeds, uniforms
from nelc_jax.models.params import Params, as_units, one_program
from nelc_jax.parallel.devices import on_accelerator

# Maps multiply a chain's arithmetic by its number of states, which pays only for few of both.
_MOST_MAPPED_STATES = 64


class Trajectory(NamedTuple):
    """T double steps of a chain.

    Attributes:
        x: the rows, of shape (T, D). Each x[t + 1] was drawn from z[t].
        z: the states, of shape (T, L). Each z[t] was drawn from x[t].
        u: the encoder's logits that z was drawn with.
    """

    x: Float[Array, "T D"]
    z: Float[Array, "T L"]
    u: Float[Array, "T L"]


def worth_tabulating(hidden: int, uses: int) -> bool:
    """Whether decoding all 2^L states once is cheaper than decoding at each use."""
    return 2**hidden <= uses


def worth_mapping(hidden: int, steps: int, chains: int) -> bool:
    """Whether an accelerator should draw a row from every state at every step, to save the loop."""
    return worth_tabulating(hidden, steps) and chains * 2**hidden <= _MOST_MAPPED_STATES


@one_program("steps")
def run_chain(
    key: Array, params: Params, x: Float[Array, " D"], steps: int
) -> tuple[Float[Array, " D"], Trajectory]:
    r"""Run the model's Markov chain, which alternates between its encoder and decoder.

    A double step is :math:`z_t \sim p(z \mid x_t)`, and then :math:`x_{t+1} \sim p(x \mid z_t)`.

    Args:
        key: a JAX random key.
        params: one member's parameters.
        x: the row to start from.
        steps: the number of double steps.

    Returns:
        The row to continue from, and the trajectory.

    Example:
        >>> key = jax.random.key(0)
        >>> params = nelc.kernels.init_params(key, jnp.full(8, 0.5), hidden=3)
        >>> x, trajectory = nelc.kernels.run_chain(key, params, jnp.zeros(8), steps=100)
        >>> trajectory.z.shape
        (100, 3)
    """
    return _run(key, params, x, steps, 1)


def run_chains(
    key: Array, params: Params, x: Float[Array, "K D"], steps: int
) -> tuple[Float[Array, "K D"], Trajectory]:
    """Apply `run_chain` to K independent chains. The trajectory gains a leading axis of K."""
    keys = jax.random.split(key, len(x))
    return jax.vmap(lambda key, own: _run(key, params, own, steps, len(x)))(keys, x)


def _run(key: Array, params: Params, x: Array, steps: int, chains: int) -> tuple[Array, Trajectory]:
    """Run one chain, of `chains` that run side by side."""
    dtype = params.w.dtype
    x = jnp.asarray(as_units(params, x), dtype)
    visible, hidden = params.w.shape
    seeds = draw_seeds(key, (steps,))
    # A hidden bit is on when its logit exceeds logistic noise, which needs no sigmoid in the loop.
    thresholds = logit(uniforms(seeds, visible, visible + hidden)).astype(dtype)
    bias = encoder_bias(params)

    table = decoder_means(params, all_states(params)) if worth_tabulating(hidden, steps) else None
    if table is not None and on_accelerator() and worth_mapping(hidden, steps, chains):
        return _by_maps(params, table, x, seeds, thresholds)

    def double_step(x: Array, noise: tuple[Array, Array]) -> tuple[Array, Trajectory]:
        seed, threshold = noise
        u = matmul(params.w_bar, x) + bias
        z = (threshold <= u).astype(dtype)
        means = decoder_means(params, z) if table is None else table[state_numbers(z)]
        return visible_of(params).draw(seed, means), Trajectory(x, z, u)

    return jax.lax.scan(double_step, x, (seeds, thresholds))


def _by_maps(
    params: Params, table: Float[Array, "S D"], x: Array, seeds: Array, thresholds: Array
) -> tuple[Array, Trajectory]:
    """Run the same chain as a parallel prefix scan, which leaves an accelerator no loop.

    A step's noise fixes where every state would go. These maps are worked out for all steps at
    once, and composing the first t of them gives the state at step t.
    """
    visible, bias = visible_of(params), encoder_bias(params)
    draw = jax.vmap(visible.draw, (None, 0))
    rows = jax.vmap(draw, (0, None))(seeds[:-1], table)
    logits = matmul(rows, params.w_bar.T) + bias[None, None]
    maps = state_numbers(thresholds[1:, None] <= logits)
    first = state_numbers(thresholds[0] <= matmul(params.w_bar, x) + bias)
    # The first map sends every state to the first one, so all columns of the result are equal.
    maps = jnp.concatenate([jnp.full((1, len(table)), first), maps])
    codes = jax.lax.associative_scan(_compose, maps)[:, 0]
    drawn = visible.draw(seeds, table[codes])
    before = jnp.concatenate([x[None], drawn[:-1]])
    z = states_from_numbers(codes, bias.size).astype(x.dtype)
    return drawn[-1], Trajectory(before, z, matmul(before, params.w_bar.T) + bias[None])


def _compose(earlier: Int[Array, "T S"], later: Int[Array, "T S"]) -> Int[Array, "T S"]:
    """later[earlier] in each row, as a sum: the H100's compiler can stall on chained gathers."""
    states = jnp.arange(earlier.shape[1], dtype=earlier.dtype)
    return jnp.where(earlier[..., None] == states[None, None], later[:, None], 0).sum(2)
