"""One fused training step of one model: chains, gradient and update."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree, UInt8

from nelc_jax.coding import MISSING
from nelc_jax.data import Dataset, column_means
from nelc_jax.data.steps import checked_steps
from nelc_jax.errors import NelcError
from nelc_jax.models.decoder import visible_of
from nelc_jax.models.noise import draw_seeds
from nelc_jax.models.params import (
    Params,
    check_one_member,
    one_program,
    random_params,
    tie_weights,
    with_categories,
)
from nelc_jax.training.batches import (
    batch_of,
    batch_weights,
    drawn_rows,
    model_categories,
    row_bounds,
)
from nelc_jax.training.rules.common import (
    AnyBatch,
    Batch,
    IncompleteBatch,
    Rule,
    TiedEstimate,
    UncheckedBatch,
)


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


def draw_batch(
    key: Array,
    data: UInt8[Array, "rows D"] | Dataset,
    capacity: int,
    size: int | Array | None = None,
) -> AnyBatch:
    """`size` random rows, drawn with replacement and padded to `capacity`.

    Only `capacity` is a shape, so `size` can change without a new compilation. A `Dataset`'s rows
    are drawn by weight, with categories as visible units, and those of a recording come with
    the row before, as `batch.before`. A table holds bits, with 255 or NaN for a missing one.
    The rules sum over missing entries, which `batch.seen` marks with 0.
    """
    weights = batch_weights(capacity, capacity if size is None else size)
    if isinstance(data, Dataset):
        if data.sequences is None:
            rows = drawn_rows(key, capacity, data.rows, row_bounds(data.weights))
        else:
            steps = checked_steps(data)
            bounds = row_bounds(None if data.weights is None else steps.weights)
            pairs = jnp.asarray(np.array([steps.earlier, steps.later], np.int32))
            rows = pairs[:, drawn_rows(key, capacity, len(steps), bounds)]
        codes = jnp.asarray(data.bits)[rows]
        return batch_of(codes, weights, model_categories(data), bool(data.missing))
    x = jnp.asarray(data)[drawn_rows(key, capacity, len(data), None)].astype(jnp.float32)
    seen = (x != MISSING) & ~jnp.isnan(x)
    if isinstance(data, jax.core.Tracer):
        # Traced values cannot be refused, so a category's number spoils all that it touches.
        x = jnp.where(seen, jnp.where(x > 1, jnp.nan, x), 0)
        return UncheckedBatch(x, weights, seen.astype(x.dtype))
    table = np.asarray(data)
    if table.max() <= 1:
        return Batch(x, weights)
    if ((table > 1) & (table != MISSING)).any():
        raise NelcError(
            "This table holds numbers other than bits, such as those of categories. Give "
            "init_params and draw_batch the Dataset, and not its bits."
        )
    return IncompleteBatch(jnp.where(seen, x, 0), weights, seen.astype(x.dtype))
