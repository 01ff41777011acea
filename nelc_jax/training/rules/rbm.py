"""Gradients of the centred restricted Boltzmann machine: data's statistics minus the model's."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nelc_jax.models.chain import run_chains
from nelc_jax.models.conditionals import all_states, encoder_logits, matmul
from nelc_jax.models.params import Params
from nelc_jax.models.rbm import hidden_log_weights, visible_log_weights
from nelc_jax.models.visible import decoder_means
from nelc_jax.training.rules.common import AnyBatch, Batch, Estimate, as_gradient


def _statistics(params: Params, x: Array, z: Array, weights: Array) -> Params:
    """Weighted means of the energy's derivatives."""
    weighted = weights[:, None] * z
    a_bar = weighted.sum(0)
    w_bar = matmul(weighted.T, x) - jnp.outer(a_bar, params.center)
    return as_gradient(params, w_bar.T, matmul(weights, x), w_bar, a_bar)


def _row_statistics(params: Params, rows: AnyBatch) -> Params:
    z = jax.nn.sigmoid(encoder_logits(params, rows.x))
    return _statistics(params, rows.x, z, rows.weights)


def _contrast(params: Params, batch: AnyBatch, fantasies: Batch) -> Estimate:
    gradient = jax.tree.map(
        jnp.subtract, _row_statistics(params, batch), _row_statistics(params, fantasies)
    )
    return Estimate(gradient, jnp.full((), jnp.nan, params.w.dtype))


def cd_rule(
    key: Array, params: Params, chains: Float[Array, "K D"], batch: AnyBatch, *, steps: int = 10
) -> tuple[Float[Array, "K D"], Estimate]:
    """Contrastive divergence: the fantasies are `steps` Gibbs steps away from the batch's rows."""
    fantasies, _ = run_chains(key, params, batch.x, steps)
    return chains, _contrast(params, batch, Batch(fantasies, batch.weights))


def pcd_rule(
    key: Array, params: Params, chains: Float[Array, "K D"], batch: AnyBatch, *, steps: int = 1
) -> tuple[Float[Array, "K D"], Estimate]:
    """Persistent contrastive divergence: the fantasies are the chains, `steps` steps later."""
    chains, _ = run_chains(key, params, chains, steps)
    weights = jnp.full(len(chains), 1 / len(chains), chains.dtype)
    return chains, _contrast(params, batch, Batch(chains, weights))


def rbm_exact_rule(
    key: Array, params: Params, chains: Float[Array, "K D"], batch: AnyBatch
) -> tuple[Float[Array, "K D"], Estimate]:
    """The exact gradient, with the model's statistics summed over all 2^L hidden states."""
    del key
    states = all_states(params)
    log_weights = hidden_log_weights(params, states)
    log_partition = jax.nn.logsumexp(log_weights)
    means = decoder_means(params, states)
    model = _statistics(params, means, states, jnp.exp(log_weights - log_partition))
    gradient = jax.tree.map(jnp.subtract, _row_statistics(params, batch), model)
    log_likelihood = matmul(batch.weights, visible_log_weights(params, batch.x)) - log_partition
    return chains, Estimate(gradient, log_likelihood)
