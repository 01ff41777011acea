"""What is measured of one member. None is a quantity that cannot be had; `notes` says why."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from nelc_jax.inference import jackknife


@dataclass(kw_only=True)
class MemberScore:
    """A member's mean log-likelihood of some rows, in nats. `_stderr` is a standard error."""

    member: int
    diverged: bool = False
    trapped: bool | None = None
    log_likelihood: float | None = None
    log_likelihood_stderr: float | None = None
    log_likelihood_row_stderr: float | None = None
    log_likelihood_method: str | None = None
    log_likelihood_is_lower_bound: bool | None = None
    log_likelihood_gap: float | None = None
    log_likelihood_last_gain: float | None = None
    log_likelihood_converged: bool | None = None
    arrow_of_time: float | None = None
    arrow_of_time_stderr: float | None = None
    entropy_production_bound: float | None = None
    entropy_production_bound_stderr: float | None = None
    notes: dict[str, str] = field(default_factory=dict)

    @property
    def _is_from_unmixed_chains(self) -> bool:
        """Whether traps make the value neither a bound nor an estimate."""
        return bool(self.trapped) and self.log_likelihood_last_gain is not None


def leave_out(result: MemberScore, reason: str, *names: str) -> None:
    """Record why these fields have no value."""
    result.notes.update(dict.fromkeys(names, reason))


def about_members(members: Sequence[int], problem: str) -> str:
    noun = "Members" if len(members) > 1 else "Member"
    return f"{noun} {', '.join(map(str, members))}: {problem}."


def in_order_of_merit(members: Sequence[MemberScore]) -> list[int]:
    """Rank the members that have not diverged: untrapped first, then by likelihood."""

    def demerit(member: MemberScore) -> tuple[bool, float]:
        value = member.log_likelihood
        return bool(member.trapped), math.inf if value is None or math.isnan(value) else -value

    return [member.member for member in sorted(members, key=demerit) if not member.diverged]


def set_estimate(result: MemberScore, name: str, replicates: ArrayLike) -> None:
    """Fill a field and its standard error from jackknife replicates."""
    replicates = np.asarray(replicates)
    setattr(result, name, float(replicates[0]))
    setattr(result, f"{name}_stderr", jackknife.stderr(replicates))


@dataclass(frozen=True)
class LabelledCycle:
    """A cycle of states, or of classes or phases when there are too many states to list."""

    states: tuple[int, ...] | None
    classes: tuple[str, ...] | None
    flux: float
    affinity: float


@dataclass(frozen=True)
class CountedCycle(LabelledCycle):
    """A cycle of phases, counted in a recording or in the chains of its model."""

    flux_stderr: float
    affinity_stderr: float


@dataclass(kw_only=True)
class MemberReport(MemberScore):
    """Everything measured of a member; docs/results.md defines each field."""

    units_unused: bool | None = None
    test_log_likelihood: float | None = None
    test_log_likelihood_stderr: float | None = None
    test_log_likelihood_row_stderr: float | None = None
    test_log_likelihood_gap: float | None = None
    test_log_likelihood_converged: bool | None = None
    entropy_production: float | None = None
    entropy_production_stderr: float | None = None
    entropy_production_method: str | None = None
    entropy_production_counted: float | None = None
    one_way_flux_share: float | None = None
    chain_entropy_production: float | None = None
    chain_entropy_production_stderr: float | None = None
    decorrelation_time: float | None = None
    decorrelation_time_stderr: float | None = None
    decorrelation_time_method: str | None = None
    mean_diagonal: float | None = None
    mean_diagonal_stderr: float | None = None
    kl: float | None = None
    kl_stderr: float | None = None
    kl_nearest: float | None = None
    kl_nearest_stderr: float | None = None
    sampling_gain: float | None = None
    sampling_gain_stderr: float | None = None
    main_cycle: list[str] | None = None
    main_cycle_share: float | None = None
    dominant_period: int | None = None
    cycles_regularly: bool | None = None
    cycles: list[LabelledCycle] | None = None
    unit_occupancy: np.ndarray | None = None
    class_frequencies: np.ndarray | None = None
    class_frequencies_nearest: np.ndarray | None = None
    class_matrix: np.ndarray | None = None
    class_matrix_nearest: np.ndarray | None = None
    class_currents: np.ndarray | None = None
    class_map: np.ndarray | None = None
    class_map_nearest: np.ndarray | None = None
    phase_frequencies: np.ndarray | None = None
    phase_frequencies_stderr: np.ndarray | None = None
    phase_matrix: np.ndarray | None = None
    phase_currents: np.ndarray | None = None
    phase_currents_stderr: np.ndarray | None = None
    phase_map: np.ndarray | None = None
    phase_means: np.ndarray | None = field(default=None, repr=False)
    stationary: np.ndarray | None = None
    # These have 4^L entries, so files hold them in transitions.npz and not in the JSON.
    log_transition_matrix: np.ndarray | None = field(default=None, repr=False)
    currents: np.ndarray | None = field(default=None, repr=False)


def set_chain_entropy_production(report: MemberReport, value: float, stderr: float) -> None:
    """Record the whole chain's entropy production, raised to at least sigma.

    It cannot truly be lower, and sigma's tilted draws reach jumps that these draws may all miss.
    The exception is detailed balance, where every draw is exactly 0.
    """
    if (value or stderr) and value < (sigma := report.entropy_production or 0.0):
        value, stderr = sigma, math.hypot(stderr, sigma - value)
    report.chain_entropy_production, report.chain_entropy_production_stderr = float(value), stderr
