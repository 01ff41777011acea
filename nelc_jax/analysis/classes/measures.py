"""How often the chain is in each class or phase, how it passes between them, and its cycles."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from nelc_jax.analysis import jackknife
from nelc_jax.analysis.classes.assignment import Classes, classify, kl_divergence
from nelc_jax.analysis.dynamics.coordinates import find_phases
from nelc_jax.analysis.markov.chain import LogChain
from nelc_jax.analysis.markov.cycles import Cycle, dominant_period, peel_cycles
from nelc_jax.analysis.results import LabelledCycle, MemberReport, leave_out, set_estimate
from nelc_jax.analysis.steady_state import SteadyState

_LISTED_CYCLES, _LISTED_SHARE = 50, 1e-3
# Standard errors by which sigma, and a counted flux, must exceed zero to be more than noise.
_SIGNIFICANCE = 4
_FAINTEST_MAIN_CYCLE = 0.01  # as a share of the steps that change the class
_ALTERNATING = 2 / 3  # Independent draws cross between two sets in half of the steps at most.
_OF_THE_MAIN_CYCLE = "main_cycle", "main_cycle_share", "dominant_period"


class Flow(NamedTuple):
    matrix: np.ndarray  # the probability of each next group
    flux: np.ndarray  # the share of all steps that go from each group to each group
    gains: np.ndarray  # variants of the sampling gain
    current_stderr: np.ndarray

    @property
    def currents(self) -> np.ndarray:
        return self.flux - self.flux.T


def flow_of_matrix(variants: list[LogChain], groups: np.ndarray, count: int) -> Flow:
    one_hot, chain = np.eye(count)[groups], variants[0]
    gains = np.array([variant.sampling_gain(one_hot).value for variant in variants])
    fluxes = np.array([one_hot.T @ variant.flux @ one_hot for variant in variants])
    return Flow(chain.projected(one_hot), fluxes[0], gains, _current_stderr(fluxes))


def _current_stderr(fluxes: np.ndarray) -> np.ndarray:
    return np.sqrt(jackknife.variance(fluxes - fluxes.swapaxes(1, 2)))


def flow_of_paths(paths: np.ndarray, count: int) -> Flow:
    """From the group at each step of independent chains."""
    steps = (paths[:, :-1] * count + paths[:, 1:]).reshape(jackknife.GROUPS, -1)
    counted = np.array([np.bincount(part, minlength=count**2) / len(part) for part in steps])
    fluxes = jackknife.mean_variants(counted).reshape(-1, count, count)
    with np.errstate(invalid="ignore"):
        matrix = fluxes[0] / fluxes[0].sum(1, keepdims=True)
    return Flow(matrix, fluxes[0], _gain_variants(paths, count), _current_stderr(fluxes))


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


class Groups(NamedTuple):
    """The classes, or else the phases, with each state's group by nearest mean and by overlap."""

    names: tuple[str, ...]
    nearest: np.ndarray
    by_overlap: np.ndarray | None  # None for phases


def measure_groups(
    report: MemberReport,
    steady: SteadyState,
    classes: Classes | None,
    states: np.ndarray,
    laws: np.ndarray,
) -> Groups | None:
    """Their frequencies, from variants of a law over `states`; and for classes the KL."""
    groups = classes or (
        None if report.units_unused else find_phases(steady.chart, is_out_of_equilibrium(report))
    )
    if groups is None:
        reason = "needs labels, or states that draw different rows"
        leave_out(report, reason, "sampling_gain", *_OF_THE_MAIN_CYCLE)
        return None
    by_overlap, nearest = classify(steady.params, groups, states)

    def frequencies_of(group_map: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(group_map, law, len(groups.names)) for law in laws])

    if classes is None:
        frequencies = frequencies_of(nearest)
        report.phase_frequencies, report.phase_means = frequencies[0], groups.means
        report.phase_frequencies_stderr = np.sqrt(jackknife.variance(frequencies))
        return Groups(groups.names, nearest, None)
    if not classes.overlap_tells_apart:
        report.notes["class_map"] = "by nearest mean, since the overlap confuses the class means"
    for suffix, class_map in (("", by_overlap), ("_nearest", nearest)):
        frequencies = frequencies_of(class_map)
        setattr(report, f"class_frequencies{suffix}", frequencies[0])
        set_estimate(report, f"kl{suffix}", kl_divergence(classes.frequencies, frequencies))
        if not frequencies[0].all():
            leave_out(
                report, "infinite: no state that was reached has one of the classes", f"kl{suffix}"
            )
    return Groups(classes.names, nearest, by_overlap)


def record_flow(report: MemberReport, groups: Groups, flow: Flow) -> None:
    if groups.by_overlap is None:
        report.phase_matrix, report.phase_currents = flow.matrix, flow.currents
    else:
        report.class_matrix_nearest, report.class_currents = flow.matrix, flow.currents
    _measure_main_cycle(report, groups.names, flow)


def _measure_main_cycle(report: MemberReport, names: tuple[str, ...], flow: Flow) -> None:
    """Among the groups and never the states, so that it means the same for any number of units."""
    sides, share = _alternation(flow.flux)
    if share > _ALTERNATING:
        report.main_cycle = [" or ".join(compress(names, side)) for side in sides]
        report.main_cycle_share, report.dominant_period = share, 2
        return
    with np.errstate(divide="ignore"):
        cycles = _sure_cycles(report, np.log(flow.flux), flow.current_stderr)
    least = _FAINTEST_MAIN_CYCLE * (flow.flux.sum() - flow.flux.trace())
    cycles = [cycle for cycle in cycles if cycle.flux * len(cycle.states) > least]
    if (period := dominant_period(cycles)) is None:
        leave_out(report, "no net current between the groups stands out", *_OF_THE_MAIN_CYCLE)
        return
    main = next(cycle for cycle in cycles if len(cycle.states) == period)
    report.main_cycle = [names[group] for group in main.states]
    report.main_cycle_share, report.dominant_period = period * main.flux, period


def _alternation(flux: np.ndarray) -> tuple[list[np.ndarray], float]:
    """Masks of two sets of groups, and the share of the steps that go back and forth between them.

    It carries no current. The sets are the signs of the lowest mode of the reversible flux.
    """
    both_ways = np.minimum(flux, flux.T)
    is_used = both_ways.sum(1) - both_ways.diagonal() > _FAINTEST_MAIN_CYCLE
    is_positive = np.linalg.eigh(both_ways)[1][:, 0] > 0
    first = is_positive == is_positive[is_used.argmax()]
    sides = [first & is_used, ~first & is_used]
    return sides, float(2 * both_ways[np.ix_(*sides)].sum())


def is_out_of_equilibrium(report: MemberReport) -> bool:
    """Also if sigma is unresolved, since that takes reverse steps that are very rare."""
    sigma, error = report.entropy_production, report.entropy_production_stderr
    return sigma is None or error is None or not sigma <= _SIGNIFICANCE * error + 1e-9


def _sure_cycles(
    report: MemberReport, log_flux: np.ndarray, stderr: np.ndarray | None
) -> list[Cycle]:
    cycles = peel_cycles(log_flux, leave=_LISTED_SHARE) if is_out_of_equilibrium(report) else []
    if stderr is None:
        return cycles
    return [
        cycle
        for cycle in cycles
        if cycle.flux > _SIGNIFICANCE * stderr[cycle.states, np.roll(cycle.states, -1)].max()
    ]


def measure_cycles(
    report: MemberReport,
    log_flux: np.ndarray,
    classes: Sequence[str] | None,
    stderr: np.ndarray | None = None,
) -> None:
    """Decompose the currents between states, or the counted ones between groups with `stderr`.

    `classes` names each node's group.
    """
    cycles = _sure_cycles(report, log_flux, stderr)
    report.cycles = [
        LabelledCycle(
            cycle.states if stderr is None else None,
            None if classes is None else tuple(classes[node] for node in cycle.states),
            cycle.flux,
            cycle.affinity,
        )
        for cycle in cycles[:_LISTED_CYCLES]
        if cycle.flux >= _LISTED_SHARE * cycles[0].flux
    ]
