"""The rules of the centred RBM: the data's statistics minus the model's."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nelc_jax.errors import NelcError
from nelc_jax.models.chain import run_chains
from nelc_jax.models.conditionals import all_states, encoder_logits, matmul
from nelc_jax.models.decoder import decoder_means, hidden_log_weights, visible_log_weights
from nelc_jax.models.params import Params, one_program
from nelc_jax.training.rules.common import (
    AnyBatch,
    Batch,
    Estimate,
    IncompleteBatch,
    TiedEstimate,
    as_gradient,
)
from nelc_jax.training.rules.recipe import Memory, Recipe, Values, chain_memory
from nelc_jax.training.settings import Settings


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
    return TiedEstimate(gradient, jnp.full((), unknown, params.w.dtype))


@one_program("steps")
def cd_rule(
    key: Array, params: Params, chains: Float[Array, "K D"], batch: AnyBatch, *, steps: int = 10
) -> tuple[Float[Array, "K D"], Estimate]:
    """Contrastive divergence: the fantasies are `steps` Gibbs steps away from the batch's rows."""
    fantasies, _ = run_chains(key, params, batch.x, steps)
    return chains, contrast(params, batch, Batch(fantasies, batch.weights))


def _memory_of_cd(settings: Settings, units: int) -> Memory:
    """Each row of a batch starts a chain."""
    kept, states = chain_memory(settings, units)
    batch = max(settings.batch_size, settings.final_batch_size)
    return Memory(kept, states // settings.chains * batch)


CD = Recipe(
    step=lambda settings, now: partial(cd_rule, steps=now.chain_length),
    memory=_memory_of_cd,
    defaults=lambda given, preset: {"chain_length": 10},
)


@one_program("steps")
def pcd_rule(
    key: Array, params: Params, chains: Float[Array, "K D"], batch: AnyBatch, *, steps: int = 1
) -> tuple[Float[Array, "K D"], Estimate]:
    """Persistent contrastive divergence: the fantasies are the chains, `steps` steps later."""
    chains, _ = run_chains(key, params, chains, steps)
    weights = jnp.full(len(chains), 1 / len(chains), chains.dtype)
    return chains, contrast(params, batch, Batch(chains, weights))


def _defaults_of_pcd(given: Values, preset: Values) -> Values:
    batch = given.get("final_batch_size", given.get("batch_size", preset["final_batch_size"]))
    best = {"chain_length": 5, "learning_rate": 0.01} if given["preset"] == "best" else {}
    return {"chain_length": 1, "chains": batch} | best


PCD = Recipe(
    step=lambda settings, now: partial(pcd_rule, steps=now.chain_length), defaults=_defaults_of_pcd
)


@one_program()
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
    return chains, TiedEstimate(gradient, log_likelihood)


EXACT = Recipe(
    step=lambda settings, now: rbm_exact_rule,
    memory=lambda settings, units: chain_memory(settings, units, 2**settings.hidden),
    defaults=lambda given, preset: {"chain_length": 1, "chains": 2},
    most_hidden=16,
)
