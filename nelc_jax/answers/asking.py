"""Asking a member about rows: what is missing from them, and which hidden units were on."""

from typing import Any, NamedTuple

import numpy as np

from nelc_jax.advice import advising, option
from nelc_jax.analysis.device.kernel import blocks_of
from nelc_jax.analysis.posterior.posterior import Posterior, posterior_of
from nelc_jax.analysis.recording.posterior import StepPosterior, with_rows_before
from nelc_jax.answers.choosing import (
    Asking,
    as_given,
    checked_effort,
    checked_seed,
    choose_member,
    refuse_missing_for_rbms,
    sound_member,
    steady_state_of,
)
from nelc_jax.coding import MISSING
from nelc_jax.data import Dataset, match_rows
from nelc_jax.data.conform.new_rows import conformed
from nelc_jax.data.conform.results import in_form_of
from nelc_jax.errors import NelcError, caution
from nelc_jax.models.params import has_diverged
from nelc_jax.progress import progress_bar
from nelc_jax.runs.known import known_of
from nelc_jax.runs.run import Model, Run, as_run, expected_rows, provenance_of, streams_of
from nelc_jax.training.settings import checked_number

_MOST_DRAWN_ENTRIES, _PART_FLOATS, _ROUGH_ERROR = 2**31, 2**25, 0.05
_ENOUGH_MEMBERS = 20  # Sharing so many among more draws loses under 5% of their variance.


class Answer(NamedTuple):
    members: tuple[int, ...]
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
            of data frames. On a bootstrapped run they come from the members in turn; otherwise
            their spread is too small for multiple imputation.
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
    return _judged(Answer((member,), *posterior.features(_questions(data), asking.effort)), asking)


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
        caution("The observed values come back as the bits that they were cut into.")
    if draws is not None:
        members, drawn = _completions(run, data, draws, asking)
        return rows, Answer(members, new.restored(drawn), None)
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
    return rows, _judged(Answer((member,), found, error), asking)


def last_row(run: Run, given: Dataset, asking: Asking) -> tuple[int, np.ndarray]:
    """The member, and the last of the rows with a draw of its missing entries."""
    data = match_rows(given, expected_rows(run)._replace(longest_sequence=None))
    member, posterior = _posterior_for(run, data, asking)
    return member, posterior.completions(_questions(data)[-1:], 1, asking.effort)[0, 0]


def _questions(data: Dataset) -> np.ndarray:
    return data.bits if data.sequences is None else with_rows_before(data)


def _completions(
    run: Run, data: Dataset, draws: int, asking: Asking
) -> tuple[tuple[int, ...], np.ndarray]:
    """From one member, or from those of a bootstrapped run in turn."""
    is_bootstrapped = provenance_of(run).bootstrap
    # Not by merit: a member whose weights were nearly even fits best, and would hide the spread.
    sound = [index for index in range(len(run)) if not has_diverged(run.member(index))][:draws]
    asked = sound if is_bootstrapped and sound and asking.member is None else [asking.member]
    members, drawn = [], np.empty((draws, *data.bits.shape), np.uint8)
    questions = _questions(data)
    for turn, choice in enumerate(asked):
        member, posterior = _posterior_for(run, data, asking._replace(member=choice))
        own = drawn[turn :: len(asked)]
        own[:] = posterior.completions(questions, len(own), asking.effort)
        members.append(member)
    if data.missing and not is_bootstrapped:
        caution(
            "These draws leave out the error of the parameters, so their spread is too small for "
            f"multiple imputation. Train with {option('bootstrap', True)} to include it."
        )
    elif data.missing and len(members) < min(draws, _ENOUGH_MEMBERS):
        caution(
            f"The {draws} draws are from only {len(members)} of the bootstrap's weightings, so "
            "their spread is too small for multiple imputation. Give each draw its own member: "
            f"choose none, and train with {option('models', draws)}."
        )
    return tuple(members), drawn


def _entry_by_entry(
    posterior: Posterior, codes: np.ndarray, probabilities: bool, effort: int
) -> tuple[np.ndarray, float]:
    means, error = posterior.probabilities(codes, effort)
    if posterior.coding.all_bits:
        return means if probabilities else (means > 0.5).astype(np.uint8), error
    table = posterior.coding.by_category(means)
    table /= table.sum(2, keepdims=True)
    return table if probabilities else table.argmax(2).astype(np.uint8), error


def _posterior_for(run: Run, data: Dataset, asking: Asking) -> tuple[int, Posterior]:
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
        caution(
            f"Member {member}'s chain has parts that it practically never leaves, so these "
            "answers may weigh those parts wrongly."
        )
    return member, posterior


def _judged(answer: Answer, asking: Asking) -> Answer:
    if answer.error is not None and answer.error > _ROUGH_ERROR:
        caution(
            f"The probabilities have a standard error of about {answer.error:.2f}. Raising "
            f"--effort (effort=) above {asking.effort} narrows that."
        )
    return answer
