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
import optax
from jaxtyping import Array, Bool, Float, UInt8

from nelc_jax.models.conditionals import encoder_logits, log_normaliser, matmul, sample_bits
from nelc_jax.models.noise import draw_seeds, uniforms
from nelc_jax.models.params import Params
from nelc_jax.models.visible import sample_visible

KEPT_STEPS, _RESTART_EVERY, _JUDGE_EVERY = 32, 8, 16
_LAG, _AXES, _JITTER = _RESTART_EVERY // 2, 8, 0.1
# Restarted chains look slower than they are, so one unlucky judgement must not start restarts.
_JUDGEMENT_WEIGHT = 0.3


class FantasyPool(NamedTuple):
    """The chains' states, and rings of S steps. An empty slot has an infinite normaliser."""

    states: Float[Array, "K L"]
    fantasies: UInt8[Array, "S K D"]
    logits: Float[Array, "L S K"]  # units first, which spares every product a transposition
    normalisers: Float[Array, "S K"]
    correlation: Float[Array, ""]  # a running mean of `lasting_correlation`

    def remembers_beyond(self, steps: float) -> Bool[Array, ""]:
        return self.correlation > math.exp(-_LAG / steps)


def empty_pool(params: Params, chains: int) -> FantasyPool:
    (visible, hidden), dtype = params.w.shape, params.w.dtype
    return FantasyPool(
        jnp.zeros((chains, hidden), dtype),
        jnp.zeros((KEPT_STEPS, chains, visible), jnp.uint8),
        jnp.zeros((hidden, KEPT_STEPS, chains), dtype),
        jnp.full((KEPT_STEPS, chains), jnp.inf, dtype),
        jnp.zeros((), dtype),
    )


def lasting_correlation(key: Array, paths: Float[Array, "steps K D"]) -> Float[Array, ""]:
    """The largest canonical correlation of the leading axes with themselves `_LAG` steps later.

    The paths are centred, and may restart every `_RESTART_EVERY` steps.
    """
    _, chains, visible = paths.shape
    axes_key, jitter_key = jax.random.split(key)
    # Without the jitter, a rare column that never fires would pass for a perfect memory.
    rows = paths.reshape(-1, visible)
    rows += _JITTER * (uniforms(draw_seeds(jitter_key, (len(rows),)), 0, visible) - 0.5)
    # Few chains would show chance correlations among many axes.
    count = min(_AXES, visible, max(chains // _AXES, 1))
    axes = jax.random.normal(axes_key, (visible, count), rows.dtype)
    for _ in range(2):
        axes = jnp.linalg.qr(matmul(rows.T, matmul(rows, axes)))[0]
    whitened = jnp.linalg.qr(matmul(rows, axes))[0].reshape(-1, 2, _LAG * chains, count)
    earlier, later = (whitened[:, half].reshape(-1, count) for half in (0, 1))
    # Each half holds half of the unit variance.
    correlations = 2 * matmul(earlier.T, later)
    return jnp.sqrt(jnp.linalg.eigvalsh(matmul(correlations.T, correlations))[-1])


def advance_pool(
    key: Array, params: Params, pool: FantasyPool, step: Array, double_steps: int, memory: float
) -> FantasyPool:
    """Advance the chains for training step number `step`, and keep their last fantasies.

    The chains are slow if they remember for more than `memory` steps.
    """
    judge_key, chain_key = jax.random.split(key)

    def judge() -> Array:
        first = (step - _JUDGE_EVERY) % KEPT_STEPS
        recent = jax.lax.dynamic_slice_in_dim(pool.fantasies, first, _JUDGE_EVERY)
        centred = recent.astype(params.w.dtype) - params.center[None, None]
        now = lasting_correlation(judge_key, centred)
        return optax.incremental_update(now, pool.correlation, _JUDGEMENT_WEIGHT)

    def double_step(carry: tuple, key: Array) -> tuple[tuple, None]:
        visible_key, hidden_key = jax.random.split(key)
        x = sample_visible(visible_key, params, carry[0])
        u = encoder_logits(params, x)
        return (sample_bits(hidden_key, u), x.astype(jnp.uint8), u), None

    is_due = (step % _JUDGE_EVERY == 0) & (step > 0)
    pool = pool._replace(correlation=jax.lax.cond(is_due, judge, lambda: pool.correlation))
    restart = pool.remembers_beyond(memory) & (step % _RESTART_EVERY == 0)
    start = jnp.where(restart, pool.states[:1], pool.states), pool.fantasies[0], pool.states
    (states, x, u), _ = jax.lax.scan(double_step, start, jax.random.split(chain_key, double_steps))
    slot = step % KEPT_STEPS
    normalisers = jnp.where(restart, jnp.inf, pool.normalisers).at[slot].set(log_normaliser(u))
    fantasies, logits = pool.fantasies.at[slot].set(x), pool.logits.at[:, slot].set(u.T)
    return FantasyPool(states, fantasies, logits, normalisers, pool.correlation)
