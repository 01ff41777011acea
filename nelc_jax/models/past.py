"""What a recording's earlier rows say of the next one.

The past is summarised in blocks of lags: the nearest rows singly, and older ones as means over
blocks that double in length. The encoder sees every block, and each visible unit's own blocks are
added to its decoder logit. With one row of past this is the paper's model, which adds nothing.
"""

from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt8

from nelc_jax.models.conditionals import along_rows, decoder_logits, matmul
from nelc_jax.models.decoder import visible_of
from nelc_jax.models.layers import Seen
from nelc_jax.models.params import Params, with_categories

_EDGES = 0, 1, 2, 3, 4, 8, 16, 32, 64, 128
_SCALE = 4.0


def past_blocks(past: int) -> list[slice]:
    """Return the rows of each block, where row 0 is the one just before."""
    edges = [edge for edge in _EDGES if edge < past]
    return [slice(*ends) for ends in pairwise([*edges, past])]


def with_past(key: Array, params: Params, past: int) -> Params:
    """Give one member a longer past.

    Its encoder starts at random. From zero, each column's own past would explain all that is
    linear, and leave the hidden units no gradient.
    """
    if past == 1:
        return params
    older, units = len(past_blocks(past)) - 1, params.a.size
    noise = jax.random.normal(key, (older, *params.w_bar.shape), params.w.dtype)
    arrays = _SCALE / (older * units) ** 0.5 * noise, jnp.zeros((older + 1, units), noise.dtype)
    return with_categories((*params, *arrays), params.categories, past)


def recentred(params: Params, center: Float[Array, " V"]) -> Params:
    """Return the same model of complete rows, written about another centre."""
    blocks = len(past_blocks(params.past))
    given = given_past(params, jnp.tile(center - params.center, (blocks, 1, 1)))
    a = params.a if given.offsets is None else params.a + given.offsets[0]
    return params._replace(a=a, a_bar=given.prior[0], center=center)


def summarise(params: Params, x: Float[Array, "N rows V"], seen: Seen) -> Float[Array, "B N V"]:
    """Return each block's mean of the centred rows. A missing entry counts as its column's mean.

    With fewer rows than the model remembers, the blocks beyond them are left out.
    """
    centred = visible_of(params).observed(x - along_rows(params.center, x), seen)
    blocks = (block for block in past_blocks(params.past) if block.start < x.shape[1])
    return jnp.stack([centred[:, own].sum(1) / (own.stop - own.start) for own in blocks])


class Given(NamedTuple):
    """All that the next row's distribution needs of the past."""

    prior: Float[Array, "N L"]  # the hidden units' logits
    offsets: Float[Array, "N V"] | None  # of the decoder's logits

    def logits(self, params: Params, z: Float[Array, "N L"]) -> Float[Array, "N V"]:
        logits = decoder_logits(params, z)
        return logits if self.offsets is None else logits + self.offsets


def given_past(params: Params, summary: Float[Array, "B N V"]) -> Given:

    prior = matmul(summary[0], params.w_bar.T) + params.a_bar[None]
    if params.past == 1:
        return Given(prior, None)
    for block, weights in zip(summary[1:], params.w_past, strict=False):
        prior += matmul(block, weights.T)
    # Term by term, since XLA's sum over a leading axis of products is twenty times slower.
    terms = (block * own[None] for block, own in zip(summary, params.w_own, strict=False))
    return Given(prior, reduce(jnp.add, terms))


def given_codes(params: Params, before: UInt8[Array, "N rows D"]) -> Given:
    """Apply the model to earlier rows of category numbers, the latest first."""
    observed = visible_of(params).observe(before, params.w.dtype, has_missing=True)
    return given_past(params, summarise(params, *observed))
