"""Which axis of an array counts the samples."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nelc_jax.coding import MISSING, MOST_CATEGORIES
from nelc_jax.data.dataset import Dataset, samples_of_variables
from nelc_jax.data.reading import SITES_ON_LINES, Reading
from nelc_jax.data.table.arrays import Table, as_table, loaded
from nelc_jax.data.table.assembly import as_row_names
from nelc_jax.data.table.spelling import in_natural_order

_TOY_COLUMNS = 8  # So few are no recording, however few the rows are.
_SMALL_IMAGE, _WIDEST_IMAGE = 1024, 2


def is_turned(axes: int, reading: Reading) -> bool:
    """Whether the caller wants another reading than that with the samples along the first axis."""
    axis = reading.column_axis
    if axis is None:
        return bool(reading.transpose) and axes > 1
    if not -axes <= axis < axes:
        raise reading.error(
            f"--column-axis (column_axis=) is {axis}, but the axes are numbered from 0 to "
            f"{axes - 1}."
        )
    return axes != 2 or axis % 2 == 0


def oriented_shape(shape: tuple[int, ...], reading: Reading) -> tuple[int, ...]:
    if not shape or not is_turned(len(shape), reading):
        return shape
    if reading.column_axis is None:
        return shape[-1], *shape[:-1]
    others = list(shape)
    columns = others.pop(reading.column_axis)
    return math.prod(others), columns


def oriented(table: Table, reading: Reading) -> Table:
    """The table with its samples along the first axis."""
    if not is_turned(len(table.shape), reading):
        return table
    shape = oriented_shape(table.shape, reading)
    _note_turn(table.shape, shape, reading)
    whole = loaded(table) if table.whole is None else table.whole
    if hasattr(whole, "tocsr"):
        return as_table(whole.T, reading)
    if reading.column_axis is None or whole.ndim == 2:
        rows = np.moveaxis(whole, -1, 0).__getitem__
        names = table.column_names and as_row_names(table.column_names)
        return Table(shape, rows, table.row_names, row_names=names)
    view = np.moveaxis(whole, reading.column_axis, -1)[None]
    return Table(
        shape,
        lambda rows: view[np.unravel_index(np.arange(rows.start, rows.stop), view.shape[:-1])],
    )


def turned_dataset(dataset: Dataset, reading: Reading) -> Dataset:
    """For a source whose cells are codes already. Its rows' labels and weights cannot follow."""
    if not is_turned(2, reading):
        return dataset
    reading.check_size(dataset.bits.shape[::-1])
    _note_turn(dataset.bits.shape, dataset.bits.shape[::-1], reading)
    codes, categories = dataset.bits.T.copy(), dataset.categories
    if categories is not None:
        symbols = categories[0]
        if len(set(categories)) > 1:
            symbols = tuple(in_natural_order(set().union(*categories)))
            if len(symbols) > MOST_CATEGORIES:
                raise reading.error(f"transposed, it has over {MOST_CATEGORIES} categories.")
            for row, own in zip(codes, categories, strict=True):
                row[row != MISSING] = np.take(list(map(symbols.index, own)), row[row != MISSING])
        categories = (symbols,) * dataset.rows
    return replace(
        dataset,
        bits=codes,
        categories=categories,
        column_names=dataset.row_names,
        row_names=dataset.column_names,
        labels=None,
        class_names=(),
        weights=None,
        image_shape=None,
    )


def _note_turn(stored: Sequence[int], shape: Sequence[int], reading: Reading) -> None:
    reading.note(f"Turned the {_sides(stored)} values into {_size(shape)}.")


def question_orientation(shape: tuple[int, ...], reading: Reading) -> None:
    """Warn if an array of this shape more likely has its samples along another axis."""
    is_settled = reading.is_told_its_axes or reading.knows_its_axes or reading.like
    if is_settled or not (_looks_turned(shape) or reading.suffix in SITES_ON_LINES):
        return
    others = [f"with --transpose (transpose=True) it is {_size((shape[-1], *shape[:-1]))}"]
    if len(shape) == 3:
        others += [
            f"with --column-axis {axis} (column_axis={axis}), "
            f"{_size((math.prod(shape) // side, side))}"
            for axis, side in enumerate(shape)
        ]
    reading.warn(
        f"The shape {shape} was read as {_size(shape)}. That may be the wrong way round: "
        f"{'; '.join(others)}. If it is right, --no-transpose (transpose=False) says so."
    )


def _looks_turned(shape: tuple[int, ...]) -> bool:
    count, columns = shape[0], math.prod(shape[1:])
    sides = [side for side in shape[1:] if side > 1]
    if columns <= _TOY_COLUMNS:
        return False
    if len(sides) != 2:
        return sides[-1] > max([count, *sides[:-1]])
    short, long = sorted(sides)
    if short == long:
        return False
    is_image = long <= min(_WIDEST_IMAGE * short, count) and columns <= max(count, _SMALL_IMAGE)
    return count == sides[0] or not is_image


def _sides(shape: Sequence[int]) -> str:
    return " x ".join(f"{side:,}" for side in shape)


def _size(shape: Sequence[int]) -> str:
    return samples_of_variables(shape[0], math.prod(shape[1:]))
