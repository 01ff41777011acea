"""Measuring one member against a recording, on the steps that it was not trained on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nelc_jax.data import Dataset, distinct_rows
from nelc_jax.data.dataset import in_time_order, stretches_of
from nelc_jax.data.steps import Steps
from nelc_jax.diagnostics.arrow import FEWEST_STEPS, bound_terms, with_common_missing
from nelc_jax.diagnostics.counting import Counts, Reference, count_in
from nelc_jax.diagnostics.dynamics import measure_matrix, measure_trajectories
from nelc_jax.diagnostics.members import DIVERGED, set_likelihood, set_test_likelihood
from nelc_jax.diagnostics.results import MemberReport, MemberScore, leave_out
from nelc_jax.diagnostics.units import units_are_unused_on
from nelc_jax.inference import jackknife
from nelc_jax.inference.sampling import sample_chains
from nelc_jax.inference.scores import Likelihood
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.inference.steps import Schedule, StepScorer, sample_of
from nelc_jax.models.params import Params, has_diverged

THINNED_STEPS = 8192
_OF_HELD_OUT_STEPS = "arrow_of_time", "entropy_production_bound"

# Runs of rows tell their place once most occur only once, and so few would match by chance.
_TELLING = 0.5
_CHANCE_MATCHES = 0.01
_FEWEST_RUNS = 16
_LEAKED = 0.03
_GROSSLY_LEAKED = 0.25
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class RecordingTask:
    """The steps to score, any test steps, and which of the judged steps were held out."""

    scored: Steps
    test: Steps | None
    held_out: Steps
    seeds: Callable[[int], tuple[int, int]]  # of each member
    effort: int

    @property
    def judged(self) -> Steps:
        """The test steps if there are any, and otherwise the scored ones."""
        return self.test or self.scored

    @property
    def why_no_arrow(self) -> str | None:
        steps = self.held_out
        if not len(steps):
            return "it needs held-out steps"
        if len(steps) < FEWEST_STEPS or steps.blocks.max() + 1 < jackknife.FEWEST_BLOCKS:
            return f"it needs at least {FEWEST_STEPS} held-out steps, and has {len(steps)}"
        return None


class StepScores(NamedTuple):
    """What a member gives for a recording, beside the fields of its report."""

    log_probs: np.ndarray | None = None  # of the test steps, or else the scored; perhaps a sample
    arrows: np.ndarray | None = None  # of the held-out steps
    chains: Counts | None = None


def score_on_recording(
    index: int, params: Params, task: RecordingTask
) -> tuple[MemberScore, StepScores]:
    score = MemberScore(member=index, diverged=has_diverged(params))
    if score.diverged:
        leave_out(score, DIVERGED, "log_likelihood", *_OF_HELD_OUT_STEPS)
        return score, StepScores()
    return score, _score_steps(score, SteadyState(params, *task.seeds(index)), task, None)


def analyze_on_recording(
    index: int, params: Params, task: RecordingTask, reference: Reference
) -> tuple[MemberReport, StepScores]:
    report = MemberReport(member=index, diverged=has_diverged(params))
    if report.diverged:
        leave_out(report, DIVERGED, "log_likelihood", "entropy_production", *_OF_HELD_OUT_STEPS)
        return report, StepScores()
    steady, data = SteadyState(params, *task.seeds(index)), task.scored.data
    # The likelihood of a step needs no chain, so it comes before any trap is known.
    answer = _score_steps(report, steady, task, THINNED_STEPS)
    report.trapped, report.units_unused = steady.trapped, units_are_unused_on(params, data.bits)
    (measure_matrix if steady.has_matrix else measure_trajectories)(report, steady)
    leave_out(report, "needs rows without an order", "kl", "kl_nearest", "sampling_gain")

    rows = sample_chains(steady)
    sequences = np.arange(len(rows), dtype=np.int32).repeat(rows.shape[1])
    chains = Dataset(np.vstack(rows), categories=data.categories, sequences=sequences)  # type: ignore[call-overload]
    counted = count_in(chains, reference)
    counted.lags = counted.lags * data._how_read.lag
    for name in ("frequencies", "frequencies_stderr", "matrix", "currents", "currents_stderr"):
        setattr(report, f"phase_{name}", getattr(counted, f"phase_{name}"))
    report.phase_means, report.cycles = reference.phases.means, list(counted.cycles)
    report.dominant_period = period = counted.dominant_period
    of_the_period = (cycle for cycle in counted.cycles if len(cycle.classes or ()) == period)
    if main := next(of_the_period, None):
        report.main_cycle = list(main.classes or ())
        report.main_cycle_share = main.flux * len(report.main_cycle)
    return report, answer._replace(chains=counted)


def _score_steps(
    score: MemberScore, steady: SteadyState, task: RecordingTask, most: int | None
) -> StepScores:
    """Record the likelihood, the arrow and the bound.

    `most` limits the scored steps, unless the arrow needs them all or they are summed exactly.
    """
    scorer = StepScorer(steady.params, steady.rng("likelihood"), task.effort)
    last, held_out = task.judged, task.held_out
    schedule = scorer.schedule_for(*sample_of(last, THINNED_STEPS).rows)
    is_whole = scorer.is_exact or (last is task.scored and len(held_out))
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
    if reason := task.why_no_arrow:
        leave_out(score, reason, *_OF_HELD_OUT_STEPS)
        return StepScores(likelihood.rows)
    arrows = _arrows(scorer, schedule, held_out, last, likelihood)
    terms = bound_terms(steady.params, held_out, arrows, steady.rng("entropy"))
    for name, values in zip(_OF_HELD_OUT_STEPS, (arrows, terms), strict=True):
        replicates = jackknife.block_replicates(values, held_out.even_weights, held_out.blocks)
        setattr(score, name, float(replicates[0]))
        setattr(score, f"{name}_stderr", float(jackknife.block_stderr(replicates)))
    return StepScores(likelihood.rows, arrows)


def _arrows(
    scorer: StepScorer, schedule: Schedule, steps: Steps, scored: Steps, likelihood: Likelihood
) -> np.ndarray:
    """Return ln p(later | earlier) - ln p(earlier | later), for steps that were already scored."""
    before, after = with_common_missing(steps)
    arrows, moves = np.zeros(len(steps)), (before != after).any(1)
    if not moves.any():
        return arrows
    if steps.data.missing:
        forwards = scorer.log_probs(before[moves], after[moves], schedule)
    else:
        forwards = scored.by_row(likelihood.rows)[steps.later[moves]]
    arrows[moves] = forwards - scorer.log_probs(after[moves], before[moves], schedule)
    return arrows


def unseen_steps(steps: Steps, training: Dataset, held_out: Dataset | None = None) -> Steps:
    """Leave out the steps inside runs of rows that also occur in training, if many do.

    Single steps of a recording repeat by chance, so whole runs are compared, by rolling hashes. The
    runs are made just long enough that most occur only once.
    """
    data = steps.data
    if data.digest == training.digest:
        return steps.take(slice(0))
    parts = [training.bits, data.bits, *([in_time_order(held_out).bits] if held_out else [])]
    index = distinct_rows(np.vstack(parts))[1]
    known, given, others = np.split(index, np.cumsum([training.rows, data.rows]))
    (known_order, known_stretch), (order, stretch) = map(stretches_of, (training, data))
    words = np.random.default_rng(0).integers(0, 2**64, index.max() + 1, np.uint64)
    hashes, length = [words[known[known_order]], words[given[order]]], 1
    has_leaked = False
    longest = min(np.bincount(numbers).max() for numbers in (known_stretch, stretch))
    # Each run is two of the last length, which overlap if the stretches are too short for more.
    while more := min(length, longest - length):
        hashes, length = [_join_hashes(old[:-more], old[more:]) for old in hashes], length + more
        runs = hashes[0][known_stretch[length - 1 :] == known_stretch[: 1 - length]]
        distinct, counts = np.unique(runs, return_counts=True)
        if len(runs) < _FEWEST_RUNS:
            break
        # New runs match those that occurred once about as often as runs occurred twice (Good 1953).
        chance, single = 2 * np.sum(counts == 2) / len(runs), np.sum(counts == 1) / len(runs)
        is_whole = stretch[length - 1 :] == stretch[: 1 - length]
        is_telling = is_whole & np.isin(hashes[1], distinct[counts == 1])
        found = is_telling.sum() / is_whole.sum()
        if chance <= _CHANCE_MATCHES and single > _TELLING:
            matches = _anchored_matches(
                is_whole & np.isin(hashes[1], distinct), is_telling, is_whole
            )
            return _outside(steps, order, matches, length) if found > _LEAKED else steps
        has_leaked = has_leaked or found > 2 * chance + _GROSSLY_LEAKED
    # No run tells its place. A gross leak can still be seen, and so can the run's very rows.
    is_all = np.array_equal(
        np.sort(given[order]), np.sort(np.concatenate([known[known_order], others]))
    )
    return steps.take(slice(0)) if has_leaked or is_all else steps


def _join_hashes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    mixed = first * _MULTIPLIER
    return (mixed ^ (mixed >> np.uint64(29))) * _MULTIPLIER + second


def _anchored_matches(
    matches: np.ndarray, is_telling: np.ndarray, is_whole: np.ndarray
) -> np.ndarray:
    """Keep the spells of matches that hold a unique run, or that fill a whole stretch.

    Others, such as silences, are new steps too. Leaving them out would raise the mean of the rest.
    """
    spells, stretches = np.cumsum(~matches), np.cumsum(~is_whole)
    is_anchored = np.bincount(spells, is_telling)[spells] > 0
    return matches & (is_anchored | (np.bincount(stretches, is_whole & ~matches)[stretches] == 0))


def _outside(steps: Steps, order: np.ndarray, matches: np.ndarray, length: int) -> Steps:
    """Leave out the steps within known runs, which start in `order` where `matches` is set."""
    edges = np.zeros(len(order) + 1, int)
    edges[: len(matches)] += matches
    edges[length:] -= matches
    is_known = np.zeros(steps.data.rows, bool)
    is_known[order] = np.cumsum(edges)[:-1] > 0
    return steps.take(~(is_known[steps.earlier] & is_known[steps.later]))
