"""The training rows as a device holds them, at a byte an entry, and batches of them."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8, UInt32

from nelc_jax.data import Dataset, column_means
from nelc_jax.models.visible import visible_layer
from nelc_jax.training.rules.common import AnyBatch, Batch, IncompleteBatch
from nelc_jax.training.step import batch_weights, uniform_rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TrainingRows:
    codes: UInt8[Array, "rows D"]
    center: Float[Array, " V"]
    # The share of the rows in which each unit is observed; None if no entry is missing.
    seen: Float[Array, " V"] | None
    # With weights, a random word picks the first row whose bound is at least that word.
    bounds: UInt32[Array, " rows"] | None
    effective_rows: float = field(metadata={"static": True})
    categories: tuple[int, ...] | None = field(metadata={"static": True})

    def draw(self, key: Array, capacity: int, size: Array) -> AnyBatch:
        """As `draw_batch`. A row is drawn in proportion to its weight, as its repeats would be."""
        if self.bounds is None:
            rows = uniform_rows(key, capacity, len(self.codes))
        else:
            words = jax.random.bits(key, (capacity,), jnp.uint32)
            rows = jnp.searchsorted(self.bounds, jnp.maximum(words, 1))
        visible = visible_layer(self.categories)
        x, seen = visible.observe(self.codes[rows], jnp.float32, self.seen is not None)
        weights = batch_weights(capacity, size)
        return Batch(x, weights) if seen is None else IncompleteBatch(x, weights, seen)


def model_categories(data: Dataset) -> tuple[int, ...] | None:
    """Columns of two categories are bits, whatever their symbols."""
    return None if data._coding.all_bits else data._coding.sizes


def training_rows(data: Dataset) -> TrainingRows:
    """On the host."""
    coding, means, seen = column_means(data)
    bounds = None
    if data.weights is not None:
        cumulative = np.cumsum(data.weights)
        bounds = (cumulative / cumulative[-1] * (2**32 - 1)).astype(np.uint32)
    arrays: list = [
        data.bits,
        means.astype(np.float32),
        coding.spread(seen).astype(np.float32) if data.missing else None,
        bounds,
    ]
    return TrainingRows(*arrays, data.effective_rows, model_categories(data))  # type: ignore[call-arg]
