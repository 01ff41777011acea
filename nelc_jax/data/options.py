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
METADATA = {"labels": "label", "weights": "weight"}
# What puts the rows of a recording in order. Each may name several columns.
KEYS = "sequences", "time", "events"
_MOST_KEY_COLUMNS = 8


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
    time: Any = None
    consecutive: bool = False
    time_axis: int | None = None
    events: Any = None
    bin_width: float | None = None
    levels: int | None = None

    expected: RowFormat | None = None  # The training rows' format, if these are new ones.
    verbatim: bool = False  # They will be handed back: an empty row is kept, and no weight scaled.
    shared: bool = False  # The choices were made for several files, and apply where they can.
    may_be_constant: bool = False  # A threshold that makes every bit equal only gets a warning.
    index: Any = None  # The samples' pandas index, by which a series is joined to them.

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
        for name in ("survey", "transpose", "ordered", "consecutive"):
            if getattr(self, name) not in (None, False, True):
                raise NelcError(f"{name} is True or False, not {getattr(self, name)!r}.")
        for noun in (*METADATA, *KEYS):
            choice = getattr(self, noun)
            if isinstance(choice, bool) and (choice or noun != "time"):
                raise NelcError(f"{noun} must be a column, a file or an array, not {choice}.")
        for name in self._asking_for_order if self.ordered is False else ():
            raise NelcError(f"{name} needs rows in time order, so leave out `ordered=False`.")
        if self.is_ordered and self.reweight is not None:
            raise NelcError(
                "`reweight=` discounts rows that are alike, as a recording's neighbours "
                "are bound to be. Leave it out, or give `weights=`."
            )
        if self.wants_categories and self.threshold is not None:
            raise NelcError("`threshold=` makes bits, and does not apply to categories.")
        self._check_axes()
        self._check_events()
        self._check_levels()
        object.__setattr__(self, "threshold", _checked_threshold(self.threshold))
        object.__setattr__(self, "missing", tuple(_as_list(self.missing)))
        object.__setattr__(self, "drop", tuple(map(_drop_choice, _as_list(self.drop))))

    def _check_axes(self) -> None:
        for name in ("column_axis", "time_axis"):
            if not ((axis := getattr(self, name)) is None or _is_whole(axis)):
                raise NelcError(f"{name} is the number of an axis, not {axis!r}.")
            if self.transpose and axis is not None:
                raise NelcError(f"Give either `transpose=` or `{name}=`.")

    def _check_events(self) -> None:
        width = self.bin_width
        if not (width is None or (isinstance(width, numbers.Real) and 0 < float(width) < math.inf)):
            raise NelcError(f"`bin_width=` must be a positive number, not {width!r}.")
        if self.events is None and width is None:
            return
        if not {"time", "events", "bin_width"} <= {*self._asking_for_order}:
            raise NelcError(
                "A list of events needs `time=` for their times, `events=` for their units, and "
                "`bin_width=`."
            )
        for name in ("threshold", "levels", "alphabet", "categorical", "consecutive", "weights"):
            if _is_given(getattr(self, name)):
                raise NelcError(f"Events become bits in even bins, so leave out `{name}=`.")

    def _check_levels(self) -> None:
        if self.levels is None:
            return
        if not (_is_whole(self.levels) and 2 <= self.levels <= MOST_CATEGORIES):
            raise NelcError(
                f"`levels=` is a whole number from 2 to {MOST_CATEGORIES}, not {self.levels!r}."
            )
        for name in ("threshold", "alphabet"):
            if getattr(self, name) is not None:
                raise NelcError(f"Give either `levels=` or `{name}=`, not both.")

    @property
    def _asking_for_order(self) -> list[str]:
        """The options that were given, and that only a recording has."""
        names = (*KEYS, "consecutive", "time_axis", "bin_width")
        return [name for name in names if _is_given(getattr(self, name))]

    @cached_property
    def chosen_columns(self) -> dict[str, str | int]:
        """The choices among `METADATA` that name a column or an array, and not a file."""
        return {noun: one for noun in METADATA for one in _columns_in(getattr(self, noun))}

    @cached_property
    def chosen_keys(self) -> list[tuple[str, str | int]]:
        """Likewise among `KEYS`, each after its noun."""
        return [(noun, one) for noun in KEYS for one in _columns_in(getattr(self, noun), True)]

    @cached_property
    def inherited_keys(self) -> list[tuple[str, str]]:
        """The training rows' keys, but for those that the caller has chosen anew."""
        before = self.trained.order_keys if self.is_ordered else ()
        return [(noun, name) for noun, name in before if getattr(self, noun) is None]

    @property
    def trained(self) -> HowRead:
        """How the training rows were read. Nothing is set in it unless these are new rows."""
        return self.expected.how_read if self.expected else HowRead()

    @property
    def level_count(self) -> int | None:
        """Into how many levels real columns are cut."""
        return self.trained.levels if self.levels is None else int(self.levels)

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
        is_implied = bool(self._asking_for_order or (self.expected and self.expected.ordered))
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
        is_cut = self.threshold is not None or (inherited is not None and not inherited.is_grey)
        return is_cut or bool(self.level_count) or self.events is not None

    @property
    def transposes(self) -> bool:
        """Whether a table of two axes is to be transposed."""
        is_time_last = self.column_axis is None and self.time_axis in (1, -1)
        return bool(self.transpose) or self.column_axis in (0, -2) or is_time_last

    @property
    def is_told_its_axes(self) -> bool:
        return (self.transpose, self.column_axis, self.time_axis) != (None, None, None)

    @property
    def may_transpose(self) -> bool:
        """Whether the samples may lie along another axis, as the training file's did."""
        before = self.trained
        was_transposed = before.transpose or (before.column_axis, before.time_axis) != (None, None)
        return bool(was_transposed) and not self.is_told_its_axes

    @property
    def values(self) -> Literal["bits", "numbers", "categories"]:
        """What the cells are expected to be."""
        if self.wants_categories and not self.level_count:
            return "categories"
        return "numbers" if self.takes_any_number else "bits"

    @property
    def metadata_lines(self) -> frozenset[str]:
        """The names of the lines of labels and the like, in a table that may be transposed."""
        inherited = (getattr(self.trained, f"{noun}_column") for noun in METADATA.values())
        keys = (choice for _, choice in (*self.chosen_keys, *self.inherited_keys))
        names = filter(is_a_name, (*self.chosen_columns.values(), *inherited, *keys))
        return frozenset(map(str, names) if self.transposes or self.may_transpose else ())

    def hints(self) -> Hints:
        """What helps to find a file's layout."""
        expected, alphabet = self.expected or RowFormat(0), self.symbols.symbols
        # The choices in a transposed table are lines, which tell nothing about its header.
        chosen = [*self.chosen_columns.values(), *(choice for _, choice in self.chosen_keys)]
        choices = [] if self.transposes else [*chosen, *self.drop]
        aside = [int(text) for text in map(str, choices) if re.fullmatch(r"-?\d{1,9}", text)]
        metadata = 0 if self.shared else len(chosen) + bool(self.index_column)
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
            has_events=self.events is not None or "events" in dict(self.inherited_keys),
        )


def is_a_name(choice: ColumnChoice | None) -> bool:
    """Whether it holds more than numbers and ranges of them."""
    return isinstance(choice, str) and not re.fullmatch(r"[-\d:, ]*", choice)


def _columns_in(given: Any, may_be_several: bool = False) -> list[str | int]:
    """The columns that a choice names. It names none if it is a file, or the values themselves."""
    if _is_whole(given):
        return [int(given)]
    if isinstance(given, str):
        return [] if file_and_column(given) else [given]
    # As values, a few words that all differ would put each row in a sequence of its own.
    is_short = (
        may_be_several and isinstance(given, list | tuple) and len(given) <= _MOST_KEY_COLUMNS
    )
    are_names = is_short and all(isinstance(one, str) and not one[:1].isdigit() for one in given)
    return list(given) if are_names and len(set(given)) == len(given) else []


def _is_given(value: Any) -> bool:
    return value is not None and value is not False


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
    if is_file(choice):
        return os.fsdecode(choice), None
    colons = re.finditer(":", choice) if isinstance(choice, str) else ()
    parts = ((choice[: colon.start()], choice[colon.end() :]) for colon in colons)
    return next((part for part in parts if is_file(part[0])), None)


def is_file(choice: Any) -> bool:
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
