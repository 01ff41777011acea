"""Classes and phases in one form, and the panels that draw either."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from nelc_jax.analysis.classes.assignment import data_classes
from nelc_jax.analysis.dynamics.coordinates import phase_names
from nelc_jax.analysis.results import MemberReport
from nelc_jax.plots.style import as_labels
from nelc_jax.reports.results import Report

_MOST_NAMED, _MOST_NUMBERED = 30, 5


class Groups(NamedTuple):
    noun: str
    names: tuple[str, ...]
    means: np.ndarray
    frequencies: np.ndarray
    matrix: np.ndarray
    currents: np.ndarray
    in_data: np.ndarray | None = None  # the classes' real frequencies


def groups_of(report: Report, of: MemberReport) -> Groups | None:
    """The member's phases, or else the data's classes, with the flow between them."""
    if of.phase_means is not None:
        arrays = of.phase_means, of.phase_frequencies, of.phase_matrix, of.phase_currents
        return Groups("phase", phase_names(len(of.phase_means)), *map(np.asarray, arrays))
    if (classes := data_classes(report.data)) is None or of.class_currents is None:
        return None
    arrays = classes.means, of.class_frequencies_nearest, of.class_matrix_nearest, of.class_currents
    groups = Groups("class", classes.names, *map(np.asarray, arrays))
    return groups._replace(in_data=classes.frequencies)


def draw_group_matrix(
    axes: Axes, matrix: np.ndarray, names: tuple[str, ...], noun: str, title: str
) -> None:
    image = axes.imshow(matrix, "Blues", vmin=0, vmax=1)
    axes.set(xlabel=f"next {noun}", ylabel=noun)
    axes.set_title(title, fontsize=10)
    if len(names) <= _MOST_NAMED:
        labels = as_labels(names)
        turn = 90 if max(map(len, labels)) > 3 else 0
        axes.set_xticks(range(len(names)), labels, rotation=turn, fontsize=8)
        axes.set_yticks(range(len(names)), labels, fontsize=8)
    if len(names) > _MOST_NUMBERED:
        axes.figure.colorbar(image, ax=axes, shrink=0.8, label="probability")
        return
    for (row, column), value in np.ndenumerate(matrix):
        text = "-" if np.isnan(value) else f"{value:.2f}"
        colour = "white" if value > 0.6 else "black"
        axes.text(column, row, text, ha="center", va="center", fontsize=9, color=colour)


def draw_currents(
    axes: Axes, places: np.ndarray, sizes: np.ndarray, shares: np.ndarray, colour: str
) -> None:
    """Between dots of these sizes, an arrow for each positive share of the widest current."""
    for source, target in np.argwhere(shares > 0):
        arrow = FancyArrowPatch(
            places[source],
            places[target],
            shrinkA=sizes[source] ** 0.5 / 2,
            shrinkB=sizes[target] ** 0.5 / 2 + 3,
            arrowstyle="-|>",
            connectionstyle="arc3,rad=0.15",
            mutation_scale=9 + 9 * shares[source, target],
            linewidth=0.5 + 3.5 * shares[source, target],
            color=colour,
        )
        axes.add_patch(arrow)
