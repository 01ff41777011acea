"""The training rows as a device holds them, at a byte an entry, and batches of them."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8, UInt32

from nelc_jax.data import Dataset, column_means
from nelc_jax.data.steps import Steps, checked_steps
from nelc_jax.models.decoder import visible_layer
from nelc_jax.models.params import one_program
from nelc_jax.training.rules.common import AnyBatch, Batch, IncompleteBatch, StepBatch

# Choosing among n candidates distorts a weight by about one part in n.
_CANDIDATES_A_ROW, _SPARE_CANDIDATES = 4, 64
_MOST_ATOMS = 2**24  # float32 tells no more apart.
_PERSISTENT = 0.2  # A variable's correlation with itself a step later.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TrainingRows:
    codes: UInt8[Array, "rows D"]
    center: Float[Array, " V"]
    # The share of the rows in which each unit is observed; None if no entry is missing.
    seen: Float[Array, " V"] | None
    # With weights, a random word picks the first row whose bound is at least that word.
    bounds: UInt32[Array, " rows"] | None
    # A recording draws steps in the place of rows: the earlier row, the later, and their piece.
    steps: Int[Array, "steps 3"] | None
    next_means: Float[Array, "2 V"] | None
    effective_rows: float = field(metadata={"static": True})
    categories: tuple[int, ...] | None = field(metadata={"static": True})
    are_counted: bool = field(metadata={"static": True})

    def draw(
        self, key: Array, capacity: int, size: Array, weighting: Array | None = None
    ) -> AnyBatch:
        """`size` random rows, padded to `capacity`. The key `weighting` fixes a bootstrap."""
        rows, weights = self.numbers(key, capacity, weighting), batch_weights(capacity, size)
        codes = self.codes[rows if self.steps is None else self.steps[rows, :2].T]
        return batch_of(codes, weights, self.categories, self.seen is not None)

    def numbers(self, key: Array, count: int, weighting: Array | None) -> Int[Array, " count"]:
        """Of random rows. A bootstrap's weights are never stored, as docs/model.md explains."""
        total = len(self.codes if self.steps is None else self.steps)
        if weighting is None:
            return drawn_rows(key, count, total, self.bounds)
        candidates_key, choice_key = jax.random.split(key)
        candidates = _CANDIDATES_A_ROW * count + _SPARE_CANDIDATES
        if self.are_counted:
            scale = min(self.effective_rows, _MOST_ATOMS)
            atoms = scale * jax.random.exponential(candidates_key, (candidates,), jnp.float32)
            words = _hashed(weighting, atoms.astype(jnp.uint32))
            rows = _row_at(self.bounds, words[:, 1])
        else:
            rows = drawn_rows(candidates_key, candidates, total, self.bounds)
            words = _hashed(weighting, rows if self.steps is None else self.steps[rows, 2])
        uniforms = ((words[:, 0] >> 9).astype(jnp.float32) + 0.5) * 2.0**-23
        cumulative = jnp.cumsum(-jnp.log(uniforms))
        # Evenly spaced levels seldom take a candidate twice, so a batch is as varied as ever.
        offset = jax.random.uniform(choice_key, (), jnp.float32)
        levels = (jnp.arange(count, dtype=jnp.float32) + offset) / count
        return rows[jnp.searchsorted(cumulative[:-1], levels * cumulative[-1])]


def _hashed(key: Array, numbers: Int[Array, " n"]) -> UInt32[Array, "n 2"]:
    return jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, numbers))


@one_program("count", "rows")
def drawn_rows(
    key: Array, count: int, rows: int, bounds: Array | np.ndarray | None
) -> Int[Array, " count"]:
    """With replacement. A row is drawn in proportion to its weight, as its repeats would be."""
    if bounds is None:
        return jax.random.randint(key, (count,), 0, rows, jnp.int32)
    return _row_at(bounds, jax.random.bits(key, (count,), jnp.uint32))


def _row_at(bounds: Array | np.ndarray | None, words: UInt32[Array, " n"]) -> Int[Array, " n"]:
    return jnp.searchsorted(jnp.asarray(bounds), jnp.maximum(words, 1))


def row_bounds(weights: np.ndarray | None) -> np.ndarray | None:
    if weights is None:
        return None
    cumulative = np.cumsum(weights)
    return (cumulative / cumulative[-1] * (2**32 - 1)).astype(np.uint32)


@one_program("capacity")
def batch_weights(capacity: int, size: int | Array) -> Float[Array, " capacity"]:
    size = jnp.asarray(size, jnp.int32)
    used = (jnp.arange(capacity, dtype=jnp.int32) < size).astype(jnp.float32)
    return used / size.astype(jnp.float32)


def batch_of(
    codes: Array, weights: Array, categories: tuple[int, ...] | None, has_missing: bool
) -> AnyBatch:
    """Codes of three axes are the earlier rows of steps, and then the later ones."""
    observe = partial(visible_layer(categories).observe, dtype=jnp.float32, has_missing=has_missing)
    if codes.ndim == 3:
        x, seen = observe(codes[1])
        return StepBatch(x, weights, seen, *observe(codes[0]))
    x, seen = observe(codes)
    return Batch(x, weights) if seen is None else IncompleteBatch(x, weights, seen)


def model_categories(data: Dataset) -> tuple[int, ...] | None:
    """Columns of two categories are bits, whatever their symbols."""
    return None if data._coding.all_bits else data._coding.sizes


def next_means(steps: Steps) -> np.ndarray:
    """The mean of each visible unit after a step at whose start it was off, and on."""
    coding, counts = steps.data._coding, steps.transition_counts[:, :-1, :-1]
    unit = coding.column, coding.category
    total, started, ended = (
        counts.sum((1, 2))[coding.column],
        *(counts.sum(of)[unit] for of in (2, 1)),
    )
    stayed, usual = counts[*unit, coding.category], (ended + 0.5) / (total + 1)
    means = (ended - stayed + usual) / (total - started + 1), (stayed + usual) / (started + 1)
    return np.clip(means, 1e-6, 1 - 1e-6).astype(np.float32)


def is_persistent(next_means: Any) -> Any:
    return abs(next_means[1] - next_means[0]) > _PERSISTENT


def training_rows(data: Dataset) -> TrainingRows:
    """On the host."""
    coding, means, seen = column_means(data)
    weights = data.weights
    order: list = [None, None]
    if data.sequences is not None:
        steps = checked_steps(data)
        weights = None if weights is None else steps.weights
        table = np.stack([steps.earlier, steps.later, steps.pieces], 1)
        order = [table.astype(np.int32), next_means(steps)]
    arrays: list = [
        data.bits,
        means.astype(np.float32),
        coding.spread(seen).astype(np.float32) if data.missing else None,
        row_bounds(weights),
        *order,
    ]
    are_counted = weights is not None and not data._is_survey and data.sequences is None
    return TrainingRows(*arrays, data.effective_rows, model_categories(data), are_counted)  # type: ignore[call-arg]
