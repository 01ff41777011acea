"""A Markov chain in its steady state. `matrix[i, j]` is the probability of a step from i to j."""

import math
from typing import NamedTuple

import numpy as np

from nelc_jax.analysis.lazy import cached_property
from nelc_jax.analysis.markov.elimination import closed_classes, normalise_rows, poisson_solution

_EPSILON, _NOISE_COLUMNS = np.finfo(float).eps, 4


class Rounded(NamedTuple):
    """A result, and whether floating point was enough for it."""

    value: float
    resolved: bool


class LogChain:
    """A transition matrix held in logs, with its stationary law."""

    def __init__(self, log_matrix: np.ndarray, log_law: np.ndarray) -> None:
        self.log_matrix = log_matrix
        self.log_law = log_law

    @cached_property
    def matrix(self) -> np.ndarray:
        return np.exp(self.log_matrix)

    @cached_property
    def law(self) -> np.ndarray:
        return np.exp(self.log_law)

    @cached_property
    def log_flux(self) -> np.ndarray:
        return self.log_law[:, None] + self.log_matrix

    @cached_property
    def flux(self) -> np.ndarray:
        return np.exp(self.log_flux)

    def currents(self) -> np.ndarray:
        return self.flux - self.flux.T

    def entropy_production(self) -> float:
        forward = np.isfinite(self.log_flux)
        if (forward != forward.T).any():
            return math.inf
        affinity = self.log_flux[forward] - self.log_flux.T[forward]
        return float(self.currents()[forward] @ affinity / 2)

    def asymptotic_variance(self, values: np.ndarray) -> Rounded:
        """Summed over the columns of `values`."""
        visited = np.flatnonzero(np.isfinite(self.log_law))
        log_matrix, log_law = self.log_matrix[np.ix_(visited, visited)], self.log_law[visited]
        # Counted from the likeliest state's, so that no offset swamps what rare states add.
        law, values = self.law[visited], values[visited] - values[self.log_law.argmax()]
        spread = np.abs(values).max(0)
        # Errors of the size of rounding go through the same steps, to show what becomes of them.
        noise = _EPSILON * np.random.default_rng(0).normal(size=(len(values), _NOISE_COLUMNS))
        noise *= np.linalg.norm(values, axis=1, keepdims=True)
        variances, in_range = np.zeros(values.shape[1] + _NOISE_COLUMNS), True
        for states in closed_classes(log_matrix):
            block, within = log_matrix[np.ix_(states, states)], normalise_rows(log_law[states])
            if (np.abs(np.exp(within) @ values[states] - law @ values) > 1e-10 * spread).any():
                # Parts with different means never average each other out.
                return Rounded(math.inf, True)
            columns = np.hstack([values[states], noise[states]])
            excess = columns - np.exp(within) @ columns
            future, fits = poisson_solution(block, within, columns)
            variances += law[states] @ (excess * (2 * future - excess))
            in_range &= fits
        variance = max(float(variances[:-_NOISE_COLUMNS].sum()), 0.0)
        negligible = 1e-8 * variance + 1e-20 * float(spread @ spread)
        return Rounded(variance, in_range and variances[-_NOISE_COLUMNS:].max() <= negligible)

    def sampling_gain(self, membership: np.ndarray) -> Rounded:
        """NaN if the chain stays in one class."""
        independent = (self.law @ membership) @ (self.law @ (1 - membership))
        if not independent:
            return Rounded(math.nan, True)
        variance, resolved = self.asymptotic_variance(membership)
        return Rounded(float(independent) / variance if variance else math.inf, resolved)

    def projected(self, membership: np.ndarray) -> np.ndarray:
        # Weighting within each class, in logs, keeps the rows of very rare classes.
        log_shares = np.where(membership.T > 0, self.log_law, -np.inf)
        with np.errstate(invalid="ignore"):
            return np.exp(normalise_rows(log_shares)) @ self.matrix @ membership
