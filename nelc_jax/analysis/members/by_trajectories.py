"""The measurements of a member with too many states for a matrix, from parallel chains."""

import numpy as np

from nelc_jax.analysis import jackknife
from nelc_jax.analysis.classes.assignment import Classes
from nelc_jax.analysis.classes.measures import (
    flow_of_paths,
    measure_cycles,
    measure_groups,
    record_flow,
)
from nelc_jax.analysis.entropy.along_trajectories import trajectory_entropy_production
from nelc_jax.analysis.results import (
    MemberReport,
    leave_out,
    set_chain_entropy_production,
    set_estimate,
)
from nelc_jax.analysis.steady_state import SteadyState

# Steps of each chain that enter sigma: the longer run is made if the shorter misses these errors.
_ENTROPY_STEPS, _SIGMA_RELATIVE, _SIGMA_ABSOLUTE = (32, 128), 0.015, 0.01
# With more weights than this, the longer run would take minutes.
_MOST_WEIGHTS_FOR_LONGER = 2**16
_MOST_UNRESOLVED = 0.25
_SHORTEST_TRAP = 30  # steps
_NEED_THE_MATRIX = (
    "mean_diagonal",
    "stationary",
    "class_map",
    "class_map_nearest",
    "phase_map",
    "entropy_production_counted",
    "one_way_flux_share",
)


def measure_trajectories(report: MemberReport, steady: SteadyState) -> None:
    """What needs neither classes nor phases."""
    simulation = steady.simulation
    leave_out(report, f"needs a table of all 2^{steady.hidden} states", *_NEED_THE_MATRIX)
    report.unit_occupancy = simulation.z.mean((0, 1))
    by_chain = simulation.dissipation.mean(1, dtype=np.float64)
    _measure_entropy(report, steady)
    variants = jackknife.mean_variants(by_chain)
    set_chain_entropy_production(report, variants[0], jackknife.stderr(variants))
    _measure_decorrelation(report, steady)


def measure_by_trajectories(
    report: MemberReport, steady: SteadyState, classes: Classes | None
) -> None:
    measure_trajectories(report, steady)
    states, index = steady.visited
    laws = jackknife.mean_variants(steady.visit_frequencies())
    groups = measure_groups(report, steady, classes, states, laws)
    if groups is None:
        report.cycles = []
        return
    flow = flow_of_paths(groups.nearest[index], len(groups.names))
    record_flow(report, groups, flow)
    if groups.by_overlap is not None:
        report.class_matrix = flow_of_paths(groups.by_overlap[index], len(groups.names)).matrix
    with np.errstate(divide="ignore"):
        measure_cycles(report, np.log(flow.flux), groups.names, flow.current_stderr)
    if steady.trapped:
        reason = f"the chains do not mix within {index.shape[1]:,} steps"
        leave_out(report, reason, "sampling_gain")
    else:
        set_estimate(report, "sampling_gain", flow.gains)


def _measure_decorrelation(report: MemberReport, steady: SteadyState) -> None:
    time, report.decorrelation_time_method = steady.timescale, "trajectories"
    # A trap that only the probes found has left no mark on these chains.
    if not time.is_resolved or (steady.trapped and time.steps < _SHORTEST_TRAP):
        at_least = max(time.steps, _SHORTEST_TRAP)
        reason = f"too long for the chains to resolve: above {at_least:.0e} steps"
        leave_out(report, reason, "decorrelation_time")
        return
    report.decorrelation_time, report.decorrelation_time_stderr = time.steps, time.stderr
    if time.is_noise:
        report.notes["decorrelation_time"] = "an upper limit: no memory stands out from the noise"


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
