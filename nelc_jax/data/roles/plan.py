"""A table's first rows, and what was decided from them about its columns."""

import shlex
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nelc_jax.data.grid import ENOUGH_ROWS, FIRST_ROWS, Block, Grid, first_rows
from nelc_jax.data.how_read import HowRead
from nelc_jax.data.notes import fault, listing, quoted, ragged
from nelc_jax.data.options import ColumnFinder, Options
from nelc_jax.data.spelling import Spelling, symbol_of

_CELLS = 2**17
_ASCII = [chr(byte) for byte in range(128)]


class Head:
    def __init__(self, block: Block, spelling: Spelling) -> None:
        self.block, self.count, self.spelling = block, len(block.values), spelling
        self._texts = np.zeros(block.values.shape[1], int)
        if block.words is not None or block.values.dtype.kind in "OUST":
            index, words = block.in_words()
            self.block = block._replace(values=index, words=words)
            is_text = [bool(word) and not spelling.is_entry(word) for word in words]
            self._texts = np.array(is_text)[index].sum(0)
        self.has_text = bool(self._texts.any())

    @cached_property
    def _absent(self) -> set[str]:
        return set(filter(self.spelling.is_missing, self.block.words or ()))

    def cells(self, column: int) -> list[str]:
        """The column's observed cells."""
        if self.block.words is None:
            cells = map(symbol_of, self.block.values[:, column])
            return [cell for cell in cells if not self.spelling.is_missing(cell)]
        return [cell for cell in self.block.cells(column) if cell not in self._absent]

    def values(self, column: int) -> list[str]:
        """The different ones among them."""
        return list(dict.fromkeys(self.cells(column)))

    def is_text(self, column: int) -> bool:
        """False for numbers with a slip among them."""
        texts = self._texts[column]
        # In a column of M and F, half of the cells pass for false.
        return bool(texts > 2 or (texts > 0 and 2 * texts > len(self.cells(column))))

    def all_differ(self, column: int) -> bool:
        return len(self.values(column)) == self.count

    def names_rows(self, column: int) -> bool:
        return self.is_text(column) and self.all_differ(column)


def head_of(grid: Grid, spelling: Spelling) -> tuple[Head, Grid]:
    """With fewer rows if they are long. The grid has all its rows still to come."""
    block, grid = first_rows(grid, min(max(_CELLS // grid.width, ENOUGH_ROWS), FIRST_ROWS))
    return Head(block, spelling), grid


@dataclass(frozen=True)
class Plan:
    """The role of each of a table's columns, and how its data are to be encoded."""

    width: int
    names: tuple[str, ...] | None
    head: Head
    spelling: Spelling
    labels: int | None = None
    weights: int | None = None
    sequences: int | None = None
    index: int | None = None
    dropped: frozenset[int] = frozenset()
    categorical: bool = False
    run_length: int = 0  # The number of bits in the one data cell, or 0 if each bit has a cell.

    @cached_property
    def kept_aside(self) -> list[int]:
        aside = self.labels, self.weights, self.sequences, self.index
        return [column for column in aside if column is not None]

    @cached_property
    def data(self) -> list[int]:
        return sorted(set(range(self.width)) - self.dropped.union(self.kept_aside))

    @cached_property
    def data_names(self) -> tuple[str, ...] | None:
        names = None if self.run_length else self.names
        return tuple(names[column] for column in self.data) if names else None

    @cached_property
    def _data(self) -> np.ndarray:
        return np.array(self.data)

    def data_in(self, block: Block) -> Block:
        block = block.columns(self._data)
        return _spread(block, self.run_length, self.spelling) if self.run_length else block

    def recorded(self, before: HowRead, options: Options) -> HowRead:
        """With what new rows will need added."""
        names, unwritten = self.names, self.dropped | {self.index}
        found: dict[str, Any] = {
            "missing": tuple(dict.fromkeys((*before.missing, *self.spelling.marks))),
            "dropped": tuple(names[at] if names else at for at in sorted(self.dropped)) or None,
            "index_column": names[self.index] if names and self.index is not None else None,
            "transpose": bool(options.transpose) or None,
            "column_axis": None if options.column_axis is None else int(options.column_axis),
        }
        aside = {"label": self.labels, "weight": self.weights, "sequence": self.sequences}
        for noun, at in aside.items():
            if at is not None:
                found[f"{noun}_column"] = names[at] if names else None
                found[f"{noun}_position"] = at - len(unwritten.intersection(range(at)))
        return before._replace(**{key: of for key, of in found.items() if of is not None})

    def describe(self, *columns: int) -> str:
        """Columns as messages name them: counted from 1, as editors and spreadsheets do."""
        names = ((at, self.names[at] if self.names else "") for at in columns)
        return listing(f"column {at + 1}" + f" ({quoted(name)})" * bool(name) for at, name in names)

    def advice(self, column: int) -> str:
        """How to set aside a column that may not be data."""
        choice = ColumnFinder(self.width, self.names).choice_for(column)
        flag = shlex.quote(str(choice))
        advice = f"If this column is not data, add --drop {flag} (drop={choice!r})."
        if self.labels is None:
            advice += f" If it holds labels, give --labels {flag} (labels={choice!r})."
        if column == 0:
            advice += " If it names the rows, give --index-column (index_column=True)."
        return advice


def _spread(block: Block, length: int, spelling: Spelling) -> Block:
    """From one column of runs to a column for each bit."""
    if block.values.dtype == f"S{length}":
        bits = np.ascontiguousarray(block.values).view(np.uint8) - np.uint8(ord("0"))
        if bits.max() <= 1:
            return block._replace(values=bits, words=["0", "1"])
    cells = [row[0] for row in block.texts()]
    for row, cell in enumerate(cells):
        if rest := cell.lstrip(spelling.in_runs):
            place = f"{block.place(row)}, column {len(cell) - len(rest) + 1}"
            raise fault(f"{rest[0]!r} is not 0 or 1.", place)
        if len(cell) != length:
            raise ragged(len(cell), length, "bits", block.place(row))
    codes = np.frombuffer("".join(cells).encode("ascii", "replace"), np.uint8).reshape(-1, length)
    return block._replace(
        values=codes, words=[of if of in spelling.in_runs else "0" for of in _ASCII]
    )
