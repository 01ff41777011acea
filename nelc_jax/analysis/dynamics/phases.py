"""The chain's own classes: groups of states that draw alike, found without labels."""

import string

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from nelc_jax.analysis.classes.assignment import Classes
from nelc_jax.analysis.dynamics.coordinates import Chart
from nelc_jax.analysis.samples.simulation import mean_visible

MOST_PHASES, PHASE_AXES = 12, 16
# Two groups that differ from the average row in the same way, by a larger cosine, are one phase.
_MOST_LIKENESS = 0.1
_RAREST = 0.05  # A rarer group is a stumble between phases.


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
