"""The measurements of a member with too many states for a matrix, from parallel chains."""

import numpy as np

from nelc_jax.analysis import jackknife
from nelc_jax.analysis.classes.assignment import Classes
from nelc_jax.analysis.classes.measures import measure_class_frequencies, measure_cycles
from nelc_jax.analysis.entropy.along_trajectories import trajectory_entropy_production
from nelc_jax.analysis.results import MemberReport, leave_out, set_estimate
from nelc_jax.analysis.steady_state import SteadyState

# Steps of each chain that enter sigma: the longer run is made if the shorter misses these errors.
_ENTROPY_STEPS, _SIGMA_RELATIVE, _SIGMA_ABSOLUTE = (32, 128), 0.015, 0.01
# With more weights than this, the longer run would take minutes.
_MOST_WEIGHTS_FOR_LONGER = 2**16
_MOST_UNRESOLVED = 0.25
_NEED_THE_MATRIX = (
    "decorrelation_time",
    "mean_diagonal",
    "stationary",
    "class_map",
    "class_map_nearest",
    "entropy_production_counted",
    "one_way_flux_share",
)


def measure_by_trajectories(
    report: MemberReport, steady: SteadyState, classes: Classes | None
) -> None:
    simulation = steady.simulation
    leave_out(report, f"needs a table of all 2^{steady.hidden} states", *_NEED_THE_MATRIX)
    report.unit_occupancy = simulation.z.mean((0, 1))
    by_chain = simulation.dissipation.mean(1, dtype=np.float64)
    set_estimate(report, "chain_entropy_production", jackknife.mean_variants(by_chain))
    _measure_entropy(report, steady)
    if classes is None:
        leave_out(
            report, "needs labels when there is no table of states", "cycles", "dominant_period"
        )
        return

    states, index = steady.visited
    laws = jackknife.mean_variants(steady.visit_frequencies())
    by_overlap, nearest = measure_class_frequencies(report, steady, classes, states, laws)
    count = len(classes.names)
    flux = _class_flux(nearest[index], count)
    with np.errstate(divide="ignore", invalid="ignore"):
        overlap_flux = _class_flux(by_overlap[index], count)
        report.class_matrix = overlap_flux / overlap_flux.sum(1, keepdims=True)
        report.class_matrix_nearest = flux / flux.sum(1, keepdims=True)
        log_flux = np.log(flux)
    report.class_currents = flux - flux.T
    measure_cycles(report, log_flux, classes.names, of_states=False)
    if steady.trapped:
        reason = f"the chains do not mix within {index.shape[1]:,} steps"
        leave_out(report, reason, "sampling_gain")
    else:
        set_estimate(report, "sampling_gain", _gain_variants(nearest[index], count))


def _measure_entropy(report: MemberReport, steady: SteadyState) -> None:
    rng = steady.rng("entropy")
    is_large = steady.params.w.size > _MOST_WEIGHTS_FOR_LONGER
    for steps in _ENTROPY_STEPS[:1] if is_large else _ENTROPY_STEPS:
        z = steady.simulation.z[:, -steps - 1 :]
        sigma = trajectory_entropy_production(steady.params, z, rng, extra_batches=1)
        if sigma.unresolved_share > _MOST_UNRESOLVED:
            reason = (
                f"{sigma.unresolved_share:.0%} of the reverse steps are too rare even for tilted "
                "sampling; chain_entropy_production is an upper bound"
            )
            leave_out(report, reason, "entropy_production")
            return
        if sigma.stderr <= max(_SIGMA_RELATIVE * sigma.value, _SIGMA_ABSOLUTE):
            break
    report.entropy_production, report.entropy_production_stderr = sigma.value, sigma.stderr
    report.entropy_production_method = "trajectories"


def _class_flux(paths: np.ndarray, count: int) -> np.ndarray:
    """The share of all steps that go from each class to each class."""
    steps = (paths[:, :-1] * count + paths[:, 1:]).ravel()
    return np.bincount(steps, minlength=count**2).reshape(count, count) / len(steps)


def _gain_variants(paths: np.ndarray, count: int) -> np.ndarray:
    """The sampling gain from the spread of class frequencies between independent chains."""
    chains, steps = paths.shape
    # Without a taper, the phase of a cycle at the two ends would hide a small variance.
    taper = np.sin(np.pi * (np.arange(steps) + 0.5) / steps)
    taper /= taper.sum()
    frequencies = np.array([np.bincount(path, taper, count) for path in paths])
    means, squares = (jackknife.mean_variants(frequencies**power) for power in (1, 2))
    along_chain = (squares - means**2).sum(1) * chains / (chains - 1) / (taper @ taper)
    along_chain[means.max(1) > 1 - 1e-12] = np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        return (means * (1 - means)).sum(1) / along_chain
