"""What every reader shares: the caller's choices, the record of decisions, the size limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from nelc_jax.data.how_read import Cut, RowFormat
from nelc_jax.data.table.spelling import is_missing, parse_number, parse_value
from nelc_jax.errors import NelcError

MAX_VALUES = 2**32  # A value takes one byte in memory.
MAX_COLUMNS = 1_000_000
BLOCK_SIZE = 2**18  # Values or characters handled at once; small enough to stay in cache.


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
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def training_cut(self) -> Cut | None:
        """The cut that these rows inherit, unless they have a threshold of their own."""
        return self.like.how_read.cut if self.like and self.threshold is None else None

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
        value = parse_value(cell)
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
                "Each row must be one sample: is the table transposed?"
            )
        if math.prod(shape) > MAX_VALUES:
            raise self.error(
                f"{shape[0]:,} rows of {columns:,} columns are over the limit of "
                f"{MAX_VALUES:,} values. Use fewer rows or columns."
            )


def listing(items: Sequence[str], most: int = 12) -> str:
    """Items joined for a message, with a long list cut short."""
    more = f", and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def quoted(text: str) -> str:
    """A piece of the user's file, short enough for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
