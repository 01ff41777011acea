"""What was decided about a table's columns."""

import shlex
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nelc_jax.data.grid import Block
from nelc_jax.data.how_read import HowRead
from nelc_jax.data.notes import fault, listing, quoted, ragged
from nelc_jax.data.options import Options
from nelc_jax.data.roles.choosing import ColumnFinder
from nelc_jax.data.roles.head import Head
from nelc_jax.data.spelling import Spelling

_ASCII = [chr(byte) for byte in range(128)]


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
        label, index, weight, sequence = (
            self.names[column] if self.names and column is not None else None
            for column in (self.labels, self.index, self.weights, self.sequences)
        )
        unwritten = self.dropped | {self.index} - {None}
        label_at, weight_at, sequence_at = (
            None if at is None else at - len(unwritten.intersection(range(at)))
            for at in (self.labels, self.weights, self.sequences)
        )
        dropped = tuple(self.names[at] if self.names else at for at in sorted(self.dropped))
        marks = tuple(dict.fromkeys((*before.missing, *self.spelling.marks)))
        axis = None if options.column_axis is None else int(options.column_axis)
        now = HowRead(None, label, index, weight, marks, None, label_at, weight_at, dropped)
        now = now._replace(transpose=bool(options.transpose) or None, column_axis=axis)
        now = now._replace(sequence_column=sequence, sequence_position=sequence_at, lag=before.lag)
        found = {key: value for key, value in now._asdict().items() if value not in (None, ())}
        return before._replace(**found)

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
