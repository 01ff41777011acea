"""Whether samples are copies of real rows. Unlike the other measures, these search all of them."""

import math
from typing import NamedTuple

import numpy as np

from nelc_jax.analysis.quality.measure import Measure
from nelc_jax.analysis.quality.neighbours import distances
from nelc_jax.analysis.quality.subsample import drawn_rows, room_for, with_holes_of
from nelc_jax.coding import MISSING, has_missing
from nelc_jax.data import Dataset, distinct_rows
from nelc_jax.data.statistics import ColumnMeans

_QUERIES, _SEARCHED_VALUES, _SEARCHED_ROWS, _BLOCK = 1000, 2**24, (2000, 50_000), 4096
# A near copy is within this share of the distance to the second nearest of the distinct rows.
_NEAR = 0.5


class Copies(NamedTuple):
    measures: dict[str, Measure]
    searched_share: float  # of the distinct real rows
    repeats: float  # the share of the real rows that equal another, holes and all
    repeats_in_test: float  # the share of the test rows that equal a real row


def find_copies(
    real: Dataset,
    made: np.ndarray,
    test: Dataset | None,
    means: ColumnMeans,
    rng: np.random.Generator,
) -> Copies:
    """The baselines are of real rows, each searched for among the others."""
    others = [made, *([test.bits] if test else [])]
    kinds, index = distinct_rows(np.concatenate([real.bits, *others]))
    own, of_made, of_test = np.split(index, [real.rows, real.rows + len(made)])
    weights = np.ones(real.rows) if real.weights is None else real.weights
    # Whole-number weights are repeats, and others are not.
    counts = np.bincount(own, weights > 0 if (weights % 1).any() else weights, len(kinds))
    repeats = float(np.average(counts[own] > 1, weights=weights))

    present = np.flatnonzero(counts)
    most = int(np.clip(_SEARCHED_VALUES // means.coding.units, *_SEARCHED_ROWS))
    pool = rng.permutation(present)[:most]
    asked = own[drawn_rows(real, min(_QUERIES, room_for(real)), rng)]
    itself = np.where(counts[asked] > 1, -1, asked)
    samples = with_holes_of(made[:_QUERIES], kinds[asked], rng)
    rows = with_holes_of(kinds[asked], made, rng)
    queries, barred = (
        np.concatenate([samples, rows]),
        np.concatenate([np.full(len(samples), -1), itself]),
    )

    def two_nearest(among: np.ndarray, usual: ColumnMeans | None) -> np.ndarray:
        best = np.full((len(queries), 2), np.inf, np.float32)
        for start in range(0, len(among), _BLOCK):
            block = among[start : start + _BLOCK]
            table = distances(queries, kinds[block], means.coding, usual)
            table[barred[:, None] == block] = np.inf
            best = np.partition(np.hstack([best, table]), 1, axis=1)[:, :2]
        return best.T

    first, second = two_nearest(pool, means)
    near = np.split(first < _NEAR * second, [len(samples)])
    if has_missing(queries) or has_missing(real.bits):
        # A row that is mostly holes would agree with any other.
        filled = pool[(kinds[pool] == MISSING).mean(1) <= 0.5]
        exact = _shares(*np.split(two_nearest(filled, None)[0] == 0, [len(samples)]))
    else:
        exact = _measure((counts[of_made] > 0).mean(), len(made), repeats, real.effective_rows)
    in_test = float((counts[of_test] > 0).mean()) if test else math.nan
    measures = {"copied_share": exact, "nearly_copied_share": _shares(*near)}
    return Copies(measures, len(pool) / len(present), repeats, in_test)


def _shares(of_samples: np.ndarray, of_real: np.ndarray) -> Measure:
    return _measure(of_samples.mean(), len(of_samples), of_real.mean(), len(of_real))


def _measure(value: float, samples: int, baseline: float, rows: float) -> Measure:
    # A real row's twin has a twin too, which at most doubles that share's variance.
    errors = np.sqrt([value * (1 - value) / samples, 2 * baseline * (1 - baseline) / rows])
    return Measure(float(value), float(errors[0]), float(baseline), float(errors[1]))
