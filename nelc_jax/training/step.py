"""One fused training step of one model: chains, gradient and update."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from nelc_jax.data import Dataset, column_means
from nelc_jax.errors import NelcError
from nelc_jax.models.params import Params, random_params, tie_weights, with_categories
from nelc_jax.training.batches import Batch, model_categories
from nelc_jax.training.rules.base import Rule, TiedEstimate, fresh_chains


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


def train_step(
    key: Array,
    state: TrainState,
    batch: Batch,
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


def init_params(
    key: Array, center: Float[Array, " D"] | Dataset, hidden: int, scale: float = 2.0
) -> Params:
    """The paper's start: w ~ N(0, scale^2 / (D + L)) and everything else zero.

    `center` is the mean of the training rows. Given their `Dataset` instead, it allows for missing
    entries and weights, and the model gets its categories.

    >>> init_params(jax.random.key(0), jnp.full(8, 0.5), hidden=3).w.shape
    (8, 3)
    """
    if isinstance(center, Dataset):
        means = jnp.asarray(column_means(center).means, jnp.float32)
        params = random_params(key, means, hidden, scale)
        return with_categories(params, model_categories(center))
    if not isinstance(center, jax.core.Tracer) and not (np.asarray(center) <= 1).all():
        raise NelcError(
            "center holds NaN or values above 1, as a mean of missing entries or of category "
            "numbers does. Give init_params the Dataset in its place."
        )
    return random_params(key, jnp.asarray(center), hidden, scale)
