"""Contrastive divergence, the paper's rule for its RBM."""

from functools import partial

from jaxtyping import Array, Float

from nelc_jax.models.chain import run_chains
from nelc_jax.models.params import Params
from nelc_jax.training.rules.common import AnyBatch, Batch, Estimate
from nelc_jax.training.rules.contrast import contrast
from nelc_jax.training.rules.recipe import Memory, Recipe, chain_memory
from nelc_jax.training.settings import Settings


def cd_rule(
    key: Array, params: Params, chains: Float[Array, "K D"], batch: AnyBatch, *, steps: int = 10
) -> tuple[Float[Array, "K D"], Estimate]:
    """Contrastive divergence: the fantasies are `steps` Gibbs steps away from the batch's rows."""
    fantasies, _ = run_chains(key, params, batch.x, steps)
    return chains, contrast(params, batch, Batch(fantasies, batch.weights))


def _memory(settings: Settings, units: int) -> Memory:
    """Each row of a batch starts a chain."""
    kept, states = chain_memory(settings, units)
    batch = max(settings.batch_size, settings.final_batch_size)
    return Memory(kept, states // settings.chains * batch)


RECIPE = Recipe(
    step=lambda settings, now: partial(cd_rule, steps=now.chain_length),
    memory=_memory,
    defaults=lambda given, preset: {"chain_length": 10},
)
