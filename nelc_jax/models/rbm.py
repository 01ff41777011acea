"""Closed forms of the restricted Boltzmann machine, the case w_bar = w.T.

Its joint law is proportional to exp(a . x + a_bar . z + (x - center) . w z).
"""

from jaxtyping import Array, Float

from nelc_jax.models.conditionals import (
    decoder_logits,
    encoder_bias,
    encoder_logits,
    log_normaliser,
    matmul,
)
from nelc_jax.models.params import Params
from nelc_jax.models.visible import visible_of


def hidden_log_weights(params: Params, z: Float[Array, "S L"]) -> Float[Array, " S"]:
    """ln p(z) + ln Z."""
    normalisers = visible_of(params).log_normaliser(decoder_logits(params, z))
    return matmul(z, encoder_bias(params)) + normalisers


def visible_log_weights(params: Params, x: Float[Array, "N D"]) -> Float[Array, " N"]:
    """ln p(x) + ln Z."""
    return matmul(x, params.a) + log_normaliser(encoder_logits(params, x))
