"""The paper's estimator of entropy production, which counts transitions along a trajectory."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nelc_jax.errors import NelcError


class CountedEntropyProduction(NamedTuple):
    """The estimate in nats a step, and the share of steps whose reverse was never seen."""

    value: float
    one_way_share: float


def counted_entropy_production(
    states: ArrayLike, pseudocount: float = 0.0
) -> CountedEntropyProduction:
    """Entropy production from the transitions seen in a sequence of state numbers.

    By default a pair of states seen in one direction only is dropped. A `pseudocount` is instead
    added to both directions of every pair that was seen at all.

    Warning: no rule for zeros recovers a reverse probability below 1 / len(states). Unless
    `one_way_share` is near zero, the result describes the sequence's length, not the chain.

    >>> counted_entropy_production([0, 1, 2] * 100)
    CountedEntropyProduction(value=0.0, one_way_share=1.0)
    """
    states = np.asarray(states)
    if states.ndim != 1 or len(states) < 2 or not pseudocount >= 0:
        raise NelcError("Give a sequence of at least two states, and a pseudocount of 0 or more.")
    visited, index = np.unique(states, return_inverse=True)
    before, after = index[:-1], index[1:]
    pair = np.minimum(before, after) * len(visited) + np.maximum(before, after)
    _, pair = np.unique(pair, return_inverse=True)
    up, down = np.bincount(pair, before < after), np.bincount(pair, before > after)
    one_way = (up + down)[(up == 0) != (down == 0)].sum()
    both = np.minimum(up, down) + pseudocount > 0
    total = (up - down)[both] @ np.log((up[both] + pseudocount) / (down[both] + pseudocount))
    return CountedEntropyProduction(float(total / len(before)), float(one_way / len(before)))
