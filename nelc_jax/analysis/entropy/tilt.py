"""One entry of the latent transition matrix, however small, by tilted importance sampling.

M(z, z') is the mean of prod sigmoid((2 z' - 1) u(x)) over x ~ p(x | z), with u the encoder's
logits. Drawing x with logits h + t w_bar instead of h keeps the columns independent and gives
the weight exp(K(t) - t . u) with K(t) = ln E exp(t . u) in closed form. For t = z' - q and any q in
(0, 1)^L, each weighted term is at most exp(F(q)), where F(q) = K(t) - entropy(q). F is convex,
and the q that minimises it makes the rare x that cause the transition typical.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import entr, logit
from jaxtyping import Array, Float

from nelc_jax.analysis.jackknife import GROUPS
from nelc_jax.analysis.row_blocks import as_key
from nelc_jax.models.conditionals import (
    decoder_logits,
    encoder_bias,
    matmul,
)
from nelc_jax.models.noise import draw_seeds
from nelc_jax.models.params import Params
from nelc_jax.models.visible import visible_of

DRAWS_PER_GROUP = 8
_NEWTON_STEPS = 12
_CONJUGATE_STEPS = 4
_MARGIN = 1e-6


class Tilt(NamedTuple):
    """The tilt t of an entry, K(t), and F, which bounds the entry's logarithm from above."""

    t: Float[Array, " L"]
    log_mgf: Float[Array, ""]
    log_bound: Float[Array, ""]


def _conjugate_gradients(apply: Callable[[Array], Array], target: Array, diagonal: Array) -> Array:
    """A few preconditioned steps towards apply(y) = target; no L x L matrix is ever formed."""

    def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        y, residual, direction, size = carry
        image = apply(direction)
        length = size / jnp.maximum((direction * image).sum(), 1e-30)
        residual = residual - length * image
        new_size = (residual**2 / diagonal).sum()
        turned = residual / diagonal + new_size / jnp.maximum(size, 1e-30) * direction
        return y + length * direction, residual, turned, new_size

    start = jnp.zeros_like(target), target, target / diagonal, (target**2 / diagonal).sum()
    return jax.lax.fori_loop(0, min(len(target), _CONJUGATE_STEPS), step, start)[0]


def _find_tilt(params: Params, source: Array, target: Array) -> Tilt:
    """Minimise F by damped Newton steps in p = |t|. A poor minimum costs variance, never bias."""
    logits, bias = decoder_logits(params, source), encoder_bias(params)
    signs, visible = 2 * target - 1, visible_of(params)
    untilted = visible.log_normaliser(logits)

    def evaluate(p: Array) -> tuple[Tilt, Array]:
        t = signs * p
        tilted = logits + matmul(t, params.w_bar)
        log_mgf = visible.log_normaliser(tilted) - untilted + (t * bias).sum()
        bound = log_mgf - (entr(p) + entr(1 - p)).sum()
        means = visible.means(tilted)
        variances = means * (1 - means)
        # Scaled so that the entropy's curvature is the identity.
        scale = jnp.sqrt(p * (1 - p))
        slope = scale * (signs * (matmul(means, params.w_bar.T) + bias) + logit(p))
        diagonal = 1 + scale**2 * matmul(variances, params.w_bar.T**2)

        def curvature(y: Array) -> Array:
            spread = visible.covariance_times(means, matmul(signs * scale * y, params.w_bar))
            return y + signs * scale * matmul(spread, params.w_bar.T)

        return Tilt(t, log_mgf, bound), -scale * _conjugate_gradients(curvature, slope, diagonal)

    def step(_: Array, carry: tuple) -> tuple:
        p, tilt, move, damping = carry
        trial = jnp.clip(p + damping * move, p / 8, 1 - (1 - p) / 8).clip(_MARGIN, 1 - _MARGIN)
        trial_tilt, trial_move = evaluate(trial)
        return jax.tree.map(
            partial(jnp.where, trial_tilt.log_bound < tilt.log_bound),
            (trial, trial_tilt, trial_move, jnp.minimum(2 * damping, 1)),
            (p, tilt, move, damping / 4),
        )

    zero, one = jnp.zeros((), logits.dtype), jnp.ones((), logits.dtype)
    nothing = jnp.zeros_like(target)
    start = nothing + 0.1, Tilt(nothing, zero, zero + jnp.inf), nothing, one
    return jax.lax.fori_loop(0, _NEWTON_STEPS, step, start)[1]


@jax.jit
def find_tilts(params: Params, sources: Array, targets: Array) -> Tilt:
    """The tilt of each entry M(source, target)."""
    sources, targets = sources.astype(params.w.dtype), targets.astype(params.w.dtype)
    return jax.vmap(partial(_find_tilt, params))(sources, targets)


@jax.jit
def draw_entries(
    params: Params, keys: Array, sources: Array, targets: Array, t: Array, log_mgf: Array
) -> Float[Array, "entries GROUPS"]:
    """For each entry and group, the log of an unbiased estimate from DRAWS_PER_GROUP draws."""
    sources, targets = sources.astype(params.w.dtype), targets.astype(params.w.dtype)
    visible = visible_of(params)
    means = visible.means(decoder_logits(params, sources) + matmul(t, params.w_bar))
    seeds = draw_seeds(as_key(keys[0]), (len(t), GROUPS * DRAWS_PER_GROUP))

    def encode(entry: tuple[Array, Array]) -> Array:
        entry_seeds, entry_means = entry
        return matmul(visible.draw(entry_seeds, entry_means[None]), params.w_bar.T)

    u = jax.lax.map(encode, (seeds, means)) + encoder_bias(params)[None, None]
    terms = jax.nn.log_sigmoid((2 * targets - 1)[:, None] * u) - t[:, None] * u
    grouped = terms.sum(-1).reshape(len(t), GROUPS, DRAWS_PER_GROUP)
    return log_mgf[:, None] + jax.nn.logsumexp(grouped, -1) - jnp.log(float(DRAWS_PER_GROUP))
