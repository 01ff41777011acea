"""What every method provides of the posterior pi(z) p(observed entries | z)."""

from typing import Literal, NamedTuple, Protocol

import numpy as np

Layer = Literal["hidden", "visible"]


class Means(NamedTuple):
    """The posterior means of a layer's units. Those of a missing entry are its probabilities."""

    values: np.ndarray
    error: float  # the root mean square of the estimator's standard errors


class Method(Protocol):
    def means(
        self, codes: np.ndarray, layer: Layer, rng: np.random.Generator, effort: int
    ) -> Means:
        """For the visible layer, the error is that of the missing entries."""

    def states(self, codes: np.ndarray, rng: np.random.Generator, effort: int) -> np.ndarray:
        """An independent draw of z for each row."""
