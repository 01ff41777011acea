"""The rows alone: without titles, the header, comments, empty lines and totals."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from nelc_jax.data.grid import (
    FIRST_ROWS,
    Block,
    Grid,
    Record,
    is_full,
    looked_up,
    numbered,
    trimmed,
)
from nelc_jax.data.layout.header import NO_ROWS, Layout, find_layout
from nelc_jax.data.notes import fault, note, quoted, ragged, warn
from nelc_jax.data.options import Options
from nelc_jax.data.spelling import is_missing, parse_number

_TOTAL = re.compile(r"(All|(?i:(grand )?totals?|sum|summe|gesamt|(?P<mean>mean|average))):?")
_MOST_TOTALS = 3


def laid_out(grid: Grid, options: Options) -> Grid:
    if sheet := grid.sheet:
        layout = find_layout(sheet, options)
        rows, shape = _rows(sheet.parts, layout, grid.empty_lines), (-1, layout.width)
        grid = replace(grid, shape=shape, blocks=rows, column_names=layout.names, sheet=None)
    elif not grid.shape or 0 in grid.shape:
        raise fault(f"there are no rows of values: the shape is {grid.shape}.")
    # In a table that is turned, such a line may be chosen as the weights.
    keeps_all = grid.is_coded or options.lists_labels or (options.turns and options.chosen_columns)
    return grid if keeps_all else replace(grid, blocks=_without_totals(grid))


def _rows(
    parts: Iterable[Block | list[Record]], layout: Layout, empty_lines: list[np.ndarray]
) -> Iterator[Block]:
    """Lines of empty cells go to `empty_lines`, since only the end tells whether they are rows."""
    has_rows = False
    for part in parts:
        if isinstance(part, Block) and part.numbers[0] <= layout.above:
            part = part.rows(~np.isin(part.numbers, layout.skipped))
        block = _of_width(part, layout)
        if any(layout.cells) and (is_empty := _are(block, [""] * layout.width)).any():
            lines = np.asarray(block.numbers)[is_empty]
            empty_lines.append(lines[lines > layout.above])
            block = block.rows(~is_empty)
        # Files that were joined repeat their header.
        if layout.names and layout.width > 1 and (is_repeat := _are(block, layout.names)).any():
            if layout.is_sure:
                block = block.rows(~is_repeat)
            if parse_number(layout.names[-1]) is None:
                outcome = "left out" if layout.is_sure else "read as rows"
                warn(f"Lines that repeat the header were {outcome}.")
        if len(block.values):
            has_rows = True
            yield block
    if not has_rows:
        raise fault(NO_ROWS)


def _are(block: Block, cells: Sequence[str]) -> np.ndarray:
    """For each row, whether it has just these cells."""
    if block.words is None or not {cells[0], cells[-1]} <= set(block.words):
        return np.zeros(len(block.values), bool)
    found = looked_up([word == cells[0] for word in block.words], block.values[:, 0]).copy()
    found[found] = (np.array(block.words, object)[block.values[found]] == cells).all(1)
    return found


def _of_width(part: Block | list[Record], layout: Layout) -> Block:
    width = layout.width
    if isinstance(part, Block):
        beyond = part.columns(np.arange(width, part.values.shape[1])).words or ()
        if part.values.shape[1] >= width and not any(beyond):
            return part._replace(values=part.values[:, :width])
        if part.values.shape[1] == 1 and part.words and not any(part.words):  # Blank lines.
            return part.rows(slice(0))
        part = list(map(Record, part.numbers, part.texts()))
    rows = [
        record for record in part if record.number not in layout.skipped and _is_row(record, layout)
    ]
    index, words = numbered([cell for row in rows for cell in (row.cells + [""] * width)[:width]])
    return Block(index.reshape(-1, width), words, np.array([row.number for row in rows]), "line")


def _is_row(record: Record, layout: Layout) -> bool:
    (number, cells, text, comment), width = record, layout.width
    if comment is not None:
        note("Skipped comment lines.")
        if len(cells) == width and not (layout.names and number <= layout.above):
            _question_comment(record, layout)
        return False
    if is_full(cells, width) or not any(cells):
        return len(cells) > 1 or width == 1
    if any(cell in layout.cells or layout.spelling.is_entry(cell) for cell in cells if cell):
        raise ragged(
            max(len(trimmed(cells)), min(len(cells), width)), width, "cells", f"line {number}"
        )
    problem = f"{quoted(text or ' '.join(cells))} is not a row of values."
    raise fault(f"{problem} Delete it, or begin it with #.", f"line {number}, column 1")


def _question_comment(record: Record, layout: Layout) -> None:
    """Where rows begin with text, one may begin with a comment's mark."""
    first, *rest = record.cells
    values = [cell for at, cell in enumerate(rest, 1) if cell and at not in layout.texts]
    is_mark_alone = not layout.separator and len(record.comment or ()) < len(record.cells)
    if 0 not in layout.texts or is_mark_alone or (rest and not any(rest)):
        return
    if not all(map(layout.spelling.is_entry, values)):
        return
    # A real comment mostly has spaces, but so may a category.
    if values or (layout.separator and " " not in first):
        raise fault(
            f"{quoted(first)} could begin a comment or name a row. "
            "Put it in double quotes, or delete the line.",
            f"line {record.number}, column 1",
        )
    warn(
        f"Skipped a comment that has as many cells as a row, such as {quoted(first)}. If it "
        "is a row or the header, put its first cell in double quotes."
    )


def _without_totals(grid: Grid) -> Iterator[Block]:
    """Two blocks are held back, since only the end shows which rows are the last."""
    held: list[Block] = []
    for block in grid.blocks:
        held.append(block)
        if len(held) > 2:
            yield held.pop(0)
    for _ in range(_MOST_TOTALS):
        row, rest = held[-1].rows(slice(-1, None)), [*held[:-1], held[-1].rows(slice(-1))]
        if not _sums_up(row, rest := [block for block in rest if len(block.values)], grid):
            break
        warn(f"Left out {row.place(0)} ({quoted(' '.join(row.texts()[0]))}) as a row of totals.")
        held = rest
    yield from held


def _sums_up(row: Block, above: list[Block], grid: Grid) -> bool:
    """Whether it has a word for that which is new, and numbers that could be sums or means."""
    name = (grid.row_names or ())[row.numbers[0] - 1 : row.numbers[0]]
    if not (above and (name or row.words or row.values.dtype.kind in "OUST")):
        return False
    cells = {at: cell for at, cell in enumerate(row.texts()[0]) if not is_missing(cell)}
    word = name[0] if name else cells.pop(min(cells, default=0), "")
    if not (found := _TOTAL.fullmatch(word)):
        return False
    rows = [cells for block in above for cells in block.rows(slice(-FIRST_ROWS, None)).texts()]
    if any(word in cells for cells in rows):
        return False
    # A row of means may stand above that of the sums, or below it.
    rows = [cells for cells in rows if not any(map(_TOTAL.fullmatch, cells))]
    table = np.array([[parse_number(row[at]) for at in cells] for row in rows], float, ndmin=2)
    numbers = np.array(list(map(parse_number, cells.values())), float)
    if not table.size or np.isnan(numbers).any():
        return False
    highest = np.fmax.reduce(table)
    if found["mean"]:
        return not (numbers > highest).any() and any((numbers % 1 > 0) & ~(table % 1 > 0).any(0))
    return not (numbers < highest).any() and any(numbers > highest)
