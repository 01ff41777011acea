"""The measurements of classes and cycles that do not depend on the model's size."""

from collections.abc import Sequence

import numpy as np

from nelc_jax.analysis.classes.assignment import Classes, classify, kl_divergence
from nelc_jax.analysis.markov.cycles import dominant_period, peel_cycles
from nelc_jax.analysis.results import LabelledCycle, MemberReport, leave_out, set_estimate
from nelc_jax.analysis.steady_state import SteadyState

_LISTED_CYCLES, _LISTED_SHARE = 50, 1e-3
# Standard errors by which sigma must exceed zero for currents to be more than noise.
_SIGNIFICANCE = 4


def measure_class_frequencies(
    report: MemberReport,
    steady: SteadyState,
    classes: Classes,
    states: np.ndarray,
    laws: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and KL under both class maps, from variants of a law. Returns the maps."""
    maps = classify(steady.params, classes, states)
    for suffix, class_map in zip(("", "_nearest"), maps, strict=True):
        frequencies = np.array([np.bincount(class_map, law, len(classes.names)) for law in laws])
        setattr(report, f"class_frequencies{suffix}", frequencies[0])
        set_estimate(report, f"kl{suffix}", kl_divergence(classes.frequencies, frequencies))
        if not frequencies[0].all():
            leave_out(
                report, "infinite: no state that was reached has one of the classes", f"kl{suffix}"
            )
    return maps


def measure_cycles(
    report: MemberReport, log_flux: np.ndarray, classes: Sequence[str] | None, *, of_states: bool
) -> None:
    """Decompose the currents between states or between classes; `classes` names each node's."""
    sigma, error = report.entropy_production, report.entropy_production_stderr
    if sigma is not None and error is not None and sigma <= _SIGNIFICANCE * error + 1e-9:
        cycles = []
    else:
        cycles = peel_cycles(log_flux, leave=_LISTED_SHARE)
    report.dominant_period = dominant_period(cycles)
    if not cycles:
        leave_out(report, "no net current stands out from the noise", "dominant_period")
    report.cycles = [
        LabelledCycle(
            cycle.states if of_states else None,
            None if classes is None else tuple(classes[node] for node in cycle.states),
            cycle.flux,
            cycle.affinity,
        )
        for cycle in cycles[:_LISTED_CYCLES]
        if cycle.flux >= _LISTED_SHARE * cycles[0].flux
    ]
