"""A list of tables, as the sequences of one recording."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.grid import Block, Grid
from nelc_jax.data.limits import check_size
from nelc_jax.data.notes import fault


def is_list_of_tables(source: Any) -> bool:
    def is_table(item: Any) -> bool:
        if isinstance(item, list | tuple):
            return bool(item) and np.ndim(item[0]) > 0
        return isinstance(item, Dataset) or len(getattr(item, "shape", ())) > 1

    return isinstance(source, list | tuple) and any(map(is_table, source[:1]))


def chained(grids: Sequence[Grid]) -> Grid:
    """One grid, so that a threshold or a column's categories are found for all alike."""
    first, lengths = grids[0], [grid.shape[0] for grid in grids]
    for number, grid in enumerate(grids, 1):
        if not grid.shape[0]:
            raise fault(f"sequence {number} has no rows.")
        if grid.shape[1:] != first.shape[1:]:
            raise fault(
                f"sequence {number} has the shape {grid.shape}, and the first {first.shape}. Each "
                "needs a row for each time, and the same columns."
            )
        if grid.column_names != first.column_names:
            raise fault(f"sequence {number} does not name its columns as the first does.")
        is_coded = first.is_coded or grid.is_coded
        if is_coded and (grid.is_coded, grid.categories) != (first.is_coded, first.categories):
            raise fault(f"sequence {number} was not read as the first was. Give the raw tables.")
        if (of := grid.origin) and not (of.labels is of.weights is of.sequences is None):
            raise fault(
                f"sequence {number} has labels, weights or an order of its own. Give one table, "
                "with sequences=."
            )
    check_size(shape := (sum(lengths), *first.shape[1:]))

    def blocks() -> Iterator[Block]:
        for before, grid in zip(np.cumsum([0, *lengths]), grids, strict=False):
            yield from (of._replace(numbers=before + np.asarray(of.numbers)) for of in grid.blocks)

    categories = {
        at: tuple(dict.fromkeys(chain(*(grid.categories.get(at, ()) for grid in grids))))
        for at in set().union(*(grid.categories for grid in grids))
    }
    whole = np.concatenate([grid.whole for grid in grids]) if first.is_coded else None
    parts: dict[str, Any] = {"blocks": blocks(), "categories": categories, "whole": whole}
    return replace(first, shape=shape, row_names=None, lengths=lengths, places=None, **parts)
