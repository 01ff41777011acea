"""The measurements of a member whose whole transition matrix is at hand."""

import math

import numpy as np

from nelc_jax.analysis import jackknife
from nelc_jax.analysis.classes.assignment import Classes
from nelc_jax.analysis.classes.measures import (
    flow_of_matrix,
    measure_cycles,
    measure_groups,
    record_flow,
)
from nelc_jax.analysis.markov.chain import LogChain
from nelc_jax.analysis.markov.counting import counted_entropy_production
from nelc_jax.analysis.markov.spectrum import irreducible_decay
from nelc_jax.analysis.results import (
    MemberReport,
    leave_out,
    set_chain_entropy_production,
    set_estimate,
)
from nelc_jax.analysis.samples.simulation import simulate
from nelc_jax.analysis.states import numbered_states, state_numbers
from nelc_jax.analysis.steady_state import SteadyState

COUNTED_STEPS = 30_000
_DISSIPATION_DRAWS = 8192
# Beyond this relative error of the slowest rate, or below this rate, its inverse is noise.
_RESOLVED_SHARE, _SLOWEST_RATE = 0.3, 1e-12


def measure_matrix(report: MemberReport, steady: SteadyState) -> None:
    """What needs neither classes nor phases."""
    variants = steady.chain_variants
    chain, states = variants[0], numbered_states(steady.hidden)
    report.log_transition_matrix, report.stationary = chain.log_matrix, chain.law
    report.currents, report.unit_occupancy = chain.currents(), chain.law @ states

    sigma = np.array([variant.entropy_production() for variant in variants])
    set_estimate(report, "entropy_production", sigma)
    report.entropy_production = max(float(sigma[0]) - jackknife.bias(sigma), 0.0)
    report.entropy_production_method = "matrix"
    set_estimate(report, "mean_diagonal", [np.diag(variant.matrix).mean() for variant in variants])
    _measure_decorrelation(report, variants)
    _measure_dissipation(report, steady, np.array([variant.law for variant in variants]))
    _count(report, steady)


def measure_by_matrix(report: MemberReport, steady: SteadyState, classes: Classes | None) -> None:
    measure_matrix(report, steady)
    variants, states = steady.chain_variants, numbered_states(steady.hidden)
    chain, laws = variants[0], np.array([variant.law for variant in variants])
    state_groups = None
    if groups := measure_groups(report, steady, classes, states, laws):
        flow = flow_of_matrix(variants, groups.nearest, len(groups.names))
        record_flow(report, groups, flow)
        set_estimate(report, "sampling_gain", flow.gains)
        state_groups = [groups.names[index] for index in groups.nearest]
        if groups.by_overlap is None:
            report.phase_map = groups.nearest
        else:
            report.class_map, report.class_map_nearest = groups.by_overlap, groups.nearest
            report.class_matrix = chain.projected(np.eye(len(groups.names))[groups.by_overlap])
    measure_cycles(report, chain.log_flux, state_groups)


def _measure_decorrelation(report: MemberReport, variants: list[LogChain]) -> None:
    report.decorrelation_time_method = "matrix"
    decays = [irreducible_decay(chain.log_matrix, chain.log_law) for chain in variants]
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


def _measure_dissipation(report: MemberReport, steady: SteadyState, laws: np.ndarray) -> None:
    """One step from each of many states, which needs no mixing.

    A quarter of the starts are spread evenly, since rare states can carry all of the mean.
    """
    rng, proposal = steady.rng("dissipation"), 0.75 * laws[0] + 0.25 / laws.shape[1]
    numbers = rng.choice(laws.shape[1], _DISSIPATION_DRAWS, p=proposal)
    starts = numbered_states(steady.hidden, numbers)
    values = simulate(steady.params, starts, 1, rng, dissipation=True).dissipation[:, 0]
    # Reweighting by the variants of the law brings its error in.
    weights = laws[:, numbers] / proposal[numbers]
    weights /= weights.sum(1, keepdims=True)
    variants = weights @ values
    noise = np.linalg.norm(weights[0] * (values - variants[0]))
    set_chain_entropy_production(report, variants[0], math.hypot(jackknife.stderr(variants), noise))


def _count(report: MemberReport, steady: SteadyState) -> None:
    rng = steady.rng("counting")
    z = simulate(steady.params, steady.starts(1, rng)[0], COUNTED_STEPS, rng).z[0]
    counted = counted_entropy_production(state_numbers(z))
    report.entropy_production_counted, report.one_way_flux_share = counted
