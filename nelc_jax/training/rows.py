"""The training rows as a device holds them, at a byte an entry, and batches of them."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8, UInt32

from nelc_jax.data import Dataset, column_means
from nelc_jax.models.visible import visible_layer
from nelc_jax.training.rules.common import AnyBatch, Batch, IncompleteBatch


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
        """`size` random rows, padded to `capacity`."""
        rows = drawn_rows(key, capacity, len(self.codes), self.bounds)
        weights = batch_weights(capacity, size)
        return batch_of(self.codes[rows], weights, self.categories, self.seen is not None)


def drawn_rows(
    key: Array, count: int, rows: int, bounds: Array | np.ndarray | None
) -> Int[Array, " count"]:
    """With replacement. A row is drawn in proportion to its weight, as its repeats would be."""
    if bounds is None:
        return jax.random.randint(key, (count,), 0, rows, jnp.int32)
    words = jax.random.bits(key, (count,), jnp.uint32)
    return jnp.searchsorted(jnp.asarray(bounds), jnp.maximum(words, 1))


def row_bounds(data: Dataset) -> np.ndarray | None:
    if data.weights is None:
        return None
    cumulative = np.cumsum(data.weights)
    return (cumulative / cumulative[-1] * (2**32 - 1)).astype(np.uint32)


def batch_weights(capacity: int, size: int | Array) -> Float[Array, " capacity"]:
    size = jnp.asarray(size, jnp.int32)
    used = (jnp.arange(capacity, dtype=jnp.int32) < size).astype(jnp.float32)
    return used / size.astype(jnp.float32)


def batch_of(
    codes: Array, weights: Array, categories: tuple[int, ...] | None, has_missing: bool
) -> AnyBatch:
    x, seen = visible_layer(categories).observe(codes, jnp.float32, has_missing)
    return Batch(x, weights) if seen is None else IncompleteBatch(x, weights, seen)


def model_categories(data: Dataset) -> tuple[int, ...] | None:
    """Columns of two categories are bits, whatever their symbols."""
    return None if data._coding.all_bits else data._coding.sizes


def training_rows(data: Dataset) -> TrainingRows:
    """On the host."""
    coding, means, seen = column_means(data)
    arrays: list = [
        data.bits,
        means.astype(np.float32),
        coding.spread(seen).astype(np.float32) if data.missing else None,
        row_bounds(data),
    ]
    return TrainingRows(*arrays, data.effective_rows, model_categories(data))  # type: ignore[call-arg]
