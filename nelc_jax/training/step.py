"""One training step of one model, and the start of a training loop."""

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
    """All that changes as one model trains.

    Attributes:
        params: the model's parameters.
        optimizer_state: the state of the optax optimiser.
        chains: whatever the gradient rule keeps between steps; usually its persistent chains.
    """

    params: Params
    optimizer_state: optax.OptState
    chains: PyTree


def init_state(
    key: Array, params: Params, optimizer: optax.GradientTransformation, chains: int = 1
) -> TrainState:
    """Make the first state for `train_step`.

    Args:
        key: a JAX random key.
        params: one member's parameters.
        optimizer: any optax optimiser.
        chains: the number of persistent chains, which start from independent columns.

    Example:
        >>> key = jax.random.key(0)
        >>> params = nelc.kernels.init_params(key, jnp.full(8, 0.5), hidden=3)
        >>> nelc.kernels.init_state(key, params, optax.sgd(0.1), chains=4).chains.shape
        (4, 8)
    """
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
    r"""Take one step uphill: advance the chains, estimate the gradient and apply the optimiser.

    With plain SGD that is :math:`\theta \leftarrow \theta + \eta\, \nabla_\theta \ln p(x)`,
    averaged over the batch. `center` is held fixed whatever the optimiser does.

    Args:
        key: a JAX random key.
        state: from `init_state`, or from the last step.
        batch: from `draw_batch`.
        rule: a gradient rule, such as `two_step_rule`.
        optimizer: the optax optimiser that `state` was made with. One that asks for the loss
            as `value` gets the negative of the batch's log-likelihood.
        tied: keep ``w_bar = w.T``, which makes the model an RBM. The shared weights then follow the
            sum of both gradients.

    Returns:
        The new state, and the rule's estimate of the batch's log-likelihood.

    Example:
        >>> key = jax.random.key(0)
        >>> params = nelc.kernels.init_params(key, jnp.full(8, 0.5), hidden=3)
        >>> batch = nelc.kernels.draw_batch(key, np.eye(8), 16)
        >>> rule, optimizer = nelc.kernels.two_step_rule, optax.sgd(0.1)
        >>> state = nelc.kernels.init_state(key, params, optimizer)
        >>> state, log_likelihood = nelc.kernels.train_step(key, state, batch, rule, optimizer)
    """
    chains, estimate = rule(key, state.params, state.chains, batch)
    gradient = estimate.gradient
    if tied and not isinstance(estimate, TiedEstimate):
        gradient = tie_weights(gradient._replace(w=gradient.w + gradient.w_bar.T))
    descent = jax.tree.map(jnp.negative, gradient)
    updates, optimizer_state = optax.with_extra_args_support(optimizer).update(
        descent, state.optimizer_state, state.params, value=-estimate.log_likelihood
    )
    params = optax.apply_updates(state.params, updates)._replace(center=state.params.center)
    params = tie_weights(params) if tied else params
    return TrainState(params, optimizer_state, chains), estimate.log_likelihood


def init_params(
    key: Array, center: Float[Array, " D"] | Dataset, hidden: int, scale: float = 2.0
) -> Params:
    r"""Draw the paper's starting parameters.

    The decoder's weights are :math:`w \sim N(0, \text{scale}^2 / (D + L))`, and all else is zero.

    Args:
        key: a JAX random key.
        center: the mean of the training rows. Given their `Dataset` instead, it allows for missing
            entries and weights, and the model gets its categories.
        hidden: the number of hidden units, L.
        scale: the size of the weights.

    Example:
        >>> nelc.kernels.init_params(jax.random.key(0), jnp.full(8, 0.5), hidden=3).w.shape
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
