"""One fused training step of one model: chains, gradient and update."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from nelc_jax.models.eager import one_program
from nelc_jax.models.noise import draw_seeds
from nelc_jax.models.params import Params, check_one_member, tie_weights
from nelc_jax.models.visible import visible_of
from nelc_jax.training.rules.common import AnyBatch, Rule, TiedEstimate


class TrainState(NamedTuple):
    """All that changes as one model trains. `chains` is whatever its rule keeps between steps."""

    params: Params
    optimizer_state: optax.OptState
    chains: PyTree


def init_state(
    key: Array, params: Params, optimizer: optax.GradientTransformation, chains: int = 1
) -> TrainState:
    """A fresh state whose persistent chains start from independent columns of mean `center`."""
    return TrainState(params, optimizer.init(params), fresh_chains(key, params, chains))


@one_program("chains")
def fresh_chains(key: Array, params: Params, chains: int) -> Float[Array, "K D"]:
    check_one_member(params)
    means = jnp.broadcast_to(params.center, (chains, params.center.size))
    return visible_of(params).draw(draw_seeds(key, (chains,)), means)


def train_step(
    key: Array,
    state: TrainState,
    batch: AnyBatch,
    rule: Rule,
    optimizer: optax.GradientTransformation,
    *,
    tied: bool = False,
) -> tuple[TrainState, Float[Array, ""]]:
    """One update. Returns the new state and the rule's estimate of the batch's log-likelihood.

    `center` is held fixed whatever the optimiser does. `tied` keeps w_bar = w.T, which makes the
    model an RBM, and the shared weights then follow the sum of both gradients.
    """
    chains, estimate = rule(key, state.params, state.chains, batch)
    gradient = estimate.gradient
    if tied and not isinstance(estimate, TiedEstimate):
        gradient = tie_weights(gradient._replace(w=gradient.w + gradient.w_bar.T))
    descent = jax.tree.map(jnp.negative, gradient)
    updates, optimizer_state = optimizer.update(descent, state.optimizer_state, state.params)
    params = optax.apply_updates(state.params, updates)._replace(center=state.params.center)
    params = tie_weights(params) if tied else params
    return TrainState(params, optimizer_state, chains), estimate.log_likelihood
