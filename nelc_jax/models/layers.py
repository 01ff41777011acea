"""What a visible layer provides, and the layer of bits. `Coding` lays out V units for D columns."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, UInt8, UInt32

from nelc_jax.coding import MISSING
from nelc_jax.models.conditionals import bernoulli_log_probs, log_normaliser, sum_of_logs
from nelc_jax.models.noise import draw_seeds, uniforms
from nelc_jax.models.sweep import sweep_layer

# 1 for each entry that was observed. None stands for all, and compiles to no work.
Seen = Float[Array, "*rows D"] | None

_FOLDS = 4


class RunningMeans(Protocol):
    """The decoder's means for N rows, as a sweep changes one hidden unit after another."""

    def flipped(self, is_on: Bool[Array, " N"], up: Any, down: Any) -> tuple[Self, Array]:
        """Return the means after a flip, and the growth of the log normaliser."""

    def where(self, chosen: Bool[Array, " N"], other: Self) -> Self:
        """Take these means in the chosen rows, and the other's elsewhere."""


class Visible(ABC):
    """A kind of visible layer."""

    def observe(
        self, codes: UInt8[Array, "*rows D"], dtype: DTypeLike, has_missing: bool
    ) -> tuple[Float[Array, "*rows V"], Seen]:
        """Turn rows of data into units and a mask. A missing entry's units are all off."""
        if not has_missing:
            return self.one_hot(codes, dtype), None
        seen = (codes != MISSING).astype(dtype)
        return self.observed(self.one_hot(codes, dtype), seen), seen

    def observed(self, values: Float[Array, "*rows V"], seen: Seen) -> Float[Array, "*rows V"]:
        """Set the values of missing entries' units to zero."""
        return values if seen is None else jnp.where(self.spread(seen) > 0, values, 0)

    def draw(self, seeds: UInt32[Array, "*rows 2"], means: Array) -> Float[Array, "*rows V"]:
        levels = uniforms(seeds, 0, self.columns_of(means.shape[-1]))
        return self.at_levels(levels.astype(means.dtype), means)

    def sample(self, key: Array, logits: Float[Array, "*rows V"]) -> Float[Array, "*rows V"]:
        return self.draw(draw_seeds(key, logits.shape[:-1]), self.means(logits))

    @abstractmethod
    def one_hot(self, codes: Array, dtype: DTypeLike) -> Float[Array, "*rows V"]: ...

    @abstractmethod
    def codes(self, x: Float[Array, "*rows V"]) -> UInt8[Array, "*rows D"]:
        """The inverse of `one_hot`."""

    @abstractmethod
    def spread(self, of_columns: Float[Array, "*rows D"]) -> Float[Array, "*rows V"]: ...

    @abstractmethod
    def means(self, logits: Float[Array, "*rows V"]) -> Float[Array, "*rows V"]: ...

    @abstractmethod
    def logits(self, means: Float[Array, "*rows V"]) -> Float[Array, "*rows V"]:
        """An inverse of `means`."""

    @abstractmethod
    def covariance_times(self, means: Array, vector: Array) -> Float[Array, "*rows V"]:
        """The units' covariance matrix at these means, applied to a vector."""

    @abstractmethod
    def column_normalisers(self, logits: Float[Array, "*rows V"]) -> Float[Array, "*rows D"]:
        """Return each column's log normaliser."""

    @abstractmethod
    def log_normaliser(self, logits: Float[Array, "*rows V"]) -> Float[Array, "*rows"]:
        """The sum of `column_normalisers`."""

    @abstractmethod
    def log_probs(self, logits: Array, x: Array, seen: Seen = None) -> Float[Array, "*rows"]:
        """Return the log-probability of each row's observed entries, under its own logits."""

    @abstractmethod
    def columns_of(self, units: int) -> int: ...

    @abstractmethod
    def at_levels(self, levels: Float[Array, "*rows D"], means: Array) -> Float[Array, "*rows V"]:
        """Draw by inverse transform sampling, from levels that are uniform in (0, 1]."""

    @abstractmethod
    def running_means(self, logits: Float[Array, "N V"], seen: Seen) -> RunningMeans: ...

    @abstractmethod
    def factors(self, weights: Float[Array, "L V"]) -> Any:
        """exp(weights), laid out for `RunningMeans.flipped` after a leading axis of L."""

    @abstractmethod
    def sweep_causes(
        self,
        key: Array,
        z: Float[Array, "N L"],
        prior: Float[Array, "N L"],
        weights: Float[Array, "L V"],
        x: Float[Array, "N V"],
        logits: Float[Array, "N V"],
        power: float | Array = 1.0,
        seen: Seen = None,
    ) -> tuple[Float[Array, "N L"], Float[Array, "N L"]]:
        """`sweep_layer` over the hidden bits behind x."""

    @abstractmethod
    def sweep(
        self,
        key: Array,
        x: Float[Array, "N V"],
        prior: Float[Array, "N V"],
        weights: Float[Array, "V L"],
        z: Float[Array, "N L"],
        logits: Float[Array, "N L"],
        power: float | Array = 1.0,
    ) -> Float[Array, "N V"]:
        """A move of each column of x in turn that keeps p(x; prior) p(z | x)^power."""


class _RunningBits(NamedTuple):
    """Both p(x = 1) and p(x = 0), since 1 - p would lose the small one."""

    ones: Float[Array, "N D"]
    zeros: Float[Array, "N D"]

    def flipped(self, is_on: Array, up: Array, down: Array) -> tuple["_RunningBits", Array]:
        ones = self.ones * jnp.where(is_on[:, None], down[None], up[None])
        totals = ones + self.zeros
        return _RunningBits(ones / totals, self.zeros / totals), sum_of_logs(totals, _FOLDS)

    def where(self, chosen: Array, other: "_RunningBits") -> "_RunningBits":
        return jax.tree.map(lambda new, old: jnp.where(chosen[:, None], new, old), self, other)


class Bits(Visible):
    """A visible layer of bits alone, where a unit is a column."""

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
    """Make each missing bit 0 for certain, whatever z is, so that its factor drops out."""
    return logits if seen is None else jnp.where(seen > 0, logits, -jnp.inf)
