"""A Markov chain in its steady state. `matrix[i, j]` is the probability of a step from i to j.

Its linear algebra is the GTH algorithm (Grassmann, Taksar and Heyman 1985) in logs, which removes
one state at a time. That never subtracts, so it keeps the relative accuracy of probabilities far
too small for an eigensolver, or even for a float.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

# Escape probabilities are floored here so that waiting times stay finite floats.
_LOG_FLOOR = -600.0
_EPSILON = np.finfo(float).eps
_NOISE_COLUMNS = 4

# A net current below this share of its edge's traffic is rounding error.
_ROUNDING = 1e-11


def normalise_rows(log_values: np.ndarray) -> np.ndarray:
    return log_values - logsumexp(log_values, axis=-1, keepdims=True)


def _eliminate(log_matrix: np.ndarray, keep: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Remove states from the last down to `keep`, rerouting the paths through each.

    Returns the matrix, whose row and column k are as they were when k was removed, and the log
    of each removed state's probability of moving to an earlier one. Leading axes are free.
    """
    reduced = log_matrix.copy()
    escape = np.zeros(reduced.shape[:-1])
    for k in range(reduced.shape[-1] - 1, keep - 1, -1):
        escape[..., k] = np.logaddexp.reduce(reduced[..., k, :k], axis=-1)
        onward = reduced[..., k, :k] - escape[..., k, None]
        if reduced.ndim == 2 and 4 * np.isfinite(onward).sum() < k:
            # A sparse chain has few paths through each state.
            rows, columns = (np.flatnonzero(np.isfinite(part)) for part in (reduced[:k, k], onward))
            paths = np.ix_(rows, columns)
            reduced[paths] = np.logaddexp(reduced[paths], reduced[rows, k, None] + onward[columns])
            continue
        block = reduced[..., :k, :k]
        np.logaddexp(block, reduced[..., :k, k, None] + onward[..., None, :], out=block)
    return reduced, escape


def irreducible_log_stationary(log_matrix: np.ndarray) -> np.ndarray:
    """The log of the stationary distribution of irreducible chains. Leading axes are free."""
    reduced, escape = _eliminate(log_matrix)
    log_stationary = np.zeros_like(escape)
    for k in range(1, log_stationary.shape[-1]):
        inflow = np.logaddexp.reduce(log_stationary[..., :k] + reduced[..., :k, k], axis=-1)
        log_stationary[..., k] = inflow - escape[..., k]
    return normalise_rows(log_stationary)


def closed_classes(log_matrix: np.ndarray) -> list[np.ndarray]:
    """The sets of states that communicate and are never left."""
    possible = np.isfinite(log_matrix)
    if possible.all():
        return [np.arange(len(possible))]
    count, part = connected_components(possible, connection="strong")
    parts = (part == index for index in range(count))
    return [np.flatnonzero(inside) for inside in parts if not possible[inside][:, ~inside].any()]


def long_run_log_distribution(log_matrix: np.ndarray, classes: list[np.ndarray]) -> np.ndarray:
    """The log of any chain's long-run occupancy from a uniformly random start."""
    size = len(log_matrix)
    recurrent = np.concatenate(classes)
    order = np.concatenate([recurrent, np.setdiff1d(np.arange(size), recurrent)])
    # An extra state that jumps uniformly: once transient states are gone, its row is where it ends.
    extended = np.full((size + 1, size + 1), -np.inf)
    extended[0, 1:] = -np.log(size)
    extended[1:, 1:] = log_matrix[np.ix_(order, order)]
    log_entry = np.empty(size)
    log_entry[order] = _eliminate(extended, keep=len(recurrent) + 1)[0][0, 1:]
    log_stationary = np.full(size, -np.inf)
    for states in classes:
        within = irreducible_log_stationary(log_matrix[np.ix_(states, states)])
        log_stationary[states] = logsumexp(log_entry[states]) + within
    return log_stationary


def poisson_solution(
    log_matrix: np.ndarray, log_stationary: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Solve Poisson's equation g - M g = values - their mean, for each column of `values`.

    g is the total future excess of the values from each state, up to a constant. The second result
    is False if a waiting time was too long for a float, and was cut short.
    """
    # With likelier states first, a state is removed before the traps that it leads to.
    order = np.argsort(-log_stationary)
    reduced, escape = _eliminate(log_matrix[np.ix_(order, order)])
    excess = (values - np.exp(log_stationary) @ values)[order]
    for k in range(len(order) - 1, 0, -1):
        excess[:k] += np.exp(np.minimum(reduced[:k, k] - escape[k], 700))[:, None] * excess[k]
    solution = np.zeros_like(excess)
    for k in range(1, len(order)):
        wait = np.exp(-max(escape[k], _LOG_FLOOR))
        solution[k] = wait * excess[k] + np.exp(reduced[k, :k] - escape[k]) @ solution[:k]
    return solution[np.argsort(order)], bool(escape.min() >= _LOG_FLOOR)


class Rounded(NamedTuple):
    """A result, and whether floating point was enough for it."""

    value: float
    resolved: bool


class LogChain:
    """A transition matrix held in logs, with its stationary distribution."""

    def __init__(self, log_matrix: np.ndarray, log_stationary: np.ndarray) -> None:
        self.log_matrix = log_matrix
        self.log_stationary = log_stationary

    @cached_property
    def matrix(self) -> np.ndarray:
        return np.exp(self.log_matrix)

    @cached_property
    def stationary(self) -> np.ndarray:
        return np.exp(self.log_stationary)

    @cached_property
    def log_flux(self) -> np.ndarray:
        return self.log_stationary[:, None] + self.log_matrix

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
        """Return n times the variance of a mean of n steps, summed over columns."""
        visited = np.flatnonzero(np.isfinite(self.log_stationary))
        log_matrix, log_stationary = (
            self.log_matrix[np.ix_(visited, visited)],
            self.log_stationary[visited],
        )
        # Counted from the likeliest state's, so that no offset swamps what rare states add.
        stationary, values = (
            self.stationary[visited],
            values[visited] - values[self.log_stationary.argmax()],
        )
        spread = np.abs(values).max(0)
        # Errors of the size of rounding go through the same steps, to show what becomes of them.
        noise = _EPSILON * np.random.default_rng(0).normal(size=(len(values), _NOISE_COLUMNS))
        noise *= np.linalg.norm(values, axis=1, keepdims=True)
        variances, in_range = np.zeros(values.shape[1] + _NOISE_COLUMNS), True
        for states in closed_classes(log_matrix):
            block, within = (
                log_matrix[np.ix_(states, states)],
                normalise_rows(log_stationary[states]),
            )
            if (
                np.abs(np.exp(within) @ values[states] - stationary @ values) > 1e-10 * spread
            ).any():
                # Parts with different means never average each other out.
                return Rounded(math.inf, True)
            columns = np.hstack([values[states], noise[states]])
            excess = columns - np.exp(within) @ columns
            future, fits = poisson_solution(block, within, columns)
            variances += stationary[states] @ (excess * (2 * future - excess))
            in_range &= fits
        variance = max(float(variances[:-_NOISE_COLUMNS].sum()), 0.0)
        negligible = 1e-8 * variance + 1e-20 * float(spread @ spread)
        return Rounded(variance, in_range and variances[-_NOISE_COLUMNS:].max() <= negligible)

    def sampling_gain(self, membership: np.ndarray) -> Rounded:
        """Return the sampling gain of the classes, or NaN if the chain stays in one."""
        independent = (self.stationary @ membership) @ (self.stationary @ (1 - membership))
        if not independent:
            return Rounded(math.nan, True)
        variance, resolved = self.asymptotic_variance(membership)
        return Rounded(float(independent) / variance if variance else math.inf, resolved)

    def projected(self, membership: np.ndarray) -> np.ndarray:
        # Weighting within each class, in logs, keeps the rows of very rare classes.
        log_shares = np.where(membership.T > 0, self.log_stationary, -np.inf)
        with np.errstate(invalid="ignore"):
            return np.exp(normalise_rows(log_shares)) @ self.matrix @ membership


class Cycle(NamedTuple):
    """A directed cycle. Over a whole decomposition, flux times affinity sums to sigma.

    Attributes:
        states: in the order in which they are visited.
        flux: the net turns per step.
        affinity: ln of the probability of one turn over that of its reverse.
    """

    states: tuple[int, ...]
    flux: float  # net turns per step
    affinity: float  # ln of the probability of one turn over that of its reverse


def peel_cycles(
    log_flux: np.ndarray, leave: float = 0.0, numbers: np.ndarray | None = None
) -> list[Cycle]:
    """Remove cycles from the net currents until all are below `leave` times the largest.

    `numbers` is what each row's state is called in the result.
    """
    numbers = np.arange(len(log_flux)) if numbers is None else numbers
    flux = np.exp(log_flux)
    remaining = flux - flux.T
    noise = _ROUNDING * (flux + flux.T)
    remaining[remaining <= noise] = 0
    cycles = []
    enough = leave * remaining.max()
    while remaining.max() > enough:
        path = [int(remaining.max(1).argmax())]
        while remaining[path[-1]].any() and path[-1] not in path[:-1]:
            path.append(int(remaining[path[-1]].argmax()))
        if path[-1] not in path[:-1]:
            # A dead end: what flows into it is left over from rounding or from counting.
            remaining[:, path[-1]] = 0
            continue
        states = np.array(path[path.index(path[-1]) : -1])
        edges = states, np.roll(states, -1)
        weakest = remaining[edges].min()
        left = remaining[edges] - weakest
        remaining[edges] = np.where(left > noise[edges], left, 0)
        affinity = (log_flux[edges] - log_flux.T[edges]).sum()
        ordered = np.roll(numbers[states], -numbers[states].argmin())
        cycles.append(Cycle(tuple(ordered.tolist()), float(weakest), float(affinity)))
    return sorted(cycles, key=lambda cycle: -cycle.flux)


def dominant_period(cycles: Sequence[Cycle]) -> int | None:
    r"""Find the cycle length that carries the most net current, or None without cycles.

    That is the n with the largest :math:`n \sum_{|C| = n} \text{flux}(C)`.

    Args:
        cycles: from `cycle_decomposition`.

    Example:
        >>> ring = [[0, 0.9, 0.1], [0.1, 0, 0.9], [0.9, 0.1, 0]]
        >>> nelc.markov.dominant_period(nelc.markov.cycle_decomposition(ring))
        3
    """
    if not cycles:
        return None
    lengths = np.array([len(cycle.states) for cycle in cycles])
    return int(np.bincount(lengths, lengths * [cycle.flux for cycle in cycles]).argmax())
