"""What every reader shares: the caller's choices, the record of decisions, the size limits."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

from nelc_jax.data.alphabets import shared_letters
from nelc_jax.data.how_read import Cut, RowFormat
from nelc_jax.data.table.spelling import is_missing, parse_number, parse_value
from nelc_jax.errors import NelcError

MAX_VALUES = 2**32  # A value takes one byte in memory.
MAX_COLUMNS = 1_000_000
BLOCK_SIZE = 2**18  # Values or characters handled at once; small enough to stay in cache.
MAX_UNPACKED = 2**32  # Bytes of an archive's member, or of anything that is loaded whole.
# Beyond this size, what shrank this much is empty of data. Deflate's best is 1,032 to 1.
_SURELY_SMALL, _GREATEST_SHRINKING, _GREATEST_ZIP_SHRINKING = 2**28, 900, 100
_SURELY_FEW_LINES = 2**22
# The formats of IMPUTE, SHAPEIT and PLINK that have a person in each column.
SITES_ON_LINES = (".hap", ".haps", ".traw")

ColumnChoice = str | int | slice


@dataclass
class Reading:
    """One call of `load_data` on one source."""

    source: str
    label_column: str | int | None = None
    threshold: float | None = None
    header: bool | None = None
    index_column: bool | None = None
    encoding: str | None = None
    like: RowFormat | None = None  # Of the training rows, if these are new ones.
    weight_column: str | int | None = None
    missing: tuple[str, ...] = ()
    categorical: bool = False
    alphabet: tuple[str, ...] | None = None
    # The rows will be handed back, so an empty one is kept and no weight is scaled.
    verbatim: bool = False
    array: str | None = None
    drop: tuple[ColumnChoice, ...] = ()
    transpose: bool | None = None
    column_axis: int | None = None
    given: dict[str, Any] = field(default_factory=dict)  # The keywords, to repeat in advice.
    # What is learned on the way:
    suffix: str = ""  # Of the file within any packing.
    separator: str | None = None  # Of cells, where the format fixes it.
    packed_bytes: Callable[[], int] | None = None  # How much of a compressed file has been read.
    held: ExitStack = field(default_factory=ExitStack)  # What stays open while a file is read.
    dropped_samples: tuple[str, ...] = ()  # By name, before the table was turned.
    knows_its_axes: bool = False  # Nothing could be gained by asking about the orientation.
    words: dict[str, float] = field(default_factory=dict)  # The bit for each, in small letters.
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def training_cut(self) -> Cut | None:
        """The cut that these rows inherit, unless they have a threshold of their own."""
        return self.like.how_read.cut if self.like and self.threshold is None else None

    @property
    def turns(self) -> bool:
        """Whether a table of two axes is to be transposed."""
        return bool(self.transpose) or self.column_axis in (0, -2)

    @property
    def is_told_its_axes(self) -> bool:
        return self.transpose is not None or self.column_axis is not None

    @property
    def inherited_turn(self) -> tuple[bool | None, int | None] | None:
        """`transpose` and `column_axis` of the training rows, if they had any and these none."""
        if self.like is None or self.is_told_its_axes:
            return None
        turn = self.like.how_read.transpose, self.like.how_read.column_axis
        return None if turn == (None, None) else turn

    @property
    def letters(self) -> tuple[str, ...] | None:
        """The alphabet, if one of single letters is given or inherited."""
        trained = self.like.categories if self.like else None
        return shared_letters([self.alphabet] if self.alphabet else trained)

    @property
    def takes_any_number(self) -> bool:
        inherited = self.training_cut
        return self.threshold is not None or (inherited is not None and not inherited.is_grey)

    @property
    def missing_numbers(self) -> list[float]:
        return [number for mark in self.missing if (number := parse_number(mark)) is not None]

    def is_marked_missing(self, cell: str) -> bool:
        """Whether it is one of the caller's own marks; a number in any spelling."""
        return bool(self.missing) and (
            cell.strip() in self.missing or parse_number(cell) in self.missing_numbers
        )

    def value_of(self, cell: str) -> float | None:
        """The number or truth value in a cell, NaN if it is missing, and None for anything else."""
        if self.is_marked_missing(cell):
            return math.nan
        value = self.words.get(cell.strip().lower(), parse_value(cell))
        return math.nan if value is None and is_missing(cell) else value

    def note(self, decision: str) -> None:
        if decision not in self.notices:
            self.notices.append(decision)

    def warn(self, decision: str) -> None:
        """Record a decision that loses information or could be wrong."""
        self.note(decision)
        if decision not in self.warnings:
            self.warnings.append(decision)

    def error(self, problem: str, place: str = "") -> NelcError:
        name = "The data" if self.source == "memory" else self.source
        return NelcError(f"{name}, {place}: {problem}" if place else f"{name}: {problem}")

    def check_size(self, shape: Sequence[int]) -> None:
        """Refuse a shape that is over the limits, before anything is allocated for it."""
        columns = math.prod(shape[1:])
        if columns > MAX_COLUMNS:
            raise self.error(
                f"{columns:,} columns are over the limit of {MAX_COLUMNS:,}. "
                "If the samples lie along the last axis, give --transpose (transpose=True)."
            )
        if math.prod(shape) > MAX_VALUES:
            raise self.error(
                f"{shape[0]:,} rows of {columns:,} columns are over the limit of "
                f"{MAX_VALUES:,} values. Use fewer rows or columns."
            )

    def check_unpacked(self, size: int) -> None:
        """Refuse to unpack this many bytes at once."""
        if size > MAX_UNPACKED:
            raise self.error(
                f"it unpacks to {size:,} bytes, over the limit of {MAX_UNPACKED:,}. Unpack it "
                "yourself, or save the table as .npy or text."
            )

    def check_member(self, size: int, packed: int) -> None:
        """Refuse an archive by the sizes that it declares."""
        self.check_unpacked(size)
        if size > max(_SURELY_SMALL, _GREATEST_ZIP_SHRINKING * packed):
            raise self._too_empty(size, packed, _GREATEST_ZIP_SHRINKING)

    def check_shrinking(self, size: int, lines: int = 0) -> None:
        """Refuse a compressed file that has given this many bytes from next to nothing."""
        packed = self.packed_bytes() if self.packed_bytes else size
        is_large = size > _SURELY_SMALL or lines > _SURELY_FEW_LINES
        if is_large and size > _GREATEST_SHRINKING * packed:
            raise self._too_empty(size, packed, _GREATEST_SHRINKING)

    def _too_empty(self, size: int, packed: int, limit: int) -> NelcError:
        return self.error(
            f"{packed:,} bytes of it unpack to {size:,}, over the limit of {limit} times as many. "
            "If it does hold data, unpack it yourself."
        )

    def refuse_array_choice(self) -> None:
        if self.array is not None:
            raise self.error(
                f"it has no named arrays, so leave out --array (array={self.array!r})."
            )


def listing(items: Sequence[str], most: int = 12) -> str:
    """Items joined for a message, with a long list cut short."""
    more = f", and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def quoted(text: str) -> str:
    """A piece of the user's file, short enough for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
