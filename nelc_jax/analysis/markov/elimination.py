"""Linear algebra of a Markov chain by removing one state at a time, in logs.

This is the method of Grassmann, Taksar and Heyman (1985). It never subtracts, so it keeps the
relative accuracy of probabilities far too small for an eigensolver, or even for a float.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

# Escape probabilities are floored here so that waiting times stay finite floats.
_LOG_FLOOR = -600.0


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
    """The log of the stationary law of irreducible chains. Leading axes are free."""
    reduced, escape = _eliminate(log_matrix)
    log_law = np.zeros_like(escape)
    for k in range(1, log_law.shape[-1]):
        inflow = np.logaddexp.reduce(log_law[..., :k] + reduced[..., :k, k], axis=-1)
        log_law[..., k] = inflow - escape[..., k]
    return normalise_rows(log_law)


def closed_classes(log_matrix: np.ndarray) -> list[np.ndarray]:
    """The sets of states that communicate and are never left."""
    possible = np.isfinite(log_matrix)
    if possible.all():
        return [np.arange(len(possible))]
    count, part = connected_components(possible, connection="strong")
    parts = (part == index for index in range(count))
    return [np.flatnonzero(inside) for inside in parts if not possible[inside][:, ~inside].any()]


def long_run_log_law(log_matrix: np.ndarray, classes: list[np.ndarray]) -> np.ndarray:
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
    log_law = np.full(size, -np.inf)
    for states in classes:
        within = irreducible_log_stationary(log_matrix[np.ix_(states, states)])
        log_law[states] = logsumexp(log_entry[states]) + within
    return log_law


def poisson_solution(
    log_matrix: np.ndarray, log_law: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, bool]:
    """g with g - M g = values - their stationary mean, for each column of `values`.

    g is the total future excess of the values from each state, up to a constant. The second result
    is False if a waiting time was too long for a float, and was cut short.
    """
    # With likelier states first, a state is removed before the traps that it leads to.
    order = np.argsort(-log_law)
    reduced, escape = _eliminate(log_matrix[np.ix_(order, order)])
    excess = (values - np.exp(log_law) @ values)[order]
    for k in range(len(order) - 1, 0, -1):
        excess[:k] += np.exp(np.minimum(reduced[:k, k] - escape[k], 700))[:, None] * excess[k]
    solution = np.zeros_like(excess)
    for k in range(1, len(order)):
        wait = np.exp(-max(escape[k], _LOG_FLOOR))
        solution[k] = wait * excess[k] + np.exp(reduced[k, :k] - escape[k]) @ solution[:k]
    return solution[np.argsort(order)], bool(escape.min() >= _LOG_FLOOR)
