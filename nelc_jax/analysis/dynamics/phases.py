"""The chain's own classes: groups of states that draw alike, found without labels."""

import string

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from nelc_jax.analysis.classes.assignment import Classes
from nelc_jax.analysis.dynamics.coordinates import Chart
from nelc_jax.analysis.samples.simulation import mean_visible

MOST_PHASES, _AXES = 12, 16
# Two groups that differ from the average row in the same way, by a larger cosine, are one phase.
_MOST_LIKENESS = 0.1
_RAREST = 0.05  # A rarer group is a stumble between phases.


def phase_names(count: int) -> tuple[str, ...]:
    return tuple(string.ascii_uppercase[:count])


def find_phases(chart: Chart, has_currents: bool) -> Classes | None:
    """The finest cut of Ward's tree in which no two groups are alike; the most frequent first."""
    if not chart.axes.shape[1]:
        return None
    points = chart.coordinates(chart.states)[:, :_AXES].astype(np.float64)
    tree = linkage(points, "ward")
    cuts = (fcluster(tree, count, "maxclust") - 1 for count in range(MOST_PHASES, 1, -1))
    groups = next((cut for cut in cuts if _are_phases(points, cut, has_currents)), None)
    if groups is None or not groups.any():
        return None
    sizes = np.bincount(groups)
    order = np.argsort(-sizes, kind="stable")
    means = [mean_visible(chart.params, chart.states[groups == group]).mean(0) for group in order]
    return Classes(phase_names(len(order)), sizes[order] / len(groups), np.array(means))


def _are_phases(points: np.ndarray, groups: np.ndarray, has_currents: bool) -> bool:
    sizes = np.bincount(groups)
    if len(sizes) > 2 and sizes.min() < _RAREST * len(groups):
        return False
    if len(sizes) == 3 and has_currents:  # Between two, no current could show.
        return True
    sums = np.eye(len(sizes))[groups].T @ points
    directions = sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-300)
    return bool((directions @ directions.T - 2 * np.eye(len(sums))).max() <= _MOST_LIKENESS)
