"""The recent fantasies of parallel chains, kept so that the model must learn to travel.

Parallel chains can explain clustered data while each stays at home, and the model then ends up
trapped. So while the chains are slow, they all restart from one of them every few steps and the
older fantasies are dropped: one chain's descendants must explain every row, as in the paper.
That costs likelihood, so it stops whenever the chains are fast.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt8

from nelc_jax.models.conditionals import (
    decoder_logits,
    encoder_logits,
    log_normaliser,
    matmul,
    sample_bits,
)
from nelc_jax.models.noise import draw_seeds, uniforms
from nelc_jax.models.params import Params

KEPT_STEPS, _RESTART_EVERY, _JUDGE_EVERY = 32, 8, 16
# Slow chains remember some combination of their leading axes for longer than this many steps.
_LONGEST_MEMORY, _AXES, _JITTER = 10.0, 8, 0.1


class FantasyPool(NamedTuple):
    """The chains' states, and rings of S steps. An empty slot has an infinite normaliser."""

    states: Float[Array, "K L"]
    fantasies: UInt8[Array, "S K D"]
    logits: Float[Array, "L S K"]  # units first, which spares every product a transposition
    normalisers: Float[Array, "S K"]
    slow: Bool[Array, ""]


def empty_pool(params: Params, chains: int) -> FantasyPool:
    (visible, hidden), dtype = params.w.shape, params.w.dtype
    return FantasyPool(
        jnp.zeros((chains, hidden), dtype),
        jnp.zeros((KEPT_STEPS, chains, visible), jnp.uint8),
        jnp.zeros((hidden, KEPT_STEPS, chains), dtype),
        jnp.full((KEPT_STEPS, chains), jnp.inf, dtype),
        jnp.array(False),
    )


def are_slow(key: Array, paths: Float[Array, "steps K D"]) -> Bool[Array, ""]:
    """From centred paths of the chains, which may restart every `_RESTART_EVERY` steps."""
    (_, chains, visible), lag = paths.shape, _RESTART_EVERY // 2
    axes_key, jitter_key = jax.random.split(key)
    # Without the jitter, a rare column that never fires would pass for a perfect memory.
    rows = paths.reshape(-1, visible)
    rows += _JITTER * (uniforms(draw_seeds(jitter_key, (len(rows),)), 0, visible) - 0.5)
    # Few chains would show chance correlations among many axes.
    count = min(_AXES, visible, max(chains // _AXES, 1))
    axes = jax.random.normal(axes_key, (visible, count), rows.dtype)
    for _ in range(2):
        axes = jnp.linalg.qr(matmul(rows.T, matmul(rows, axes)))[0]
    whitened = jnp.linalg.qr(matmul(rows, axes))[0].reshape(-1, 2, lag * chains, count)
    earlier, later = (whitened[:, half].reshape(-1, count) for half in (0, 1))
    # The largest canonical correlation. Each half holds half of the unit variance.
    correlations = 2 * matmul(earlier.T, later)
    largest = jnp.linalg.eigvalsh(matmul(correlations.T, correlations))[-1]
    return largest > math.exp(-2 * lag / _LONGEST_MEMORY)


def advance_pool(
    key: Array, params: Params, pool: FantasyPool, step: Array, double_steps: int
) -> FantasyPool:
    """Advance the chains for training step number `step`, and keep their last fantasies."""
    judge_key, chain_key = jax.random.split(key)

    def judge() -> Array:
        first = (step - _JUDGE_EVERY) % KEPT_STEPS
        recent = jax.lax.dynamic_slice_in_dim(pool.fantasies, first, _JUDGE_EVERY)
        return are_slow(judge_key, recent.astype(params.w.dtype) - params.center[None, None])

    def double_step(carry: tuple, key: Array) -> tuple[tuple, None]:
        visible_key, hidden_key = jax.random.split(key)
        x = sample_bits(visible_key, decoder_logits(params, carry[0]))
        u = encoder_logits(params, x)
        return (sample_bits(hidden_key, u), x.astype(jnp.uint8), u), None

    slow = jax.lax.cond((step % _JUDGE_EVERY == 0) & (step > 0), judge, lambda: pool.slow)
    restart = slow & (step % _RESTART_EVERY == 0)
    start = jnp.where(restart, pool.states[:1], pool.states), pool.fantasies[0], pool.states
    (states, x, u), _ = jax.lax.scan(double_step, start, jax.random.split(chain_key, double_steps))
    slot = step % KEPT_STEPS
    normalisers = jnp.where(restart, jnp.inf, pool.normalisers).at[slot].set(log_normaliser(u))
    return FantasyPool(
        states, pool.fantasies.at[slot].set(x), pool.logits.at[:, slot].set(u.T), normalisers, slow
    )
