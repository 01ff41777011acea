"""A block of rows, annealed from their guesses to the posterior and, if asked, back.

The guessing net is fitted to the model's own samples, so that its parameters suffice to score.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.scipy.special import logit
from jaxtyping import Array, Float, UInt8

from nelc_jax.analysis.likelihood.annealing import (
    Annealed,
    Lineage,
    anneal_block,
    fresh_lineages,
    fresh_logits,
    split_lineages,
)
from nelc_jax.models.conditionals import sample_bits
from nelc_jax.models.noise import as_light_key
from nelc_jax.models.params import Params
from nelc_jax.models.posterior import (
    Recognition,
    blind_recognition,
    guess_logits,
    recognition_slope,
)
from nelc_jax.models.visible import sample_visible, visible_of
from nelc_jax.parallel.jit import member_jit

_BATCH, _RATE = 256, 0.01
# On a row unlike the model's own, a guess could be wrong beyond repair. So its logits are bounded,
# both outright and in their distance from the usual ones.
_SUREST, _BOLDEST = 7.0, 3.0


class Guesser(NamedTuple):
    net: Recognition
    center: Float[Array, " D"]
    usual_logits: Float[Array, " L"]


@member_jit("Learning to guess states")
def fit_recognition(
    params: Params, key: Array, pool: Float[Array, "M L"], *, steps: Array
) -> Guesser:
    """`pool` holds stationary encoder logits."""

    def draw(index: Array) -> tuple[Array, Array]:
        pool_key, state_key, row_key = jax.random.split(
            jax.random.fold_in(as_light_key(key), index), 3
        )
        z = sample_bits(state_key, fresh_logits(pool_key, pool, _BATCH))
        return z, sample_visible(row_key, params, z)

    def optimizer(progress: Array) -> optax.GradientTransformation:
        return optax.rmsprop(_RATE * (1 - progress), momentum=0.8)

    def step(index: Array, carry: tuple) -> tuple:
        net, state = carry
        z, x = draw(index)
        centred, weights = x - center[None], jnp.full(_BATCH, 1 / _BATCH, x.dtype)
        slope = recognition_slope(centred, guess_logits(net, centred), z, weights)
        progress = index.astype(x.dtype) / steps.astype(x.dtype)
        move, state = optimizer(progress).update(slope, state)
        return optax.apply_updates(net, move), state

    center = draw(steps)[1].mean(0)
    usual = logit(jax.nn.sigmoid(pool).mean(0)).clip(-_SUREST, _SUREST)
    net = blind_recognition(center.size, usual)
    start = net, optimizer(jnp.zeros(())).init(net)
    return Guesser(jax.lax.fori_loop(0, steps, step, start)[0], center, usual)


def guess_states(
    params: Params, guesser: Guesser, key: Array, codes: Array
) -> tuple[Float[Array, "N L"], Float[Array, "N L"]]:
    """Each row's logits, and a draw from them."""
    net, center, usual = guesser
    visible = visible_of(params)
    x, seen = visible.observe(codes, center.dtype, has_missing=True)
    logits = guess_logits(net, visible.observed(x - center[None], seen))
    logits = logits.clip(usual[None] - _BOLDEST, usual[None] + _BOLDEST).clip(-_SUREST, _SUREST)
    return logits, sample_bits(key, logits)


class Trip(NamedTuple):
    log_weights: Float[Array, "N 2"]  # there, and back
    states: UInt8[Array, "N L"]  # the last
    sums: tuple[Float[Array, "N L"], Float[Array, "N V"]]  # those of `Annealed`


def made_rows(
    params: Params, key: Array, pool: Array, count: int
) -> tuple[Array, Lineage, Lineage]:
    """Rows of the model; their lineages, which are exact draws from the posterior; and others."""
    lineage_key, row_key = jax.random.split(jax.random.fold_in(as_light_key(key), 1))
    own, others = split_lineages(fresh_lineages(lineage_key, params, pool, 2 * count), count)
    return visible_of(params).codes(sample_visible(row_key, params, own.state)), own, others


@member_jit("Annealing rows")
def travel(
    params: Params,
    guesser: Guesser,
    pool: Float[Array, "M L"],
    key: Array,
    codes: UInt8[Array, "N D"],
    tiles: Array,
    *,
    temperatures: Array,
    legs: Array,
    own_rows: Array,
    stay: Array,
) -> Trip:
    """One leg or two. The way back starts where the first leg ended.

    With `own_rows` the rows are `made_rows` instead, and the way back starts from their lineages.
    """
    drawn, made, start = made_rows(params, key, pool, len(codes))
    guess_key, legs_key = jax.random.split(jax.random.fold_in(as_light_key(key), 2))
    codes = jnp.where(own_rows, drawn, codes)
    guess, z = guess_states(params, guesser, guess_key, codes)

    def leg(index: Array, carry: tuple[Annealed, Array]) -> tuple[Annealed, Array]:
        (run, log_weights), back = carry, index > 0
        lineage = jax.tree.map(lambda *pair: jnp.where(own_rows & back, *pair), made, run.lineage)
        start = Annealed(lineage, jnp.zeros_like(run.log_weight), run.sums)
        path = temperatures, back, tiles, stay
        key = jax.random.fold_in(legs_key, index)
        run = anneal_block(params, key, pool, codes, guess, start, *path)
        return run, log_weights.at[:, index].set(run.log_weight)

    start, sums = start._replace(state=z), (jnp.zeros_like(guess), jnp.zeros_like(start.parent))
    nothing = jnp.zeros((len(codes), 2), guess.dtype)
    run, log_weights = jax.lax.fori_loop(
        0, legs, leg, (Annealed(start, nothing[:, 0], sums), nothing)
    )
    return Trip(log_weights, run.lineage.state.astype(jnp.uint8), run.sums)
