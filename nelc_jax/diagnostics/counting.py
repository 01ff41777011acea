"""What can be counted in rows that have an order: phases, currents, cycles, leads and drift.

The same code counts in a recording and in chains of its model, so the two can be compared.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import vq

from nelc_jax.coding import MISSING
from nelc_jax.data import Dataset, column_means, distinct_rows
from nelc_jax.data.dataset import kish_counts
from nelc_jax.data.pca import Projection
from nelc_jax.data.steps import Steps, steps_of
from nelc_jax.diagnostics.arrow import with_common_missing
from nelc_jax.diagnostics.classes import PHASE_AXES, count_fluxes, phase_groups, phase_names
from nelc_jax.diagnostics.moments import Scale, Units, most_variable
from nelc_jax.diagnostics.results import CountedCycle
from nelc_jax.inference import jackknife
from nelc_jax.inference.steps import sample_of
from nelc_jax.markov.chain import dominant_period, peel_cycles
from nelc_jax.parallel.jit import blocks_of

_ROWS = 2048
_RAREST = 0.01  # A burst may fill few of a recording's rows, and still be a phase.
_FALSE_ALARMS = 0.005
_DRIFT_AXES = 4
_BINS = 16

# The chance that a reversible recording shows any cycle, or any lead.
_FALSE_FINDS = 0.001
_UNITS = 256
_LISTED = 20
_FAINTEST = 1e-3
_LAGS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32
_PART = 2**12
_CORRELATED_STEPS = 2**16


class Phases(NamedTuple):
    """Clusters of a recording's rows, on its principal axes."""

    projection: Projection
    means: np.ndarray  # of each phase and visible unit

    @property
    def names(self) -> tuple[str, ...]:
        return phase_names(len(self.means))

    @property
    def places(self) -> np.ndarray:
        return self.projection.of_means(self.means)

    def nearest(self, codes: np.ndarray) -> np.ndarray:
        """Return the number of each row's nearest phase."""
        if len(self.means) == 1:
            return np.zeros(len(codes), int)
        return vq(self.projection.of_rows(codes), self.places, check_finite=False)[0].astype(int)


def recorded_phases(data: Dataset) -> Phases:
    """Cluster a recording's rows, without regard to their order."""
    coding, means, _ = column_means(data)
    centre = means.astype(np.float32)
    # Drawn from the sorted rows, so that a reversed recording has the very same phases.
    distinct, index = distinct_rows(data.bits)
    totals = np.bincount(index, data.weights)
    drawn = np.random.default_rng(0).choice(len(distinct), _ROWS, p=totals / totals.sum())
    centred = coding.centred(distinct[drawn], centre)
    projection = Projection.fit(coding, centre, centred, PHASE_AXES)
    if (groups := phase_groups(centred @ projection.axes, True, _RAREST)) is None:
        return Phases(projection, centre[None])
    return Phases(projection, np.array([centre + centred[group].mean(0) for group in groups]))


def drifts(data: Dataset, phases: Phases) -> bool:
    """Whether the rows change over its length, which is irreversible without any cycle.

    That shows in a trend along the sequences, or in their ending otherwise than they begin.
    """
    assert data.sequences is not None
    seen = data.bits != MISSING
    level = ((data.bits > 0) & seen).sum(1) / np.maximum(seen.sum(1), 1)
    level = (level - level[seen.any(1)].mean()) * seen.any(1) if seen.any() else level
    values = np.vstack([level, phases.projection.of_rows(data.bits)[:, :_DRIFT_AXES].T])
    rate, steps = _FALSE_ALARMS / (4 * len(values)), steps_of(data, 1)
    weights, numbers = steps.even_weights, steps.blocks
    if not weights.any():
        return False
    order = np.argsort(data.sequences, kind="stable")
    sequences = data.sequences[order]
    first, stop = (np.searchsorted(sequences, sequences, side) for side in ("left", "right"))
    bins = np.empty(data.rows, int)
    bins[order] = (np.arange(data.rows) - first + 0.5) / (stop - first) * _BINS
    for row in values:
        change = jackknife.block_replicates(row[steps.later] - row[steps.earlier], weights, numbers)
        needed = jackknife.errors_needed(jackknife.effective_blocks(steps), rate)
        if abs(change[0]) > needed * jackknife.block_stderr(change) + 1e-9 or _has_trend(
            row, bins, rate
        ):
            return True
    return False


def _has_trend(values: np.ndarray, bins: np.ndarray, rate: float) -> bool:
    """Apply Student's test to the slope of a line through the bins' means."""
    counts = np.bincount(bins)
    places = np.flatnonzero(counts)
    means = np.bincount(bins, values)[places] / counts[places]
    if len(places) < jackknife.FEWEST_BLOCKS or np.ptp(means) < 1e-6:
        return False
    r = np.corrcoef(places, means)[0, 1]
    return bool(
        r**2 * (len(places) - 2) > jackknife.errors_needed(len(places) - 1, rate) ** 2 * (1 - r**2)
    )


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


class Reference(NamedTuple):
    """The recording's phases and units, by which its model's chains are counted too."""

    phases: Phases
    units: Units

    @classmethod
    def from_data(cls, data: Dataset, phases: Phases) -> "Reference":
        return cls(phases, most_variable(column_means(data), _UNITS))


def count_in(data: Dataset, reference: Reference) -> Counts:
    """Count the currents, cycles and lagged correlations, with block jackknife errors."""
    (phases, units), steps = reference, _with_weight(steps_of(data))
    scale = Scale(units, column_means(data).means[units.numbers].astype(np.float32))
    phase = phases.nearest(data.bits)
    ends = phase[steps.earlier], phase[steps.later]
    fluxes = count_fluxes(*ends, steps.blocks, len(phases.means), steps.even_weights)
    currents, frequencies = fluxes - fluxes.swapaxes(1, 2), (fluxes.sum(1) + fluxes.sum(2)) / 2
    with np.errstate(invalid="ignore"):
        matrix = fluxes[0] / fluxes[0].sum(1, keepdims=True)
    correlations, counts = _correlation_replicates(steps, scale)
    errors = jackknife.block_stderr(correlations - correlations.swapaxes(1, 2))
    lags, curve, curve_errors = _autocorrelations(data, scale)
    return Counts(
        len(steps),
        frequencies[0],
        jackknife.block_stderr(frequencies),
        matrix,
        currents[0],
        jackknife.block_stderr(currents),
        *_cycles(fluxes, phases.names, jackknife.effective_blocks(steps)),
        lags.astype(int),
        curve,
        curve_errors,
        correlations[0],
        errors,
        _leads(correlations[0] - correlations[0].T, errors, counts),
    )


def _correlation_replicates(steps: Steps, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """Return the lagged correlations, and in how many blocks each pair was seen."""
    numbers, weights = steps.blocks, steps.even_weights.astype(np.float32)
    sums, totals = np.zeros((2, numbers.max() + 1, len(scale.means), len(scale.means)))
    for block in range(len(sums)):
        for part in blocks_of(np.flatnonzero(numbers == block), _PART):
            (before, seen), (after, _) = map(
                scale.standardise, with_common_missing(steps.take(part))
            )
            sums[block] += (before.T * weights[part]) @ after
            totals[block] += weights[part].sum() if seen.all() else (seen.T * weights[part]) @ seen
    return jackknife.ratio_replicates(sums, totals), kish_counts(totals)


def _autocorrelations(data: Dataset, scale: Scale) -> np.ndarray:
    """Return the lags in rows, the units' mean autocorrelation at each, and its error."""
    found, varies = [], (scale.means > 0) & (scale.means < 1)
    for lag in (data._how_read.lag * multiple for multiple in _LAGS):
        if len(steps := _with_weight(steps_of(data, lag))):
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


def _with_weight(steps: Steps) -> Steps:
    return steps.take(steps.even_weights > 0)


def _cycles(
    fluxes: np.ndarray, names: tuple[str, ...], count: float
) -> tuple[list[CountedCycle], int | None]:
    """List the cycles whose currents are significant among all routes, and their main length."""
    currents, kept, found = fluxes - fluxes.swapaxes(1, 2), [], []
    errors = jackknife.block_stderr(currents)
    with np.errstate(divide="ignore", invalid="ignore"):
        forces = np.log(fluxes) - np.log(fluxes.swapaxes(1, 2))
        for cycle in peel_cycles(np.log(fluxes[0]), leave=_FAINTEST):
            edges = np.array(cycle.states), np.roll(cycle.states, -1)
            error = float(errors[edges][currents[0][edges].argmin()])
            around, length = currents[:, *edges].mean(1), len(cycle.states)
            routes = math.perm(len(names), length) / length * (len(names) - 2)
            needed = jackknife.errors_needed(count, _FALSE_FINDS / routes)
            is_sure = cycle.flux > 2 * error and (currents[0][edges] > 2 * errors[edges]).all()
            if is_sure and around[0] > needed * jackknife.block_stderr(around):
                kept.append(cycle)
                route = tuple(names[state] for state in cycle.states)
                affinity_error = float(jackknife.block_stderr(forces[:, *edges].sum(1)))
                found.append(CountedCycle(None, route, *cycle[1:], error, affinity_error))
    return found[:_LISTED], dominant_period(kept)


def _leads(asymmetries: np.ndarray, errors: np.ndarray, counts: np.ndarray) -> list[Lead]:
    needed = jackknife.errors_needed(counts, _FALSE_FINDS / max(asymmetries.size, 1))
    pairs = np.argwhere((asymmetries > needed * errors + 1e-6) & (counts > jackknife.FEWEST_BLOCKS))
    strongest = pairs[np.argsort(-asymmetries[*pairs.T], kind="stable")[:_LISTED]].tolist()
    return [Lead(i, j, float(asymmetries[i, j]), float(errors[i, j])) for i, j in strongest]
