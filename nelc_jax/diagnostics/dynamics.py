"""A member's entropy production, decorrelation time and cycles.

A narrow member has its whole transition matrix, and `measure_by_matrix` uses that. A wider one is
measured along parallel chains, by `measure_by_trajectories`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from nelc_jax.data import distinct_rows
from nelc_jax.diagnostics.classes import (
    Classes,
    flow_of_matrix,
    flow_of_paths,
    measure_cycles,
    measure_groups,
    record_flow,
)
from nelc_jax.diagnostics.results import (
    MemberReport,
    leave_out,
    set_chain_entropy_production,
    set_estimate,
)
from nelc_jax.inference import jackknife
from nelc_jax.inference.simulation import numbered_states, simulate
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.inference.transitions import DRAWS_PER_GROUP, FEW_DRAWS, Entries
from nelc_jax.markov import counted_entropy_production
from nelc_jax.markov.chain import LogChain
from nelc_jax.markov.spectrum import irreducible_decay
from nelc_jax.models.params import Params

COUNTED_STEPS = 30_000
_DISSIPATION_DRAWS = 8192
# Beyond this relative error of the slowest rate, or below this rate, its inverse is noise.
_RESOLVED_SHARE = 0.3
_SLOWEST_RATE = 1e-12

# Steps of each chain that enter sigma: the longer run is made if the shorter misses these errors.
_ENTROPY_STEPS = 32, 128
_SIGMA_RELATIVE = 0.015
_SIGMA_ABSOLUTE = 0.01
# With more weights than this, the longer run would take minutes.
_MOST_WEIGHTS_FOR_LONGER = 2**16
_MOST_UNRESOLVED = 0.25
# The entries get no more draws once the error from those is under this share of the whole.
_NEGLIGIBLE_SHARE = 0.2
_DEAR_WEIGHTS = 2**15  # With so many, a few draws are worth trying before a whole batch.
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


def measure_matrix(report: MemberReport, steady: SteadyState) -> None:
    """Record from the matrix all that needs neither classes nor phases."""
    replicates = steady.matrix_replicates
    chain, states = replicates[0], numbered_states(steady.hidden)
    report.log_transition_matrix, report.stationary = chain.log_matrix, chain.stationary
    report.currents, report.unit_occupancy = chain.currents(), chain.stationary @ states

    sigma = np.array([replicate.entropy_production() for replicate in replicates])
    set_estimate(report, "entropy_production", sigma)
    report.entropy_production = max(float(sigma[0]) - jackknife.bias(sigma), 0.0)
    report.entropy_production_method = "matrix"
    set_estimate(
        report, "mean_diagonal", [np.diag(replicate.matrix).mean() for replicate in replicates]
    )
    _measure_spectral_gap(report, replicates)
    _measure_dissipation(
        report, steady, np.array([replicate.stationary for replicate in replicates])
    )
    _count(report, steady)


def measure_by_matrix(report: MemberReport, steady: SteadyState, classes: Classes | None) -> None:
    measure_matrix(report, steady)
    replicates, states = steady.matrix_replicates, numbered_states(steady.hidden)
    chain, distributions = (
        replicates[0],
        np.array([replicate.stationary for replicate in replicates]),
    )
    state_groups = None
    if groups := measure_groups(report, steady, classes, states, distributions):
        flow = flow_of_matrix(replicates, groups.nearest, len(groups.names))
        record_flow(report, groups, flow)
        set_estimate(report, "sampling_gain", flow.gains)
        state_groups = [groups.names[index] for index in groups.nearest]
        if groups.by_overlap is None:
            report.phase_map = groups.nearest
        else:
            report.class_map, report.class_map_nearest = groups.by_overlap, groups.nearest
            report.class_matrix = chain.projected(np.eye(len(groups.names))[groups.by_overlap])
    measure_cycles(report, chain.log_flux, state_groups)


def _measure_spectral_gap(report: MemberReport, replicates: list[LogChain]) -> None:
    report.decorrelation_time_method = "matrix"
    decays = [irreducible_decay(chain.log_matrix, chain.log_stationary) for chain in replicates]
    # The gap 1 - |lambda_2| is the rate for a slow chain, and stays finite for a fast one.
    gaps = -np.expm1([-decay.rate for decay in decays])
    rounding = min(decays[0].error, 1) * (1 - gaps[0])
    error = math.hypot(jackknife.stderr(gaps), rounding)
    if gaps.min() > _SLOWEST_RATE and error < _RESOLVED_SHARE * gaps[0]:
        set_estimate(report, "decorrelation_time", [decay.time for decay in decays])
        return
    largest_gap = np.clip(gaps[0] + 3 * error, 10 * _SLOWEST_RATE, 1 - 1e-9)
    at_least = -1 / math.log1p(-largest_gap)
    reason = f"too long for the estimate of M to resolve: above {at_least:.0e} steps"
    leave_out(report, reason, "decorrelation_time")


def _measure_dissipation(
    report: MemberReport, steady: SteadyState, distributions: np.ndarray
) -> None:
    """Record the whole chain's entropy production, from one step of many states.

    That needs no mixing. A quarter of the starts are spread evenly, since rare states can carry all
    of the mean.
    """
    rng, proposal = (
        steady.rng("dissipation"),
        0.75 * distributions[0] + 0.25 / distributions.shape[1],
    )
    numbers = rng.choice(distributions.shape[1], _DISSIPATION_DRAWS, p=proposal)
    starts = numbered_states(steady.hidden, numbers)
    values = simulate(steady.params, starts, 1, rng, dissipation=True).dissipation[:, 0]
    # Reweighting by the replicates of the distribution brings its error in.
    weights = distributions[:, numbers] / proposal[numbers]
    weights /= weights.sum(1, keepdims=True)
    replicates = weights @ values
    noise = np.linalg.norm(weights[0] * (values - replicates[0]))
    set_chain_entropy_production(
        report, replicates[0], math.hypot(jackknife.stderr(replicates), noise)
    )


def _count(report: MemberReport, steady: SteadyState) -> None:
    """Record the paper's estimate of sigma, which counts the transitions of one long chain."""
    rng = steady.rng("counting")
    z = simulate(steady.params, steady.starts(1, rng)[0], COUNTED_STEPS, rng).z[0]
    counted = counted_entropy_production(z @ 2 ** np.arange(steady.hidden))
    report.entropy_production_counted, report.one_way_flux_share = counted


def measure_trajectories(report: MemberReport, steady: SteadyState) -> None:
    """Record from the chains all that needs neither classes nor phases."""
    simulation = steady.simulation
    leave_out(report, f"needs a table of all 2^{steady.hidden} states", *_NEED_THE_MATRIX)
    report.unit_occupancy = simulation.z.mean((0, 1))
    by_chain = simulation.dissipation.mean(1, dtype=np.float64)
    _measure_entropy(report, steady)
    replicates = jackknife.mean_replicates(by_chain)
    set_chain_entropy_production(report, replicates[0], jackknife.stderr(replicates))
    _measure_decorrelation(report, steady)


def measure_by_trajectories(
    report: MemberReport, steady: SteadyState, classes: Classes | None
) -> None:
    measure_trajectories(report, steady)
    states, index = steady.visited
    distributions = jackknife.mean_replicates(steady.visit_frequencies())
    groups = measure_groups(report, steady, classes, states, distributions)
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


class TrajectoryEntropy(NamedTuple):
    """Sigma. `unresolved_share` is of the steps whose reverse rests on one group of draws."""

    value: float
    stderr: float
    unresolved_share: float


def trajectory_entropy_production(
    params: Params, z: np.ndarray, rng: np.random.Generator, extra_batches: float
) -> TrajectoryEntropy:
    """Estimate sigma from independent stationary chains z: (chains, steps, L).

    Along such a chain, sigma is the mean of ln M(z, z') - ln M(z', z), since the terms in pi
    cancel. So only the pairs that occur, and their reverses, have to be estimated. `extra_batches`
    is the mean number of further batches of draws for each distinct pair, if they are needed.
    """
    chains, _, hidden = z.shape
    before, after = z[:, :-1].reshape(-1, hidden), z[:, 1:].reshape(-1, hidden)
    pairs, index = distinct_rows(np.block([[before, after], [after, before]]))
    forward, backward = np.split(index, 2)
    per_group = FEW_DRAWS if params.w.size >= _DEAR_WEIGHTS else DRAWS_PER_GROUP
    entries = Entries(params, pairs[:, :hidden], pairs[:, hidden:], rng, per_group)
    net = np.bincount(index, np.repeat([1.0, -1.0], len(forward))) / len(forward)

    def estimate() -> tuple[TrajectoryEntropy, bool]:
        """Also tell whether more draws would help."""
        log_entries = entries.replicates()
        by_chain = (log_entries[0, forward] - log_entries[0, backward]).reshape(chains, -1).mean(1)
        replicates = log_entries @ net
        # The log of a mean of draws is too low. The correction is itself uncertain, so it also
        # counts towards the error.
        bias = jackknife.bias(replicates)
        of_draws = math.hypot(jackknife.stderr(replicates), bias)
        # The chains are independent, so the spread of their means includes all autocorrelation.
        error = math.hypot(by_chain.std(ddof=1) / math.sqrt(chains), of_draws)
        groups = entries.log_groups()
        dominated = groups.max(0) - logsumexp(groups, axis=0) > np.log(0.9)
        unresolved = float(dominated[backward].mean())
        is_rough = of_draws > _NEGLIGIBLE_SHARE * error or unresolved > _MOST_UNRESOLVED
        return TrajectoryEntropy(max(float(replicates[0] - bias), 0.0), error, unresolved), is_rough

    sigma, is_rough = estimate()
    if is_rough and per_group < DRAWS_PER_GROUP:
        entries.start_again(DRAWS_PER_GROUP)
        sigma, is_rough = estimate()
    if is_rough and extra_batches:
        entries.refine(np.abs(net), int(extra_batches * max(len(pairs), 256)))
        sigma, _ = estimate()
    return sigma
