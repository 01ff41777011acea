"""Functions of any finite Markov chain, in NumPy float64.

`matrix[i, j]` is the probability of a step from i to j. With `log=True` it is the logarithm,
which keeps entries too small for a float. It may be an array, a sparse matrix or a data frame.
A frame's columns are paired with its rows by label, and results are in the order of its rows.
"""

import math
import numbers
from collections.abc import Mapping, Set
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nelc_jax.errors import NelcError, warn_user
from nelc_jax.markov.chain import (
    Cycle,
    LogChain,
    Rounded,
    closed_classes,
    dominant_period,
    long_run_log_law,
    peel_cycles,
)
from nelc_jax.markov.inputs import is_gap, read_classes, read_matrix, read_values
from nelc_jax.markov.spectrum import slowest_decay

__all__ = [
    "Cycle",
    "asymptotic_variance",
    "counted_entropy_production",
    "cycle_decomposition",
    "decorrelation_time",
    "dominant_period",
    "entropy_production",
    "probability_currents",
    "projected_matrix",
    "sampling_gain",
    "stationary_distribution",
]

_GAP = -1


def _steady(log_matrix: np.ndarray) -> LogChain:
    classes = closed_classes(log_matrix)
    if len(classes) > 1:
        warn_user(
            f"The chain has {len(classes)} parts that it never leaves, so its stationary law "
            "is not unique. Using the one reached from a uniformly random start."
        )
    return LogChain(log_matrix, long_run_log_law(log_matrix, classes))


def _value_of(result: Rounded, name: str) -> float:
    if not result.resolved:
        warn_user(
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
        warn_user(f"The chain has {parts} parts that it never leaves, so it never decorrelates.")
        return math.inf
    order = intrinsic_order(log_matrix)
    decay = slowest_decay(log_matrix[np.ix_(order, order)])
    if decay.resolved:
        return decay.time
    if decay.error < 1e-9:
        bound = 1 / (decay.rate + decay.error)
        warn_user(f"The decorrelation time is too long to resolve: above {bound:.0e} steps.")
        return math.inf
    warn_user(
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
        warn_user("The chain stays within one class, as far as floats tell, so it has no gain.")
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


class CountedEntropyProduction(NamedTuple):
    """The estimate in nats a step, and the share of the jumps whose reverse was never seen."""

    value: float
    one_way_share: float


def counted_entropy_production(
    states: ArrayLike | list[Any], pseudocount: float = 0.0
) -> CountedEntropyProduction:
    """Entropy production from the transitions seen in a sequence of states, or in several.

    States are numbers or other labels. Several trajectories, as a list or as the rows of an array,
    are pooled. Steps into and out of a gap (NaN, None, NA or a masked entry) are left out.

    By default a pair of states seen in one direction only is dropped. A `pseudocount` is instead
    added to both directions of every pair that was seen at all.

    Warning: no rule for zeros recovers a reverse probability below 1 / len(states). Unless
    `one_way_share` is near zero, the result describes the sequence's length, not the chain.

    >>> counted_entropy_production([0, 1, 2] * 100)
    CountedEntropyProduction(value=0.0, one_way_share=1.0)
    """
    if not (isinstance(pseudocount, numbers.Real) and 0 <= float(pseudocount) < math.inf):
        raise NelcError(f"pseudocount must be a finite number of 0 or more, not {pseudocount!r}.")
    index = _numbered(_trajectories(states))
    whole = (index[:-1] != _GAP) & (index[1:] != _GAP)
    before, after = index[:-1][whole], index[1:][whole]
    if not len(before):
        raise NelcError(
            "There is no step to count: give at least two states in a row, with no gap."
        )
    pair = np.minimum(before, after) * len(index) + np.maximum(before, after)
    _, pair = np.unique(pair, return_inverse=True)
    up, down = np.bincount(pair, before < after), np.bincount(pair, before > after)
    one_way = (up + down)[(up == 0) != (down == 0)].sum()
    both = np.minimum(up, down) + pseudocount > 0
    total = (up - down)[both] @ np.log((up[both] + pseudocount) / (down[both] + pseudocount))
    # Steps that stay put say nothing of the reverse steps, however many they are.
    jumps = max((up + down).sum(), 1)
    return CountedEntropyProduction(float(total / len(before)), float(one_way / jumps))


def _is_sequence(item: Any) -> bool:
    return (
        hasattr(item, "__len__")
        and not isinstance(item, str | bytes)
        and getattr(item, "ndim", 1) > 0
    )


def _trajectories(states: Any) -> list[Any]:
    if hasattr(states, "columns") or isinstance(states, Mapping | Set) or not _is_sequence(states):
        raise NelcError(
            f"states must be a sequence of states or a list of such, not a {type(states).__name__}."
        )
    first = next(iter(states), None)
    # A series or an array of tuples has them as its states, where a list would be ambiguous.
    if not _is_sequence(first) or (hasattr(states, "dtype") and isinstance(first, tuple)):
        return [states]
    if not all(map(_is_sequence, states)):
        raise NelcError("states mixes single states with whole trajectories.")
    longest = max(map(len, states))
    if longest == 1:
        raise NelcError("Each trajectory has one state, and so no step. Flatten a column first.")
    if len(states) > longest == min(map(len, states)) > 1:
        warn_user(
            f"Read as {len(states):,} trajectories of {longest} states. If "
            "each row is one state, number the states first; if time runs down, transpose."
        )
    return list(states)


def _numbered(trajectories: list[Any]) -> np.ndarray:
    """All states as numbers from 0, with a gap after each trajectory."""
    number_of: dict[Any, int] = {}

    def number(state: Any) -> int:
        if getattr(state, "ndim", None) == 0 and state is not np.ma.masked:
            state = state.item()
        if _is_sequence(state) and not isinstance(state, tuple):
            raise NelcError("A state must be one number or label, not a sequence.")
        return _GAP if is_gap(state) else number_of.setdefault(state, len(number_of))

    parts = []
    for path in trajectories:
        if hasattr(path, "__array__") and (array := np.ma.asarray(path)).dtype.kind not in "OV":
            if array.ndim != 1:
                raise NelcError(f"A trajectory must have one axis, not the shape {array.shape}.")
            # Each distinct state is looked up once, however long the trajectory.
            distinct, index = np.unique(array.data, return_inverse=True)
            numbered = np.array(list(map(number, distinct.tolist())), np.int64)[index]
            parts.append(np.where(np.ma.getmaskarray(array), _GAP, numbered))
        else:
            parts.append(np.fromiter(map(number, path), np.int64))
        parts.append(np.array([_GAP]))
    return np.concatenate(parts)
