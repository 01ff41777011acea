"""Measuring every member of an ensemble, in parallel."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import numpy as np

from nelc_jax.data import Dataset
from nelc_jax.data.splits import random_part
from nelc_jax.diagnostics.classes import MAX_CLASSES, Classes
from nelc_jax.diagnostics.dynamics import measure_by_matrix, measure_by_trajectories
from nelc_jax.diagnostics.results import MemberReport, MemberScore, leave_out
from nelc_jax.diagnostics.units import units_are_unused
from nelc_jax.inference.likelihood import method_for
from nelc_jax.inference.scores import Likelihood, Reported
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.models.params import Params, has_diverged
from nelc_jax.parallel.threads import host_map
from nelc_jax.progress import progress_bar

_Result = TypeVar("_Result")

_THINNED_BEYOND = 10_000
_THINNED_ROWS = 2048
_ROWS_BESIDE_TEST = 1024

DIVERGED = "the member diverged: its parameters are not finite, or beyond 1e6"


def member_params(ensemble: Params, index: int) -> Params:
    return jax.tree.map(lambda field: field[index], ensemble)


def map_members(
    measure: Callable[[int, Params], _Result], ensemble: Params, doing: str
) -> list[_Result]:
    """Return `measure(index, params)` of each member, from a pool of threads."""
    count = len(ensemble.w)
    with progress_bar(doing, count) as advance:

        def measure_one(index: int) -> _Result:
            result = measure(index, member_params(ensemble, index))
            advance(1)
            return result

        return host_map(measure_one, range(count))


def score_member(
    index: int, steady: SteadyState, data: Dataset, effort: int
) -> tuple[MemberScore, np.ndarray]:
    """Return a member's score, and the log-likelihood of each row."""
    score = MemberScore(member=index, diverged=has_diverged(steady.params))
    if score.diverged:
        leave_out(score, DIVERGED, "log_likelihood")
        return score, np.full(data.rows, np.nan)
    score.trapped = steady.trapped  # Unless it is cached, this estimates M or simulates the chains.
    likelihood = method_for(steady).scorer(steady, effort)(data)
    set_likelihood(score, likelihood)
    return score, likelihood.rows


def analyze_member(
    index: int,
    steady: SteadyState,
    data: Dataset | None,
    test_data: Dataset | None,
    classes: Classes | None,
    effort: int,
    likelihood: bool = True,
) -> MemberReport:
    """Measure everything that the model's size and the given data allow."""
    report = MemberReport(member=index, diverged=has_diverged(steady.params))
    if report.diverged:
        leave_out(report, DIVERGED, "log_likelihood", "entropy_production", "kl", "kl_nearest")
        return report
    report.trapped = steady.trapped
    report.units_unused = units_are_unused(steady)
    if report.units_unused is None:
        leave_out(report, "needs chains that mix", "units_unused")
    if data is None or not likelihood:
        leave_out(report, "needs data" if likelihood else "not asked for", "log_likelihood")
    if classes is None:
        reason = f"needs data with labels, of at most {MAX_CLASSES} classes"
        leave_out(report, reason, "kl", "kl_nearest")
    measure_chain = measure_by_matrix if steady.has_matrix else measure_by_trajectories
    halves = [partial(measure_chain, report, steady, classes)]
    if likelihood and (data is not None or test_data is not None):
        halves.insert(0, partial(_measure_likelihoods, report, steady, data, test_data, effort))
    # Annealing is slow to compile, and meanwhile the next member's core can take the other half.
    is_turned = index % 2 and not steady.has_matrix
    for measure in reversed(halves) if is_turned else halves:
        measure()
    if report.sampling_gain is not None and np.isnan(report.sampling_gain):
        report.sampling_gain = report.sampling_gain_stderr = None
        leave_out(report, "the model produces a single class", "sampling_gain")
    return report


def _measure_likelihoods(
    report: MemberReport,
    steady: SteadyState,
    data: Dataset | None,
    test_data: Dataset | None,
    effort: int,
) -> None:
    method, sets = method_for(steady), []
    if data is not None:
        # Beside test rows, the training rows serve only to show overfitting.
        most = _THINNED_BEYOND if test_data is None else _ROWS_BESIDE_TEST
        thinned = method.is_slow_for_many_rows and data.rows > most
        some = random_part(data, min(most, _THINNED_ROWS)) if thinned else data
        sets.append(Reported(data, some))
    if test_data is not None:
        sets.append(Reported(test_data, test_data))
    found = method.means(steady, sets, effort)
    if data is not None:
        set_likelihood(report, found[0])
    if test_data is not None:
        set_test_likelihood(report, found[-1])


def set_test_likelihood(report: MemberReport, test: Likelihood) -> None:
    report.test_log_likelihood, report.test_log_likelihood_stderr = test.value, test.stderr
    report.test_log_likelihood_row_stderr = test.row_stderr
    report.test_log_likelihood_gap = _gap(report, test)
    report.test_log_likelihood_converged = _has_converged(report, test)


def _from_unmixed_chains(score: MemberScore, likelihood: Likelihood) -> bool:
    return bool(score.trapped) and likelihood.is_lower_bound


def _gap(score: MemberScore, likelihood: Likelihood) -> float | None:
    return None if _from_unmixed_chains(score, likelihood) else likelihood.gap


def _has_converged(score: MemberScore, likelihood: Likelihood) -> bool:
    return likelihood.is_tight and not _from_unmixed_chains(score, likelihood)


def set_likelihood(score: MemberScore, likelihood: Likelihood) -> None:
    score.log_likelihood = likelihood.value
    score.log_likelihood_stderr = likelihood.stderr
    score.log_likelihood_row_stderr = likelihood.row_stderr
    score.log_likelihood_method = likelihood.method
    if np.isnan(likelihood.row_stderr):
        leave_out(score, "one row shows no spread", "log_likelihood_row_stderr")
    unmixed = _from_unmixed_chains(score, likelihood)
    score.log_likelihood_is_lower_bound = likelihood.is_lower_bound and not unmixed
    score.log_likelihood_last_gain = likelihood.last_gain
    score.log_likelihood_gap = _gap(score, likelihood)
    score.log_likelihood_converged = _has_converged(score, likelihood)
    if unmixed:
        leave_out(score, "needs chains that mix", "log_likelihood_gap")
        score.notes["log_likelihood"] = (
            "from chains that do not mix, so it may be too high or too low, by far more than its "
            "error"
        )
    elif likelihood.is_thinned:
        score.notes["log_likelihood"] = (
            f"from {len(likelihood.rows):,} random rows, which its error allows for; "
            "score takes every row"
        )
