"""Results in the user's own form: their symbols, their images' shape, or their data frame."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.dataset import Dataset, to_convention
from nelc_jax.data.how_read import Categories, Convention, RowFormat
from nelc_jax.data.orientation import stack_axes
from nelc_jax.data.parts import are_files, are_tables, without_cell
from nelc_jax.io.spelling import meaning_of, symbol_of

_LONGEST_CELL_BYTES = 64


def as_written(
    codes: np.ndarray, categories: Categories | None, convention: Convention
) -> np.ndarray:
    """An array of whole numbers, other numbers, truth values or text; of objects if they mix.

    Long text gives objects too, since NumPy would widen every cell to the longest.
    """
    if categories is None:
        return to_convention(codes, convention)
    typed = {symbols: _as_typed_array(symbols) for symbols in set(categories)}
    kinds = {values.dtype.kind for values in typed.values()}
    mixed = len(kinds) > 1 and kinds != {"i", "f"}
    is_long = max(values.itemsize for values in typed.values()) > _LONGEST_CELL_BYTES
    table = np.empty(codes.shape, object if mixed or is_long else np.result_type(*typed.values()))
    for column, symbols in enumerate(categories):
        table[..., column] = typed[symbols].astype(table.dtype)[codes[..., column]]
    return table


def with_observed_values(codes: np.ndarray, given: Dataset) -> np.ndarray:
    """`as_written` for the given rows, in which an observed real value stands for its level."""
    table = as_written(codes, given.categories, given.convention)
    if given._reals is None:
        return table
    table = table.astype(float if table.dtype.kind in "if" else object)
    return np.where(np.isnan(given._reals), table, given._reals)


def _as_typed_array(symbols: Sequence[str]) -> np.ndarray:
    """Turn symbols into numbers or truth values, if those read back as the same symbols."""
    for kind in (np.int64, np.float64, {"False": False, "True": True}.__getitem__):
        try:
            values: list[Any] = list(map(kind, symbols))
        except (ValueError, KeyError, OverflowError):
            continue
        if np.isfinite(values).all() and list(map(symbol_of, values)) == list(symbols):
            return np.array(values)
    return np.array(symbols)


def convention_read_back(convention: Convention, expected: RowFormat, in_text: bool) -> Convention:
    """Keep this convention, unless the model would take its bits for raw values."""
    cut = expected.how_read.cut
    if cut is None or not cut.confuses(-1 if convention == "spin" else 0):
        return convention
    told_by_type = convention == "binary" and not cut.of_bytes and not in_text
    return convention if told_by_type else "boolean"


def with_other_columns(table: np.ndarray, given: Dataset) -> tuple[np.ndarray, list[str] | None]:
    """One or more copies of the rows, and their header, with labels and the like in place."""
    how_read, header = given._how_read, list(given.column_names or ())
    others: list[tuple[int, str | None, list[Any]]] = []
    if given.weights is not None and how_read.weight_position is not None:
        weights = [
            int(weight) if weight.is_integer() else weight for weight in given.weights.tolist()
        ]
        others.append((how_read.weight_position, how_read.weight_column, weights))
    if given.labels is not None and how_read.label_position is not None:
        labels = [given.class_names[label] for label in given.labels]
        others.append((how_read.label_position, how_read.label_column, labels))
    others += given._key_columns
    # The labels may name the sequences too.
    for position, name, cells in sorted({other[0]: other for other in others}.values()):
        column = np.resize(np.array(cells, object), len(table))
        table = np.insert(table.astype(object), position, column, axis=1)
        if header:
            header.insert(position, name or "")
    return table, header or None


def in_form_of(source: Any, given: Dataset, values: np.ndarray, are_probabilities: bool) -> Any:
    """Give category numbers ([draws,] rows, columns) or probabilities the form of `source`."""
    has_draws = values.ndim == 3 and not are_probabilities
    if given._how_read.crowded_bins is not None:  # Events come back as their raster.
        source = given.bits
    elif given.sequences is not None and _has_sequences(parts := without_cell(source), given):
        return _by_sequence(parts, given, values, are_probabilities)
    if not are_probabilities:
        values = with_observed_values(values, given)

    if getattr(source, "ndim", 2) > 2 and math.prod(source.shape[1:]) == given.columns:
        axis = 1 + has_draws
        return values.reshape(*values.shape[:axis], *source.shape[1:], *values.shape[axis + 1 :])
    if are_probabilities or not hasattr(source, "iloc") or source.ndim != 2:
        return values
    frames = [_fill_frame(source, given, table) for table in (values if has_draws else [values])]
    return frames if has_draws else frames[0]


def _has_sequences(source: Any, given: Dataset) -> bool:
    """Whether a recording came as a list of its sequences, or as a stack of them."""
    if isinstance(source, list | tuple):
        are_series = given.columns == 1 and len(source) < given.rows and not are_files(source)
        return are_series or are_tables(source)
    is_film = given.image_shape and given._how_read.time_axis is None
    is_stack = getattr(source, "ndim", 2) > 2 and not is_film
    return bool(is_stack and math.prod(source.shape) == given.bits.size)


def _by_sequence(source: Any, given: Dataset, values: np.ndarray, are_probabilities: bool) -> Any:
    """A result for each table of a list, or an array with the axes of a stack."""
    first = int(values.ndim == 3 and not are_probabilities)  # The rows' axis, after any draws.
    if isinstance(source, list | tuple):
        ends = np.cumsum([one.rows if isinstance(one, Dataset) else len(one) for one in source])
        if ends[-1] != given.rows:  # The tables were turned.
            ends = np.cumsum([np.shape(table)[1] for table in source])
        parts = np.split(values, ends[:-1], first), np.split(np.arange(given.rows), ends[:-1])
        alone = replace(given, sequences=None, weights=None)
        return [
            in_form_of(table, alone.take(rows), part, are_probabilities)
            for table, part, rows in zip(source, *parts, strict=True)
        ]
    if not are_probabilities:
        values = with_observed_values(values, given)
    axes, _ = stack_axes(source.shape, given._how_read.column_axis, given._how_read.time_axis)
    sides = np.take(source.shape, axes)
    stack = values.reshape(*values.shape[:first], *sides, *values.shape[first + 2 :])
    return np.moveaxis(stack, first + np.arange(source.ndim), np.add(first, axes))


def _fill_frame(frame: Any, data: Dataset, values: np.ndarray) -> Any:
    """A copy of the frame that `data` was read from, with `values` where entries were missing.

    Its index, its other columns, its observed cells and where possible its types are kept.
    """
    how_read, filled = data._how_read, frame.iloc[: data.rows].copy()
    others = how_read.label_column, how_read.weight_column, *(name for _, name in how_read.keys)
    aside = {*others, how_read.index_column, *how_read.dropped} - {*(data.column_names or ())}
    positions = [at for at, name in enumerate(frame.columns) if str(name) not in aside]
    by_name = {str(frame.columns[at]): at for at in positions}
    if len(by_name) == len(positions) and by_name.keys() == {*(data.column_names or ())}:
        positions = [by_name[name] for name in data.column_names or ()]  # Sessions may differ.
    for column, position in enumerate(positions):
        absent, series = data.bits[:, column] == MISSING, filled.iloc[:, position]
        if how_read.cut is not None:
            filled.isetitem(position, values[:, column])
        elif absent.any():
            symbols = data.categories[column] if data.categories else ()
            new = _like_its_neighbours(values[absent, column].tolist(), series, absent)
            filled.isetitem(position, _with_cells(series, absent, new, symbols))
    return filled


def _meaning(cell: Any) -> str | float:
    return meaning_of(symbol_of(cell))


def _is_the_same(typed: Any, cell: Any) -> bool:
    """Compare a cell with its typed form. The text 007 is not 7, though 1.50 may be 1.5."""
    is_code = isinstance(cell, str) and not isinstance(typed, str) and re.match(r"0\d|\+", cell)
    return _meaning(typed) == _meaning(cell) and not is_code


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


def _with_cells(series: Any, absent: np.ndarray, new: list[Any], symbols: Sequence[str]) -> Any:
    if hasattr(series.dtype, "categories"):
        levels, rank = list(series.cat.categories), list(map(meaning_of, symbols))
        # A new one takes its place in the training order, before the first that follows it there.
        for cell in (cell for cell in dict.fromkeys(new) if cell not in levels):
            later = rank[rank.index(_meaning(cell)) :] if _meaning(cell) in rank else ()
            places = (at for at, level in enumerate(levels) if _meaning(level) in later)
            levels.insert(next(places, len(levels)), cell)
        series = series.cat.set_categories(levels)
    cells = series.to_numpy(object, copy=True)
    cells[absent] = new
    changed = type(series)(cells, series.index, object)
    try:
        typed = changed.astype(series.dtype)
    except (TypeError, ValueError):
        return changed.infer_objects()
    # A column that was all NaN has a type that says nothing of its symbols.
    pairs = zip(typed[absent].to_numpy(), new, strict=True)
    is_same = all(_is_the_same(*pair) for pair in pairs)
    return typed if is_same else changed.infer_objects()
