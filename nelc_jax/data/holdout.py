"""Setting test rows aside."""

import numbers
from dataclasses import replace

import numpy as np

from nelc_jax.data.dataset import Dataset, distinct_rows
from nelc_jax.data.steps import at_lag
from nelc_jax.data.weights import reweighted
from nelc_jax.errors import NelcError, caution

# Beyond this share of repeated rows, unseen rows are no fair sample of new ones.
_MANY_REPEATS = 0.1
_MOST_MISSED, _SHORTEST_BLOCK, _MOST_BLOCKS = 0.75, 100, 8


def with_test_rows(
    data: Dataset, test: Dataset | None, holdout: float | None, lag: int = 1
) -> tuple[Dataset, Dataset | None]:
    """The training and test rows, where `holdout` is a share of the data to be the test rows."""
    if data.sequences is not None:
        data, test = at_lag(data, lag), test and at_lag(test, lag)
    elif test is not None and test.sequences is not None:
        raise NelcError(
            "The test rows are in time order, and the training rows are not. Read both with "
            "--ordered (ordered=True), or neither."
        )
    if holdout is None:
        return data, test
    if test is not None:
        raise NelcError("Give either test data or a share to hold out, not both.")
    if not (isinstance(holdout, numbers.Real) and 0 < float(holdout) < 1):
        raise NelcError(f"holdout is a share between 0 and 1, such as 0.1, not {holdout!r}.")
    if data.sequences is not None:
        return _split_in_time(data, float(holdout))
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


def _split_in_time(data: Dataset, share: float) -> tuple[Dataset, Dataset]:
    """Whole sequences if some come near the share, and otherwise long blocks of each."""
    sequences = np.unique(np.asarray(data.sequences), return_inverse=True)[1]
    sizes = np.bincount(sequences, data._copies)
    present = np.flatnonzero(sizes)
    chosen = present[_kinds_to_hold(sizes[present], share * sizes.sum())]
    held, how = np.isin(sequences, chosen), f"{len(chosen):,} of the {len(sizes):,} sequences"
    missed = abs(sizes[chosen].sum() / sizes.sum() - share) / min(share, 1 - share)
    if len(chosen) == len(present) or missed > _MOST_MISSED:
        lengths, order = np.bincount(sequences), np.argsort(sequences, kind="stable")
        held[order] = np.concatenate([_blocks(rows, share, data._how_read.lag) for rows in lengths])
        how = "long blocks"
    if held.all() or not held.any():
        raise NelcError(f"{data.source} has too few rows to hold {share:g} of them out.")
    notice = f"Held out {np.count_nonzero(held):,} of {data.rows:,} rows, as {how}."
    noted = replace(data, notices=(*data.notices, notice))
    return noted.take(~held), noted.take(held)


def _blocks(rows: int, share: float, lag: int) -> np.ndarray:
    """The middle of each of a few equal parts, so that a drift falls on both sides alike."""
    count = np.clip(min(share, 1 - share) * rows // (_SHORTEST_BLOCK * lag), 1, _MOST_BLOCKS)
    return np.abs((np.arange(rows) + 0.5) * count / rows % 1 - 0.5) < share / 2


def _kinds_to_hold(counts: np.ndarray, wanted: float) -> np.ndarray:
    """Distinct rows, or sequences, in a fixed random order; each is taken if it still fits."""
    held = np.zeros(len(counts), bool)
    for kind in np.random.default_rng(0).permutation(len(counts)).tolist():
        if counts[kind] < wanted + 0.5:
            held[kind], wanted = True, wanted - counts[kind]
        if wanted <= 0.5:
            break
    if not held.any():
        held[counts.argmin()] = True
    return held
