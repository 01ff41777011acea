"""Measuring one member against a recording, on the steps that it was not trained on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nelc_jax.data import Dataset
from nelc_jax.data.frames import Windows
from nelc_jax.data.splits import random_rows
from nelc_jax.data.steps import Steps
from nelc_jax.diagnostics.arrow import (
    FEWEST_STEPS,
    Arrow,
    Fold,
    Judge,
    can_be_tested,
    measure_arrow,
)
from nelc_jax.diagnostics.counting import Counts, Reference, count_in
from nelc_jax.diagnostics.dynamics import measure_matrix, measure_trajectories
from nelc_jax.diagnostics.members import (
    DIVERGED,
    member_params,
    set_likelihood,
    set_test_likelihood,
)
from nelc_jax.diagnostics.results import MemberReport, MemberScore, leave_out
from nelc_jax.diagnostics.units import units_are_unused_on
from nelc_jax.inference.sampling import sample_chains
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.inference.steps import StepScorer, sample_of
from nelc_jax.models.params import Params, has_diverged
from nelc_jax.process_settings import one_blas_thread
from nelc_jax.progress import progress_bar

THINNED_STEPS = 8192
_DRAWS = 4096
_OF_HELD_OUT_STEPS = "arrow_of_time", "entropy_production_bound"
_OF_THE_HIDDEN_CHAIN = (
    "entropy_production",
    "chain_entropy_production",
    "decorrelation_time",
    "trapped",
)


@dataclass(frozen=True, eq=False)
class RecordingTask:
    """The steps to score, any test steps, and which of the judged steps were held out."""

    scored: Steps
    test: Steps | None
    held_out: Steps
    folds: list[Fold]  # which hold those
    fold_models: Params | None  # one for each fold, if the members were trained on them all
    seeds: Callable[[int], tuple[int, int]]  # of each member
    effort: int
    is_mirrored: bool = False  # whether these are the training rows backwards

    @property
    def judged(self) -> Steps:
        """The test steps if there are any, and otherwise the scored ones."""
        return self.test or self.scored

    @property
    def why_no_arrow(self) -> str | None:
        if not len(steps := self.held_out):
            return "it needs held-out steps"
        if not can_be_tested(steps):
            return f"it needs at least {FEWEST_STEPS} held-out steps, and has {len(steps)}"
        return None


class StepScores(NamedTuple):
    """What a member gives for a recording, beside the fields of its report."""

    log_probs: np.ndarray | None = None  # of the test steps, or else the scored; perhaps a sample
    arrow: Arrow | None = None
    chains: Counts | None = None
    draws: tuple[np.ndarray, np.ndarray] | None = (
        None  # some rows of those chains, and their states
    )


def cross_validate(task: RecordingTask) -> Arrow | None:
    """Judge each fold by the model that left it out."""
    if (models := task.fold_models) is None or task.why_no_arrow:
        return None

    def judge(number: int) -> Judge:
        params, fold = member_params(models, number), task.folds[number]
        steady = SteadyState(params, *task.seeds(0), number)
        scorer = StepScorer(steady.params, steady.rng("likelihood"), task.effort)
        schedule = scorer.schedule_for(_windows(sample_of(fold.steps, THINNED_STEPS), params))
        return Judge(scorer, schedule, fold, steady.rng("entropy"))

    with progress_bar("Cross-validating"), one_blas_thread():
        used = [number for number, fold in enumerate(task.folds) if len(fold.steps)]
        return measure_arrow(task.held_out, list(map(judge, used)), task.is_mirrored)


def score_on_recording(
    index: int, params: Params, task: RecordingTask, shared: Arrow | None
) -> tuple[MemberScore, StepScores]:
    score = MemberScore(member=index, diverged=has_diverged(params))
    if score.diverged:
        leave_out(score, DIVERGED, "log_likelihood", *_OF_HELD_OUT_STEPS)
        return score, StepScores()
    return score, _score_steps(score, SteadyState(params, *task.seeds(index)), task, shared, None)


def analyze_on_recording(
    index: int, params: Params, task: RecordingTask, shared: Arrow | None, reference: Reference
) -> tuple[MemberReport, StepScores]:
    report = MemberReport(member=index, diverged=has_diverged(params))
    if report.diverged:
        leave_out(report, DIVERGED, "log_likelihood", "entropy_production", *_OF_HELD_OUT_STEPS)
        return report, StepScores()
    steady, data = SteadyState(params, *task.seeds(index)), task.scored.data
    # The likelihood of a step needs no chain, so it comes before any trap is known.
    answer, paths = _score_steps(report, steady, task, shared, THINNED_STEPS), sample_chains(steady)
    if params.past == 1:
        report.trapped, report.units_unused = steady.trapped, units_are_unused_on(params, data.bits)
        (measure_matrix if steady.has_matrix else measure_trajectories)(report, steady)
    else:
        leave_out(report, "needs a past of one row", *_OF_THE_HIDDEN_CHAIN)
        report.unit_occupancy = paths.states.mean((0, 1))
    leave_out(report, "needs rows without an order", "kl", "kl_nearest", "sampling_gain")

    rows, states = map(np.concatenate, paths)
    sequences = np.arange(len(paths.rows), dtype=np.int32).repeat(paths.rows.shape[1])
    counted = count_in(Dataset(rows, categories=data.categories, sequences=sequences), reference)
    counted.lags = counted.lags * data._how_read.lag
    for name in ("frequencies", "frequencies_stderr", "matrix", "currents", "currents_stderr"):
        setattr(report, f"phase_{name}", getattr(counted, f"phase_{name}"))
    report.phase_means, report.cycles = reference.phases.means, list(counted.cycles)
    report.dominant_period = period = counted.dominant_period
    of_the_period = (cycle for cycle in counted.cycles if len(cycle.classes or ()) == period)
    if main := next(of_the_period, None):
        report.main_cycle = list(main.classes or ())
        report.main_cycle_share = main.flux * len(report.main_cycle)
    draws = random_rows(rows, _DRAWS), random_rows(states, _DRAWS)
    return report, answer._replace(chains=counted, draws=draws)


def _windows(steps: Steps, params: Params) -> Windows:
    return Windows.ending_at(steps.data, steps.later, params.past)


def _score_steps(
    score: MemberScore,
    steady: SteadyState,
    task: RecordingTask,
    arrow: Arrow | None,
    most: int | None,
) -> StepScores:
    """Record the likelihood, and the arrow with its bound, which may have been cross-validated.

    `most` limits the scored steps, unless the arrow needs them all or they are summed exactly.
    """
    params, last = steady.params, task.judged
    scorer = StepScorer(params, steady.rng("likelihood"), task.effort)
    schedule = scorer.schedule_for(_windows(sample_of(last, THINNED_STEPS), params))
    is_judge = arrow is None and not task.why_no_arrow
    is_whole = scorer.is_exact or (last is task.scored and is_judge)
    likelihood = scorer.likelihood(task.scored, schedule, None if is_whole else most)
    set_likelihood(score, likelihood)
    if len(likelihood.rows) < len(task.scored):
        score.notes["log_likelihood"] = (
            f"from {len(likelihood.rows):,} random steps, which its error allows for; score takes "
            "every step"
        )
    if task.test is not None:
        assert isinstance(score, MemberReport)
        set_test_likelihood(score, likelihood := scorer.likelihood(task.test, schedule))
    if is_judge:
        scored = _windows(last, params), likelihood.rows
        judge = Judge(scorer, schedule, task.folds[0], steady.rng("entropy"), scored)
        arrow = measure_arrow(task.held_out, [judge])
    elif arrow is None:
        leave_out(score, str(task.why_no_arrow), *_OF_HELD_OUT_STEPS)
        return StepScores(likelihood.rows)
    else:
        leave_out(score, "cross-validated, and so the same for all members", *_OF_HELD_OUT_STEPS)
    score.arrow_of_time, score.arrow_of_time_stderr = arrow.size
    if arrow.bound:
        score.entropy_production_bound, score.entropy_production_bound_stderr = arrow.bound
    else:
        leave_out(score, "the arrow over paths contradicts it", "entropy_production_bound")
    return StepScores(likelihood.rows, arrow)
