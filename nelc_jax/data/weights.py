"""The rows' weights: as given, or from the number of rows that are alike."""

import math
import numbers
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.dataset import Dataset, column_means, distinct_rows, kish_rows
from nelc_jax.data.options import Options
from nelc_jax.errors import NelcError
from nelc_jax.io.notes import note, quoted, refusal, warn
from nelc_jax.io.spelling import GROUPED_THOUSANDS, parse_value

_LARGEST_TOTAL = 1e15
_TELLING_REPEATS = 1.5  # As many pairs as four people would give with two fair bits.
# The two kinds differ notably if they do so by this ratio, and by so many rows.
_NOTABLE_RATIO = 1.25
_NOTABLE_ROWS = 10

# Pairs are compared in tiles that stay in a core's cache, and counted in bytes.
_TILE_ROWS = 128
_TILE_PARTNERS = 4096
_BYTE_COLUMNS = 255
_MOST_THREADS = 8

_Tile = tuple[slice, slice, np.ndarray]  # Some rows, their partners, and which pairs are near.


def with_weights(
    dataset: Dataset, texts: list[str], codes: np.ndarray, place: Callable[[int], str]
) -> Dataset:
    """Add weights, from their different texts and each row's index among those."""
    numbers = np.array(list(map(parse_value, texts)), np.float64)
    weights = numbers[codes]
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        row = int(bad.argmax())
        raise refusal(
            f"the weight {quoted(texts[codes[row]])} is not a number of at least 0.", place(row)
        )
    for text in filter(GROUPED_THOUSANDS.fullmatch, texts):
        problem = f"the comma in the weight {quoted(text)} could mark thousands or decimals."
        raise refusal(
            f"{problem} Write it without a comma.",
            place(int((codes == texts.index(text)).argmax())),
        )
    if not weights.any():
        raise refusal("every weight is zero.")
    if weights.max() > _LARGEST_TOTAL / len(weights):
        raise refusal(f"a weight of {weights.max():g} is too large. Scale them all down.")
    how_read = dataset._how_read._replace(reweight=None, survey=None)
    return replace(dataset, weights=weights, _how_read=how_read)


def with_kind_of_weights(dataset: Dataset, options: Options) -> Dataset:
    """Settle whether weights are counts or a survey's. New rows follow the training rows."""
    weights, survey, expected = dataset.weights, options.survey, options.expected
    if weights is None or options.verbatim or dataset._how_read.reweight:
        if survey is not None and not options.verbatim:
            raise refusal("`survey=` says how to take `weights=`.")
        return dataset
    came_with_them = options.weights is None and expected is None  # As in the rows of an older run.
    if survey is None and (came_with_them or dataset._how_read.survey is not None):
        return dataset
    if survey is None and weights.max() < 1 and weights.sum() < 2:
        warn(
            f"Weights count rows, and these sum to {weights.sum():.3g}. They were taken as shares, "
            "and scaled to the number of equal rows that would be as precise."
        )
        scaled = weights / weights.max()
        dataset, survey = (
            replace(dataset, weights=scaled * (kish_rows(scaled) / scaled.sum())),
            True,
        )
    if survey is None and expected and expected.how_read.weight_position is not None:
        survey = (
            dataset._is_survey if expected.how_read.survey is None else expected.how_read.survey
        )
    if survey is None and expected:
        survey = expected.how_read.survey
    survey = _is_survey(dataset, weights) if survey is None else bool(survey)
    return replace(dataset, _how_read=dataset._how_read._replace(survey=survey))


def _is_survey(dataset: Dataset, weights: np.ndarray) -> bool:
    """Take weights as counts, unless that gives a notably larger effective sample size."""
    total, kish = float(weights.sum()), kish_rows(weights)
    if total <= max(_NOTABLE_RATIO * kish, kish + _NOTABLE_ROWS) or _is_tally(dataset):
        note(f"The weights count rows, and are worth {total:,.0f}.")
        return False
    if not (weights % 1).any():
        raise refusal(
            f"the weights could count rows, worth {total:,.0f}, or be a survey's, worth "
            f"{kish:,.0f}. Give `survey=False` for counts, or `survey=True`."
        )
    warn(
        f"The weights are not whole, so they were taken as a survey's, worth {kish:,.0f} rows. If "
        f"they count rows, worth {total:,.0f}, give `survey=False`."
    )
    return True


def _is_tally(dataset: Dataset) -> bool:
    """Whether each pattern is listed once, where separate people would have repeated some."""
    coding, means, _ = column_means(replace(dataset, weights=None))
    chance_of_equal_rows = (coding.by_category(means) ** 2).sum(1).prod()
    repeats = chance_of_equal_rows * dataset.rows * (dataset.rows - 1) / 2
    return repeats >= _TELLING_REPEATS and len(distinct_rows(dataset.bits)[0]) == dataset.rows


def reweight_rows(dataset: Dataset, identity: float) -> Dataset:
    """Each row weighs one over the number of rows, itself included, at least this identical."""
    if isinstance(identity, bool) or not (isinstance(identity, numbers.Real) and 0 < identity <= 1):
        raise NelcError(
            "`reweight=` is a share of the columns above 0 and up to 1, such as 0.8, "
            f"not {identity!r}."
        )
    distinct, place_of_row = distinct_rows(dataset.bits)
    neighbours = _count_neighbours(distinct, np.bincount(place_of_row), identity)
    how_read = dataset._how_read._replace(reweight=float(identity), survey=None)
    return replace(dataset, weights=1 / np.maximum(neighbours, 1)[place_of_row], _how_read=how_read)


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
    distinct, place_of_row = distinct_rows(dataset.bits)

    def link(tiles: Iterator[_Tile]) -> np.ndarray:
        families = np.arange(len(distinct))
        for own, partners, are_near in tiles:
            rows, columns = np.nonzero(are_near & (families[own, None] != families[partners]))
            if len(rows):
                families = _join_families(families, rows + own.start, columns + partners.start)
        return families

    families = np.arange(len(distinct))
    known = [parts[place_of_row] for parts in _over_pairs(link, distinct, identity)]
    for parts in known if groups is None else [*known, groups]:
        _, first, index = np.unique(parts, return_index=True, return_inverse=True)
        families = _join_families(families, place_of_row, place_of_row[first[index]])
    return np.unique(families[place_of_row], return_inverse=True)[1]


def _join_families(families: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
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
    """Count the equal entries of each pair of rows, from (columns, n) and (columns, m)."""
    total = np.zeros((left.shape[1], right.shape[1]), np.int32)
    same = np.empty(total.shape, bool)
    for start in range(0, len(left), _BYTE_COLUMNS):
        count = np.zeros(total.shape, np.uint8)
        for column in range(start, min(start + _BYTE_COLUMNS, len(left))):
            count += np.equal(left[column, :, None], right[column], out=same).view(np.uint8)
        total += count
    return total
