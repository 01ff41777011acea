"""Functions of any finite Markov chain. `matrix[i, j]` is the probability of a step from i to j."""

import math
import warnings
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from nelc_jax.analysis.markov.elimination import (
    closed_classes,
    long_run_log_law,
    normalise_rows,
    poisson_solution,
)
from nelc_jax.errors import NelcError, NelcWarning

# A spectral gap below this is lost in the rounding of the eigenvalues.
_SMALLEST_GAP = 1e-12
_ROW_SUM_TOLERANCE = 1e-5


class LogChain:
    """A transition matrix held in logs, with its stationary law."""

    def __init__(self, log_matrix: np.ndarray, log_law: np.ndarray) -> None:
        self.log_matrix = log_matrix
        self.log_law = log_law

    @classmethod
    def checked(cls, matrix: ArrayLike, log: bool) -> Self:
        """From a user's matrix."""
        log_matrix = _checked_log_matrix(matrix, log)
        classes = closed_classes(log_matrix)
        if len(classes) > 1:
            warnings.warn(
                f"The chain has {len(classes)} parts that it never leaves, so its stationary law "
                "is not unique. Using the one reached from a uniformly random start.",
                NelcWarning,
                stacklevel=3,
            )
        return cls(log_matrix, long_run_log_law(log_matrix, classes))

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

    def asymptotic_variance(self, values: np.ndarray) -> np.ndarray:
        visited = np.flatnonzero(np.isfinite(self.log_law))
        log_matrix, log_law = self.log_matrix[np.ix_(visited, visited)], self.log_law[visited]
        law, values = self.law[visited], values[visited]
        variance = np.zeros(values.shape[1])
        for states in closed_classes(log_matrix):
            block, within = log_matrix[np.ix_(states, states)], normalise_rows(log_law[states])
            mean = np.exp(within) @ values[states]
            excess = values[states] - mean
            future = poisson_solution(block, within, values[states])
            variance += law[states] @ (excess * (2 * future - excess))
            if len(states) < len(visited):
                # Parts with different means never average each other out.
                variance[~np.isclose(mean, law @ values, rtol=1e-9, atol=1e-12)] = math.inf
        return np.maximum(variance, 0)

    def sampling_gain(self, membership: np.ndarray) -> float:
        frequencies = self.law @ membership
        independent = frequencies @ (self.law @ (1 - membership))
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(independent / self.asymptotic_variance(membership).sum())

    def projected(self, membership: np.ndarray) -> np.ndarray:
        # Weighting within each class, in logs, keeps the rows of very rare classes.
        log_shares = np.where(membership.T > 0, self.log_law, -np.inf)
        with np.errstate(invalid="ignore"):
            return np.exp(normalise_rows(log_shares)) @ self.matrix @ membership


def spectral_gap(matrix: np.ndarray) -> float:
    """One minus the second largest modulus of an eigenvalue."""
    moduli = np.sort(np.abs(np.linalg.eigvals(matrix)))
    return float(1 - moduli[-2]) if len(matrix) > 1 else 1.0


def time_from_gap(gap: float) -> float:
    """-1 / ln(1 - gap)."""
    if gap < _SMALLEST_GAP:
        return math.inf
    return -1 / math.log1p(-gap) if gap < 1 else 0.0


def _checked_log_matrix(matrix: ArrayLike, log: bool) -> np.ndarray:
    values = np.asarray(matrix, np.float64)
    if values.ndim != 2 or values.shape[0] != values.shape[1] or not values.size:
        raise NelcError(f"A transition matrix must be square, not of shape {values.shape}.")
    if np.isnan(values).any() or (not log and (values < 0).any()):
        raise NelcError("The matrix has NaN or negative entries. For logarithms, pass log=True.")
    with np.errstate(divide="ignore", over="ignore"):
        log_matrix = values if log else np.log(values)
        sums = np.exp(log_matrix).sum(1)
    worst = int(np.abs(sums - 1).argmax())
    if abs(sums[worst] - 1) > _ROW_SUM_TOLERANCE:
        raise NelcError(
            f"Row {worst} of the matrix sums to {sums[worst]:.6g}, not 1. Entry [i, j] must be the "
            "probability of a step from i to j; transpose a matrix whose columns sum to 1."
        )
    return normalise_rows(log_matrix)


def _membership(classes: ArrayLike, chain: LogChain) -> np.ndarray:
    classes = np.asarray(classes)
    if classes.shape != chain.law.shape or classes.dtype.kind not in "iu" or classes.min() < 0:
        raise NelcError(f"classes must be {len(chain.law)} integers from 0 up, one for each state.")
    return np.eye(classes.max() + 1)[classes]


def stationary_distribution(matrix: ArrayLike, *, log: bool = False) -> np.ndarray:
    """The law pi with pi M = pi. With `log=True` both the matrix and the result are logarithms.

    If it is not unique, warns and gives the long-run occupancy from a uniformly random start.

    >>> stationary_distribution([[0.9, 0.1], [0.3, 0.7]]).round(2)
    array([0.75, 0.25])
    """
    chain = LogChain.checked(matrix, log)
    return chain.log_law if log else chain.law


def probability_currents(matrix: ArrayLike, *, log: bool = False) -> np.ndarray:
    """The antisymmetric net currents J[i, j] = pi_i M_ij - pi_j M_ji."""
    return LogChain.checked(matrix, log).currents()


def entropy_production(matrix: ArrayLike, *, log: bool = False) -> float:
    """The sum over i < j of J_ij ln(pi_i M_ij / (pi_j M_ji)), in nats a step.

    It is infinite if a step that is taken has no reverse.

    >>> ring = [[0, 0.9, 0.1], [0.1, 0, 0.9], [0.9, 0.1, 0]]
    >>> round(entropy_production(ring), 3)  # 0.8 ln 9
    1.758
    """
    return LogChain.checked(matrix, log).entropy_production()


def decorrelation_time(matrix: ArrayLike, *, log: bool = False) -> float:
    """-1 / ln |lambda_2| in steps; infinite for a periodic or reducible chain, or beyond 10^12.

    A cycle that keeps its phase has a long time although it samples well: see `sampling_gain`.
    """
    return time_from_gap(spectral_gap(np.exp(_checked_log_matrix(matrix, log))))


def asymptotic_variance(matrix: ArrayLike, values: ArrayLike, *, log: bool = False) -> float:
    """The limit of n times the variance of the mean of `values[state]` over n steps."""
    chain, values = LogChain.checked(matrix, log), np.asarray(values, np.float64)
    if values.shape != chain.law.shape:
        raise NelcError(f"values must be {len(chain.law)} numbers, one for each state.")
    return float(chain.asymptotic_variance(values[:, None])[0])


def sampling_gain(matrix: ArrayLike, classes: ArrayLike, *, log: bool = False) -> float:
    """The variance of class frequencies under independent draws over that along the chain.

    Both are summed over the classes. Above 1, the chain beats independent sampling.
    """
    chain = LogChain.checked(matrix, log)
    return chain.sampling_gain(_membership(classes, chain))


def projected_matrix(matrix: ArrayLike, classes: ArrayLike, *, log: bool = False) -> np.ndarray:
    """The stationary probability of each next class given the present one; NaN if never visited."""
    chain = LogChain.checked(matrix, log)
    return chain.projected(_membership(classes, chain))
