"""Choosing rows: to hold out, to stand for a long table, or to compare two tables fairly."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from nelc_jax.coding import MISSING, has_missing
from nelc_jax.data.dataset import Dataset, distinct_rows, row_format_of, stretches_of
from nelc_jax.data.levels import cut_at_quantiles, cut_like
from nelc_jax.data.steps import at_lag, checked_steps
from nelc_jax.data.weights import families_of
from nelc_jax.errors import NelcError

_MOST_MISSED = 0.75
_SHORTEST_BLOCK = 100
_MOST_BLOCKS = 8
_MOST_COUNTED = 10**9  # NumPy draws without replacement from fewer, and beyond it hardly matters.


def with_test_rows(
    data: Dataset, test: Dataset | None, holdout: float | None, lag: int = 1
) -> tuple[Dataset, Dataset | None]:
    """The training and test rows, where `holdout` is a share of the data to be the test rows."""
    data, test = _split(data, test, holdout, lag)
    if data._reals is None or (test and test._reals is None):
        return data, test
    # The test rows must have no say in the levels.
    data = replace(cut_at_quantiles(data), _reals=None)
    return data, test and replace(cut_like(test, row_format_of(data)), _reals=None)


def were_split(data: Dataset, test: Dataset) -> bool:
    """Tell whether the test rows were held out of these, so that they share their sequences."""
    return data.notices == test.notices and any(own.startswith("Held out") for own in data.notices)


def _only_states(data: Dataset) -> Dataset:
    """Without empty and repeated rows, which would count towards the size of a recording."""
    states = np.sort(stretches_of(data)[0])
    return data.take(states) if 0 < len(states) < data.rows else data


def _split(
    data: Dataset, test: Dataset | None, holdout: float | None, lag: int
) -> tuple[Dataset, Dataset | None]:
    if data.sequences is not None:
        data, test = _only_states(at_lag(data, lag)), test and at_lag(test, lag)
    elif test is not None and test.sequences is not None:
        raise NelcError(
            "The test rows are in time order, and the training rows are not. Read both with "
            "`ordered=True`, or neither."
        )
    if holdout is None:
        return data, test
    if test is not None:
        raise NelcError("Give either test data or a share to hold out, not both.")
    if np.ndim(holdout) or np.asarray(holdout).dtype.kind != "f" or not 0 < holdout < 1:
        raise NelcError(f"holdout is a share between 0 and 1, such as 0.1, not {holdout!r}.")
    if data.sequences is not None:
        return _split_in_time(data, float(holdout))
    people = _people_of(data)
    if identity := data._how_read.reweight:
        families = families_of(data, identity, people)
        return _split_groups(data, float(holdout), families, f"rows that are {identity:.0%} alike")
    if people is not None:
        return _split_groups(data, float(holdout), people, "each person's haplotypes")
    return _split_rows(data, float(holdout))


def _people_of(data: Dataset) -> np.ndarray | None:
    """A number for each row's person, if the rows are haplotypes."""
    # A VCF file's reader gives a letter to each copy of any number. Other files have two.
    ending = re.compile(r"_[A-Z]$" if data._how_read.alleles else r"[_.][AB12]$")
    if data.row_names and all(map(ending.search, data.row_names)):
        people = np.unique([name[:-2] for name in data.row_names], return_inverse=True)[1]
        return people if people.max() + 1 < data.rows else None
    if not data.row_names and {".hap", ".haps"} & set(Path(data.source.lower()).suffixes):
        return np.arange(data.rows) // 2
    return None


def _split_rows(data: Dataset, share: float) -> tuple[Dataset, Dataset]:
    """Split at random, whatever the rows' order. Counts are split as their rows would be."""
    rng, copies = np.random.default_rng(0), np.ceil(data._copies).astype(np.int64)
    if (total := int(copies.sum())) < 2:
        raise NelcError(f"{data.source} has too few rows to hold {share:g} of them out.")
    weights = np.ones(data.rows) if data.weights is None else data.weights
    labels = np.zeros(data.rows, int) if data.labels is None else data.labels
    distinct = distinct_rows(data.bits)[1].astype(np.int64) * (labels.max() + 1) + labels
    distinct = np.unique(distinct, return_inverse=True)[1]
    counts = np.bincount(distinct, copies).astype(np.int64)
    wanted = min(max(round(share * total), 1), total - 1)
    drawn, present = np.zeros_like(counts), counts > 0
    if total < _MOST_COUNTED:
        drawn[present] = rng.multivariate_hypergeometric(counts[present], wanted)
    else:
        drawn[present] = rng.binomial(counts[present], share)
    # The copies of one row give up their copies in a random order, until it has its number.
    order = np.lexsort((weights, distinct))[rng.permutation(data.rows)]
    order = order[np.argsort(distinct[order], kind="stable")]
    earlier = (
        np.cumsum(copies[order]) - copies[order] - (np.cumsum(counts) - counts)[distinct[order]]
    )
    held = np.empty_like(copies)
    held[order] = np.clip(drawn[distinct[order]] - earlier, 0, copies[order])

    notice = f"Held out {held.sum():,} of {total:,} rows, at random."
    tested = weights / np.maximum(copies, 1) * held

    def side(own: np.ndarray, rows: np.ndarray) -> Dataset:
        own_weights = None if data.weights is None else own
        return replace(data, notices=(*data.notices, notice), weights=own_weights).take(rows)

    return side(weights - tested, (held < copies) | (held == 0)), side(tested, held > 0)


def _split_groups(
    data: Dataset, share: float, groups: np.ndarray, together: str
) -> tuple[Dataset, Dataset]:
    """Split at random, with the rows of each group on one side."""
    sizes = np.bincount(groups)
    held = _groups_to_hold(sizes, share * data.rows)[groups]
    missed = abs(held.sum() - share * data.rows) - 2  # A small table cannot come nearer.
    if held.all() or missed > _MOST_MISSED * min(share, 1 - share) * data.rows:
        raise NelcError(
            f"{share:g} of {data.source} cannot be held out with {together} on one side, since "
            f"{sizes.max():,} of its {data.rows:,} rows are linked. Give test rows of your own."
        )
    notice = f"Held out {held.sum():,} of {data.rows:,} rows, with {together} on one side."
    noted = replace(data, notices=(*data.notices, notice))
    return noted.take(~held), noted.take(held)


def _split_in_time(data: Dataset, share: float) -> tuple[Dataset, Dataset]:
    """Hold out whole sequences if some come near the share, and otherwise long blocks."""
    sequences = np.unique(np.asarray(data.sequences), return_inverse=True)[1]
    has_steps = np.isin(sequences, sequences[checked_steps(data).later])
    sizes = np.bincount(sequences, data._copies * has_steps)
    present = np.flatnonzero(sizes)
    chosen = present[_groups_to_hold(sizes[present], share * sizes.sum())]
    held, how = np.isin(sequences, chosen), f"{len(chosen):,} of the {len(sizes):,} sequences"
    missed = abs(sizes[chosen].sum() / sizes.sum() - share) / min(share, 1 - share)
    if len(chosen) == len(present) or missed > _MOST_MISSED:
        lengths, order = np.bincount(sequences), stretches_of(data)[0]
        held[order] = np.concatenate([_blocks(rows, share, data._how_read.lag) for rows in lengths])
        held, how = held & has_steps, "long blocks"
    if held.all() or not held.any():
        raise NelcError(f"{data.source} has too few rows to hold {share:g} of them out.")
    notice = f"Held out {np.count_nonzero(held):,} of {data.rows:,} rows, as {how}."
    noted = replace(data, notices=(*data.notices, notice))
    return noted.take(~held), noted.take(held)


def _blocks(rows: int, share: float, lag: int) -> np.ndarray:
    """The middle of each of a few equal parts, so that a drift falls on both sides alike."""
    count = np.clip(min(share, 1 - share) * rows // (_SHORTEST_BLOCK * lag), 1, _MOST_BLOCKS)
    return np.abs((np.arange(rows) + 0.5) * count / rows % 1 - 0.5) < share / 2


def _groups_to_hold(counts: np.ndarray, wanted: float) -> np.ndarray:
    """Groups of rows, or sequences, in a fixed random order; each is taken if it still fits."""
    held = np.zeros(len(counts), bool)
    for group in np.random.default_rng(0).permutation(len(counts)).tolist():
        if counts[group] < wanted + 0.5:
            held[group], wanted = True, wanted - counts[group]
        if wanted <= 0.5:
            break
    if not held.any():
        held[counts.argmin()] = True
    return held


def random_rows(table: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` rows. Every k-th row would alias a table that is periodic or interleaved.

    The choice depends on the table's length alone, so that members and epochs can be compared.
    """
    if len(table) <= most:
        return table
    return table[np.random.default_rng(0).choice(len(table), most, replace=False)]


def weighted_rows(weights: np.ndarray, count: int) -> np.ndarray:
    """Row numbers drawn in proportion to the weights, the same at every call."""
    return np.random.default_rng(0).choice(len(weights), count, p=weights / weights.sum())


def random_part(data: Dataset, most: int) -> Dataset:
    """Up to `most` rows that stand for all. Weighted ones are drawn by weight, and lose it."""
    if data.rows <= most:
        return data
    if data.weights is None:
        return data.take(random_rows(np.arange(data.rows), most))
    return replace(data.take(weighted_rows(data.weights, most)), weights=None)


def room_for(data: Dataset) -> int:
    """The most rows that can be drawn by weight, none more often than it was observed."""
    if data.weights is None:
        return data.rows
    heaviest_copy = (data.weights / np.maximum(data._copies, 1)).max()
    return max(math.floor(min(data.weights.sum() / heaviest_copy, data.effective_rows) + 1e-6), 1)


def drawn_rows(data: Dataset, count: int, rng: np.random.Generator) -> np.ndarray:
    """Row numbers in random order. A row comes twice only if its weight asks for that."""
    order = rng.permutation(data.rows)
    if data.weights is None:
        return order[:count]
    ends = np.cumsum(data.weights[order])
    marks = (np.arange(count) + rng.random()) * ends[-1] / count
    return rng.permutation(order[np.minimum(np.searchsorted(ends, marks, "right"), data.rows - 1)])


def with_missing_like(rows: np.ndarray, others: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Give each row the missing entries of one of the others, so that these tell nothing."""
    if not has_missing(others):
        return rows
    partners = np.resize(rng.permutation(len(others)), len(rows))
    return np.where(others[partners] == MISSING, np.uint8(MISSING), rows)
