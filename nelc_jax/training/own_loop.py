"""Where a user's own training loop begins: from a `Dataset`, or from a plain table of bits."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8

from nelc_jax.coding import MISSING
from nelc_jax.data import Dataset, column_means
from nelc_jax.data.steps import checked_steps
from nelc_jax.errors import NelcError
from nelc_jax.models import params as parameters
from nelc_jax.models.params import Params, with_categories
from nelc_jax.training.rows import batch_of, batch_weights, drawn_rows, model_categories, row_bounds
from nelc_jax.training.rules.common import AnyBatch, Batch, IncompleteBatch, UncheckedBatch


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
        params = parameters.init_params(key, means, hidden, scale)
        return with_categories(params, model_categories(center))
    if not isinstance(center, jax.core.Tracer) and not (np.asarray(center) <= 1).all():
        raise NelcError(
            "center holds NaN or values above 1, as a mean of missing entries or of category "
            "numbers does. Give init_params the Dataset in its place."
        )
    return parameters.init_params(key, jnp.asarray(center), hidden, scale)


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
