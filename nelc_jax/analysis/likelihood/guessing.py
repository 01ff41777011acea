"""A recognition net fitted to a model's own samples, so that its parameters suffice to score."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.scipy.special import logit
from jaxtyping import Array, Float

from nelc_jax.analysis.device.kernel import kernel
from nelc_jax.analysis.likelihood.annealing import fresh_logits
from nelc_jax.models.conditionals import sample_bits
from nelc_jax.models.noise import as_key
from nelc_jax.models.params import Params
from nelc_jax.models.recognition import (
    Recognition,
    blind_recognition,
    guess_logits,
    recognition_slope,
)
from nelc_jax.models.visible import sample_visible, visible_of

_BATCH, _RATE = 256, 0.01
# On a row unlike the model's own, a guess could be wrong beyond repair. So its logits are bounded,
# both outright and in their distance from the usual ones.
_SUREST, _BOLDEST = 7.0, 3.0


class Guesser(NamedTuple):
    net: Recognition
    center: Float[Array, " D"]
    usual_logits: Float[Array, " L"]


@kernel("Learning to guess states")
def fit_recognition(
    params: Params, key: Array, pool: Float[Array, "M L"], *, steps: Array
) -> Guesser:
    """`pool` holds stationary encoder logits."""

    def draw(index: Array) -> tuple[Array, Array]:
        pool_key, state_key, row_key = jax.random.split(jax.random.fold_in(as_key(key), index), 3)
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
    params: Params, guesser: Guesser, key: Array, codes: Array, has_missing: bool
) -> tuple[Float[Array, "N L"], Float[Array, "N L"]]:
    """Each row's logits, and a draw from them."""
    net, center, usual = guesser
    visible = visible_of(params)
    x, seen = visible.observe(codes, center.dtype, has_missing)
    logits = guess_logits(net, visible.observed(x - center[None], seen))
    logits = logits.clip(usual[None] - _BOLDEST, usual[None] + _BOLDEST).clip(-_SUREST, _SUREST)
    return logits, sample_bits(key, logits)
