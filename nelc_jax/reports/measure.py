"""Analysing, scoring and sampling a trained ensemble."""

from collections.abc import Iterable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from nelc_jax.advice import advising
from nelc_jax.analysis.classes.assignment import data_classes
from nelc_jax.analysis.dynamics.effective_rows import worth_of_a_chain, worth_of_separate_draws
from nelc_jax.analysis.members.measure import (
    analyze_member,
    map_members,
    score_member,
)
from nelc_jax.analysis.samples.drawing import sample_chain, sample_independent
from nelc_jax.analysis.steady_state import SteadyState
from nelc_jax.data import Convention, Dataset, load_new_rows
from nelc_jax.data.conform.results import as_written, convention_read_back
from nelc_jax.data.how_read import is_in_words
from nelc_jax.data.load import read
from nelc_jax.data.options import Options
from nelc_jax.errors import NelcError, caution
from nelc_jax.process_settings import one_blas_thread
from nelc_jax.progress import progress_bar
from nelc_jax.reports.asking import Asking, last_row
from nelc_jax.reports.choosing import (
    checked_effort,
    checked_seed,
    choose_member,
    refuse_missing_for_rbms,
    sound_member,
)
from nelc_jax.reports.recording import analyze_recording, score_recording
from nelc_jax.reports.results import Report, Scores
from nelc_jax.runs.run import Model, Run, as_run, expected_rows
from nelc_jax.training.settings import checked_number

_MAX_SAMPLED_BITS = 2**31
_Result = TypeVar("_Result", Report, Scores)


@advising("function")
def analyze(model: Model, data: Any = None, *, seed: int = 0, effort: int = 1) -> Report:
    """Measure every member: likelihood, entropy production, cycles and classes, with errors.

    Args:
        model: a `Run`, a path to a run folder or params.npz, or `Params`.
        data: by default the run's own. Without any, all that needs none is measured.
        seed: fixes the estimators' random draws.
        effort: anneal this many times as slowly, which narrows `log_likelihood_gap`.
    """
    run, seed, effort = as_run(model), checked_seed(seed), checked_effort(effort)
    dataset = run.data if data is None else load_new_rows(data, expected_rows(run))
    refuse_missing_for_rbms(run, dataset, run.test)
    if dataset is not None and dataset.sequences is not None:
        return _with_warnings(analyze_recording(run, dataset, seed, effort))
    classes = data_classes(dataset)
    members = map_members(
        lambda index, params: analyze_member(
            index, params, dataset, run.test, classes, seed, effort
        ),
        run.params,
        "Measuring",
        sum(rows.rows for rows in (dataset, run.test) if rows),
    )
    names = classes.names if classes else ()
    return _with_warnings(Report(members, names, run, dataset, seed, effort))


def _with_warnings(result: _Result) -> _Result:
    for message in result.warnings:
        caution(message)
    return result


@advising("function")
def score(model: Model, data: Any, *, seed: int = 0, effort: int = 1) -> Scores:
    """The log-likelihood of rows of data under every member, in nats. See `analyze`.

    In a recording it is that of a row given the one before, and NaN for a row that has none.
    """
    run, seed, effort = as_run(model), checked_seed(seed), checked_effort(effort)
    dataset = load_new_rows(data, expected_rows(run))
    refuse_missing_for_rbms(run, dataset)
    if dataset.sequences is not None:
        return _with_warnings(score_recording(run, dataset, seed, effort))
    results = map_members(
        lambda index, params: score_member(index, params, dataset, seed, effort),
        run.params,
        "Scoring",
        dataset.rows,
    )
    members, rows = zip(*results, strict=True)
    return _with_warnings(Scores(list(members), np.array(rows), dataset, seed, effort))


def steady_state_of(run: Run, member: int, seed: int) -> SteadyState:
    return SteadyState(sound_member(run, member), checked_seed(seed), member)


@advising("function")
def sample(
    model: Model,
    n: int = 100,
    *,
    member: int | None = None,
    seed: int = 0,
    independent: bool = False,
    after: Any = None,
) -> np.ndarray:
    """`n` rows from a member's steady state, in the training data's own symbols.

    They are consecutive steps of one chain, so they show its cycles and share its traps. With
    `independent=True` they are separate draws from the stationary law. With `after`, a recording,
    the chain goes on from its last row. The default member is the first that is neither trapped
    nor diverged.
    """
    run = as_run(model)
    past = None if after is None else read(after, Options(like=expected_rows(run), verbatim=True))
    codes = sample_preferring(range(len(run)), run, n, member, seed, independent, past)[2]
    return as_written(codes, expected_rows(run).categories, convention_of_samples(run))


@progress_bar("Sampling")
def sample_preferring(
    preferred: Iterable[int],
    run: Run,
    n: int,
    member: int | None,
    seed: int,
    independent: bool,
    past: Dataset | None = None,
) -> tuple[int, SteadyState, np.ndarray]:
    """The member, its steady state and category numbers. `preferred` orders the defaults."""
    n = checked_number("n", n, int, 1, _MAX_SAMPLED_BITS // sum(run.params.w.shape[1:]))
    if past is not None:
        if independent:
            raise NelcError("Independent samples follow no row. Ask for either them or a sequel.")
        member, start = last_row(run, past, Asking(preferred, member, seed, 1))
        steady = steady_state_of(run, member, seed)
        return member, steady, sample_chain(steady, n, start)[0]
    member, steady = choose_member(run, preferred, member, partial(steady_state_of, run, seed=seed))
    if not (independent and steady.has_known_law) and steady.trapped:
        caution(
            f"Member {member}'s chain has parts that it practically never leaves, so these rows "
            "may not represent its stationary law."
        )
    with one_blas_thread():
        return member, steady, (sample_independent if independent else sample_chain)(steady, n)[0]


def worth_of_samples(steady: SteadyState, n: int, independent: bool) -> float:
    """The number of independent rows that they are worth."""
    with one_blas_thread():
        return (worth_of_separate_draws if independent else worth_of_a_chain)(steady, n)


def convention_of_samples(run: Run, *, in_text: bool = False) -> Convention:
    like = expected_rows(run)
    # Programs rely on 0 and 1 from bare parameters.
    is_bare = not (run.data or run.settings or is_in_words(like.convention))
    return convention_read_back("binary" if is_bare else like.convention, like, in_text)
