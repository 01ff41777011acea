"""A recording's principal axes and phases, found from its rows without regard to their order."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import vq

from nelc_jax.analysis.device.kernel import block_size, blocks_of
from nelc_jax.analysis.dynamics.phases import PHASE_AXES, phase_groups, phase_names
from nelc_jax.coding import MISSING, Coding
from nelc_jax.data import Dataset, column_means, distinct_rows
from nelc_jax.data.principal_axes import leading_axes

_ROWS = 2048
_RAREST = 0.01  # A burst may fill few of a recording's rows, and still be a phase.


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

    def centred(self, codes: np.ndarray) -> np.ndarray:
        """The visible units, with a missing entry's at their means."""
        return (self.coding.one_hot(codes) - self.centre) * self.coding.spread(codes != MISSING)

    def coordinates(self, codes: np.ndarray) -> np.ndarray:
        parts = blocks_of(codes, block_size(len(self.centre), 2**14))
        return np.vstack([self.centred(part) @ self.axes for part in parts])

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
    centred = phases.centred(rows)
    axes = leading_axes(centred, PHASE_AXES)
    points = centred @ axes
    shares = (points**2).sum(0) / max((centred**2).sum(), 1e-30)
    phases = phases._replace(axes=axes, shares=shares)
    if (groups := phase_groups(points, True, _RAREST)) is None:
        return phases
    return phases._replace(means=np.array([centre + centred[of].mean(0) for of in groups]))
