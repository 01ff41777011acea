"""The decoder p(x | z). All that depends on its kind of column is behind `visible_of(params)`."""

from functools import lru_cache

from jaxtyping import Array, Float

from nelc_jax.coding import Coding
from nelc_jax.models.conditionals import decoder_logits, decoder_overlaps, matmul, with_bias
from nelc_jax.models.eager import one_program
from nelc_jax.models.params import Params, as_units
from nelc_jax.models.visible.bits import Bits
from nelc_jax.models.visible.categories import Categories
from nelc_jax.models.visible.kind import Seen, Visible


@lru_cache(maxsize=16)
def visible_layer(categories: tuple[int, ...] | None) -> Visible:
    return Bits() if categories is None else Categories(Coding(categories))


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
    """ln p(x | z) for every row of x and every state z.

    `seen` is 1 for each observed entry and 0 for one to be summed over, whatever x holds there.
    """
    visible, logits = visible_of(params), decoder_logits(params, z)
    x = as_units(params, visible.observed(x, seen))
    if seen is None:
        normalisers = visible.log_normaliser(logits)[None]
    else:
        normalisers = matmul(seen, visible.column_normalisers(logits).T)
    return matmul(decoder_overlaps(params, x), with_bias(z).T) - normalisers
