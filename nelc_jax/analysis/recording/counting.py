"""What can be counted in rows that have an order: currents, cycles, leads and correlations.

The same code counts in a recording and in chains of its model, so the two can be compared.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nelc_jax.analysis.markov.cycles import dominant_period, peel_cycles
from nelc_jax.analysis.quality.moments import Scale, Units, most_variable
from nelc_jax.analysis.recording import blocks
from nelc_jax.analysis.recording.arrow import with_common_holes
from nelc_jax.analysis.recording.likelihood import sample_of
from nelc_jax.analysis.recording.phases import Phases
from nelc_jax.analysis.results import CountedCycle
from nelc_jax.data import Dataset, column_means
from nelc_jax.data.dataset import kish_counts
from nelc_jax.data.steps import Steps, steps_of
from nelc_jax.parallel.jit import blocks_of

# The chance that a reversible recording shows any cycle, or any lead.
_FALSE_FINDS = 0.001
_UNITS, _LISTED, _FAINTEST = 256, 20, 1e-3
_LAGS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32
_PART, _CORRELATED_STEPS = 2**12, 2**16


class Lead(NamedTuple):
    """Two places among the compared units."""

    leader: int
    follower: int
    asymmetry: float
    stderr: float


@dataclass(eq=False)
class Counted:
    """docs/recordings.md defines the fields."""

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


class Yardstick(NamedTuple):
    """What is taken from the recording, so that its model's chains are counted in the same way."""

    phases: Phases
    units: Units

    @classmethod
    def of(cls, data: Dataset, phases: Phases) -> "Yardstick":
        return cls(phases, most_variable(column_means(data), _UNITS))


def count_in(data: Dataset, yardstick: Yardstick) -> Counted:
    (phases, units), steps = yardstick, _weighty(steps_of(data))
    scale = Scale(units, column_means(data).means[units.numbers].astype(np.float32))
    fluxes = _flux_variants(steps, phases.of(phases.coordinates(data.bits)), len(phases.means))
    currents, frequencies = fluxes - fluxes.swapaxes(1, 2), (fluxes.sum(1) + fluxes.sum(2)) / 2
    with np.errstate(invalid="ignore"):
        matrix = fluxes[0] / fluxes[0].sum(1, keepdims=True)
    correlations, counts = _correlation_variants(steps, scale)
    errors = blocks.stderr(correlations - correlations.swapaxes(1, 2))
    lags, curve, curve_errors = _autocorrelations(data, scale)
    return Counted(
        len(steps),
        frequencies[0],
        blocks.stderr(frequencies),
        matrix,
        currents[0],
        blocks.stderr(currents),
        *_cycles(fluxes, phases.names, blocks.count_of(steps)),
        lags.astype(int),
        curve,
        curve_errors,
        correlations[0],
        errors,
        _leads(correlations[0] - correlations[0].T, errors, counts),
    )


def _correlation_variants(steps: Steps, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """With the number of blocks that each pair was observed in."""
    numbers, weights = steps.blocks, steps.even_weights.astype(np.float32)
    sums, totals = np.zeros((2, numbers.max() + 1, len(scale.means), len(scale.means)))
    for block in range(len(sums)):
        for part in blocks_of(np.flatnonzero(numbers == block), _PART):
            (before, seen), (after, _) = map(
                scale.standardised, with_common_holes(steps.take(part))
            )
            sums[block] += (before.T * weights[part]) @ after
            totals[block] += weights[part].sum() if seen.all() else (seen.T * weights[part]) @ seen
    return blocks.ratio_variants(sums, totals), kish_counts(totals)


def _autocorrelations(data: Dataset, scale: Scale) -> np.ndarray:
    """The lags in rows, the units' mean correlation with themselves at each, and its error."""
    found, varies = [], (scale.means > 0) & (scale.means < 1)
    for lag in (data._how_read.lag * multiple for multiple in _LAGS):
        if len(steps := _weighty(steps_of(data, lag))):
            steps = sample_of(steps, _CORRELATED_STEPS)
            sums, counts = np.zeros((2, len(steps)))
            for part in blocks_of(np.arange(len(steps)), _PART):
                (one, seen), (two, also) = map(scale.standardised, steps.take(part).rows)
                sums[part], counts[part] = (one * two).sum(1), (seen * also) @ varies
            totals = (np.bincount(steps.blocks, steps.even_weights * of) for of in (sums, counts))
            variants = blocks.ratio_variants(*totals)
            found.append((lag, variants[0], blocks.stderr(variants)))
    return np.array(found).T


def _weighty(steps: Steps) -> Steps:
    return steps.take(steps.even_weights > 0)


def _flux_variants(steps: Steps, phase_of_row: np.ndarray, count: int) -> np.ndarray:
    numbers = steps.blocks
    cells = (numbers * count + phase_of_row[steps.earlier]) * count + phase_of_row[steps.later]
    sums = np.bincount(cells, steps.even_weights, (numbers.max() + 1) * count**2)
    sums = sums.reshape(-1, count, count)
    return blocks.ratio_variants(sums, sums.sum((1, 2), keepdims=True))


def _cycles(
    fluxes: np.ndarray, names: tuple[str, ...], count: float
) -> tuple[list[CountedCycle], int | None]:
    """Those whose mean current stands out among all routes, and none of whose is in doubt."""
    currents, kept, found = fluxes - fluxes.swapaxes(1, 2), [], []
    errors = blocks.stderr(currents)
    with np.errstate(divide="ignore", invalid="ignore"):
        forces = np.log(fluxes) - np.log(fluxes.swapaxes(1, 2))
        for cycle in peel_cycles(np.log(fluxes[0]), leave=_FAINTEST):
            edges = np.array(cycle.states), np.roll(cycle.states, -1)
            error = float(errors[edges][currents[0][edges].argmin()])
            around, length = currents[:, *edges].mean(1), len(cycle.states)
            routes = math.perm(len(names), length) / length * (len(names) - 2)
            needed = blocks.errors_needed(count, _FALSE_FINDS / routes)
            is_sure = cycle.flux > 2 * error and (currents[0][edges] > 2 * errors[edges]).all()
            if is_sure and around[0] > needed * blocks.stderr(around):
                kept.append(cycle)
                route = tuple(names[state] for state in cycle.states)
                affinity_error = float(blocks.stderr(forces[:, *edges].sum(1)))
                found.append(CountedCycle(None, route, *cycle[1:], error, affinity_error))
    return found[:_LISTED], dominant_period(kept)


def _leads(asymmetries: np.ndarray, errors: np.ndarray, counts: np.ndarray) -> list[Lead]:
    needed = blocks.errors_needed(counts, _FALSE_FINDS / max(asymmetries.size, 1))
    pairs = np.argwhere((asymmetries > needed * errors + 1e-6) & (counts > blocks.FEWEST_BLOCKS))
    strongest = pairs[np.argsort(-asymmetries[*pairs.T], kind="stable")[:_LISTED]].tolist()
    return [Lead(i, j, float(asymmetries[i, j]), float(errors[i, j])) for i, j in strongest]
