"""The chain among groups of states: how often it is in each, how it passes on, and its cycles.

The groups are the data's classes if there are labels. Otherwise they are phases, which are
clusters of states that draw alike.
"""

import string
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse.csgraph import connected_components
from scipy.special import rel_entr

from nelc_jax.data import Dataset, column_means
from nelc_jax.diagnostics.results import LabelledCycle, MemberReport, leave_out, set_estimate
from nelc_jax.inference import jackknife
from nelc_jax.inference.simulation import mean_visible
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.markov.chain import Cycle, LogChain, dominant_period, peel_cycles
from nelc_jax.models.conditionals import matmul
from nelc_jax.models.decoder import decoder_means
from nelc_jax.models.params import Params
from nelc_jax.parallel.jit import block_size, member_jit

# Class matrices and graphs grow with the square of this.
MAX_CLASSES = 256

MOST_PHASES = 12
PHASE_AXES = 16
# Two groups that differ from the average row in the same way, by a larger cosine, are one phase.
_MOST_LIKENESS = 0.1
_RAREST = 0.05  # A rarer group is a stumble between phases.

_LISTED_CYCLES = 50
_LISTED_SHARE = 1e-3
# Standard errors by which sigma, and a counted flux, must exceed zero to be more than noise.
_SIGNIFICANCE = 4
_FAINTEST_MAIN_CYCLE = 0.01  # as a share of the steps that change the class
_ALTERNATING = 2 / 3  # Independent draws cross between two sets in half of the steps at most.
_REGULAR = 0.9  # the least probability of each step of a regular cycle
_OF_THE_MAIN_CYCLE = "main_cycle", "main_cycle_share", "dominant_period"


class Classes(NamedTuple):
    """The classes that occur in a data set."""

    names: tuple[str, ...]
    frequencies: np.ndarray
    means: np.ndarray  # of each class and visible unit
    origin: float = 0.0  # The mean bit at which the data's own symbols are 0: a half for spins.

    @property
    def overlap_tells_apart(self) -> bool:
        """Whether each class mean overlaps most with itself. Faint ones may not."""
        overlaps = (self.means - self.origin) @ (self.means - self.origin).T
        return bool(((overlaps >= overlaps.diagonal()[:, None]).sum(1) == 1).all())


def data_classes(data: Dataset | None) -> Classes | None:
    """Return the data's classes; None without labels, or with more than MAX_CLASSES."""
    if data is None or data.labels is None:
        return None
    totals = np.bincount(data.labels, data.weights)
    present = np.flatnonzero(totals)
    if len(present) > MAX_CLASSES:
        return None
    # Where nothing of a class was observed, it is taken to be like the others.
    overall = column_means(data).means if data.missing else 0
    parts = (column_means(data.take(data.labels == label)) for label in present)
    means = [np.where(coding.spread(seen) > 0, own, overall) for coding, own, seen in parts]
    names = tuple(data.class_names[label] for label in present)
    origin = 0.5 if data.convention == "spin" and not data.categories else 0.0
    return Classes(names, totals[present] / totals.sum(), np.array(means, np.float32), origin)


@member_jit("Classifying states")
def classify_block(
    params: Params, class_means: Array, origin: Array, z: Array
) -> tuple[Array, Array]:
    class_means = class_means - origin
    overlaps = matmul(decoder_means(params, z.astype(params.w.dtype)) - origin, class_means.T)
    closeness = overlaps - (class_means**2).sum(1)[None] / 2
    return jnp.argmax(overlaps, 1), jnp.argmax(closeness, 1)


def classify(params: Params, classes: Classes, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each state's class by largest overlap (the paper's map) and by nearest mean.

    Where the overlap cannot tell the classes apart, both are by the nearest mean.
    """
    size = block_size(params.a.size, min(1024, 2 ** states.shape[1]))
    shared = params, classes.means, np.asarray(classes.origin, classes.means.dtype)
    by_overlap, nearest = classify_block.in_blocks(size, shared, states)
    return by_overlap if classes.overlap_tells_apart else nearest, nearest


def kl_divergence(data_frequencies: np.ndarray, model_frequencies: np.ndarray) -> np.ndarray:
    """Return KL(data || model) over the last axis; infinite if the model lacks a class."""
    return np.maximum(rel_entr(data_frequencies, model_frequencies).sum(-1), 0)


def phase_names(count: int) -> tuple[str, ...]:
    return tuple((string.ascii_uppercase + string.ascii_lowercase)[:count])


def find_phases(steady: SteadyState, has_currents: bool) -> Classes | None:
    """Find the chain's own classes without labels: clusters of states that draw alike."""
    states = steady.typical_states
    if (groups := phase_groups(steady.coordinates(states), has_currents)) is None:
        return None
    means = [mean_visible(steady.params, states[group]).mean(0) for group in groups]
    return Classes(phase_names(len(groups)), groups.mean(1), np.array(means))


def phase_groups(
    points: np.ndarray, has_currents: bool, rarest: float = _RAREST
) -> np.ndarray | None:
    """Cluster points by Ward's method, as finely as leaves no two clusters alike.

    It returns a mask for each cluster, the largest first, or None if there is only one.
    """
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


class Flow(NamedTuple):
    """The steps between groups."""

    matrix: np.ndarray  # the probability of each next group
    flux: np.ndarray  # the share of all steps that go from each group to each group
    gains: np.ndarray  # replicates of the sampling gain
    current_stderr: np.ndarray

    @property
    def currents(self) -> np.ndarray:
        return self.flux - self.flux.T


def flow_of_matrix(replicates: list[LogChain], groups: np.ndarray, count: int) -> Flow:
    """Sum the flow between groups from replicates of the whole transition matrix."""
    one_hot, chain = np.eye(count)[groups], replicates[0]
    gains = np.array([replicate.sampling_gain(one_hot).value for replicate in replicates])
    fluxes = np.array([one_hot.T @ replicate.flux @ one_hot for replicate in replicates])
    return Flow(chain.projected(one_hot), fluxes[0], gains, _current_stderr(fluxes))


def _current_stderr(fluxes: np.ndarray) -> np.ndarray:
    return np.sqrt(jackknife.variance(fluxes - fluxes.swapaxes(1, 2)))


def count_fluxes(
    before: np.ndarray,
    after: np.ndarray,
    blocks: np.ndarray,
    count: int,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Count the share of the steps between each two of `count` groups, as jackknife replicates.

    Each step goes from the group `before` to the group `after`, and lies in one of the `blocks`.
    """
    entries = (blocks * count + before) * count + after
    sums = np.bincount(entries, weights, (blocks.max() + 1) * count**2).reshape(-1, count, count)
    return jackknife.ratio_replicates(sums, sums.sum((1, 2), keepdims=True))


def flow_of_paths(paths: np.ndarray, count: int) -> Flow:
    """Count the flow between groups, from the group at each step of independent chains."""
    before, after = paths[:, :-1].ravel(), paths[:, 1:].ravel()
    blocks = np.arange(jackknife.GROUPS).repeat(len(before) // jackknife.GROUPS)
    fluxes = count_fluxes(before, after, blocks, count)
    with np.errstate(invalid="ignore"):
        matrix = fluxes[0] / fluxes[0].sum(1, keepdims=True)
    return Flow(matrix, fluxes[0], _gain_replicates(paths, count), _current_stderr(fluxes))


def _gain_replicates(paths: np.ndarray, count: int) -> np.ndarray:
    """Estimate the sampling gain from the spread of class frequencies between chains."""
    chains, steps = paths.shape
    # Without a taper, the phase of a cycle at the two ends would hide a small variance.
    taper = np.sin(np.pi * (np.arange(steps) + 0.5) / steps)
    taper /= taper.sum()
    frequencies = np.array([np.bincount(path, taper, count) for path in paths])
    means, squares = (jackknife.mean_replicates(frequencies**power) for power in (1, 2))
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
    distributions: np.ndarray,
) -> Groups | None:
    """Find the groups, and record their frequencies and for classes the KL divergence.

    `distributions` holds the jackknife replicates of pi over `states`.
    """
    groups = classes or (
        None if report.units_unused else find_phases(steady, is_out_of_equilibrium(report))
    )
    if groups is None:
        reason = "needs labels, or states that draw different rows"
        leave_out(report, reason, "sampling_gain", *_OF_THE_MAIN_CYCLE)
        report.cycles_regularly = False
        return None
    by_overlap, nearest = classify(steady.params, groups, states)

    def frequencies_of(group_map: np.ndarray) -> np.ndarray:
        return np.array(
            [np.bincount(group_map, stationary, len(groups.names)) for stationary in distributions]
        )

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
    report.cycles_regularly = cycles_regularly(flow.matrix)


def cycles_regularly(matrix: np.ndarray) -> bool:
    """Tell whether a chain steps through all groups, at least three, nearly always in one order."""
    is_usual = matrix >= _REGULAR
    return len(matrix) > 2 and connected_components(is_usual, connection="strong")[0] == 1


def _measure_main_cycle(report: MemberReport, names: tuple[str, ...], flow: Flow) -> None:
    """Record the main cycle among groups, which means the same for any number of units."""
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
    """Find two sets of groups, and the share of the steps that go back and forth between them.

    Such motion carries no current. The sets are the signs of the reversible flux's lowest mode.
    """
    both_ways = np.minimum(flux, flux.T)
    is_used = both_ways.sum(1) - both_ways.diagonal() > _FAINTEST_MAIN_CYCLE
    is_positive = np.linalg.eigh(both_ways)[1][:, 0] > 0
    first = is_positive == is_positive[is_used.argmax()]
    sides = [first & is_used, ~first & is_used]
    return sides, float(2 * both_ways[np.ix_(*sides)].sum())


def is_out_of_equilibrium(report: MemberReport) -> bool:
    """Tell whether sigma exceeds its noise, or is unresolved for being so large."""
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
