"""The exact gradient of an RBM with few hidden units."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nelc_jax.models.conditionals import all_states, matmul
from nelc_jax.models.params import Params
from nelc_jax.models.rbm import hidden_log_weights, visible_log_weights
from nelc_jax.models.visible import decoder_means
from nelc_jax.training.rules.common import AnyBatch, Estimate
from nelc_jax.training.rules.contrast import row_statistics, statistics
from nelc_jax.training.rules.recipe import Recipe, chain_memory


def rbm_exact_rule(
    key: Array, params: Params, chains: Float[Array, "K D"], batch: AnyBatch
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
    return chains, Estimate(gradient, log_likelihood)


RECIPE = Recipe(
    step=lambda settings, now: rbm_exact_rule,
    memory=lambda settings, units: chain_memory(settings, units, 2**settings.hidden),
    defaults=lambda given, preset: {"chain_length": 1, "chains": 2},
    most_hidden=16,
)
