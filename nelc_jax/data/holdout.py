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
    # Counted rows are split as they would be if they were written out.
    kind_of_row = distinct_rows(data.bits)[1]
    counts = np.bincount(kind_of_row, data._copies)
    present, total = np.flatnonzero(counts), counts.sum()
    if len(present) < 2:
        raise NelcError(f"All rows of {data.source} are identical, so none can be held out.")
    wanted = min(max(round(holdout * total), 1), total - 1)
    held_kinds = present[_kinds_to_hold(counts[present], wanted)]
    held, count = np.isin(kind_of_row, held_kinds), counts[held_kinds].sum()
    notice = f"Held out {count:,.0f} of {total:,.0f} rows, with identical rows on one side."
    if (repeats := 1 - len(present) / total) > _MANY_REPEATS:
        caution(
            f"{repeats:.0%} of the rows repeat another. The {count:,.0f} held-out rows are all "
            "unlike any training row, so new data may score higher or lower than they do."
        )
    noted = replace(data, notices=(*data.notices, notice))
    training, test = noted.take(~held), noted.take(held)
    # A row's neighbours on the other side would lower its weight for nothing.
    if identity := data._how_read.reweight:
        return reweighted(training, identity), reweighted(test, identity)
    return training, test


def _kinds_to_hold(counts: np.ndarray, wanted: float) -> np.ndarray:
    """Distinct rows in a fixed random order, each taken if all its copies still fit."""
    held = np.zeros(len(counts), bool)
    for kind in np.random.default_rng(0).permutation(len(counts)).tolist():
        if counts[kind] < wanted + 0.5:
            held[kind], wanted = True, wanted - counts[kind]
        if wanted <= 0.5:
            break
    if not held.any():
        held[counts.argmin()] = True
    return held
