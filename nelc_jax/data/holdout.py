"""Setting test rows aside."""

import numbers
from dataclasses import replace

import numpy as np

from nelc_jax.data.dataset import Dataset, distinct_rows
from nelc_jax.data.weights import reweighted
from nelc_jax.errors import NelcError, caution

# Beyond this share of repeated rows, unseen rows are no fair sample of new ones.
_MANY_REPEATS = 0.1


def with_test_rows(
    data: Dataset, test: Dataset | None, holdout: float | None
) -> tuple[Dataset, Dataset | None]:
    """The training and test rows, where `holdout` is a share of the data to be the test rows."""
    if holdout is None:
        return data, test
    if test is not None:
        raise NelcError("Give either test data or a share to hold out, not both.")
    if not (isinstance(holdout, numbers.Real) and 0 < float(holdout) < 1):
        raise NelcError(f"holdout is a share between 0 and 1, such as 0.1, not {holdout!r}.")
    kinds, kind_of_row = distinct_rows(data.bits)
    if len(kinds) < 2:
        raise NelcError(f"All rows of {data.source} are identical, so none can be held out.")
    wanted = min(max(round(holdout * data.rows), 1), data.rows - 1)
    held = _kinds_to_hold(np.bincount(kind_of_row), wanted)[kind_of_row]
    notice = f"Held out {held.sum():,} of {data.rows:,} rows, with identical rows on one side."
    if (repeats := 1 - len(kinds) / data.rows) > _MANY_REPEATS:
        caution(
            f"{repeats:.0%} of the rows repeat another. The {held.sum():,} held-out rows are all "
            "unlike any training row, so new data may score higher or lower than they do."
        )
    noted = replace(data, notices=(*data.notices, notice))
    training, test = noted.take(~held), noted.take(held)
    # A row's neighbours on the other side would lower its weight for nothing.
    if identity := data._how_read.reweight:
        return reweighted(training, identity), reweighted(test, identity)
    return training, test


def _kinds_to_hold(counts: np.ndarray, wanted: int) -> np.ndarray:
    """Distinct rows in a fixed random order, each taken if all its copies still fit."""
    held = np.zeros(len(counts), bool)
    for kind in np.random.default_rng(0).permutation(len(counts)).tolist():
        if counts[kind] <= wanted:
            held[kind], wanted = True, wanted - counts[kind]
        if not wanted:
            break
    if not held.any():
        held[counts.argmin()] = True
    return held
