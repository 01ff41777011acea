"""What can be counted in rows that have an order: phases, currents, cycles and leads.

The same code counts in a recording and in chains of its model, so the two can be compared.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nelc_jax.data import Dataset, column_means
from nelc_jax.data.dataset import kish_counts
from nelc_jax.data.steps import Steps, weighty_steps
from nelc_jax.diagnostics.counted_cycles import Fluxes
from nelc_jax.diagnostics.moments import Scale, Units, most_variable
from nelc_jax.diagnostics.phases import SURE_TURNS, Phases
from nelc_jax.diagnostics.results import CountedCycle
from nelc_jax.diagnostics.turning import net_turns
from nelc_jax.inference import jackknife
from nelc_jax.inference.steps import sample_of
from nelc_jax.markov.chain import Cycle, dominant_period
from nelc_jax.parallel.jit import blocks_of

_FALSE_FINDS = 0.001  # The chance that a reversible recording shows any lead.
_UNITS = 256
_LISTED = 20

_LAGS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32
_PART = 2**12
_CORRELATED_STEPS = 2**16


class Lead(NamedTuple):
    """A unit that leads another. Both are given by their place among the compared units."""

    leader: int
    follower: int
    asymmetry: float
    stderr: float


@dataclass(eq=False)
class Counts:
    """What `count_in` finds. docs/recordings.md defines the fields."""

    steps: int
    phase_frequencies: np.ndarray
    phase_frequencies_stderr: np.ndarray
    phase_matrix: np.ndarray
    phase_currents: np.ndarray
    phase_currents_stderr: np.ndarray
    cycles: list[CountedCycle]
    dominant_period: int | None
    lags: np.ndarray
    autocorrelations: np.ndarray
    autocorrelations_stderr: np.ndarray
    # Of the compared units: [i, j] is that of i with j a step later.
    correlations: np.ndarray = field(repr=False)
    asymmetries_stderr: np.ndarray = field(repr=False)
    leads: list[Lead] = field(repr=False)
    # Around the centre, with their error, if the phases are sectors of a plane.
    turns: tuple[float, float] | None = field(repr=False)


class Reference(NamedTuple):
    """The recording's phases and units, by which its model's chains are counted too."""

    phases: Phases
    units: Units

    @classmethod
    def from_data(cls, data: Dataset, phases: Phases) -> "Reference":
        return cls(phases, most_variable(column_means(data), _UNITS))


def count_in(data: Dataset, reference: Reference) -> Counts:
    """Count the currents, cycles and lagged correlations, with block jackknife errors."""
    (phases, units), steps = reference, weighty_steps(data)
    scale = Scale(units, column_means(data).means[units.numbers].astype(np.float32))
    counted, turns, cycles = _flow(steps, phases)
    if data.missing:  # Entries that go missing in turn make a cycle of their own.
        unsmoothed = phases._replace(plane=phases.plane and phases.plane._replace(smoothing=0))
        checked = _flow(steps.as_pairs(), unsmoothed)
        if 2 * sum(own.flux for own in checked[2]) <= sum(own.flux for own in cycles):
            counted, turns, cycles = checked
    fluxes, currents = counted.replicates, counted.currents
    frequencies = (fluxes.sum(1) + fluxes.sum(2)) / 2
    routes = (tuple(map(phases.names.index, own.classes or ())) for own in cycles)
    numbered = [
        Cycle(route, own.flux, own.affinity) for route, own in zip(routes, cycles, strict=True)
    ]
    with np.errstate(invalid="ignore"):
        matrix = fluxes[0] / fluxes[0].sum(1, keepdims=True)
    correlations, counts = correlation_replicates(steps, scale)
    errors = jackknife.block_stderr(correlations - correlations.swapaxes(1, 2))
    lags, curve, curve_errors = autocorrelations_of(data, scale)
    return Counts(
        len(steps),
        frequencies[0],
        jackknife.block_stderr(frequencies),
        matrix,
        currents[0],
        jackknife.block_stderr(currents),
        cycles,
        dominant_period(numbered),
        lags.astype(int),
        curve,
        curve_errors,
        correlations[0],
        errors,
        _leads(correlations[0] - correlations[0].T, errors, counts),
        turns,
    )


def _flow(
    steps: Steps, phases: Phases
) -> tuple[Fluxes, tuple[float, float] | None, list[CountedCycle]]:
    """Count the fluxes among the phases, any turns around their plane, and the cycles."""
    counted = Fluxes.between(steps, phases.along(steps), phases.names)
    if phases.plane is None:
        return counted, None, counted.sure_cycles()
    replicates = net_turns(phases.plane.points(steps), steps)
    turns = float(replicates[0]), float(jackknife.block_stderr(replicates))
    is_sure = turns[0] > SURE_TURNS * turns[1]
    return counted, turns, is_sure * [counted.cycle(range(len(phases.names)), *turns)]


def correlation_replicates(steps: Steps, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """Return the lagged correlations, and in how many blocks each pair was seen."""
    numbers, weights = steps.blocks, steps.even_weights.astype(np.float32)
    sums, totals = np.zeros((2, numbers.max() + 1, len(scale.means), len(scale.means)))
    for block in range(len(sums)):
        for part in blocks_of(np.flatnonzero(numbers == block), _PART):
            pairs = steps.take(part).with_common_missing()
            (before, seen), (after, _) = map(scale.standardise, pairs)
            sums[block] += (before.T * weights[part]) @ after
            totals[block] += weights[part].sum() if seen.all() else (seen.T * weights[part]) @ seen
    return jackknife.ratio_replicates(sums, totals), kish_counts(totals)


def autocorrelations_of(data: Dataset, scale: Scale) -> np.ndarray:
    """Return the lags in rows, the units' mean autocorrelation at each, and its error."""
    found, varies = [], (scale.means > 0) & (scale.means < 1)
    for lag in (data._how_read.lag * multiple for multiple in _LAGS):
        if len(steps := weighty_steps(data, lag)):
            steps = sample_of(steps, _CORRELATED_STEPS)
            sums, counts = np.zeros((2, len(steps)))
            for part in blocks_of(np.arange(len(steps)), _PART):
                (one, seen), (two, also) = map(scale.standardise, steps.take(part).rows)
                sums[part], counts[part] = (one * two).sum(1), (seen * also) @ varies
            totals = (
                np.bincount(steps.blocks, steps.even_weights * part) for part in (sums, counts)
            )
            replicates = jackknife.ratio_replicates(*totals)
            found.append((lag, replicates[0], jackknife.block_stderr(replicates)))
    return np.array(found).T


def _leads(asymmetries: np.ndarray, errors: np.ndarray, counts: np.ndarray) -> list[Lead]:
    needed = jackknife.errors_needed(counts, _FALSE_FINDS / max(asymmetries.size, 1))
    pairs = np.argwhere((asymmetries > needed * errors + 1e-6) & (counts > jackknife.FEWEST_BLOCKS))
    strongest = pairs[np.argsort(-asymmetries[*pairs.T], kind="stable")[:_LISTED]].tolist()
    return [Lead(i, j, float(asymmetries[i, j]), float(errors[i, j])) for i, j in strongest]
