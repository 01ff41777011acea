"""The decoder p(x | z) for any kind of column, and the closed forms of the RBM.

All that differs between bits and categories is behind `visible_of(params)`.
"""

from functools import lru_cache

from jaxtyping import Array, Float

from nelc_jax.coding import Coding
from nelc_jax.models.categories import Categories, EqualCategories
from nelc_jax.models.conditionals import (
    decoder_logits,
    decoder_overlaps,
    encoder_bias,
    encoder_logits,
    log_normaliser,
    matmul,
    with_bias,
)
from nelc_jax.models.layers import Bits, Seen, Visible
from nelc_jax.models.params import Params, as_units, one_program


@lru_cache(maxsize=16)
def visible_layer(categories: tuple[int, ...] | None) -> Visible:
    if categories is None:
        return Bits()
    is_even = len(set(categories)) == 1 and categories[0] > 2
    return (EqualCategories if is_even else Categories)(Coding(categories))


def visible_of(params: Params) -> Visible:
    return visible_layer(params.categories)


def coding_of(params: Params) -> Coding:
    return Coding(params.categories) if params.categories else Coding.of_bits(params.a.shape[-1])


def decoder_means(params: Params, z: Float[Array, "*rows L"]) -> Float[Array, "*rows V"]:
    return visible_of(params).means(decoder_logits(params, z))


def sample_visible(key: Array, params: Params, z: Array) -> Float[Array, "*rows V"]:
    return visible_of(params).sample(key, decoder_logits(params, z))


@one_program()
def decoder_log_probs(
    params: Params, z: Float[Array, "S L"], x: Float[Array, "N V"], seen: Seen = None
) -> Float[Array, "N S"]:
    r"""Compute :math:`\ln p(x \mid z)` for every row of x and every state z.

    With the logits :math:`h = w z + a`, for bits it is

    .. math:: \sum_{i \text{ seen}} x_i h_i - \ln(1 + e^{h_i})

    Args:
        params: one member's parameters.
        z: S hidden states.
        x: N rows, as visible units.
        seen: 1 for each observed entry, and 0 for one to be summed over whatever x holds there.

    Example:
        >>> key = jax.random.key(0)
        >>> params = nelc.kernels.init_params(key, jnp.full(8, 0.5), hidden=3)
        >>> nelc.kernels.decoder_log_probs(params, jnp.eye(3), jnp.ones((5, 8))).shape
        (5, 3)
    """
    visible, logits = visible_of(params), decoder_logits(params, z)
    x = as_units(params, visible.observed(x, seen))
    if seen is None:
        normalisers = visible.log_normaliser(logits)[None]
    else:
        normalisers = matmul(seen, visible.column_normalisers(logits).T)
    return matmul(decoder_overlaps(params, x), with_bias(z).T) - normalisers


def hidden_log_weights(params: Params, z: Float[Array, "S L"]) -> Float[Array, " S"]:
    """Return an RBM's ln p(z) + ln Z.

    Its joint distribution is proportional to exp(a . x + a_bar . z + (x - center) . w z).
    """
    normalisers = visible_of(params).log_normaliser(decoder_logits(params, z))
    return matmul(z, encoder_bias(params)) + normalisers


def visible_log_weights(params: Params, x: Float[Array, "N D"]) -> Float[Array, " N"]:
    """Return an RBM's ln p(x) + ln Z."""
    return matmul(x, params.a) + log_normaliser(encoder_logits(params, x))
