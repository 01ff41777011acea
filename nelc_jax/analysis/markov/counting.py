"""The paper's estimator of entropy production, which counts transitions along a trajectory."""

import math
import numbers
from collections.abc import Mapping, Set
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nelc_jax.analysis.markov.inputs import is_gap
from nelc_jax.errors import NelcError, caution

_GAP = -1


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
        caution(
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
