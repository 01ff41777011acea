"""Rows that are nearly identical: weights that discount them, and the families that they form."""

import math
import numbers
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.dataset import Dataset, distinct_rows
from nelc_jax.errors import NelcError

# Pairs are compared in tiles that stay in a core's cache, and counted in bytes.
_TILE_ROWS, _TILE_PARTNERS, _BYTE_COLUMNS = 128, 4096, 255
_MOST_THREADS = 8

_Tile = tuple[slice, slice, np.ndarray]  # Some rows, their partners, and which pairs are near.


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
