"""What a member is asked for: samples, missing entries and features."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nelc_jax.answers.choosing import (
    Asking,
    as_given,
    checked_effort,
    checked_seed,
    choose_member,
    refuse_missing_for_rbms,
    sound_member,
    sound_members,
    steady_state_of,
)
from nelc_jax.answers.own_form import as_written, convention_read_back, in_form_of
from nelc_jax.coding import MISSING
from nelc_jax.data import Dataset, match_rows
from nelc_jax.data.new_rows import conformed
from nelc_jax.errors import NelcError, advising, option, warn_user
from nelc_jax.inference.posterior import Posterior, StepPosterior, posterior_of, with_rows_before
from nelc_jax.inference.sampling import (
    sample_chain,
    sample_independent,
    worth_of_a_chain,
    worth_of_separate_draws,
)
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.parallel.jit import blocks_of
from nelc_jax.process_settings import one_blas_thread
from nelc_jax.progress import progress_bar
from nelc_jax.runs.cache import known_of
from nelc_jax.runs.run import Model, Run, as_run, expected_rows, provenance_of, streams_of
from nelc_jax.runs.train import refitted
from nelc_jax.training.presets import BOOTSTRAP_MEMBERS
from nelc_jax.training.settings import checked_number

_MOST_DRAWN_ENTRIES, _PART_FLOATS, _ROUGH_ERROR = 2**31, 2**25, 0.05

_MAX_SAMPLED_BITS = 2**31


class Answer(NamedTuple):
    author: str  # such as "member 3"
    values: np.ndarray
    error: float | None  # the root mean square of the probabilities' standard errors


@advising("function")
def impute(
    model: Model,
    data: Any,
    *,
    probabilities: bool = False,
    draws: int | None = None,
    member: int | None = None,
    seed: int = 0,
    effort: int = 1,
) -> Any:
    """The rows with each missing entry set to its most probable value, given the observed ones.

    Rows and columns keep their order and their symbols. A pandas data frame gives a data frame,
    and a stack of images a stack. In a recording the row before is given too.

    Args:
        model: a `Run`, a path to a run folder or params.npz, or `Params`.
        data: anything that `load_data` takes.
        probabilities: return an array of probabilities instead. If every column has two values it
            is (rows, columns), for the second; otherwise (rows, columns, categories), in the order
            of the training data's `categories` and padded with 0.
        draws: return this many independent joint draws instead, along a first axis or as a list
            of data frames. They are multiple imputations: each comes from a short bootstrap refit
            of the run, or from the next member of a run that was bootstrapped. Those of a named
            member, or of other bare parameters, are that one model's conditional samples.
        member: by default the best on the training rows, passing over trapped ones.
        seed: fixes the random draws.
        effort: beyond 16 hidden units, run this many times as long.
    """
    run = as_run(model)
    asking = Asking(member, seed, effort)
    rows, (_, values, _) = imputed(run, as_given(run, data), probabilities, draws, asking)
    return in_form_of(data, rows, values, probabilities)


@advising("function")
def features(
    model: Model, data: Any, *, member: int | None = None, seed: int = 0, effort: int = 1
) -> np.ndarray:
    """E[z | x]: for each row, the probability that each hidden unit was on. See `impute`."""
    run = as_run(model)
    asking = Asking(member, seed, effort)
    return features_of(run, as_given(run, data), asking).values


@progress_bar("Finding features")
def features_of(run: Run, given: Dataset, asking: Asking) -> Answer:
    data = match_rows(given, expected_rows(run))
    member, posterior = _posterior_for(run, data, asking)
    values, error = posterior.features(_questions(data), asking.effort)
    return _judged(Answer(f"member {member}", values, error), asking)


@progress_bar("Imputing")
def imputed(
    run: Run, given: Dataset, probabilities: bool, draws: int | None, asking: Asking
) -> tuple[Dataset, Answer]:
    """The given rows under the model's symbols, and their probabilities or category numbers."""
    if draws is not None:
        if probabilities:
            raise NelcError("Ask for either probabilities or draws, not both.")
        draws = checked_number(
            "draws", draws, int, 1, max(_MOST_DRAWN_ENTRIES // given.bits.size, 1)
        )
    new = conformed(given, expected_rows(run))
    data, rows = new.rows, new.given
    if given._how_read.cut is not None and not probabilities:
        warn_user("The observed values come back as the bits that they were cut into.")
    if draws is not None:
        author, drawn = _completions(run, data, draws, asking)
        return rows, Answer(author, new.restored(drawn), None)
    member, posterior = _posterior_for(run, data, asking)
    # In parts, since a probability for every category takes far more room than the rows do.
    step = max(_PART_FLOATS // (data.columns * max(posterior.coding.sizes)), 1)
    parts = blocks_of(_questions(data), step)
    values, errors = zip(
        *(_entry_by_entry(posterior, part, probabilities, asking.effort) for part in parts),
        strict=True,
    )
    holes = np.maximum([np.count_nonzero(part[:, -data.columns :] == MISSING) for part in parts], 1)
    error = float(np.average(np.square(errors), weights=holes)) ** 0.5
    found = new.restored(np.concatenate(values), probabilities)
    return rows, _judged(Answer(f"member {member}", found, error), asking)


def last_row(run: Run, given: Dataset, asking: Asking) -> tuple[int, np.ndarray]:
    """The member, and the last of the rows with a draw of its missing entries."""
    data = match_rows(given, expected_rows(run)._replace(longest_sequence=None))
    member, posterior = _posterior_for(run, data, asking)
    return member, posterior.completions(_questions(data)[-1:], 1, asking.effort)[0, 0]


def _questions(data: Dataset) -> np.ndarray:
    return data.bits if data.sequences is None else with_rows_before(data)


def _completions(run: Run, data: Dataset, draws: int, asking: Asking) -> tuple[str, np.ndarray]:
    """Multiple imputations where the parameters' error can be had, or else conditional samples."""
    questions, effort = _questions(data), checked_effort(asking.effort)
    refuse_missing_for_rbms(run, data)
    is_bootstrapped, author = provenance_of(run).bootstrap, "bootstrapped members"
    can_refit = bool(run.settings and run.data and data.missing)
    if asking.member is not None or not (is_bootstrapped or can_refit):
        member, posterior = _posterior_for(run, data, asking)
        if data.missing:
            warn_user(
                f"These draws are conditional samples of member {member}, and too alike for "
                "multiple imputation. That takes the whole run with its rows, and no named member."
            )
        author = f"member {member}, as conditional samples"
        return author, posterior.completions(questions, draws, effort)
    if not is_bootstrapped:
        count, author = min(draws, BOOTSTRAP_MEMBERS), "bootstrap refits"
        run = refitted(run, sound_members(run), count, checked_seed(asking.seed))
    # Not by merit: a member whose weights were nearly even fits best, and would hide the spread.
    members = sorted(sound_members(run))[:draws]
    drawn = np.empty((draws, *data.bits.shape), np.uint8)
    for turn, member in enumerate(members):
        name = None if is_bootstrapped else "A refit"
        posterior = _posterior_for(run, data, asking._replace(member=member), name)[1]
        own = drawn[turn :: len(members)]
        own[:] = posterior.completions(questions, len(own), effort)
    if data.missing and len(members) < min(draws, BOOTSTRAP_MEMBERS):
        warn_user(
            f"The {draws} draws are from only {len(members)} of the bootstrap's weightings, so "
            "their spread is too small for multiple imputation. Give each draw its own member: "
            f"train with {option('models', min(draws, BOOTSTRAP_MEMBERS))}."
        )
    return f"{len(members)} {author}", drawn


def _entry_by_entry(
    posterior: Posterior, codes: np.ndarray, probabilities: bool, effort: int
) -> tuple[np.ndarray, float]:
    means, error = posterior.probabilities(codes, effort)
    if posterior.coding.all_bits:
        return means if probabilities else (means > 0.5).astype(np.uint8), error
    table = posterior.coding.by_category(means)
    table /= table.sum(2, keepdims=True)
    return table if probabilities else table.argmax(2).astype(np.uint8), error


def _posterior_for(
    run: Run, data: Dataset, asking: Asking, name: str | None = None
) -> tuple[int, Posterior]:
    checked_effort(asking.effort)
    seed = checked_seed(asking.seed)
    refuse_missing_for_rbms(run, data)

    def view(index: int) -> Posterior:
        if data.sequences is None:
            params = sound_member(run, index)
            return posterior_of(
                params, *streams_of(run, index, seed), known=known_of(run, index, seed)
            )
        return StepPosterior(steady_state_of(run, index, seed))

    member, posterior = choose_member(run, asking, view)
    if posterior.rests_on_trapped_chains:
        name = name or f"Member {member}"
        warn_user(
            f"{name}'s chain has parts that it practically never leaves, so these answers may "
            "weigh those parts wrongly."
        )
    return member, posterior


def _judged(answer: Answer, asking: Asking) -> Answer:
    if answer.error is not None and answer.error > _ROUGH_ERROR:
        warn_user(
            f"The probabilities have a standard error of about {answer.error:.2f}. Raising "
            f"`effort=` above {asking.effort} narrows that."
        )
    return answer


@advising("function")
def sample(
    model: Model,
    n: int = 100,
    *,
    member: int | None = None,
    seed: int = 0,
    independent: bool | None = None,
    after: Any = None,
) -> np.ndarray:
    """`n` rows from a member's steady state, in the training data's own symbols.

    They are independent draws from the stationary law. With `independent=False`, and by default
    for the model of a recording, they are consecutive steps of one chain, which show its cycles.
    With `after`, a recording, that chain goes on from its last row. The default member is the
    best on the training rows, passing over trapped ones.
    """
    run = as_run(model)
    past = None if after is None else as_given(run, after)
    independent = are_independent(run, independent, past is not None)
    codes = sampled(run, n, independent, past, Asking(member, seed))[2]
    form = as_dataset(run, codes, in_text=False)
    return as_written(codes, form.categories, form.convention)


def are_independent(run: Run, asked: bool | None, is_in_time: bool) -> bool:
    """Unless asked, rows are consecutive only where they stand for moments in time."""
    return not (is_in_time or expected_rows(run).ordered) if asked is None else asked


@progress_bar("Sampling")
def sampled(
    run: Run, n: int, independent: bool, past: Dataset | None, asking: Asking
) -> tuple[int, SteadyState, np.ndarray]:
    """The member, its steady state and category numbers."""
    n = checked_number("n", n, int, 1, _MAX_SAMPLED_BITS // sum(run.params.w.shape[1:]))
    steady_of = partial(steady_state_of, run, seed=asking.seed)
    if past is not None:
        if independent:
            raise NelcError("Independent samples follow no row. Ask for either them or a sequel.")
        member, start = last_row(run, past, asking)
        steady = steady_of(member)
        return member, steady, sample_chain(steady, n, start)[0]
    member, steady = choose_member(run, asking, steady_of)
    if not (independent and steady.has_known_law) and steady.trapped:
        warn_user(
            f"Member {member}'s chain has parts that it practically never leaves, so these rows "
            "may not represent its stationary law."
        )
    with one_blas_thread():
        return member, steady, (sample_independent if independent else sample_chain)(steady, n)[0]


def worth_of_samples(steady: SteadyState, n: int, independent: bool) -> float:
    """The number of independent rows that they are worth."""
    with one_blas_thread():
        return (worth_of_separate_draws if independent else worth_of_a_chain)(steady, n)


def as_dataset(run: Run, codes: np.ndarray, *, in_text: bool) -> Dataset:
    """Samples with the symbols and the header that their file gets."""
    like = expected_rows(run)
    convention = convention_read_back(like.convention, like, in_text)
    return Dataset(
        codes, column_names=like.column_names, convention=convention, categories=like.categories
    )
