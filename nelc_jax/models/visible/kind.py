"""What a kind of visible layer provides. `Coding` lays out its V units for D columns."""

from abc import ABC, abstractmethod
from typing import Any, Protocol, Self

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, UInt8, UInt32

from nelc_jax.coding import MISSING
from nelc_jax.models.noise import draw_seeds, uniforms

# 1 for each entry that was observed. None stands for all, and compiles to no work.
Seen = Float[Array, "*rows D"] | None


class RunningMeans(Protocol):
    """The decoder's means for N rows, as a sweep changes one hidden unit after another."""

    def flipped(self, is_on: Bool[Array, " N"], up: Any, down: Any) -> tuple[Self, Array]:
        """After the flip, with the growth of the observed columns' log normaliser."""

    def where(self, chosen: Bool[Array, " N"], other: Self) -> Self:
        """These in the chosen rows, and the other's elsewhere."""


class Visible(ABC):
    def observe(
        self, codes: UInt8[Array, "*rows D"], dtype: DTypeLike, has_missing: bool
    ) -> tuple[Float[Array, "*rows V"], Seen]:
        """The units of rows of data. Those of a missing entry are all off."""
        if not has_missing:
            return self.one_hot(codes, dtype), None
        seen = (codes != MISSING).astype(dtype)
        return self.observed(self.one_hot(codes, dtype), seen), seen

    def observed(self, values: Float[Array, "*rows V"], seen: Seen) -> Float[Array, "*rows V"]:
        """Zero for the units of missing entries."""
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
        """A column's log-probability is its units times their logits, less this."""

    @abstractmethod
    def log_normaliser(self, logits: Float[Array, "*rows V"]) -> Float[Array, "*rows"]:
        """The sum of `column_normalisers`."""

    @abstractmethod
    def log_probs(self, logits: Array, x: Array, seen: Seen = None) -> Float[Array, "*rows"]:
        """Of each row's observed entries under its own logits."""

    @abstractmethod
    def columns_of(self, units: int) -> int: ...

    @abstractmethod
    def at_levels(self, levels: Float[Array, "*rows D"], means: Array) -> Float[Array, "*rows V"]:
        """A draw, if the levels are uniform in (0, 1]."""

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
