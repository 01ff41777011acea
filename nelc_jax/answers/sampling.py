"""Drawing rows from a member."""

from functools import partial
from typing import Any

import numpy as np

from nelc_jax.advice import advising
from nelc_jax.analysis.samples.drawing import (
    sample_chain,
    sample_independent,
    worth_of_a_chain,
    worth_of_separate_draws,
)
from nelc_jax.analysis.steady_state import SteadyState
from nelc_jax.answers.asking import last_row
from nelc_jax.answers.choosing import Asking, as_given, choose_member, steady_state_of
from nelc_jax.answers.own_form import as_written, convention_read_back
from nelc_jax.data import Dataset
from nelc_jax.errors import NelcError, caution
from nelc_jax.process_settings import one_blas_thread
from nelc_jax.progress import progress_bar
from nelc_jax.runs.run import Model, Run, as_run, expected_rows
from nelc_jax.training.settings import checked_number

_MAX_SAMPLED_BITS = 2**31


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


def as_dataset(run: Run, codes: np.ndarray, *, in_text: bool) -> Dataset:
    """Samples with the symbols and the header that their file gets."""
    like = expected_rows(run)
    convention = convention_read_back(like.convention, like, in_text)
    return Dataset(
        codes, column_names=like.column_names, convention=convention, categories=like.categories
    )
