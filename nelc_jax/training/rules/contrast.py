"""What the rules of the centred RBM share: the data's statistics minus the model's."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from nelc_jax.errors import NelcError
from nelc_jax.models.conditionals import encoder_logits, matmul
from nelc_jax.models.params import Params
from nelc_jax.training.rules.common import AnyBatch, Batch, Estimate, IncompleteBatch, as_gradient


def statistics(params: Params, x: Array, z: Array, weights: Array) -> Params:
    """Weighted means of the energy's derivatives."""
    weighted = weights[:, None] * z
    a_bar = weighted.sum(0)
    w_bar = matmul(weighted.T, x) - jnp.outer(a_bar, params.center)
    return as_gradient(params, w_bar.T, matmul(weights, x), w_bar, a_bar)


def row_statistics(params: Params, rows: AnyBatch) -> Params:
    if isinstance(rows, IncompleteBatch):
        raise NelcError(
            "An RBM takes no missing entries, since its encoder needs whole rows. two_step_rule, "
            "exact_rule and posterior_rule sum over them."
        )
    z = jax.nn.sigmoid(encoder_logits(params, rows.x))
    if rows.seen is not None:  # A traced table cannot be refused.
        z = jnp.where(rows.seen.all(1, keepdims=True), z, jnp.nan)
    return statistics(params, rows.x, z, rows.weights)


def contrast(params: Params, batch: AnyBatch, fantasies: Batch) -> Estimate:
    gradient = jax.tree.map(
        jnp.subtract, row_statistics(params, batch), row_statistics(params, fantasies)
    )
    # A NaN would stop a user who is looking for real ones.
    unknown = -jnp.inf if jax.config.values["jax_debug_nans"] else jnp.nan
    return Estimate(gradient, jnp.full((), unknown, params.w.dtype))
