"""Putting the Dataset together. Every source ends here."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nelc_jax.coding import MISSING, has_missing
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.encode.beside import attached, in_order
from nelc_jax.data.encode.bits import Binariser
from nelc_jax.data.encode.categories import Categoriser
from nelc_jax.data.grid import Block, Grid, as_row_names
from nelc_jax.data.limits import check_size
from nelc_jax.data.notes import counted, listing, note, warn
from nelc_jax.data.options import NOUNS, Options
from nelc_jax.data.roles.orientation import question_orientation
from nelc_jax.data.roles.plan import Plan


def encoded(plan: Plan, grid: Grid, options: Options) -> Dataset:
    aside: dict[int, list[Any]] = {column: [] for column in plan.kept_aside}
    numbers: list[Any] = []  # Of the rows that have been read so far, block by block.

    def place(row: int) -> str:
        return f"{plan.head.block.noun} {np.concatenate(numbers)[row]}"

    if grid.is_coded:
        dataset = _of_codes(plan, grid)
    else:
        of_categories = partial(Categoriser, grid=grid, place=place)
        encoder, count = (of_categories if plan.categorical else Binariser)(plan, options), 0
        for block in grid.blocks:
            check_size((count := count + len(block.values), plan.run_length or len(plan.data)))
            numbers.append(block.numbers)
            for column, cells in aside.items():
                cells += block.cells(column)
            encoder.add(plan.data_in(block))
        dataset = encoder.finish()
    codes, names = dataset.bits, grid.row_names and grid.row_names[: dataset.rows]
    lines = np.concatenate(numbers or [np.arange(len(codes))])
    if grid.empty_lines and not plan.run_length:
        kept = _empty_rows(codes, lines, grid.empty_lines, plan, options)
        lines = np.insert(lines, places := np.searchsorted(lines, kept), kept)
        codes = np.insert(codes, places, MISSING, axis=0) if len(places) else codes
        aside = {at: np.insert(np.array(aside[at], object), places, "").tolist() for at in aside}
    if plan.index is not None:
        names = as_row_names(aside[plan.index], plan.names[plan.index] if plan.names else "")
    shape = (
        dataset.image_shape or _image_shape(grid.shape) if len(plan.data) == plan.width else None
    )
    how_read = plan.recorded(grid.how_read._replace(cut=dataset._how_read.cut), options)
    dataset = replace(dataset, bits=codes, column_names=plan.data_names, row_names=names)
    dataset = replace(dataset, image_shape=shape, _how_read=how_read)
    if options.is_ordered and dataset.sequences is None:
        # Some programs write a blank line after every row.
        is_text = grid.was_a_sheet and not grid.empty_lines and len(lines) > 1
        spacing = int(np.diff(lines).min()) if is_text else 1
        lines = lines if grid.places is None else np.array(grid.places)
        dataset = in_order(dataset, lines, grid.lengths or [len(lines)], spacing)
    is_hapt = plan.index == 1 and 0 in plan.dropped
    if not (grid.is_coded or is_hapt):
        question_orientation(grid.shape if grid.shape[2:] else codes.shape, grid.suffix, options)
    for noun in (noun for noun in NOUNS if getattr(plan, noun) is not None):
        dataset = attached(dataset, noun, aside[getattr(plan, noun)], place)
    return dataset


def _of_codes(plan: Plan, grid: Grid) -> Dataset:
    """Nothing is left to encode, but the caller may have marked some categories as missing."""
    codes = plan.data_in(Block(grid.whole)).values
    categories = tuple(grid.categories[at] for at in plan.data) if grid.categories else None
    marked = {of: list(map(plan.spelling.is_marked, of)) for of in set(categories or ())}
    if any(map(any, marked.values())):
        codes = codes.copy()
        for column, symbols in zip(codes.T, categories or (), strict=True):
            column[np.isin(column, np.flatnonzero(marked[symbols]))] = MISSING
    return replace(grid.origin or Dataset(codes), bits=codes, categories=categories)


def _empty_rows(
    codes: np.ndarray, numbers: np.ndarray, empty: list[np.ndarray], plan: Plan, options: Options
) -> np.ndarray:
    """Their lines. Bare separators are a row where other entries are missing too, else litter."""
    lines, has_holes = np.sort(np.concatenate(empty)), has_missing(codes)
    places = np.searchsorted(numbers, lines)
    # Spreadsheets leave empty rows around a table, but among its rows they are lost samples.
    first = 0 if plan.names or has_holes else 1
    is_inner = ((first <= places) & (places < len(codes))) | options.verbatim
    needs_cells = any(getattr(plan, noun) is not None for noun in NOUNS)
    is_kept = is_inner & ((options.verbatim or has_holes) and not needs_cells)
    if len(lost := lines[(is_inner | has_holes) & ~is_kept]):
        warn(
            f"Dropped {counted(len(lost), 'row')} in which every value is "
            f"missing: line {listing(lost, most=5)}."
        )
    return lines[is_kept]


def _image_shape(shape: tuple[int, ...]) -> tuple[int, int] | None:
    if len(shape) == 1:
        note("A one-dimensional array was read as one column.")
    if len(shape) <= 2:
        return None
    sides = shape[1:] if len(shape) == 3 else [size for size in shape[1:] if size > 1]
    if len(sides) != 2:
        note(f"Each sample, of shape {shape[1:]}, was flattened to one row.")
        return None
    note(f"Read as a stack of {shape[0]:,} images of {sides[0]} x {sides[1]}.")
    return sides[0], sides[1]
