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
from nelc_jax.data import Convention, Dataset
from nelc_jax.data.conform.results import as_written, convention_read_back
from nelc_jax.data.how_read import is_in_words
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
    past = None if after is None else as_given(run, after)
    codes = sampled(run, n, independent, past, Asking(range(len(run)), member, seed))[2]
    return as_written(codes, expected_rows(run).categories, _convention(run, in_text=False))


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
    like, convention = expected_rows(run), _convention(run, in_text)
    # Programs rely on plain bits from bare parameters having no header.
    is_plain = not (like.categories or like.how_read.alleles or is_in_words(convention))
    names = like.column_names if run.data or not is_plain else None
    return Dataset(codes, column_names=names, convention=convention, categories=like.categories)


def _convention(run: Run, in_text: bool) -> Convention:
    like = expected_rows(run)
    # Programs rely on 0 and 1 from bare parameters.
    is_bare = not (run.data or run.settings or is_in_words(like.convention))
    return convention_read_back("binary" if is_bare else like.convention, like, in_text)
