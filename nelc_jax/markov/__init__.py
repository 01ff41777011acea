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
    long_run_log_distribution,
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
    "reversibilized",
    "sampling_gain",
    "stationary_distribution",
]

_GAP = -1


def _steady(log_matrix: np.ndarray) -> LogChain:
    classes = closed_classes(log_matrix)
    if len(classes) > 1:
        warn_user(
            f"The chain has {len(classes)} parts that it never leaves, so its stationary "
            "distribution is not unique. Using the one reached from a uniformly random start."
        )
    return LogChain(log_matrix, long_run_log_distribution(log_matrix, classes))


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
    r"""Compute the distribution with :math:`\pi M = \pi`, by the GTH algorithm.

    If it is not unique, this warns and gives the long-run occupancy from a uniformly random start.

    Args:
        matrix: entry [i, j] is the probability of a step from i to j.
        log: whether both `matrix` and the result are logarithms.

    Example:
        >>> nelc.markov.stationary_distribution([[0.9, 0.1], [0.3, 0.7]]).round(2)
        array([0.75, 0.25])
    """
    chain = _steady(read_matrix(matrix, log).log_matrix)
    return chain.log_stationary if log else chain.stationary


def probability_currents(matrix: ArrayLike, *, log: bool = False) -> np.ndarray:
    r"""Compute the net currents :math:`J_{ij} = \pi_i M_{ij} - \pi_j M_{ji}`.

    Args:
        matrix: entry [i, j] is the probability of a step from i to j.
        log: whether `matrix` holds the logarithms of those probabilities.

    Example:
        >>> ring = [[0, 0.9, 0.1], [0.1, 0, 0.9], [0.9, 0.1, 0]]
        >>> nelc.markov.probability_currents(ring)[0].round(3)
        array([ 0.   ,  0.267, -0.267])
    """
    return _steady(read_matrix(matrix, log).log_matrix).currents()


def entropy_production(matrix: ArrayLike, *, log: bool = False) -> float:
    r"""Compute the steady state's entropy production in nats per step (Schnakenberg 1976).

    .. math:: \sigma = \sum_{i < j} J_{ij} \ln \frac{\pi_i M_{ij}}{\pi_j M_{ji}}

    It is 0 under detailed balance, and infinite if a step that is taken has no reverse.

    Args:
        matrix: entry [i, j] is the probability of a step from i to j.
        log: whether `matrix` holds the logarithms of those probabilities.

    Example:
        >>> ring = [[0, 0.9, 0.1], [0.1, 0, 0.9], [0.9, 0.1, 0]]
        >>> round(nelc.markov.entropy_production(ring), 3)  # 0.8 ln 9
        1.758
    """
    return _steady(read_matrix(matrix, log).log_matrix).entropy_production()


def cycle_decomposition(matrix: ArrayLike, *, log: bool = False) -> list[Cycle]:
    r"""Decompose the net currents into directed cycles, the largest flux first.

    .. math:: J_{ij} = \sum_{C \ni (i \to j)} \text{flux}(C) \qquad \text{where } J_{ij} > 0

    No such decomposition is unique. This greedy one follows the strongest remaining current until
    the path closes, and removes that cycle's weakest link from all its edges. A swing between two
    states carries no net current and is not a cycle. States are numbered by their row.

    Args:
        matrix: entry [i, j] is the probability of a step from i to j.
        log: whether `matrix` holds the logarithms of those probabilities.

    Example:
        >>> ring = [[0, 0.9, 0.1], [0.1, 0, 0.9], [0.9, 0.1, 0]]
        >>> (cycle,) = nelc.markov.cycle_decomposition(ring)
        >>> cycle.states, round(cycle.flux, 3)
        ((0, 1, 2), 0.267)
    """
    log_matrix = read_matrix(matrix, log).log_matrix
    order = intrinsic_order(log_matrix)
    return peel_cycles(_steady(log_matrix[np.ix_(order, order)]).log_flux, numbers=order)


def decorrelation_time(matrix: ArrayLike, *, log: bool = False) -> float:
    r"""Compute the relaxation time :math:`\tau = -1 / \ln |\lambda_2|`, in steps.

    It is infinite for a periodic chain, or one with several closed parts. It is right to 0.1%, or
    comes with a warning that rounding leaves it open. A cycle that keeps its phase has a long time
    although it samples well: see `sampling_gain`.

    Args:
        matrix: entry [i, j] is the probability of a step from i to j.
        log: whether `matrix` holds the logarithms of those probabilities.

    Example:
        >>> round(nelc.markov.decorrelation_time([[0.9, 0.1], [0.1, 0.9]]), 2)  # -1 / ln 0.8
        4.48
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
    r"""Compute the variance in the Markov chain central limit theorem.

    .. math:: \lim_{n \to \infty} n \operatorname{Var} \Big[ \frac{1}{n} \sum_{t=1}^n f(s_t) \Big]

    Args:
        matrix: entry [i, j] is the probability of a step from i to j.
        values: the value f of each state.
        log: whether `matrix` holds the logarithms of those probabilities.

    Example:
        >>> round(nelc.markov.asymptotic_variance([[0.9, 0.1], [0.1, 0.9]], [0, 1]), 2)
        2.25
    """
    given = read_matrix(matrix, log)
    column = read_values(values, given)[:, None]
    return _value_of(_steady(given.log_matrix).asymptotic_variance(column), "the variance")


def sampling_gain(matrix: ArrayLike, classes: ArrayLike, *, log: bool = False) -> float:
    r"""Compute how much better the chain estimates class frequencies than independent draws.

    .. math:: \sum_c p_c (1 - p_c) \Big/ \sum_c v_c

    Here :math:`p_c` is the frequency of class c, and :math:`v_c` the `asymptotic_variance` of being
    in it. Above 1, the chain beats independent sampling.

    Args:
        matrix: entry [i, j] is the probability of a step from i to j.
        classes: the class of each state.
        log: whether `matrix` holds the logarithms of those probabilities.

    Example:
        >>> round(nelc.markov.sampling_gain([[0.1, 0.9], [0.9, 0.1]], ["a", "b"]), 2)
        9.0
    """
    given = read_matrix(matrix, log)
    present = np.unique(read_classes(classes, given), return_inverse=True)[1]
    gain = _value_of(_steady(given.log_matrix).sampling_gain(_membership(present)), "the gain")
    if math.isnan(gain):
        warn_user("The chain stays within one class, as far as floats tell, so it has no gain.")
    return gain


def projected_matrix(matrix: ArrayLike, classes: ArrayLike, *, log: bool = False) -> np.ndarray:
    r"""Lump the states into classes, and give the probability of each next class.

    .. math::

        \tilde M_{cd} = \sum_{i \in c} \sum_{j \in d} \pi_i M_{ij} \Big/ \sum_{i \in c} \pi_i

    A class that is never visited gets a row of NaN.

    Args:
        matrix: entry [i, j] is the probability of a step from i to j.
        classes: the class of each state. Integers from 0 number the result's rows, and other labels
            are put in sorted order.
        log: whether `matrix` holds the logarithms of those probabilities.

    Example:
        >>> ring = [[0, 0.9, 0.1], [0.1, 0, 0.9], [0.9, 0.1, 0]]
        >>> nelc.markov.projected_matrix(ring, [0, 1, 1]).round(2).tolist()
        [[0.0, 1.0], [0.5, 0.5]]
    """
    given = read_matrix(matrix, log)
    return _steady(given.log_matrix).projected(_membership(read_classes(classes, given)))


def reversibilized(matrix: ArrayLike, *, log: bool = False) -> np.ndarray:
    r"""Remove a chain's currents, and keep its stationary distribution and its traffic.

    .. math:: \frac{M + M^*}{2} \qquad M^*_{ij} = \frac{\pi_j M_{ji}}{\pi_i}

    The result obeys detailed balance, and never has a lower `asymptotic_variance`. A state that the
    chain leaves for good has no reversed steps, and keeps its row.

    Args:
        matrix: entry [i, j] is the probability of a step from i to j.
        log: whether both `matrix` and the result are logarithms.

    Example:
        >>> ring = [[0, 0.9, 0.1], [0.1, 0, 0.9], [0.9, 0.1, 0]]
        >>> nelc.markov.reversibilized(ring)[0].round(2)
        array([0. , 0.5, 0.5])
    """
    chain = _steady(read_matrix(matrix, log).log_matrix)
    result, recurs = chain.log_matrix.copy(), np.isfinite(chain.log_stationary)
    traffic = np.logaddexp(chain.log_flux, chain.log_flux.T)[recurs]
    result[recurs] = traffic - np.logaddexp.reduce(traffic, axis=1, keepdims=True)
    return result if log else np.exp(result)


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
    """The estimate in nats per step, and the share of the jumps whose reverse was never seen."""

    value: float
    one_way_share: float


def counted_entropy_production(
    states: ArrayLike | list[Any], pseudocount: float = 0.0
) -> CountedEntropyProduction:
    r"""Estimate entropy production by counting the transitions of a trajectory.

    This is the plug-in estimator that the paper uses. With :math:`n_{ij}` of N steps from i to j,

    .. math:: \hat\sigma = \frac{1}{N} \sum_{i < j} (n_{ij} - n_{ji}) \ln \frac{n_{ij}}{n_{ji}}

    No rule for zeros recovers a reverse probability below 1 / N. So unless `one_way_share` is near
    zero, the result describes the sequence's length and not the chain.

    Args:
        states: a sequence of numbers or other labels. Several, as a list or as an array's rows,
            are pooled. Steps into and out of a gap (NaN, None, NA or a masked entry) are left out.
        pseudocount: added to both directions of every pair that was seen at all. At 0, a pair that
            was seen in one direction only is dropped.

    Returns:
        The `value` in nats per step, and the `one_way_share` of jumps whose reverse was never seen.

    Example:
        >>> nelc.markov.counted_entropy_production([0, 1, 2] * 100)
        CountedEntropyProduction(value=0.0, one_way_share=1.0)
    """
    if not (isinstance(pseudocount, numbers.Real) and 0 <= float(pseudocount) < math.inf):
        raise NelcError(f"pseudocount must be a finite number of 0 or more, not {pseudocount!r}.")
    index = _number_states(_trajectories(states))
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


def _number_states(trajectories: list[Any]) -> np.ndarray:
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
