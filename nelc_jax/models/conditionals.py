"""The decoder's and encoder's logits, and layers of bits as floats. Leading axes are free."""

from collections.abc import Callable
from functools import reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from nelc_jax.models.noise import draw_bits, draw_seeds
from nelc_jax.models.params import Params, as_units, check_one_member, one_program

_Integers = TypeVar("_Integers", Array, np.ndarray)

_FOLDS = 8
_LANES = 8
_LONG = 128


def matmul(left: Array, right: Array) -> Array:
    """A product in full precision; accelerators round float32 to 8 or 11 bits by default."""
    if right.ndim == 2 and len(right) >= _LONG and right.shape[1] % _LANES:
        # A few columns that do not fill a vector register are several times slower than eight.
        padded = jnp.pad(right, ((0, 0), (0, -right.shape[1] % _LANES)))
        return matmul(left, padded)[..., : right.shape[1]]
    return jnp.matmul(left, right, precision="highest")


def along_rows(vector: ArrayLike, rows: Array) -> Array:
    """`vector` with as many axes as `rows`, so that it broadcasts under strict rank rules."""
    return jnp.expand_dims(vector, range(rows.ndim - 1))


def decoder_logits(params: Params, z: Float[Array, "*rows L"]) -> Float[Array, "*rows D"]:
    """Compute the decoder's logits :math:`w z + a`.

    Their sigmoid is the mean of x given z. For a categorical column, their softmax is.

    Args:
        params: one member's parameters.
        z: hidden states, with any leading axes.

    Example:
        >>> key = jax.random.key(0)
        >>> params = nelc.kernels.init_params(key, jnp.full(8, 0.5), hidden=3)
        >>> nelc.kernels.decoder_logits(params, jnp.ones((5, 3))).shape
        (5, 8)
    """
    check_one_member(params)
    return matmul(z, params.w.T) + along_rows(params.a, z)


def encoder_bias(params: Params) -> Float[Array, " L"]:
    """The hidden bias that goes with uncentred x."""
    return params.a_bar - matmul(params.w_bar, params.center)


def encoder_logits(params: Params, x: Float[Array, "*rows D"]) -> Float[Array, "*rows L"]:
    r"""Compute the encoder's logits :math:`\bar w (x - c) + \bar a`.

    Their sigmoid is the mean of the chain's next state, given x.

    Args:
        params: one member's parameters.
        x: complete rows as visible units, with any leading axes.

    Example:
        >>> key = jax.random.key(0)
        >>> params = nelc.kernels.init_params(key, jnp.full(8, 0.5), hidden=3)
        >>> nelc.kernels.encoder_logits(params, jnp.ones((5, 8))).shape
        (5, 3)
    """
    x = as_units(params, x)
    return matmul(x, params.w_bar.T) + along_rows(encoder_bias(params), x)


@one_program()
def sample_bits(key: Array, logits: Array) -> Array:
    r"""Draw independent bits, each 1 with probability :math:`1 / (1 + e^{-\text{logit}})`.

    Args:
        key: a JAX random key.
        logits: from `decoder_logits` or `encoder_logits`. The result has their shape and type.

    Example:
        >>> nelc.kernels.sample_bits(jax.random.key(0), jnp.array([-30.0, 30.0])).tolist()
        [0.0, 1.0]
    """
    return draw_bits(draw_seeds(key, logits.shape[:-1]), jax.nn.sigmoid(logits))


def _fold(combine: Callable[[Array, Array], Array], values: Array, folds: int) -> tuple[Array, ...]:
    """Slices of the last axis combined into one, and what is left over; neither is empty.

    Slices of whole vector registers vectorise well. Padding them would be six times slower.
    """
    width = values.shape[-1] // (folds * _LANES) * _LANES
    slices = [values[..., at * width : (at + 1) * width] for at in range(folds)]
    parts = reduce(combine, slices), values[..., folds * width :]
    return tuple(part for part in parts if part.shape[-1])


def sum_of_logs(factors: Float[Array, "*rows n"], folds: int) -> Float[Array, "*rows"]:
    """The sum of ln(factors), with one logarithm for `folds` factors, whose product must fit."""
    return reduce(jnp.add, (jnp.log(part).sum(-1) for part in _fold(jnp.multiply, factors, folds)))


@jax.custom_jvp
def log_normaliser(logits: Float[Array, "*rows n"]) -> Float[Array, "*rows"]:
    """The sum of softplus(logits) over the last axis.

    softplus(h) = max(h, 0) - ln max(m, 1 - m) with m = sigmoid(h), which callers need anyway.
    The maximum lies in [1/2, 1], so several can be multiplied safely and share one logarithm.
    """
    means = jax.nn.sigmoid(logits)
    ramps = _fold(jnp.add, jnp.maximum(logits, 0), _FOLDS)
    products = _fold(jnp.multiply, jnp.maximum(means, 1 - means), _FOLDS)
    parts = zip(ramps, products, strict=True)
    return reduce(jnp.add, ((ramp - jnp.log(product)).sum(-1) for ramp, product in parts))


@log_normaliser.defjvp
def _log_normaliser_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_normaliser(*primals), (jax.nn.sigmoid(*primals) * tangents[0]).sum(-1)


def bernoulli_log_probs(
    logits: Float[Array, "*rows n"], bits: Float[Array, "*rows n"]
) -> Float[Array, "*rows"]:
    """The log-probability of each row of bits under its own logits."""
    return -log_normaliser((1 - 2 * bits) * logits)


def decoder_overlaps(params: Params, x: Float[Array, "N D"]) -> Float[Array, "N L+1"]:
    """x . w and x . a: all that p(x | z) needs of x, so no N x D x S product is ever formed."""
    return matmul(x, jnp.concatenate([params.w, params.a[:, None]], axis=1))


def with_bias(z: Float[Array, "S L"]) -> Float[Array, "S L+1"]:
    """The states with an always-on unit appended, so that one product serves w and a."""
    return jnp.concatenate([z, jnp.ones_like(z[:, :1])], axis=1)


def states_from_numbers(numbers: _Integers, hidden: int) -> _Integers:
    """The bits of each state number; unit l is bit l."""
    return (numbers[:, None] >> np.arange(hidden, dtype=numbers.dtype)[None]) & 1


def all_states(params: Params) -> Float[Array, "2**L L"]:
    """Every hidden state, in the order of `state_numbers`."""
    check_one_member(params)
    hidden = params.a_bar.size
    # As a constant, XLA sees that two uses are the same, and decodes the states once.
    with jax.ensure_compile_time_eval():
        return jnp.asarray(states_from_numbers(np.arange(2**hidden), hidden).astype(params.w.dtype))


def state_numbers(z: Float[Array, "*rows L"]) -> Int[Array, "*rows"]:
    """The number of each state: the sum of z_l 2^l."""
    shifts = jnp.arange(z.shape[-1], dtype=jnp.int32)
    return (z.astype(jnp.int32) << along_rows(shifts, z)).sum(-1)
