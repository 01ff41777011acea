"""A recording's principal axes and phases, found without regard to order, and its drift."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import vq

from nelc_jax.analysis.dynamics.coordinates import PHASE_AXES, phase_groups, phase_names
from nelc_jax.analysis.recording import blocks
from nelc_jax.coding import MISSING, Coding
from nelc_jax.data import Dataset, column_means, distinct_rows
from nelc_jax.data.points import leading_axes
from nelc_jax.data.steps import steps_of
from nelc_jax.parallel.jit import block_size, blocks_of

_ROWS = 2048
_RAREST = 0.01  # A burst may fill few of a recording's rows, and still be a phase.
_FALSE_ALARMS, _DRIFT_AXES, _BINS = 0.005, 4, 16


class Phases(NamedTuple):
    coding: Coding
    centre: np.ndarray
    axes: np.ndarray  # (visible units, up to PHASE_AXES); none if all rows are alike
    shares: np.ndarray  # of the variance, on each axis
    means: np.ndarray  # of each phase and visible unit

    @property
    def names(self) -> tuple[str, ...]:
        return phase_names(len(self.means))

    @property
    def places(self) -> np.ndarray:
        return (self.means - self.centre) @ self.axes

    def coordinates(self, codes: np.ndarray) -> np.ndarray:
        parts = blocks_of(codes, block_size(len(self.centre), 2**14))
        return np.vstack([self.coding.centred(part, self.centre) @ self.axes for part in parts])

    def of(self, coordinates: np.ndarray) -> np.ndarray:
        """The number of the nearest phase."""
        if len(self.means) == 1:
            return np.zeros(len(coordinates), int)
        return vq(coordinates, self.places, check_finite=False)[0].astype(int)


def find_phases_of(data: Dataset) -> Phases:
    coding, means, _ = column_means(data)
    centre = means.astype(np.float32)
    phases = Phases(coding, centre, np.empty((coding.units, 0), "f4"), np.empty(0), centre[None])
    # Drawn from the sorted rows, so that a reversed recording has the very same phases.
    kinds, kind_of_row = distinct_rows(data.bits)
    totals = np.bincount(kind_of_row, data.weights)
    rows = kinds[np.random.default_rng(0).choice(len(kinds), _ROWS, p=totals / totals.sum())]
    centred = coding.centred(rows, centre)
    axes = leading_axes(centred, PHASE_AXES)
    points = centred @ axes
    shares = (points**2).sum(0) / max((centred**2).sum(), 1e-30)
    phases = phases._replace(axes=axes, shares=shares)
    if (groups := phase_groups(points, True, _RAREST)) is None:
        return phases
    return phases._replace(means=np.array([centre + centred[of].mean(0) for of in groups]))


def drifts(data: Dataset, phases: Phases) -> bool:
    """Whether the rows change over its length, which is irreversible without any cycle.

    That shows in a trend along the sequences, or in their ending otherwise than they begin.
    """
    assert data.sequences is not None
    seen = data.bits != MISSING
    level = ((data.bits > 0) & seen).sum(1) / np.maximum(seen.sum(1), 1)
    level = (level - level[seen.any(1)].mean()) * seen.any(1) if seen.any() else level
    values = np.vstack([level, phases.coordinates(data.bits)[:, :_DRIFT_AXES].T])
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
        change = blocks.mean_variants(row[steps.later] - row[steps.earlier], weights, numbers)
        needed = blocks.errors_needed(blocks.count_of(steps), rate)
        if abs(change[0]) > needed * blocks.stderr(change) + 1e-9 or _has_trend(row, bins, rate):
            return True
    return False


def _has_trend(values: np.ndarray, bins: np.ndarray, rate: float) -> bool:
    """Student's test of a line through the bins' means."""
    counts = np.bincount(bins)
    places = np.flatnonzero(counts)
    means = np.bincount(bins, values)[places] / counts[places]
    if len(places) < blocks.FEWEST_BLOCKS or np.ptp(means) < 1e-6:
        return False
    r = np.corrcoef(places, means)[0, 1]
    return bool(
        r**2 * (len(places) - 2) > blocks.errors_needed(len(places) - 1, rate) ** 2 * (1 - r**2)
    )
