"""Net currents as a sum of directed cycles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# A net current below this share of its edge's traffic is rounding error.
_ROUNDING = 1e-11


class Cycle(NamedTuple):
    """A directed cycle. Over a whole decomposition, flux times affinity sums to sigma."""

    states: tuple[int, ...]
    flux: float  # net turns a step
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
    """The cycle length that carries the most net current, or None if there are no cycles."""
    if not cycles:
        return None
    lengths = np.array([len(cycle.states) for cycle in cycles])
    return int(np.bincount(lengths, lengths * [cycle.flux for cycle in cycles]).argmax())
