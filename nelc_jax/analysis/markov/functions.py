"""The public functions of a user's transition matrix, with the cautions that they owe."""

import math

import numpy as np
from numpy.typing import ArrayLike

from nelc_jax.analysis.markov.chain import LogChain, Rounded, closed_classes, long_run_log_law
from nelc_jax.analysis.markov.cycles import Cycle, peel_cycles
from nelc_jax.analysis.markov.inputs import read_classes, read_matrix, read_values
from nelc_jax.analysis.markov.spectrum import slowest_decay
from nelc_jax.errors import caution


def _steady(log_matrix: np.ndarray) -> LogChain:
    classes = closed_classes(log_matrix)
    if len(classes) > 1:
        caution(
            f"The chain has {len(classes)} parts that it never leaves, so its stationary law "
            "is not unique. Using the one reached from a uniformly random start."
        )
    return LogChain(log_matrix, long_run_log_law(log_matrix, classes))


def _value_of(result: Rounded, name: str) -> float:
    if not result.resolved:
        caution(
            f"The chain passes between some of its parts too rarely for floating point, so {name} "
            "cannot be trusted."
        )
    return result.value


def _membership(classes: np.ndarray) -> np.ndarray:
    return (classes[:, None] == np.arange(classes.max() + 1)).astype(np.float64)


def stationary_distribution(matrix: ArrayLike, *, log: bool = False) -> np.ndarray:
    """The law pi with pi M = pi. With `log=True` both the matrix and the result are logarithms.

    If it is not unique, warns and gives the long-run occupancy from a uniformly random start.

    >>> stationary_distribution([[0.9, 0.1], [0.3, 0.7]]).round(2)
    array([0.75, 0.25])
    """
    chain = _steady(read_matrix(matrix, log).log_matrix)
    return chain.log_law if log else chain.law


def probability_currents(matrix: ArrayLike, *, log: bool = False) -> np.ndarray:
    """The antisymmetric net currents J[i, j] = pi_i M_ij - pi_j M_ji."""
    return _steady(read_matrix(matrix, log).log_matrix).currents()


def entropy_production(matrix: ArrayLike, *, log: bool = False) -> float:
    """The sum over i < j of J_ij ln(pi_i M_ij / (pi_j M_ji)), in nats a step.

    It is infinite if a step that is taken has no reverse.

    >>> ring = [[0, 0.9, 0.1], [0.1, 0, 0.9], [0.9, 0.1, 0]]
    >>> round(entropy_production(ring), 3)  # 0.8 ln 9
    1.758
    """
    return _steady(read_matrix(matrix, log).log_matrix).entropy_production()


def cycle_decomposition(matrix: ArrayLike, *, log: bool = False) -> list[Cycle]:
    """Directed cycles whose fluxes add up to the net currents, largest flux first.

    No such decomposition is unique. This one repeatedly follows the strongest remaining current
    until the path closes, and removes that cycle's weakest link from all its edges. A swing
    between two states carries no net current and is not a cycle. States are numbered by their row.

    >>> ring = [[0, 0.9, 0.1], [0.1, 0, 0.9], [0.9, 0.1, 0]]
    >>> [(cycle.states, round(cycle.flux, 3)) for cycle in cycle_decomposition(ring)]
    [((0, 1, 2), 0.267)]
    """
    log_matrix = read_matrix(matrix, log).log_matrix
    order = intrinsic_order(log_matrix)
    return peel_cycles(_steady(log_matrix[np.ix_(order, order)]).log_flux, numbers=order)


def decorrelation_time(matrix: ArrayLike, *, log: bool = False) -> float:
    """-1 / ln |lambda_2| in steps; infinite for a periodic chain, or one with several closed parts.

    It is right to 0.1%, or comes with a warning that rounding leaves it open. A cycle that keeps
    its phase has a long time although it samples well: see `sampling_gain`.
    """
    log_matrix = read_matrix(matrix, log).log_matrix
    if (parts := len(closed_classes(log_matrix))) > 1:
        caution(f"The chain has {parts} parts that it never leaves, so it never decorrelates.")
        return math.inf
    order = intrinsic_order(log_matrix)
    decay = slowest_decay(log_matrix[np.ix_(order, order)])
    if decay.resolved:
        return decay.time
    if decay.error < 1e-9:
        bound = 1 / (decay.rate + decay.error)
        caution(f"The decorrelation time is too long to resolve: above {bound:.0e} steps.")
        return math.inf
    caution(
        f"The decorrelation time, {decay.time:.3g}, cannot be trusted: this chain's eigenvalues "
        "are so sensitive that the rounding of its entries moves them."
    )
    return decay.time


def asymptotic_variance(matrix: ArrayLike, values: ArrayLike, *, log: bool = False) -> float:
    """The limit of n times the variance of the mean of `values[state]` over n steps."""
    given = read_matrix(matrix, log)
    column = read_values(values, given)[:, None]
    return _value_of(_steady(given.log_matrix).asymptotic_variance(column), "the variance")


def sampling_gain(matrix: ArrayLike, classes: ArrayLike, *, log: bool = False) -> float:
    """The variance of class frequencies under independent draws over that along the chain.

    Both are summed over the classes. Above 1, the chain beats independent sampling.
    """
    given = read_matrix(matrix, log)
    present = np.unique(read_classes(classes, given), return_inverse=True)[1]
    gain = _value_of(_steady(given.log_matrix).sampling_gain(_membership(present)), "the gain")
    if math.isnan(gain):
        caution("The chain stays within one class, as far as floats tell, so it has no gain.")
    return gain


def projected_matrix(matrix: ArrayLike, classes: ArrayLike, *, log: bool = False) -> np.ndarray:
    """The stationary probability of each next class given the present one; NaN if never visited.

    Classes that are integers from 0 number the rows. Other labels are in sorted order.
    """
    given = read_matrix(matrix, log)
    return _steady(given.log_matrix).projected(_membership(read_classes(classes, given)))


def _scramble(words: np.ndarray) -> np.ndarray:
    """A hash of 64-bit words, whose sums are exact in any order."""
    for _ in range(2):
        words = (words ^ (words >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    return words


def intrinsic_order(log_matrix: np.ndarray) -> np.ndarray:
    """An order of the states that follows from the chain alone, to break ties the same way always.

    States are told apart by their steps, then by where those lead, and so on. What still ties is,
    but for contrived regular graphs, a symmetry of the chain. Then any one state may be singled
    out, and the others are told apart by how they stand to it.
    """
    size = len(log_matrix)
    sources, targets = np.nonzero(np.isfinite(log_matrix))
    steps = _scramble((log_matrix[sources, targets] + 0.0).view(np.uint64))
    ranks, distinct = np.zeros(size, np.uint64), 1
    while distinct < size:
        marks = _scramble(ranks)
        outgoing, incoming = np.zeros((2, size), np.uint64)
        np.add.at(outgoing, sources, _scramble(steps + marks[targets]))
        np.add.at(incoming, targets, _scramble(steps + marks[sources]))
        seen = _scramble(_scramble(marks + outgoing) + incoming)
        _, refined, counts = np.unique(seen, return_inverse=True, return_counts=True)
        if len(counts) <= distinct:
            refined[(refined == counts.argmax()).argmax()] = size
        ranks, distinct = refined.astype(np.uint64), max(len(counts), distinct + 1)
    return np.argsort(ranks, kind="stable")
