"""What the caller asks of the reader, checked once."""

import math
import numbers
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import takewhile
from typing import Any, Literal

from nelc_jax.coding import MOST_CATEGORIES
from nelc_jax.data.how_read import Cut, HowRead, RowFormat, bit_symbols, is_in_words
from nelc_jax.errors import NelcError
from nelc_jax.io.alignments import ALPHABETS, Alphabet
from nelc_jax.io.spelling import Spelling, plain_text, shared_letters, symbol_of
from nelc_jax.io.table import Hints

ColumnChoice = str | int | slice
# What has a value for each row but is no part of the data, with its name in `HowRead`.
METADATA = {"labels": "label", "weights": "weight", "sequences": "sequence"}


@dataclass(frozen=True, eq=False)
class Options:
    """The keywords of `load_data`, followed by what the rows are for."""

    labels: Any = None
    array: str | None = None
    threshold: float | None = None
    header: bool | None = None
    index_column: bool | None = None
    image_shape: Any = None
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

    expected: RowFormat | None = None  # The training rows' format, if these are new ones.
    verbatim: bool = False  # They will be handed back: an empty row is kept, and no weight scaled.
    shared: bool = False  # The choices were made for several files, and apply where they can.
    may_be_constant: bool = False  # A threshold that makes every bit equal only gets a warning.

    @property
    def are_default(self) -> bool:
        keywords = takewhile(lambda field: field.name != "expected", fields(self))
        return all(getattr(self, field.name) is field.default for field in keywords)

    def __post_init__(self) -> None:
        if self.weights is not None and self.reweight is not None:
            raise NelcError("Give either `weights=` or `reweight=`, not both.")
        if self.categorical not in (False, True):
            raise NelcError(
                f"categorical is True or False, not {self.categorical!r}. It applies to all "
                "columns, and those with two values are bits."
            )
        for name in ("survey", "transpose", "ordered"):
            if getattr(self, name) not in (None, False, True):
                raise NelcError(f"{name} is True or False, not {getattr(self, name)!r}.")
        for noun in METADATA:
            if isinstance(choice := getattr(self, noun), bool):
                raise NelcError(f"{noun} must be a column, a file or an array, not {choice}.")
        if self.ordered is False and self.sequences is not None:
            raise NelcError("`sequences=` needs rows in time order, so leave out `ordered=False`.")
        if self.is_ordered and self.reweight is not None:
            raise NelcError(
                "`reweight=` discounts rows that are alike, as a recording's neighbours "
                "are bound to be. Leave it out, or give `weights=`."
            )
        if self.wants_categories and self.threshold is not None:
            raise NelcError("`threshold=` makes bits, and does not apply to categories.")
        if not (self.column_axis is None or _is_whole(self.column_axis)):
            raise NelcError(f"column_axis is the number of an axis, not {self.column_axis!r}.")
        if self.transpose and self.column_axis is not None:
            raise NelcError("Give either `transpose=` or `column_axis=`.")
        object.__setattr__(self, "threshold", _checked_threshold(self.threshold))
        object.__setattr__(self, "missing", tuple(_as_list(self.missing)))
        object.__setattr__(self, "drop", tuple(map(_drop_choice, _as_list(self.drop))))

    @cached_property
    def chosen_columns(self) -> dict[str, str | int]:
        """The choices among `METADATA` that name a column or an array, and not a file."""
        return {
            noun: choice if isinstance(choice, str) else int(choice)
            for noun in METADATA
            if isinstance(choice := getattr(self, noun), str | numbers.Integral)
            and not file_and_column(choice)
        }

    @cached_property
    def symbols(self) -> Alphabet:
        return Alphabet(()) if self.alphabet is None else _chosen_alphabet(self.alphabet)

    @cached_property
    def known_symbols(self) -> frozenset[str]:
        trained = self.expected.categories if self.expected else None
        return frozenset(
            map(plain_text, set[str]().union(*set(trained or ()), self.symbols.symbols))
        )

    @cached_property
    def spelling(self) -> Spelling:
        expected = self.expected or RowFormat(0)
        words = bit_symbols(expected.convention) if is_in_words(expected.convention) else ()
        marks = *expected.how_read.missing, *map(symbol_of, self.missing), *self.symbols.unknown
        return Spelling(marks, {word.lower(): bit for bit, word in enumerate(words)})

    @property
    def is_ordered(self) -> bool:
        is_implied = self.sequences is not None or bool(self.expected and self.expected.ordered)
        return is_implied if self.ordered is None else bool(self.ordered)

    @property
    def wants_categories(self) -> bool:
        return bool(
            self.symbols.symbols or self.categorical or (self.expected and self.expected.categories)
        )

    @property
    def training_cut(self) -> Cut | None:
        """The cut that these rows inherit, unless they have a threshold of their own."""
        return self.expected.how_read.cut if self.expected and self.threshold is None else None

    @property
    def takes_any_number(self) -> bool:
        inherited = self.training_cut
        return self.threshold is not None or (inherited is not None and not inherited.is_grey)

    @property
    def transposes(self) -> bool:
        """Whether a table of two axes is to be transposed."""
        return bool(self.transpose) or self.column_axis in (0, -2)

    @property
    def is_told_its_axes(self) -> bool:
        return self.transpose is not None or self.column_axis is not None

    @property
    def may_transpose(self) -> bool:
        """Whether the samples may lie along another axis, as the training file's did."""
        before = self.expected and self.expected.how_read
        was_transposed = before and (before.transpose or before.column_axis is not None)
        return bool(was_transposed) and not self.is_told_its_axes

    @property
    def values(self) -> Literal["bits", "numbers", "categories"]:
        """What the cells are expected to be."""
        if self.wants_categories:
            return "categories"
        return "numbers" if self.takes_any_number else "bits"

    @property
    def metadata_lines(self) -> frozenset[str]:
        """The names of the lines of labels and the like, in a table that may be transposed."""
        before = self.expected.how_read if self.expected else HowRead()
        inherited = (getattr(before, f"{noun}_column") for noun in METADATA.values())
        names = filter(is_a_name, (*self.chosen_columns.values(), *inherited))
        return frozenset(map(str, names) if self.transposes or self.may_transpose else ())

    def hints(self) -> Hints:
        """What helps to find a file's layout."""
        expected, alphabet = self.expected or RowFormat(0), self.symbols.symbols
        # The choices in a transposed table are lines, which tell nothing about its header.
        choices = [] if self.transposes else [*self.chosen_columns.values(), *self.drop]
        aside = [int(text) for text in map(str, choices) if re.fullmatch(r"-?\d{1,9}", text)]
        metadata = 0 if self.shared else len(self.chosen_columns) + bool(self.index_column)
        calls: Literal["haplotypes", "genotypes"] | None = None
        if self.expected and expected.is_known:
            calls = "genotypes" if any("/" in one for one in self.known_symbols) else "haplotypes"
        return Hints(
            encoding=self.encoding,
            header=self.header,
            spelling=self.spelling,
            values=self.values,
            symbols=self.known_symbols,
            letters=shared_letters([alphabet] if alphabet else expected.categories),
            names=frozenset(plain_text(str(choice)) for choice in choices if is_a_name(choice)),
            row_names=self.metadata_lines,
            aside=(0, *aside) if self.index_column else tuple(aside),
            model_names=tuple(map(plain_text, expected.column_names or ()))
            if self.expected
            else None,
            model_columns=expected.columns,
            least_width=1
            if self.transposes or self.may_transpose or not self.expected
            else expected.columns + metadata,
            calls=calls,
        )


def is_a_name(choice: ColumnChoice | None) -> bool:
    """Whether it holds more than numbers and ranges of them."""
    return isinstance(choice, str) and not re.fullmatch(r"[-\d:, ]*", choice)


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
    raise NelcError(f"`threshold=` must be a finite number, not {threshold!r}.")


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


def _chosen_alphabet(choice: Any) -> Alphabet:
    """From a name, symbols with commas between them, or a list of symbols."""
    if isinstance(choice, str) and choice.lower() in ALPHABETS:
        return ALPHABETS[choice.lower()]
    cells = choice.split(",") if isinstance(choice, str) else choice
    symbols = tuple(map(symbol_of, cells)) if isinstance(cells, Iterable) else ()
    if not (2 <= len(set(symbols)) == len(symbols) <= MOST_CATEGORIES and all(symbols)):
        raise NelcError(
            f"`alphabet=` is {', '.join(ALPHABETS)}, or 2 to {MOST_CATEGORIES} "
            f"different symbols such as 0,1,2; not {choice!r}."
        )
    return Alphabet(symbols)
