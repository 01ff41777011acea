"""Giving a pandas data frame back with its missing entries filled in."""

from typing import Any

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.table.spelling import meaning_of, symbol_of


def filled_frame(frame: Any, data: Dataset, values: np.ndarray) -> Any:
    """A copy of the frame that `data` was read from, with `values` where entries were missing.

    Its index, its other columns, its observed cells and where possible its types are kept.
    """
    how_read, filled = data._how_read, frame.copy()
    others = how_read.label_column, how_read.index_column, how_read.weight_column, *how_read.dropped
    aside = {*others} - {*(data.column_names or ())}
    positions = [at for at, name in enumerate(frame.columns) if str(name) not in aside]
    for column, position in enumerate(positions):
        absent, series = data.bits[:, column] == MISSING, frame.iloc[:, position]
        if how_read.cut is not None:
            filled.isetitem(position, values[:, column])
        elif absent.any():
            new = _like_its_neighbours(values[absent, column].tolist(), series, absent)
            filled.isetitem(position, _with_cells(series, absent, new))
    return filled


def _meaning(cell: Any) -> str | float:
    return meaning_of(symbol_of(cell))


def _like_its_neighbours(cells: list[Any], series: Any, absent: np.ndarray) -> list[Any]:
    """The column's own object for each symbol that it has, such as "1" or 1.0 for 1."""
    own = [*getattr(series.dtype, "categories", ()), *series[~absent].unique()]
    known = {_meaning(cell): cell for cell in own}
    if own and all(isinstance(cell, bool | np.bool_) for cell in own):
        known |= {0: False, 1: True}
    elif own and all(isinstance(cell, str) for cell in own):
        spelled = {symbol_of(cell): cell for cell in own}
        return [spelled.get(symbol, symbol) for symbol in map(symbol_of, cells)]
    return [known.get(_meaning(cell), cell) for cell in cells]


def _with_cells(series: Any, absent: np.ndarray, new: list[Any]) -> Any:
    series = series.copy()
    if hasattr(series.dtype, "categories"):
        series = series.cat.add_categories([*dict.fromkeys(new).keys() - {*series.cat.categories}])
    cells = series.to_numpy(object, copy=True)
    cells[absent] = new
    changed = type(series)(cells, series.index, object)
    try:
        typed = changed.astype(series.dtype)
    except (TypeError, ValueError):
        return changed.infer_objects()
    # A column that was all NaN has a type that says nothing of its symbols.
    same = list(map(_meaning, typed[absent].to_numpy())) == list(map(_meaning, new))
    return typed if same else changed.infer_objects()
