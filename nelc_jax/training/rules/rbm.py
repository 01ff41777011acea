"""The rules of the centred RBM: the data's statistics minus the model's."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nelc_jax.errors import NelcError
from nelc_jax.models.chain import run_chains
from nelc_jax.models.conditionals import all_states, encoder_logits, matmul
from nelc_jax.models.decoder import decoder_means, hidden_log_weights, visible_log_weights
from nelc_jax.models.params import Params, one_program
from nelc_jax.training.batches import Batch
from nelc_jax.training.rules.base import Estimate, TiedEstimate, as_gradient


def statistics(params: Params, x: Array, z: Array, weights: Array) -> Params:
    """Weighted means of the energy's derivatives."""
    weighted = weights[:, None] * z
    a_bar = weighted.sum(0)
    w_bar = matmul(weighted.T, x) - jnp.outer(a_bar, params.center)
    return as_gradient(params, w_bar.T, matmul(weights, x), w_bar, a_bar)


def row_statistics(params: Params, rows: Batch) -> Params:
    if rows.seen is not None and rows.unchecked is None:
        raise NelcError(
            "An RBM takes no missing entries, since its encoder needs whole rows. two_step_rule, "
            "exact_rule and posterior_rule sum over them."
        )
    z = jax.nn.sigmoid(encoder_logits(params, rows.x))
    if rows.seen is not None:  # A traced table cannot be refused.
        z = jnp.where(rows.seen.all(1, keepdims=True), z, jnp.nan)
    return statistics(params, rows.x, z, rows.weights)


def contrast(params: Params, batch: Batch, fantasies: Batch) -> Estimate:
    gradient = jax.tree.map(
        jnp.subtract, row_statistics(params, batch), row_statistics(params, fantasies)
    )
    # A NaN would stop a user who is looking for real ones.
    unknown = -jnp.inf if jax.config.values["jax_debug_nans"] else jnp.nan
    return TiedEstimate(gradient, jnp.full((), unknown, params.w.dtype))


@one_program("steps")
def cd_rule(
    key: Array, params: Params, chains: Float[Array, "K D"], batch: Batch, *, steps: int = 10
) -> tuple[Float[Array, "K D"], Estimate]:
    """Contrastive divergence: the fantasies are `steps` Gibbs steps away from the batch's rows."""
    fantasies, _ = run_chains(key, params, batch.x, steps)
    return chains, contrast(params, batch, Batch(fantasies, batch.weights))


@one_program("steps")
def pcd_rule(
    key: Array, params: Params, chains: Float[Array, "K D"], batch: Batch, *, steps: int = 1
) -> tuple[Float[Array, "K D"], Estimate]:
    """Persistent contrastive divergence: the fantasies are the chains, `steps` steps later."""
    chains, _ = run_chains(key, params, chains, steps)
    weights = jnp.full(len(chains), 1 / len(chains), chains.dtype)
    return chains, contrast(params, batch, Batch(chains, weights))


@one_program()
def rbm_exact_rule(
    key: Array, params: Params, chains: Float[Array, "K D"], batch: Batch
) -> tuple[Float[Array, "K D"], Estimate]:
    """The exact gradient, with the model's statistics summed over all 2^L hidden states."""
    del key
    states = all_states(params)
    log_weights = hidden_log_weights(params, states)
    log_partition = jax.nn.logsumexp(log_weights)
    means = decoder_means(params, states)
    model = statistics(params, means, states, jnp.exp(log_weights - log_partition))
    gradient = jax.tree.map(jnp.subtract, row_statistics(params, batch), model)
    log_likelihood = matmul(batch.weights, visible_log_weights(params, batch.x)) - log_partition
    return chains, TiedEstimate(gradient, log_likelihood)
