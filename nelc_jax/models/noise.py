"""Cheap uniform noise for the visible bits, which need nearly all the random numbers.

Each row of noise is the start of its own stream of O'Neill's PCG generator, in the replicate
`pcg32i` (setseq, 32-bit state, RXS-M-XS output). The stream's state and increment are 64 fresh
bits from the caller's JAX key. A linear congruential state can jump to any position in closed
form, so every draw is an elementwise expression that XLA fuses into the comparison using it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jax.scipy.special import logit
from jaxtyping import Array, Float, Int, UInt32

# Named so that a user's choice of JAX's default generator does not change a run.
KEY_KIND = "threefry2x32"
_STATE_MULTIPLIER = 747796405
_OUTPUT_MULTIPLIER = 277803737


def draw_seeds(key: Array, shape: tuple[int, ...]) -> UInt32[Array, "*shape 2"]:
    """A state and an increment for each row of noise."""
    return jax.random.bits(key, (*shape, 2), jnp.uint32)


def pcg_words(seeds: UInt32[Array, "*rows 2"], start: int, stop: int) -> UInt32[Array, "*rows n"]:
    """Outputs number `start` to `stop - 1` of each stream."""
    # After n steps of s -> m s + c the state is m^n s + (1 + m + ... + m^(n-1)) c.
    factors = np.full(stop, _STATE_MULTIPLIER, np.uint32)
    factors[0] = 1
    powers = np.cumprod(factors, dtype=np.uint32)
    sums = np.cumsum(powers, dtype=np.uint32) - powers
    window = (*[None] * (seeds.ndim - 1), slice(start, stop))
    state = seeds[..., :1] * powers[window] + (seeds[..., 1:] | 1) * sums[window]
    word = ((state >> ((state >> 28) + 4)) ^ state) * jnp.uint32(_OUTPUT_MULTIPLIER)
    return (word >> 22) ^ word


def uniforms(seeds: UInt32[Array, "*rows 2"], start: int, stop: int) -> Float[Array, "*rows n"]:
    """Uniform numbers in (0, 1] from the top 24 bits of each output."""
    # Signed integers convert to floats in one vector instruction; unsigned ones do not.
    top = (pcg_words(seeds, start, stop) >> 8).astype(jnp.int32)
    return (top + 1).astype(jnp.float32) * 2.0**-24


def rotate_levels(levels: Array, turn: Array) -> Array:
    """Uniform numbers turned around (0, 1], with no rounding (Cranley and Patterson 1976).

    Under independent uniform turns, any two copies of a row of levels are independent.
    """
    moved = levels - turn
    return jnp.where(moved > 0, moved, moved + 1)


def draw_bits(seeds: UInt32[Array, "*rows 2"], means: Float[Array, "*rows n"]) -> Array:
    """Independent bits with the given means, as floats."""
    return (uniforms(seeds, 0, means.shape[-1]).astype(means.dtype) <= means).astype(means.dtype)


def logistic_noise(key: Array, rows: int, columns: int) -> Float[Array, "rows columns"]:
    """A bit is on when its logit exceeds this noise, which needs no sigmoid."""
    return logit(uniforms(draw_seeds(key, (rows,)), 0, columns))


def draw_indices(key: Array, logits: Float[Array, "N K"]) -> Int[Array, " N"]:
    """A column for each row, by the softmax of its logits.

    It picks a block of columns and then one within it, since long cumulative sums are slow.
    """

    def pick(weights: Array, levels: Array) -> Array:
        cumulative = jnp.cumsum(weights, axis=1)
        # Rounding may let a sum creep over a column of no weight, which must never be drawn.
        cumulative = jnp.where(weights > 0, cumulative, 0)
        reached = cumulative >= levels[:, None] * cumulative.max(1, keepdims=True)
        return reached.argmax(1).astype(jnp.int32)

    rows, count = logits.shape
    width = 1 << math.isqrt(count).bit_length() - 1  # A pool of 2^n columns then needs no padding.
    weights = jnp.exp(logits - logits.max(1, keepdims=True))
    blocks = jnp.pad(weights, ((0, 0), (0, -count % width))).reshape(rows, -1, width)
    levels = uniforms(draw_seeds(key, (2,)), 0, rows).astype(logits.dtype)
    block = pick(blocks.sum(2), levels[0])
    return block * width + pick(blocks[jnp.arange(rows), block], levels[1])


def as_key(words: UInt32[Array, " 2"]) -> Array:
    return jax.random.wrap_key_data(words, impl=KEY_KIND)


def _words(key: UInt32[Array, " 2"], shape: tuple[int, ...]) -> UInt32[Array, "*shape"]:
    # Output 0 would not depend on the increment.
    return pcg_words(key, 1, 1 + math.prod(shape)).reshape(shape)


_PCG_KEYS = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jnp.full(2, seed, jnp.uint32),
    split=lambda key, shape: _words(key, (*shape, 2)),
    random_bits=lambda key, _width, shape: _words(key, shape),
    fold_in=lambda key, data: _words(key ^ _words(jnp.full(2, data, jnp.uint32), (2,)), (2,)),
    name="pcg32i",
)


def as_light_key(words: UInt32[Array, " 2"]) -> Array:
    """A key that splits into streams of PCG, for draws of 32 bits.

    Each use of JAX's own keys becomes a loop, and dozens of them are slow to compile.
    """
    return jax.random.wrap_key_data(words, impl=_PCG_KEYS)
