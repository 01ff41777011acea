"""A quick guess at the state behind a row, from which sweeps start. It is no part of the model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nelc_jax.models.conditionals import matmul


class Recognition(NamedTuple):
    """Independent bits with the logits (x - center) weights + bias."""

    weights: Float[Array, "D L"]
    bias: Float[Array, " L"]


def blind_recognition(visible: int, bias: Float[Array, " L"]) -> Recognition:
    return Recognition(jnp.zeros((visible, bias.size), bias.dtype), bias)


def guess_logits(net: Recognition, centred: Float[Array, "N D"]) -> Float[Array, "N L"]:
    return matmul(centred, net.weights) + net.bias[None]


def recognition_slope(
    centred: Float[Array, "N D"],
    logits: Float[Array, "N L"],
    targets: Float[Array, "N L"],
    row_weights: Float[Array, " N"],
) -> Recognition:
    """The gradient of the cross-entropy from the targets to the guesses with these logits."""
    error = row_weights[:, None] * (jax.nn.sigmoid(logits) - targets)
    return Recognition(matmul(centred.T, error), error.sum(0))
