"""What the caller asks of the reader, checked once, and the columns that the choices name."""

import math
import numbers
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import takewhile
from typing import Any

from nelc_jax.data.how_read import Cut, RowFormat, bit_symbols, is_in_words
from nelc_jax.data.notes import fault, listing, quoted
from nelc_jax.data.spelling import Alphabet, Spelling, chosen_alphabet, shared_letters, symbol_of
from nelc_jax.errors import NelcError

ColumnChoice = str | int | slice
NOUNS = "labels", "weights", "sequences"
_NUMBER = r"-?[0-9]{1,9}"
_SLICE = re.compile(f"({_NUMBER})?:({_NUMBER})?")


@dataclass(frozen=True, eq=False)
class Options:
    """The keywords of `load_data`, and then what the rows are for."""

    labels: Any = None
    array: str | None = None
    threshold: float | None = None
    header: bool | None = None
    index_column: bool | None = None
    image_shape: Sequence[int] | None = None
    encoding: str | None = None
    missing: Any = ()
    categorical: bool = False
    alphabet: Any = None
    weights: Any = None
    reweight: float | None = None
    drop: Any = ()
    transpose: bool | None = None
    column_axis: int | None = None
    survey: bool | None = None
    ordered: bool | None = None
    sequences: Any = None

    like: RowFormat | None = None  # Of the training rows, if these are new ones.
    verbatim: bool = False  # They will be handed back: an empty row is kept, and no weight scaled.
    borrowed: bool = False  # The choices were made for another file, and apply where they can.
    lists_labels: bool = False  # A file of labels or weights, which is held whole.

    def keywords(self) -> dict[str, Any]:
        """Those that the caller gave, with ... for labels and the like that are data."""
        given = {}
        for field in takewhile(lambda field: field.name != "like", fields(self)):
            name, value = field.name, getattr(self, field.name)
            if name in NOUNS and value is not None and name not in self.chosen_columns:
                value = os.fsdecode(value) if isinstance(value, str | os.PathLike) else ...
            if value is not field.default:
                given[name] = list(value) if name in ("drop", "missing") else value
        return given

    def __post_init__(self) -> None:
        if self.weights is not None and self.reweight is not None:
            raise NelcError("Give either --weights (weights=) or --reweight (reweight=), not both.")
        if self.categorical not in (False, True):
            raise NelcError(
                f"categorical is True or False, not {self.categorical!r}. It applies to all "
                "columns, and those with two values are bits."
            )
        for name in ("survey", "transpose", "ordered"):
            if getattr(self, name) not in (None, False, True):
                raise NelcError(f"{name} is True or False, not {getattr(self, name)!r}.")
        for noun in NOUNS:
            if isinstance(choice := getattr(self, noun), bool):
                raise NelcError(f"{noun} must be a column, a file or an array, not {choice}.")
        if self.ordered is False and self.sequences is not None:
            raise NelcError("--sequences (sequences=) needs rows in time order, not ordered=False.")
        if self.is_ordered and self.reweight is not None:
            raise NelcError(
                "--reweight (reweight=) discounts rows that are alike, as a recording's neighbours "
                "are bound to be. Leave it out, or give --weights (weights=)."
            )
        if self.wants_categories and self.threshold is not None:
            raise NelcError(
                "--threshold (threshold=) makes bits, and does not apply to categories."
            )
        if not (self.column_axis is None or _is_whole(self.column_axis)):
            raise NelcError(f"column_axis is the number of an axis, not {self.column_axis!r}.")
        if self.transpose and self.column_axis is not None:
            raise NelcError("Give either --transpose (transpose=) or --column-axis (column_axis=).")
        object.__setattr__(self, "threshold", _checked_threshold(self.threshold))
        object.__setattr__(self, "missing", tuple(_as_list(self.missing)))
        object.__setattr__(self, "drop", tuple(map(_drop_choice, _as_list(self.drop))))

    @cached_property
    def chosen_columns(self) -> dict[str, str | int]:
        """The choices among `NOUNS` that name a column or an array, and not a file."""
        return {
            noun: choice if isinstance(choice, str) else int(choice)
            for noun in NOUNS
            if isinstance(choice := getattr(self, noun), str | numbers.Integral)
            and not file_and_column(choice)
        }

    @cached_property
    def symbols(self) -> Alphabet:
        return Alphabet(()) if self.alphabet is None else chosen_alphabet(self.alphabet)

    @cached_property
    def known_symbols(self) -> set[str]:
        trained = self.like.categories if self.like else None
        return set().union(*set(trained or ()), self.symbols.symbols)

    @cached_property
    def letters(self) -> tuple[str, ...] | None:
        """The alphabet, if one of single letters is given or inherited."""
        trained = self.like.categories if self.like else None
        return shared_letters([self.symbols.symbols] if self.symbols.symbols else trained)

    @cached_property
    def spelling(self) -> Spelling:
        like = self.like or RowFormat(0)
        words = bit_symbols(like.convention) if is_in_words(like.convention) else ()
        marks = *like.how_read.missing, *map(symbol_of, self.missing), *self.symbols.unknown
        return Spelling(marks, {word.lower(): bit for bit, word in enumerate(words)})

    @property
    def is_ordered(self) -> bool:
        is_implied = self.sequences is not None or bool(self.like and self.like.ordered)
        return is_implied if self.ordered is None else bool(self.ordered)

    @property
    def wants_categories(self) -> bool:
        return bool(
            self.symbols.symbols or self.categorical or (self.like and self.like.categories)
        )

    @property
    def training_cut(self) -> Cut | None:
        """The cut that these rows inherit, unless they have a threshold of their own."""
        return self.like.how_read.cut if self.like and self.threshold is None else None

    @property
    def takes_any_number(self) -> bool:
        inherited = self.training_cut
        return self.threshold is not None or (inherited is not None and not inherited.is_grey)

    @property
    def turns(self) -> bool:
        """Whether a table of two axes is to be transposed."""
        return bool(self.transpose) or self.column_axis in (0, -2)

    @property
    def is_told_its_axes(self) -> bool:
        return self.transpose is not None or self.column_axis is not None

    def shape_as_read(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape with its samples along the first axis."""
        axis, others = self.column_axis, list(shape)
        if axis is None or not shape:
            return (*shape[-1:], *shape[:-1]) if self.transpose else shape
        if not -len(shape) <= axis < len(shape):
            raise fault(
                f"--column-axis (column_axis=) is {axis}, but the axes are numbered from 0 to "
                f"{len(shape) - 1}."
            )
        columns = others.pop(axis)
        return math.prod(others), columns


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _as_list(choice: Any) -> list[Any]:
    if isinstance(choice, str | bytes) or not isinstance(choice, Iterable):
        return [] if choice is None else [choice]
    return list(choice)


def _drop_choice(choice: Any) -> ColumnChoice:
    if _is_whole(choice) or isinstance(choice, str):
        return int(choice) if _is_whole(choice) else str(choice)
    if isinstance(choice, slice):
        with suppress(TypeError, ValueError):
            choice.indices(1)
            return choice
    raise NelcError(f"drop takes columns' names, numbers and ranges, not {choice!r}.")


def _checked_threshold(threshold: Any) -> float | None:
    with suppress(TypeError):
        if threshold is None or math.isfinite(threshold):
            return None if threshold is None else float(threshold)
    raise NelcError(f"--threshold (threshold=) must be a finite number, not {threshold!r}.")


def file_and_column(choice: Any) -> tuple[str, str | None] | None:
    """From the name of a file of labels or weights, which may end in :COLUMN."""
    if _is_file(choice):
        return os.fsdecode(choice), None
    colons = re.finditer(":", choice) if isinstance(choice, str) else ()
    parts = ((choice[: colon.start()], choice[colon.end() :]) for colon in colons)
    return next((part for part in parts if _is_file(part[0])), None)


def _is_file(choice: Any) -> bool:
    if not isinstance(choice, str):
        return isinstance(choice, os.PathLike)
    # Unlike Path's methods, these do not raise for a column name that could be no path.
    path = os.path.expanduser(choice)  # noqa: PTH111
    return os.path.exists(path) and not os.path.isdir(path)  # noqa: PTH110, PTH112


def numbered_aside(width: int, options: Options) -> set[int]:
    """The columns that are known not to be data before the header is."""
    finder, aside = ColumnFinder(width, None), {0} if options.index_column else set()
    for choice in (*options.chosen_columns.values(), *options.drop):
        with suppress(NelcError):
            aside |= finder.several([choice])
    return aside


class ColumnFinder:
    """A name comes before a number, and both before a range or a list."""

    def __init__(self, width: int, names: Sequence[str] | None) -> None:
        self._width, self._names = width, names
        self._named: dict[str | int, list[int]] = {}
        for column, name in enumerate(names or ()):
            self._named.setdefault(name, []).append(column)

    def one(self, noun: str, choice: str | int) -> int:
        found = self._plainly(choice)
        if len(found) > 1:
            raise fault(
                f"{len(found)} columns are named {choice!r}. "
                f"Give the {noun}' column by number: {listing(found)}."
            )
        if not found:
            raise self._unknown(noun, choice, "a file")
        return found[0]

    def several(self, choices: Iterable[ColumnChoice]) -> set[int]:
        columns: set[int] = set()
        for choice in choices:
            parts = [self._span(choice)]
            if not parts[0] and isinstance(choice, str):
                parts = [self._span(part.strip()) for part in choice.split(",")]
            if not all(parts):
                raise self._unknown("drop", choice, "a range such as 2-5")
            columns.update(*parts)
        return columns

    def choice_for(self, column: int) -> str | int:
        """What a caller would give to pick this column alone."""
        name = self._names[column] if self._names else ""
        if name and self._named[name] == [column] and name.isprintable():
            return name
        return column - self._width if str(column) in self._named else column

    def _plainly(self, choice: str | int) -> list[int]:
        """A number counts from 0, or from the end if it is negative."""
        is_number = re.fullmatch(_NUMBER, str(choice)) and -self._width <= int(choice) < self._width
        return self._named.get(choice, [int(choice) % self._width] if is_number else [])

    def _span(self, choice: ColumnChoice) -> Sequence[int]:
        if isinstance(choice, slice):
            return range(self._width)[choice]
        if (found := self._plainly(choice)) or not isinstance(choice, str):
            return found
        if bounds := _SLICE.fullmatch(choice):
            return self._span(slice(*(bound and int(bound) for bound in bounds.groups())))
        # The names at its ends may have hyphens of their own.
        for mark in re.finditer("[-:]", choice):
            first, last = map(self._plainly, (choice[: mark.start()], choice[mark.end() :]))
            if first and last:
                return range(first[0], last[-1] + 1)
        return ()

    def _unknown(self, noun: str, choice: ColumnChoice, other: str) -> NelcError:
        known = f"named {listing(map(quoted, self._names))} and " if self._names else ""
        return fault(
            f"--{noun} ({noun}=) is {choice!r}, which is neither a column nor {other}. "
            f"The columns are {known}numbered from 0 to {self._width - 1}; -1 is the last."
        )
