"""A Gibbs sweep over one layer of bits, given the layer that it caused and the one that caused it.

The chain's past is a stack of such layers: ... -> z' -> x' -> z -> x. Once a row's parent x' is
chosen, the prior of z is a product, and a sweep costs L D whatever the number of fantasies.
"""

from collections.abc import Iterable
from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nelc_jax.models.noise import logistic_noise

# The logarithm is the dearest operation of the loop, so up to `_FOLDS` columns share one.
_FOLDS, _LANES = 16, 8
# Larger factors could take odds out of float32's range and back within a sweep.
LARGEST_WEIGHT = 20.0


def _folded(rows: Float[Array, "N D"]) -> Float[Array, "N folds width"]:
    """Padded with zeros, so that each fold fills whole vector registers."""
    width = _LANES * -(-rows.shape[1] // (_FOLDS * _LANES))
    return jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % width))).reshape(len(rows), -1, width)


def sweep_layer(
    key: Array,
    bits: Float[Array, "N L"],
    prior: Float[Array, "N L"],
    weights: Float[Array, "L D"],
    child: Float[Array, "N D"],
    child_logits: Float[Array, "N D"],
    power: float | Array = 1.0,
) -> tuple[Float[Array, "N L"], Float[Array, "N L"]]:
    """Resample each unit in turn under Bernoulli(bits; prior) p(child | bits)^power.

    `child_logits` are those of the given bits, and grow by a unit's weights when it turns on.
    Returns the new bits, and the probability that each had of being on.

    A flip that float32 cannot judge is refused in both directions, which keeps the law intact.
    """

    def flipped(odds: Array, is_on: Array, up: Array, down: Array) -> Array:
        return odds * jnp.where((odds < 0) ^ is_on, down, up)

    def surprise(folds: Iterable[Array]) -> Array:
        return jnp.log(reduce(jnp.multiply, (1 + jnp.abs(odds) for odds in folds))).sum(1)

    def update(carry: tuple, unit: tuple) -> tuple[tuple, tuple[Array, Array]]:
        odds, before = carry
        bit, bias, up, down, movable, threshold = unit
        is_on = bit[:, None] > 0
        # Flipping fold by fold, and then again, is faster than storing the flipped odds.
        after = surprise(flipped(odds[at], is_on, up[at], down[at]) for at in range(len(odds)))
        gain = (1 - 2 * bit) * bias + power * (before - after)
        gain = jnp.where(movable & jnp.isfinite(gain), gain, -jnp.inf)
        flip = threshold < gain
        odds = jnp.where(flip[None, :, None], flipped(odds, is_on[None], up, down), odds)
        outcome = jnp.where(flip, 1 - bit, bit), jax.nn.sigmoid((1 - 2 * bit) * gain)
        return (odds, jnp.where(flip, after, before)), outcome

    # The odds against each of the child's bits, negative where it is on: the loop's only array.
    signs = 1 - 2 * child
    odds = _folded(signs * jnp.exp(signs * child_logits)).swapaxes(0, 1)
    movable = jnp.abs(weights).max(1) <= LARGEST_WEIGHT
    thresholds = logistic_noise(key, *bits.T.shape).astype(bits.dtype)
    exponents = _folded(weights)[:, :, None]
    units = bits.T, prior.T, jnp.exp(exponents), jnp.exp(-exponents), movable, thresholds
    new_bits, probabilities = jax.lax.scan(update, (odds, surprise(odds)), units)[1]
    return new_bits.T, probabilities.T
