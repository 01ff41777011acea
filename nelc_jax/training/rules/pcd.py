"""Persistent contrastive divergence, for an RBM."""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Float

from nelc_jax.models.chain import run_chains
from nelc_jax.models.params import Params
from nelc_jax.training.rules.common import AnyBatch, Batch, Estimate
from nelc_jax.training.rules.contrast import contrast
from nelc_jax.training.rules.recipe import Recipe, Values


def pcd_rule(
    key: Array, params: Params, chains: Float[Array, "K D"], batch: AnyBatch, *, steps: int = 1
) -> tuple[Float[Array, "K D"], Estimate]:
    """Persistent contrastive divergence: the fantasies are the chains, `steps` steps later."""
    chains, _ = run_chains(key, params, chains, steps)
    weights = jnp.full(len(chains), 1 / len(chains), chains.dtype)
    return chains, contrast(params, batch, Batch(chains, weights))


def _defaults(given: Values, preset: Values) -> Values:
    batch = given.get("final_batch_size", given.get("batch_size", preset["final_batch_size"]))
    best = {"chain_length": 5, "learning_rate": 0.01} if given["preset"] == "best" else {}
    return {"chain_length": 1, "chains": batch} | best


RECIPE = Recipe(
    step=lambda settings, now: partial(pcd_rule, steps=now.chain_length), defaults=_defaults
)
