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
from nelc_jax.data.dataset import stretches_of
from nelc_jax.data.frames import LOST, Windows, codes_at
from nelc_jax.data.new_rows import conform
from nelc_jax.errors import NelcError, advising, option, warn_user
from nelc_jax.inference.posterior import Posterior, posterior_of
from nelc_jax.inference.sampling import (
    chain_sample_size,
    sample_chain,
    sample_independent,
    thinned_sample_size,
)
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.inference.step_posterior import StepPosterior
from nelc_jax.models.params import refuse_past
from nelc_jax.parallel.jit import blocks_of
from nelc_jax.process_settings import one_blas_thread
from nelc_jax.progress import progress_bar
from nelc_jax.runs.cache import cache_of
from nelc_jax.runs.refit import refit_members
from nelc_jax.runs.run import Model, Run, as_run, expected_rows, provenance_of, seeds_of
from nelc_jax.training.presets import BOOTSTRAP_MEMBERS
from nelc_jax.training.settings import checked_number

_MOST_DRAWN_ENTRIES = 2**31
_PART_FLOATS = 2**25
_ROUGH_ERROR = 0.05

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
    r"""Fill in each missing entry with its most probable value, given the row's observed entries.

    .. math:: p(x_i \mid x_\text{seen}) = \sum_z p(z \mid x_\text{seen})\, p(x_i \mid z)

    Rows and columns keep their order and their symbols. A pandas data frame gives a data frame,
    and a stack of images a stack. In a recording the rows before are given too.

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

    Example:
        >>> run = nelc.train("mnist-012", nelc.Settings(models=2, epochs=5))
        >>> upper_halves = np.where(np.arange(784) < 392, run.data.bits[:3], np.nan)
        >>> nelc.impute(run, upper_halves).shape
        (3, 784)
    """
    run = as_run(model)
    asking = Asking(member, seed, effort)
    rows, (_, values, _) = impute_rows(run, as_given(run, data), probabilities, draws, asking)
    return in_form_of(data, rows, values, probabilities)


@advising("function")
def features(
    model: Model, data: Any, *, member: int | None = None, seed: int = 0, effort: int = 1
) -> np.ndarray:
    r"""Compute for each row the posterior probability that each hidden unit was on.

    .. math:: E[z \mid x] = \frac{\sum_z z\, \pi(z)\, p(x \mid z)}{\sum_z \pi(z)\, p(x \mid z)}

    This is not the encoder's mean, which describes the chain's next state.

    Args:
        model: a `Run`, a path to a run folder or params.npz, or `Params`.
        data: anything that `load_data` takes. Missing entries are summed over.
        member: by default the best on the training rows, passing over trapped ones.
        seed: fixes the random draws.
        effort: beyond 16 hidden units, run this many times as long.

    Example:
        >>> run = nelc.train("mnist-012", nelc.Settings(models=2, epochs=5))
        >>> nelc.features(run, run.data.bits[:10]).shape
        (10, 5)
    """
    run = as_run(model)
    asking = Asking(member, seed, effort)
    return features_of(run, as_given(run, data), asking).values


@progress_bar("Finding features")
def features_of(run: Run, given: Dataset, asking: Asking) -> Answer:
    data = match_rows(given, expected_rows(run))
    member, posterior = _posterior_for(run, data, asking)
    values, error = posterior.features(_questions(data), asking.effort)
    return _warn_if_rough(Answer(f"member {member}", values, error), asking)


@progress_bar("Imputing")
def impute_rows(
    run: Run, given: Dataset, probabilities: bool, draws: int | None, asking: Asking
) -> tuple[Dataset, Answer]:
    """The given rows under the model's symbols, and their probabilities or category numbers."""
    if draws is not None:
        if probabilities:
            raise NelcError("Ask for either probabilities or draws, not both.")
        draws = checked_number(
            "draws", draws, int, 1, max(_MOST_DRAWN_ENTRIES // given.bits.size, 1)
        )
    new = conform(given, expected_rows(run))
    data, rows = new.rows, new.given
    if given._how_read.cut is not None and not probabilities:
        warn_user("The observed values come back as the bits that they were thresholded into.")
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
    missing = np.maximum([np.sum(posterior.rows_of(part) == MISSING) for part in parts], 1)
    error = float(np.average(np.square(errors), weights=missing)) ** 0.5
    found = new.restored(np.concatenate(values), probabilities)
    return rows, _warn_if_rough(Answer(f"member {member}", found, error), asking)


def last_rows(run: Run, given: Dataset, asking: Asking) -> tuple[int, np.ndarray]:
    """The member, and the rows that it remembers of these, with a draw of their missing entries."""
    data = match_rows(given, expected_rows(run)._replace(longest_sequence=None))
    member, posterior = _posterior_for(run, data, asking)
    last = data.rows - 1
    if data.sequences is not None and len(states := stretches_of(data)[0]):
        last = states[data.sequences[states] == data.sequences[states.max()]][-1]
    if data.sequences is None:
        return member, posterior.completions(data.bits[[last]], 1, asking.effort)[0]
    rows = Windows.ending_at(data, np.array([last]), run.params.past - 1).rows[0]
    before = codes_at(data.bits, rows)
    before[rows != LOST] = posterior.completions(rows[rows != LOST], 1, asking.effort)[0]
    return member, before


def _questions(data: Dataset) -> np.ndarray:
    return data.bits if data.sequences is None else np.arange(data.rows)


def _completions(run: Run, data: Dataset, draws: int, asking: Asking) -> tuple[str, np.ndarray]:
    """Draw multiple imputations, or conditional samples if the parameters' error is unknown."""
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
        run = refit_members(run, sound_members(run), count, checked_seed(asking.seed))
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
            refuse_past(params := sound_member(run, index))
            return posterior_of(
                params, *seeds_of(run, index, seed), cache=cache_of(run, index, seed)
            )
        return StepPosterior(steady_state_of(run, index, seed), data)

    member, posterior = choose_member(run, asking, view)
    if posterior.rests_on_trapped_chains:
        name = name or f"Member {member}"
        warn_user(
            f"{name}'s chain has parts that it practically never leaves, so these answers may "
            "weigh those parts wrongly."
        )
    return member, posterior


def _warn_if_rough(answer: Answer, asking: Asking) -> Answer:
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
    r"""Draw rows from a member's steady state, in the training data's own symbols.

    Each row comes from :math:`z \sim \pi` and then :math:`x \sim p(x \mid z)`.

    Args:
        model: a `Run`, a path to a run folder or params.npz, or `Params`.
        n: the number of rows.
        member: by default the best on the training rows, passing over trapped ones.
        seed: fixes the random draws.
        independent: False gives consecutive steps of one chain, which show its cycles. That is the
            default for the model of a recording.
        after: a recording, from whose last rows the chain goes on.

    Example:
        >>> run = nelc.train("mnist-012", nelc.Settings(models=2, epochs=5))
        >>> nelc.sample(run, 20).shape
        (20, 784)
    """
    run = as_run(model)
    past = None if after is None else as_given(run, after)
    independent = are_independent(run, independent, past is not None)
    codes = sample_rows(run, n, independent, past, Asking(member, seed))[2]
    form = as_dataset(run, codes, in_text=False)
    return as_written(codes, form.categories, form.convention)


def are_independent(run: Run, asked: bool | None, is_in_time: bool) -> bool:
    """Decide whether to draw independent rows. By default a sequence in time is not."""
    return not (is_in_time or expected_rows(run).ordered) if asked is None else asked


@progress_bar("Sampling")
def sample_rows(
    run: Run, n: int, independent: bool, past: Dataset | None, asking: Asking
) -> tuple[int, SteadyState, np.ndarray]:
    """Draw rows, and return the member, its steady state and the category numbers."""
    n = checked_number("n", n, int, 1, _MAX_SAMPLED_BITS // sum(run.params.w.shape[1:]))
    steady_of = partial(steady_state_of, run, seed=asking.seed)
    if past is not None:
        if independent:
            raise NelcError("Independent samples follow no row. Ask for either them or a sequel.")
        member, before = last_rows(run, past, asking)
        steady = steady_of(member)
        return member, steady, sample_chain(steady, n, before)[0]
    member, steady = choose_member(run, asking, steady_of)
    if not (independent and steady.has_known_stationary) and steady.trapped:
        warn_user(
            f"Member {member}'s chain has parts that it practically never leaves, so these rows "
            "may not represent its stationary distribution."
        )
    with one_blas_thread():
        return member, steady, (sample_independent if independent else sample_chain)(steady, n)[0]


def effective_sample_size(steady: SteadyState, n: int, independent: bool) -> float:
    """Return the number of independent rows that these samples are as good as."""
    with one_blas_thread():
        return (thinned_sample_size if independent else chain_sample_size)(steady, n)


def as_dataset(run: Run, codes: np.ndarray, *, in_text: bool) -> Dataset:
    """Samples with the symbols and the header that their file gets."""
    expected = expected_rows(run)
    convention = convention_read_back(expected.convention, expected, in_text)
    return Dataset(
        codes,
        column_names=expected.column_names,
        convention=convention,
        categories=expected.categories,
    )
