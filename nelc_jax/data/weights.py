"""Weights that discount similar rows."""

import math
import numbers
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.dataset import Dataset, distinct_rows
from nelc_jax.errors import NelcError

# Pairs are compared in tiles that stay in a core's cache, and counted in bytes.
_TILE_ROWS, _TILE_PARTNERS, _BYTE_COLUMNS = 128, 4096, 255
_MOST_THREADS = 8


def reweighted(dataset: Dataset, identity: float) -> Dataset:
    """Each row weighs one over the number of rows, itself included, at least this identical."""
    if isinstance(identity, bool) or not (isinstance(identity, numbers.Real) and 0 < identity <= 1):
        raise NelcError(
            "--reweight (reweight=) is a share of the columns above 0 and up to 1, such as 0.8, "
            f"not {identity!r}."
        )
    kinds, kind_of_row = distinct_rows(dataset.bits)
    # 0.8 * 15 is a hair above 12.
    least = math.ceil(round(identity * dataset.columns, 6))
    neighbours = _count_neighbours(kinds, np.bincount(kind_of_row), least)
    how_read = dataset._how_read._replace(reweight=float(identity), survey=None)
    return replace(dataset, weights=1 / np.maximum(neighbours, 1)[kind_of_row], _how_read=how_read)


def _count_neighbours(rows: np.ndarray, copies: np.ndarray, least: int) -> np.ndarray:
    """For each row, the copies of all rows that agree with it in at least `least` columns.

    A missing entry agrees with nothing, so a row may not even count itself.
    """
    columns = np.ascontiguousarray(rows.T)
    unlike = np.minimum(columns, MISSING - 1)
    threads = min(os.cpu_count() or 1, _MOST_THREADS)

    def count_share(thread: int) -> np.ndarray:
        counts = np.zeros(len(rows))
        for first in range(thread * _TILE_ROWS, len(rows), threads * _TILE_ROWS):
            own = slice(first, first + _TILE_ROWS)
            for start in range(first, len(rows), _TILE_PARTNERS):
                partners = slice(start, start + _TILE_PARTNERS)
                near = (_agreements(unlike[:, own], columns[:, partners]) >= least).astype(float)
                counts[own] += near @ copies[partners]
                # Pairs within the tile's own rows have been counted both ways.
                if start == first:
                    near[:, :_TILE_ROWS] = 0
                counts[partners] += copies[own] @ near
        return counts

    with ThreadPoolExecutor(threads) as pool:
        return np.sum(list(pool.map(count_share, range(threads))), axis=0)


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
