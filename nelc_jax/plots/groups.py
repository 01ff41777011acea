"""Classes and phases in one form, for the figures that draw either."""

from typing import NamedTuple

import numpy as np

from nelc_jax.analysis.classes.assignment import data_classes
from nelc_jax.analysis.dynamics.phases import phase_names
from nelc_jax.analysis.results import MemberReport
from nelc_jax.reports.results import Report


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
