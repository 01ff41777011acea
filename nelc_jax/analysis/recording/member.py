"""Measuring one member against a recording."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nelc_jax.analysis.likelihood.estimate import Likelihood
from nelc_jax.analysis.members.by_matrix import measure_matrix
from nelc_jax.analysis.members.by_trajectories import measure_trajectories
from nelc_jax.analysis.members.learning import units_are_unused_on
from nelc_jax.analysis.members.measure import DIVERGED, set_likelihood, set_test_likelihood
from nelc_jax.analysis.recording import blocks
from nelc_jax.analysis.recording.arrow import FEWEST_STEPS, bound_terms, with_common_holes
from nelc_jax.analysis.recording.counting import Counted, Yardstick, count_in
from nelc_jax.analysis.recording.likelihood import Schedule, StepScorer, sample_of
from nelc_jax.analysis.results import MemberReport, MemberScore, leave_out
from nelc_jax.analysis.samples.drawing import sample_chains
from nelc_jax.analysis.steady_state import SteadyState
from nelc_jax.data import Dataset
from nelc_jax.data.steps import Steps
from nelc_jax.models.params import Params, has_diverged

THINNED_STEPS = 8192
_OF_HELD_OUT_STEPS = "arrow_of_time", "entropy_production_bound"


@dataclass(frozen=True, eq=False)
class Question:
    """The steps to score, any test steps, and among the last of these those that were held out."""

    scored: Steps
    test: Steps | None
    held_out: Steps
    streams: Callable[[int], tuple[int, int]]  # of each member
    effort: int

    @property
    def why_no_arrow(self) -> str | None:
        steps = self.held_out
        if not len(steps):
            return "it needs held-out steps"
        if len(steps) < FEWEST_STEPS or steps.blocks.max() + 1 < blocks.FEWEST_BLOCKS:
            return f"it needs at least {FEWEST_STEPS} held-out steps, and has {len(steps)}"
        return None


class Answer(NamedTuple):
    """Beside a member's fields."""

    log_probs: np.ndarray | None = None  # of the test steps, or else the scored; perhaps a sample
    arrows: np.ndarray | None = None  # of the held-out steps
    chains: Counted | None = None


def score_on_recording(
    index: int, params: Params, question: Question
) -> tuple[MemberScore, Answer]:
    score = MemberScore(member=index, diverged=has_diverged(params))
    if score.diverged:
        leave_out(score, DIVERGED, "log_likelihood", *_OF_HELD_OUT_STEPS)
        return score, Answer()
    return score, _judge(score, SteadyState(params, *question.streams(index)), question, None)


def analyze_on_recording(
    index: int, params: Params, question: Question, yardstick: Yardstick
) -> tuple[MemberReport, Answer]:
    report = MemberReport(member=index, diverged=has_diverged(params))
    if report.diverged:
        leave_out(report, DIVERGED, "log_likelihood", "entropy_production", *_OF_HELD_OUT_STEPS)
        return report, Answer()
    steady, data = SteadyState(params, *question.streams(index)), question.scored.data
    # The likelihood of a step needs no chain, so it comes before any trap is known.
    answer = _judge(report, steady, question, THINNED_STEPS)
    report.trapped, report.units_unused = steady.trapped, units_are_unused_on(params, data.bits)
    (measure_matrix if steady.has_matrix else measure_trajectories)(report, steady)
    leave_out(report, "needs rows without an order", "kl", "kl_nearest", "sampling_gain")

    rows = sample_chains(steady)
    sequences = np.arange(len(rows), dtype=np.int32).repeat(rows.shape[1])
    chains = Dataset(np.vstack(rows), categories=data.categories, sequences=sequences)  # type: ignore[call-overload]
    counted = count_in(chains, yardstick)
    counted.lags = counted.lags * data._how_read.lag
    for name in ("frequencies", "frequencies_stderr", "matrix", "currents", "currents_stderr"):
        setattr(report, f"phase_{name}", getattr(counted, f"phase_{name}"))
    report.phase_means, report.cycles = yardstick.phases.means, list(counted.cycles)
    report.dominant_period = period = counted.dominant_period
    of_the_period = (cycle for cycle in counted.cycles if len(cycle.classes or ()) == period)
    if main := next(of_the_period, None):
        report.main_cycle = list(main.classes or ())
        report.main_cycle_share = main.flux * len(report.main_cycle)
    return report, answer._replace(chains=counted)


def _judge(score: MemberScore, steady: SteadyState, question: Question, most: int | None) -> Answer:
    """`most` limits the scored steps, unless the arrow needs them or they are summed exactly."""
    scorer = StepScorer(steady.params, steady.rng("likelihood"), question.effort)
    last, held_out = question.test or question.scored, question.held_out
    schedule = scorer.schedule_for(*sample_of(last, THINNED_STEPS).rows)
    is_whole = scorer.is_exact or (last is question.scored and len(held_out))
    likelihood = scorer.likelihood(question.scored, schedule, None if is_whole else most)
    set_likelihood(score, likelihood)
    if len(likelihood.rows) < len(question.scored):
        score.notes["log_likelihood"] = (
            f"from {len(likelihood.rows):,} random steps, which its error allows for; score takes "
            "every step"
        )
    if question.test is not None:
        assert isinstance(score, MemberReport)
        set_test_likelihood(score, likelihood := scorer.likelihood(question.test, schedule))
    if reason := question.why_no_arrow:
        leave_out(score, reason, *_OF_HELD_OUT_STEPS)
        return Answer(likelihood.rows)
    arrows = _arrows(scorer, schedule, held_out, last, likelihood)
    terms = bound_terms(steady.params, held_out, arrows, steady.rng("entropy"))
    for name, values in zip(_OF_HELD_OUT_STEPS, (arrows, terms), strict=True):
        variants = blocks.mean_variants(values, held_out.even_weights, held_out.blocks)
        setattr(score, name, float(variants[0]))
        setattr(score, f"{name}_stderr", float(blocks.stderr(variants)))
    return Answer(likelihood.rows, arrows)


def _arrows(
    scorer: StepScorer, schedule: Schedule, steps: Steps, scored: Steps, likelihood: Likelihood
) -> np.ndarray:
    """ln p(later | earlier) - ln p(earlier | later). The steps are among those already scored."""
    before, after = with_common_holes(steps)
    arrows, moves = np.zeros(len(steps)), (before != after).any(1)
    if not moves.any():
        return arrows
    if steps.data.missing:
        forwards = scorer.log_probs(before[moves], after[moves], schedule)
    else:
        forwards = scored.by_row(likelihood.rows)[steps.later[moves]]
    arrows[moves] = forwards - scorer.log_probs(after[moves], before[moves], schedule)
    return arrows
