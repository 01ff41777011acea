"""The rows' weights: given as counts or by a survey, or made to discount similar rows."""

import math
import numbers
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.dataset import Dataset, distinct_rows, kish_rows
from nelc_jax.data.notes import fault, note, quoted, warn
from nelc_jax.data.options import Options
from nelc_jax.data.spelling import GROUPED_THOUSANDS, parse_value
from nelc_jax.data.statistics import column_means
from nelc_jax.errors import NelcError

_LARGEST_TOTAL = 1e15
# Among counts, the lightest tenth of the rows stand for about one row or a few.
_LIGHT_SHARE, _PLAUSIBLE_COUNTS = 0.1, (0.75, 10)
_TELLING_REPEATS = 1.5  # As many pairs as four people would give with two fair bits.
_NOTABLE_RATIO, _NOTABLE_ROWS = 1.25, 10
# Pairs are compared in tiles that stay in a core's cache, and counted in bytes.
_TILE_ROWS, _TILE_PARTNERS, _BYTE_COLUMNS = 128, 4096, 255
_MOST_THREADS = 8

_Tile = tuple[slice, slice, np.ndarray]  # Some rows, their partners, and which pairs are near.


def with_weights(dataset: Dataset, cells: Sequence[Any], place: Callable[[int], str]) -> Dataset:
    weights = np.array([parse_value(str(cell)) for cell in cells], np.float64)
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        row = int(bad.argmax())
        problem = f"the weight {quoted(str(cells[row]))} is not a number of at least 0."
        raise fault(problem, place(row))
    for row, cell in enumerate(cells):
        if isinstance(cell, str) and GROUPED_THOUSANDS.fullmatch(cell.strip()):
            problem = f"the comma in the weight {quoted(cell)} could mark thousands or decimals."
            raise fault(f"{problem} Write it without a comma.", place(row))
    if not weights.any():
        raise fault("every weight is zero.")
    if weights.max() > _LARGEST_TOTAL / len(weights):
        raise fault(f"a weight of {weights.max():g} is too large. Scale them all down.")
    how_read = dataset._how_read._replace(reweight=None, survey=None)
    return replace(dataset, weights=weights, _how_read=how_read)


def with_kind_of_weights(dataset: Dataset, options: Options) -> Dataset:
    """Counts or a survey's. Unless the caller tells, new rows are as the training rows were."""
    weights, told = dataset.weights, options.survey
    if weights is None or options.verbatim or dataset._how_read.reweight:
        if told is not None and not options.verbatim:
            raise fault("--survey (survey=) says how to take --weights (weights=).")
        return dataset
    if told is None and dataset._how_read.survey is not None:
        return dataset
    total, kish = float(weights.sum()), kish_rows(weights)
    if told is None and weights.max() < 1 and total < 2:
        warn(
            f"Weights count rows, and these sum to {total:.3g}. They were taken as shares, "
            "and scaled to the number of equal rows that would be as precise."
        )
        scaled = weights / weights.max()
        dataset, told = replace(dataset, weights=scaled * (kish_rows(scaled) / scaled.sum())), True
    if told is None and options.like:
        told = options.like.how_read.survey
    survey = _guess(dataset, weights, total, kish) if told is None else bool(told)
    return replace(dataset, _how_read=dataset._how_read._replace(survey=survey))


def _guess(dataset: Dataset, weights: np.ndarray, total: float, kish: float) -> bool:
    is_tally = kish < total and _is_tally(dataset)
    light = np.quantile(weights[weights > 0], _LIGHT_SHARE)
    could_count = not (weights % 1).any() or _PLAUSIBLE_COUNTS[0] <= light <= _PLAUSIBLE_COUNTS[1]
    survey = kish < total and not (is_tally or could_count)
    as_counts, as_survey = (f"worth {rows:,.0f} rows" for rows in (total, kish))
    decision = (
        f"The weights were taken as a survey's, {as_survey}. If they count rows, {as_counts}, "
        "give --no-survey (survey=False)."
        if survey
        else f"The weights were taken to count rows, {as_counts}. If they are a survey's, "
        f"{as_survey}, give --survey (survey=True)."
    )
    matters = max(total / kish, kish / total) > _NOTABLE_RATIO and abs(total - kish) > _NOTABLE_ROWS
    note(decision, is_warning=matters and not is_tally)
    return bool(survey)


def _is_tally(dataset: Dataset) -> bool:
    """Whether each pattern is listed once, where separate people would have repeated some."""
    coding, means, _ = column_means(replace(dataset, weights=None))
    chance_of_equal_rows = (coding.by_category(means) ** 2).sum(1).prod()
    repeats = chance_of_equal_rows * dataset.rows * (dataset.rows - 1) / 2
    return repeats >= _TELLING_REPEATS and len(distinct_rows(dataset.bits)[0]) == dataset.rows


def reweighted(dataset: Dataset, identity: float) -> Dataset:
    """Each row weighs one over the number of rows, itself included, at least this identical."""
    if isinstance(identity, bool) or not (isinstance(identity, numbers.Real) and 0 < identity <= 1):
        raise NelcError(
            "--reweight (reweight=) is a share of the columns above 0 and up to 1, such as 0.8, "
            f"not {identity!r}."
        )
    kinds, kind_of_row = distinct_rows(dataset.bits)
    neighbours = _count_neighbours(kinds, np.bincount(kind_of_row), identity)
    how_read = dataset._how_read._replace(reweight=float(identity), survey=None)
    return replace(dataset, weights=1 / np.maximum(neighbours, 1)[kind_of_row], _how_read=how_read)


def _count_neighbours(rows: np.ndarray, copies: np.ndarray, identity: float) -> np.ndarray:
    """For each row, the copies of all rows that are at least this identical to it."""

    def count(tiles: Iterator[_Tile]) -> np.ndarray:
        counts = np.zeros(len(rows))
        for own, partners, are_near in tiles:
            near = are_near.astype(float)
            counts[own] += near @ copies[partners]
            # Pairs within the tile's own rows have been counted both ways.
            if partners.start == own.start:
                near[:, :_TILE_ROWS] = 0
            counts[partners] += copies[own] @ near
        return counts

    return np.sum(_over_pairs(count, rows, identity), axis=0)


def families_of(dataset: Dataset, identity: float, groups: np.ndarray | None) -> np.ndarray:
    """Single linkage: a number that a row shares with all rows this identical, and its group."""
    kinds, kind_of_row = distinct_rows(dataset.bits)

    def link(tiles: Iterator[_Tile]) -> np.ndarray:
        families = np.arange(len(kinds))
        for own, partners, are_near in tiles:
            rows, columns = np.nonzero(are_near & (families[own, None] != families[partners]))
            if len(rows):
                families = _joined(families, rows + own.start, columns + partners.start)
        return families

    families = np.arange(len(kinds))
    known = [parts[kind_of_row] for parts in _over_pairs(link, kinds, identity)]
    for parts in known if groups is None else [*known, groups]:
        _, first, index = np.unique(parts, return_index=True, return_inverse=True)
        families = _joined(families, kind_of_row, kind_of_row[first[index]])
    return np.unique(families[kind_of_row], return_inverse=True)[1]


def _joined(families: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """With the families of each of these pairs made one."""
    from scipy.sparse import coo_array, csgraph  # Slow to import, and seldom needed.

    pairs = families[one], families[other]
    links = coo_array((np.ones(len(one), bool), pairs), shape=2 * families.shape)
    return csgraph.connected_components(links, directed=False)[1][families]


def _over_pairs(
    task: Callable[[Iterator[_Tile]], np.ndarray], rows: np.ndarray, identity: float
) -> list[np.ndarray]:
    """The results of a few threads, which share out the tiles of all pairs of rows.

    A missing entry agrees with nothing, so a row may not even be near itself.
    """
    least = math.ceil(round(identity * rows.shape[1], 6))  # 0.8 * 15 is a hair above 12.
    columns = np.ascontiguousarray(rows.T)
    unlike = np.minimum(columns, MISSING - 1)
    threads = min(os.cpu_count() or 1, _MOST_THREADS)

    def tiles(thread: int) -> Iterator[_Tile]:
        for first in range(thread * _TILE_ROWS, len(rows), threads * _TILE_ROWS):
            own = slice(first, first + _TILE_ROWS)
            for start in range(first, len(rows), _TILE_PARTNERS):
                partners = slice(start, start + _TILE_PARTNERS)
                yield own, partners, _agreements(unlike[:, own], columns[:, partners]) >= least

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(task, map(tiles, range(threads))))


def _agreements(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """From (columns, n) and (columns, m) to (n, m)."""
    total = np.zeros((left.shape[1], right.shape[1]), np.int32)
    same = np.empty(total.shape, bool)
    for start in range(0, len(left), _BYTE_COLUMNS):
        count = np.zeros(total.shape, np.uint8)
        for column in range(start, min(start + _BYTE_COLUMNS, len(left))):
            count += np.equal(left[column, :, None], right[column], out=same).view(np.uint8)
        total += count
    return total
