"""A visible layer whose columns are softmaxes of any sizes. `Visible` describes the methods.

Columns of about one size are handled together, as a block of shape (categories, columns, *rows).
Rows come last so that they fill the vector registers however few the columns are. A bit is a
softmax whose first category has no unit and the logit 0.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.scipy.special import logit
from jax.typing import DTypeLike
from jaxtyping import Array

from nelc_jax.coding import Coding
from nelc_jax.models.conditionals import along_rows, bernoulli_log_probs, matmul
from nelc_jax.models.layers import Seen, Visible
from nelc_jax.models.noise import draw_seeds, logistic_noise, uniforms
from nelc_jax.models.sweep import LARGEST_WEIGHT, change_rows, sweep_in_windows
from nelc_jax.parallel.devices import on_accelerator

Blocks = tuple[Array, ...]


def _total(block: Array) -> Array:
    return reduce(jnp.add, block)


def _column_sums(logs: Array) -> Array:
    if on_accelerator():
        return logs.sum(0)
    # A sum over few columns would be fused with all that precedes it, and not vectorised.
    return matmul(jnp.ones_like(logs[:, 0]), logs)


class _RunningCategories(NamedTuple):
    means: Blocks
    seen: Blocks | None

    def flipped(self, is_on: Array, up: Blocks, down: Blocks) -> tuple["_RunningCategories", Array]:
        means, growth = [], []
        for at, block in enumerate(self.means):
            scaled = block * jnp.where(is_on[None, None], down[at][..., None], up[at][..., None])
            totals = _total(scaled)
            means.append(scaled * (1 / totals)[None])
            logs = jnp.log(totals)
            growth.append(_column_sums(logs if self.seen is None else self.seen[at] * logs))
        return self._replace(means=tuple(means)), reduce(jnp.add, growth)

    def where(self, chosen: Array, other: "_RunningCategories") -> "_RunningCategories":
        pairs = zip(self.means, other.means, strict=True)
        return self._replace(means=tuple(jnp.where(chosen[None, None], *pair) for pair in pairs))


@sequential_vmap  # Under plain vmap, each turn of the inner loop would copy all the rows.
def _sweep_in_means(start: _RunningCategories, units: tuple, power: Array) -> tuple[Array, Array]:
    """The new bits and their probabilities, one unit after another."""

    def update(running: _RunningCategories, unit: tuple) -> tuple[_RunningCategories, tuple]:
        bit, pull, up, down, movable, threshold = unit
        gain = (1 - 2 * bit) * pull - power * running.flipped(bit > 0, up, down)[1]
        gain = jnp.where(movable & jnp.isfinite(gain), gain, -jnp.inf)
        flip = threshold < gain

        def flipped(row: Array, own: Blocks) -> Blocks:
            return _RunningCategories(own, None).flipped(bit[row][None] > 0, up, down)[0].means

        means = change_rows(flip, flipped, running.means, axis=2)
        outcome = jnp.where(flip, 1 - bit, bit), jax.nn.sigmoid((1 - 2 * bit) * gain)
        return running._replace(means=means), outcome

    return jax.lax.scan(update, start, units)[1]


class Categories(Visible):
    def __init__(self, coding: Coding) -> None:
        self._coding = coding
        sizes = np.array(coding.sizes)
        # The unit of each column and category. Two more stand for a bit's 0 and for padding.
        self._unit = np.full((coding.columns, sizes.max()), coding.units + 1, np.int32)
        self._unit[coding.is_bit, 0] = coding.units
        self._unit[coding.column, coding.category] = np.arange(coding.units)
        # Sizes within a factor of two share a block, which bounds both padding and compilation.
        octaves = np.ceil(np.log2(np.maximum(sizes, 2)))
        self._members = [np.flatnonzero(octaves == octave) for octave in np.unique(octaves)]
        self._blocks = [self._unit[each, : sizes[each].max()].T for each in self._members]
        self._column_order = np.argsort(np.concatenate(self._members))
        self._unit_order = np.argsort(np.concatenate(self._blocks, axis=None))[: coding.units]

    def _in_blocks(self, values: Array, padding: float) -> Blocks:
        units = jnp.moveaxis(values, -1, 0)
        extended = jnp.concatenate(
            [units, jnp.zeros_like(units[:1]), jnp.full_like(units[:1], padding)]
        )
        return tuple(extended[block] for block in self._blocks)

    def _from_blocks(self, blocks: Iterable[Array]) -> Array:
        units = jnp.concatenate([jax.lax.collapse(block, 0, 2) for block in blocks])
        return jnp.moveaxis(units[self._unit_order], 0, -1)

    def _by_block(self, of_columns: Array) -> Blocks:
        return tuple(jnp.moveaxis(of_columns, -1, 0)[each] for each in self._members)

    def _by_column(self, parts: Iterable[Array]) -> Array:
        return jnp.moveaxis(jnp.concatenate(list(parts))[self._column_order], 0, -1)

    def _softmaxes(self, logits: Array) -> Blocks:
        return tuple(jax.nn.softmax(block, axis=0) for block in self._in_blocks(logits, -np.inf))

    def one_hot(self, codes: Array, dtype: DTypeLike) -> Array:
        is_on = self.spread(codes.astype(jnp.uint8)) == along_rows(self._coding.category, codes)
        return is_on.astype(dtype)

    def codes(self, x: Array) -> Array:
        numbered = x * along_rows(self._coding.category.astype(x.dtype), x)
        return self._by_column(map(_total, self._in_blocks(numbered, 0))).astype(jnp.uint8)

    def spread(self, of_columns: Array) -> Array:
        return jnp.moveaxis(jnp.moveaxis(of_columns, -1, 0)[self._coding.column], 0, -1)

    def means(self, logits: Array) -> Array:
        return self._from_blocks(self._softmaxes(logits))

    def logits(self, means: Array) -> Array:
        is_bit = along_rows(self._coding.spread(self._coding.is_bit), means)
        return jnp.where(is_bit, logit(means), jnp.log(means))

    def covariance_times(self, means: Array, vector: Array) -> Array:
        expected = self._by_column(map(_total, self._in_blocks(means * vector, 0)))
        return means * (vector - self.spread(expected))

    def column_normalisers(self, logits: Array) -> Array:
        return self._by_column(
            jax.nn.logsumexp(block, 0) for block in self._in_blocks(logits, -np.inf)
        )

    def log_normaliser(self, logits: Array) -> Array:
        return self.column_normalisers(logits).sum(-1)

    def log_probs(self, logits: Array, x: Array, seen: Seen = None) -> Array:
        normalisers = self.column_normalisers(logits)
        return (x * logits).sum(-1) - (normalisers if seen is None else seen * normalisers).sum(-1)

    def columns_of(self, units: int) -> int:
        return self._coding.columns

    def at_levels(self, levels: Array, means: Array) -> Array:
        codes = []
        for block, level in zip(self._in_blocks(means, 0), self._by_block(levels), strict=True):
            # Counted from the last category, so that padding is never reached and 0 needs no mean.
            from_here_on = np.triu(np.ones((len(block) - 1, len(block)), means.dtype), 1)
            tails = jnp.tensordot(from_here_on, block, 1, precision="highest")
            # A product is several times faster than a sum over this axis.
            reached = (level[None] <= tails).astype(means.dtype)
            codes.append(jnp.tensordot(from_here_on[:, -1], reached, 1, precision="highest"))
        return self.one_hot(self._by_column(codes), means.dtype)

    def running_means(self, logits: Array, seen: Seen) -> _RunningCategories:
        return _RunningCategories(
            self._softmaxes(logits), None if seen is None else self._by_block(seen)
        )

    def factors(self, weights: Array) -> Blocks:
        # The barrier keeps the exponentials out of the gathering loop, which is not vectorised.
        extended = jax.lax.optimization_barrier(jnp.exp(jnp.pad(weights, ((0, 0), (0, 2)))))
        return tuple(extended[:, block] for block in self._blocks)

    def sweep_causes(
        self,
        key: Array,
        z: Array,
        prior: Array,
        weights: Array,
        x: Array,
        logits: Array,
        power: float | Array = 1.0,
        seen: Seen = None,
    ) -> tuple[Array, Array]:
        def growth(is_on: Array, weights: Array) -> Callable[[Array], Array]:
            units = is_on, self.factors(weights), self.factors(-weights)
            return lambda logits: jax.vmap(self.running_means(logits, seen).flipped)(*units)[1]

        pulls = prior + power * matmul(x, weights.T)
        movable = jnp.abs(weights).max(1) <= LARGEST_WEIGHT
        thresholds = logistic_noise(key, *z.T.shape).astype(z.dtype)
        if on_accelerator():
            rest = movable, weights, logits, power, growth
            bits, probabilities = sweep_in_windows(z.T, pulls.T, thresholds, *rest)
        else:
            ups = self.factors(weights)
            units = z.T, pulls.T, ups, tuple(1 / up for up in ups), movable, thresholds
            bits, probabilities = _sweep_in_means(self.running_means(logits, seen), units, power)
        return bits.T, probabilities.T

    def sweep(
        self,
        key: Array,
        x: Array,
        prior: Array,
        weights: Array,
        z: Array,
        logits: Array,
        power: float | Array = 1.0,
    ) -> Array:
        """Metropolis moves that are proposed from the prior, which cost one category's work."""
        offer_key, level_key = jax.random.split(key)
        own, offered = self.codes(x).T, self.codes(self.sample(offer_key, prior)).T
        extended = jnp.pad(weights, ((0, 2), (0, 0)))

        def update(carry: tuple, column: tuple) -> tuple[tuple, Array]:
            logits, fit = carry
            units, old, new, level = column
            moved = logits + extended[units[new]] - extended[units[old]]
            new_fit = bernoulli_log_probs(moved, z)
            taken = jnp.log(level) <= power * (new_fit - fit)
            carry = jnp.where(taken[:, None], moved, logits), jnp.where(taken, new_fit, fit)
            return carry, jnp.where(taken, new, old)

        levels = uniforms(draw_seeds(level_key, (len(own),)), 0, len(x)).astype(x.dtype)
        start = logits, bernoulli_log_probs(logits, z)
        codes = jax.lax.scan(update, start, (self._unit, own, offered, levels))[1]
        return self.one_hot(codes.T, x.dtype)


class EqualCategories(Categories):
    """Columns of one size above two, as in an alignment. A reshape then replaces every gather."""

    def __init__(self, coding: Coding) -> None:
        super().__init__(coding)
        self._size = coding.sizes[0]

    def _split(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], self._coding.columns, self._size)

    def _in_blocks(self, values: Array, padding: float) -> Blocks:
        return (jnp.moveaxis(self._split(values), (-1, -2), (0, 1)),)

    def _by_block(self, of_columns: Array) -> Blocks:
        return (jnp.moveaxis(of_columns, -1, 0),)

    def _softmaxes(self, logits: Array) -> Blocks:
        return self._in_blocks(self.means(logits), 0)

    def codes(self, x: Array) -> Array:
        split = self._split(x)
        return (
            (split * along_rows(np.arange(self._size, dtype=x.dtype), split))
            .sum(-1)
            .astype(jnp.uint8)
        )

    def spread(self, of_columns: Array) -> Array:
        return jnp.repeat(of_columns, self._size, -1)

    def means(self, logits: Array) -> Array:
        return jax.nn.softmax(logits.reshape(-1, self._size)).reshape(logits.shape)

    def covariance_times(self, means: Array, vector: Array) -> Array:
        return means * (vector - self.spread(self._split(means * vector).sum(-1)))

    def column_normalisers(self, logits: Array) -> Array:
        return jax.nn.logsumexp(self._split(logits), -1)

    def at_levels(self, levels: Array, means: Array) -> Array:
        if on_accelerator():  # There the last product would keep every drawn row as floats.
            return super().at_levels(levels, means)
        # Products are several times faster than sums along so short an axis.
        from_here_on = np.tril(np.ones((self._size, self._size), means.dtype))
        from_here_on[:, 0] = 2  # The first category is reached whatever the rounding.
        reached = levels[..., None] <= matmul(self._split(means), jnp.asarray(from_here_on))
        last = np.eye(self._size, dtype=means.dtype) - np.eye(self._size, k=-1, dtype=means.dtype)
        x = matmul(reached.astype(means.dtype).reshape(-1, self._size), jnp.asarray(last))
        return x.reshape(*reached.shape[:-2], -1)

    def factors(self, weights: Array) -> Blocks:
        # The barrier keeps the transposition from being repeated for the reciprocals.
        return (jax.lax.optimization_barrier(jnp.exp(self._split(weights)).swapaxes(1, 2)),)
