"""A few numbers for each state, which tell what it decodes to, and the phases that they show.

A state acts on the future only through the row that it draws. So states with close coordinates
are treated alike, and a unit that the decoder ignores counts for nothing. Phases are the chain's
own classes: groups of states that draw alike, found without labels.
"""

import string
from typing import NamedTuple

import numpy as np
from jaxtyping import Array
from scipy.cluster.hierarchy import fcluster, linkage

from nelc_jax.analysis.classes.assignment import Classes
from nelc_jax.analysis.samples.simulation import mean_visible
from nelc_jax.data import distinct_rows
from nelc_jax.data.points import leading_axes
from nelc_jax.models.conditionals import matmul
from nelc_jax.models.params import Params
from nelc_jax.models.visible import decoder_means
from nelc_jax.parallel.jit import block_size, member_jit

AXES = 32
MOST_PHASES, PHASE_AXES = 12, 16
# Two groups that differ from the average row in the same way, by a larger cosine, are one phase.
_MOST_LIKENESS = 0.1
_RAREST = 0.05  # A rarer group is a stumble between phases.


class Chart(NamedTuple):
    """The principal axes of the decoder's means, from a sample of stationary states."""

    params: Params
    centre: np.ndarray
    axes: np.ndarray  # (visible units, up to AXES); none if all states decode alike
    states: np.ndarray  # the sample

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        padded = np.pad(self.axes, ((0, 0), (0, AXES - self.axes.shape[1])))
        size = block_size(len(self.centre), min(1024, 2 ** states.shape[1]))
        shared = self.params, self.centre, padded
        return _project.in_blocks(size, shared, states)[:, : self.axes.shape[1]]


@member_jit("Placing states")
def _project(params: Params, centre: Array, axes: Array, z: Array) -> Array:
    return matmul(decoder_means(params, z.astype(params.w.dtype)) - centre[None], axes)


def chart_of(params: Params, states: np.ndarray) -> Chart:
    distinct, index = distinct_rows(states)
    means, shares = mean_visible(params, distinct), np.bincount(index) / len(index)
    centre = (shares @ means).astype(means.dtype)
    weighted = np.sqrt(shares, dtype=means.dtype)[:, None] * (means - centre)
    return Chart(params, centre, leading_axes(weighted, AXES), states)


def phase_names(count: int) -> tuple[str, ...]:
    return tuple(string.ascii_uppercase[:count])


def find_phases(chart: Chart, has_currents: bool) -> Classes | None:
    groups = (
        phase_groups(chart.coordinates(chart.states), has_currents) if chart.axes.size else None
    )
    if groups is None:
        return None
    means = [mean_visible(chart.params, chart.states[group]).mean(0) for group in groups]
    return Classes(phase_names(len(groups)), groups.mean(1), np.array(means))


def phase_groups(
    points: np.ndarray, has_currents: bool, rarest: float = _RAREST
) -> np.ndarray | None:
    """The finest cut of Ward's tree in which no two groups are alike: masks, the largest first."""
    if not points.size:
        return None
    points = points[:, :PHASE_AXES].astype(np.float64)
    tree = linkage(points, "ward")
    cuts = (fcluster(tree, count, "maxclust") - 1 for count in range(MOST_PHASES, 1, -1))
    groups = next((cut for cut in cuts if _are_phases(points, cut, has_currents, rarest)), None)
    if groups is None or not groups.any():
        return None
    return groups == np.argsort(-np.bincount(groups), kind="stable")[:, None]


def _are_phases(points: np.ndarray, groups: np.ndarray, has_currents: bool, rarest: float) -> bool:
    sizes = np.bincount(groups)
    if len(sizes) > 2 and sizes.min() < rarest * len(groups):
        return False
    if len(sizes) == 3 and has_currents:  # Between two, no current could show.
        return True
    sums = np.eye(len(sizes))[groups].T @ points
    directions = sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-300)
    return bool((directions @ directions.T - 2 * np.eye(len(sums))).max() <= _MOST_LIKENESS)
