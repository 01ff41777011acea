"""The training rows as a device holds them, at a byte an entry, and random batches of them."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8, UInt32

from nelc_jax.coding import MISSING
from nelc_jax.data import Dataset, column_means
from nelc_jax.data.folds import fold_numbers
from nelc_jax.data.frames import LOST, frames_of
from nelc_jax.data.steps import Steps, checked_steps, next_means
from nelc_jax.errors import NelcError
from nelc_jax.models.decoder import visible_layer
from nelc_jax.models.params import one_program

# Choosing among n candidates distorts a weight by about one part in n.
_CANDIDATES_PER_ROW = 4
_SPARE_CANDIDATES = 64
_MOST_ATOMS = 2**24  # float32 tells no more apart.
# One row in so many sees only a part of its past, or the starts of sequences would score badly.
_SHORTENED = 8


@jax.tree_util.register_static
@dataclass(frozen=True)
class Unchecked:
    """Marks a batch from a traced table, which may have missing entries or none."""


class Batch(NamedTuple):
    """Rows of data for one gradient step, as `draw_batch` makes them.

    Attributes:
        x: the rows as visible units, of shape (N, V).
        weights: each row's share of the batch. They sum to 1, and padding has weight 0.
        seen: 1 for each observed entry and 0 for each missing one; None if all are observed.
        before: for a recording, the row before each row; otherwise None. For a model with a
            longer past its shape is (N, past, V), with the latest row first.
        seen_before: as `seen`, for `before`.
        unchecked: set for a traced table, whose missing entries no rule can refuse.
    """

    x: Float[Array, "N V"]
    weights: Float[Array, " N"]
    seen: Float[Array, "N D"] | None = None
    before: Float[Array, "N *past V"] | None = None
    seen_before: Float[Array, "N *past D"] | None = None
    unchecked: Unchecked | None = None


class TrainingSteps(NamedTuple):
    """What a recording adds to its rows."""

    table: Int[Array, "steps 3"]  # the later row's frame, its age in steps, and the step's piece
    rows: Int[Array, " frames"]  # of each frame
    distances: Int[Array, " past"]  # in frames, of the rows that the model remembers
    fold_bounds: UInt32[Array, "folds steps"] | None  # as `bounds`, without each fold


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TrainingRows:
    codes: UInt8[Array, "rows D"]
    center: Float[Array, " V"]
    # The share of the rows in which each unit is observed; None if no entry is missing.
    seen: Float[Array, " V"] | None
    # With weights, a random word picks the first row whose bound is at least that word.
    bounds: UInt32[Array, " rows"] | None
    steps: TrainingSteps | None  # A recording draws steps in the place of rows.
    next_means: Float[Array, "2 V"] | None
    effective_rows: float = field(metadata={"static": True})
    categories: tuple[int, ...] | None = field(metadata={"static": True})
    are_counted: bool = field(metadata={"static": True})

    def draw(
        self,
        key: Array,
        capacity: int,
        size: Array,
        weighting: Array | None = None,
        fold: Array | None = None,
    ) -> Batch:
        """Draw `size` rows, padded to `capacity`.

        The key `weighting` fixes a bootstrap. A `fold` is left out, unless it is negative.
        """
        drawn, weights = self.draw_indices(key, capacity, weighting), batch_weights(capacity, size)
        if self.steps is None:
            return batch_of(self.codes[drawn], weights, self.categories, self.seen is not None)
        table, rows, distances, fold_bounds = self.steps
        if fold is not None and fold_bounds is not None:
            words = jax.random.bits(key, (capacity,), jnp.uint32)
            of_each = jax.vmap(_row_at, (0, None))(fold_bounds, words)
            drawn = jnp.where(fold < 0, drawn, of_each[fold])
        (frames, ages, _), past = table[drawn].T, len(distances)
        later, earlier = rows[frames], rows[(frames[:, None] - distances[None]).clip(0)]
        if past == 1:
            codes = self.codes[jnp.stack([earlier[:, 0], later])]
            return batch_of(codes, weights, self.categories, self.seen is not None)
        reaches = past ** jax.random.uniform(jax.random.fold_in(key, 0), ages.shape, jnp.float32)
        is_shortened = jnp.arange(capacity) % _SHORTENED == _SHORTENED - 1
        ages = jnp.where(is_shortened, jnp.minimum(ages, reaches.astype(ages.dtype)), ages)
        is_known = (jnp.arange(past, dtype=ages.dtype)[None] < ages[:, None]) & (earlier != LOST)
        codes = jnp.where(is_known[..., None], self.codes[earlier], MISSING)
        before, seen = visible_layer(self.categories).observe(codes, jnp.float32, True)
        batch = batch_of(self.codes[later], weights, self.categories, self.seen is not None)
        return batch._replace(before=before, seen_before=seen)

    def draw_indices(self, key: Array, count: int, weighting: Array | None) -> Int[Array, " count"]:
        """Draw row numbers, under a Bayesian bootstrap (Rubin 1981) if `weighting` is a key.

        Spare candidates are drawn, and kept in proportion to an exponential weight. That is a hash
        of the row's number, so no weight is ever stored. A row with a count of n needs a Gamma(n)
        weight, so its candidates are the atoms of a gamma process (Bondesson 1982).
        """
        total = len(self.codes if self.steps is None else self.steps.table)
        if weighting is None:
            return drawn_rows(key, count, total, self.bounds)
        candidates_key, choice_key = jax.random.split(key)
        candidates = _CANDIDATES_PER_ROW * count + _SPARE_CANDIDATES
        if self.are_counted:
            scale = min(self.effective_rows, _MOST_ATOMS)
            atoms = scale * jax.random.exponential(candidates_key, (candidates,), jnp.float32)
            words = _hash_words(weighting, atoms.astype(jnp.uint32))
            rows = _row_at(self.bounds, words[:, 1])
        else:
            rows = drawn_rows(candidates_key, candidates, total, self.bounds)
            words = _hash_words(
                weighting, rows if self.steps is None else self.steps.table[rows, 2]
            )
        uniforms = ((words[:, 0] >> 9).astype(jnp.float32) + 0.5) * 2.0**-23
        cumulative = jnp.cumsum(-jnp.log(uniforms))
        # Evenly spaced levels seldom take a candidate twice, so a batch is as varied as ever.
        offset = jax.random.uniform(choice_key, (), jnp.float32)
        levels = (jnp.arange(count, dtype=jnp.float32) + offset) / count
        return rows[jnp.searchsorted(cumulative[:-1], levels * cumulative[-1])]


def _hash_words(key: Array, numbers: Int[Array, " n"]) -> UInt32[Array, "n 2"]:
    return jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, numbers))


@one_program("count", "rows")
def drawn_rows(
    key: Array, count: int, rows: int, bounds: Array | np.ndarray | None
) -> Int[Array, " count"]:
    """Draw row numbers with replacement, in proportion to the weights that `bounds` sums up."""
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
) -> Batch:
    """Make a batch of codes. With three axes, they are the earlier rows and then the later ones."""
    observe = partial(visible_layer(categories).observe, dtype=jnp.float32, has_missing=has_missing)
    if codes.ndim == 3:
        x, seen = observe(codes[1])
        return Batch(x, weights, seen, *observe(codes[0]))
    x, seen = observe(codes)
    return Batch(x, weights, seen)


def model_categories(data: Dataset) -> tuple[int, ...] | None:
    """Return the columns' sizes, or None if all have two categories and so are bits."""
    return None if data._coding.all_bits else data._coding.sizes


def _training_steps(steps: Steps, past: int, folds: int) -> TrainingSteps:
    frames, fold_bounds = frames_of(steps.data), None
    places = frames.places[steps.later]
    table = np.stack([places, frames.ages[places] // frames.lag, steps.pieces], 1)
    if folds:
        numbers = fold_numbers(steps)
        kept = ((numbers >= 0) & (numbers != fold) for fold in range(folds))
        # If no step is left to a model, there are too few to judge, and it may learn any.
        fold_bounds = np.array([row_bounds(steps.weights * own + 1e-300) for own in kept])
    arrays = table, frames.rows, frames.lag * np.arange(1, past + 1)
    fields: list = [*(array.astype(np.int32) for array in arrays), fold_bounds]
    return TrainingSteps(*fields)


def training_rows(data: Dataset, past: int = 1, folds: int = 0) -> TrainingRows:
    """Prepare a data set for training, still on the host."""
    coding, means, seen = column_means(data)
    weights = data.weights
    order: list = [None, None]
    if data.sequences is not None:
        steps = checked_steps(data)
        weights = None if weights is None else steps.weights
        order = [_training_steps(steps, past, folds), next_means(steps)]
    arrays: list = [
        data.bits,
        means.astype(np.float32),
        coding.spread(seen).astype(np.float32) if data.missing else None,
        row_bounds(weights),
        *order,
    ]
    are_counted = weights is not None and not data._is_survey and data.sequences is None
    return TrainingRows(*arrays, data.effective_rows, model_categories(data), are_counted)  # type: ignore[call-arg]


def draw_batch(
    key: Array,
    data: UInt8[Array, "rows D"] | Dataset,
    capacity: int,
    size: int | Array | None = None,
) -> Batch:
    """Draw random rows with replacement, each in proportion to its weight.

    Args:
        key: a JAX random key.
        data: a `Dataset`, whose categories become visible units, and whose rows come with the row
            before if it is a recording. Or a table of bits, with 255 or NaN for a missing one.
        capacity: the number of rows in the batch's arrays.
        size: how many of those count; by default all. It is traced, so it can change without a new
            compilation.

    Example:
        >>> batch = nelc.kernels.draw_batch(jax.random.key(0), np.eye(8), capacity=4, size=2)
        >>> batch.weights.tolist()
        [0.5, 0.5, 0.0, 0.0]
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
        return Batch(x, weights, seen.astype(x.dtype), unchecked=Unchecked())
    table = np.asarray(data)
    if table.max() <= 1:
        return Batch(x, weights)
    if ((table > 1) & (table != MISSING)).any():
        raise NelcError(
            "This table holds numbers other than bits, such as those of categories. Give "
            "init_params and draw_batch the Dataset, and not its bits."
        )
    return Batch(jnp.where(seen, x, 0), weights, seen.astype(x.dtype))
