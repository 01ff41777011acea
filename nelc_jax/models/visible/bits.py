"""A visible layer of bits alone, where a unit is a column. `Visible` describes the methods."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from nelc_jax.models.conditionals import bernoulli_log_probs, log_normaliser, sum_of_logs
from nelc_jax.models.sweep import sweep_layer
from nelc_jax.models.visible.kind import Seen, Visible

_FOLDS = 4


class _RunningBits(NamedTuple):
    """Both p(x = 1) and p(x = 0) are kept, since 1 - p loses the small one."""

    ones: Float[Array, "N D"]
    zeros: Float[Array, "N D"]

    def flipped(self, is_on: Array, up: Array, down: Array) -> tuple["_RunningBits", Array]:
        ones = self.ones * jnp.where(is_on[:, None], down[None], up[None])
        totals = ones + self.zeros
        return _RunningBits(ones / totals, self.zeros / totals), sum_of_logs(totals, _FOLDS)

    def where(self, chosen: Array, other: "_RunningBits") -> "_RunningBits":
        return jax.tree.map(lambda new, old: jnp.where(chosen[:, None], new, old), self, other)


class Bits(Visible):
    def one_hot(self, codes: Array, dtype: DTypeLike) -> Array:
        return codes.astype(dtype)

    def codes(self, x: Array) -> Array:
        return x.astype(jnp.uint8)

    def spread(self, of_columns: Array) -> Array:
        return of_columns

    def means(self, logits: Array) -> Array:
        return jax.nn.sigmoid(logits)

    def logits(self, means: Array) -> Array:
        return logit(means)

    def covariance_times(self, means: Array, vector: Array) -> Array:
        return means * (1 - means) * vector

    def column_normalisers(self, logits: Array) -> Array:
        return jax.nn.softplus(logits)

    def log_normaliser(self, logits: Array) -> Array:
        return log_normaliser(logits)

    def log_probs(self, logits: Array, x: Array, seen: Seen = None) -> Array:
        return bernoulli_log_probs(_certainly_off(logits, seen), x)

    def columns_of(self, units: int) -> int:
        return units

    def at_levels(self, levels: Array, means: Array) -> Array:
        return (levels <= means).astype(means.dtype)

    def running_means(self, logits: Array, seen: Seen) -> _RunningBits:
        logits = _certainly_off(logits, seen)
        return _RunningBits(jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits))

    def factors(self, weights: Array) -> Array:
        return jnp.exp(weights)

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
        return sweep_layer(key, z, prior, weights, x, _certainly_off(logits, seen), power)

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
        return sweep_layer(key, x, prior, weights, z, logits, power)[0]


def _certainly_off(logits: Array, seen: Seen) -> Array:
    """A missing bit is held as 0. If that is certain whatever z is, its factor drops out."""
    return logits if seen is None else jnp.where(seen > 0, logits, -jnp.inf)
