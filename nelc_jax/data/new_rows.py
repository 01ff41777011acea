"""Lining new rows up with those that a model was trained on."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.columns import ColumnFinder
from nelc_jax.data.dataset import Dataset, row_format_of
from nelc_jax.data.how_read import Convention, RowFormat, bit_symbols
from nelc_jax.data.levels import cut_like
from nelc_jax.data.load import read
from nelc_jax.data.options import KEYS, METADATA, Options, is_a_name
from nelc_jax.data.order import duration_in_words
from nelc_jax.data.sites import at_the_models_sites, reversed_at
from nelc_jax.data.sources import BUILT_IN_NAMES
from nelc_jax.data.steps import at_lag
from nelc_jax.errors import NelcError, warn_user
from nelc_jax.io.notes import listing, quoted
from nelc_jax.io.spelling import KNOWN_WORDS, meaning_of, parse_value, plain_text

# These come with the training rows' format, or as files are theirs alone.
_NOT_PASSED_ON = (
    *METADATA,
    *KEYS,
    "threshold",
    "survey",
    "column_axis",
    "time_axis",
    "bin_width",
    "levels",
)

_SAME_INTERVAL = 0.15  # Months differ by a tenth.


class Conformed(NamedTuple):
    rows: Dataset  # As the model takes them.
    given: Dataset  # The user's columns and missing entries, with the model's categories.
    back: np.ndarray  # Where each given column is among the model's.
    swapped: list[int]  # The given sites whose REF is the model's ALT.

    def restored(self, values: np.ndarray, are_probabilities: bool = False) -> np.ndarray:
        """Category numbers (..., columns), or probabilities (rows, columns, ...), as given."""
        sizes = self.given._coding.sizes
        if not (are_probabilities and values.ndim == 3):
            return reversed_at(values[..., self.back], self.swapped, sizes)
        values = values[:, self.back]
        for at in self.swapped:
            values[:, at, : sizes[at]] = values[:, at, : sizes[at]][:, ::-1]
        return values


def load_new_rows(source: Any, expected: RowFormat) -> Dataset:
    """Anything that `load_data` takes, thresholded and ordered as the training rows were."""
    return match_rows(read(source, Options(expected=expected)), expected)


def read_together(
    source: Any, others: Sequence[str | None], options: Options
) -> tuple[Dataset, list[Dataset | None]]:
    """Training rows, with test rows or samples. A column that is set aside may be in only some."""
    first = read(source, replace(options, shared=any(others)))
    own: dict[str, Any] = {name: options.chosen_columns.get(name) for name in _NOT_PASSED_ON}
    own |= {"transpose": None if options.transpose else options.transpose}
    shared: dict[str, Any] = {"expected": row_format_of(first), "shared": True}

    def read_other(other: str) -> Dataset:
        return read(
            other,
            Options(**shared) if other in BUILT_IN_NAMES else replace(options, **own, **shared),
        )

    rest = [None if other is None else read_other(other) for other in others]
    read_as = [data._how_read for data in (first, *rest) if data]
    dropped = [str(name) for how in read_as for name in (*how.dropped, *how.dropped_samples)]
    finder = ColumnFinder(len(dropped), dropped)
    for choice in filter(is_a_name, options.drop):
        if not finder.several(choice):
            raise NelcError(f"`drop=` is {choice!r}, which is a column of none of the files.")
    return first, rest


def match_rows(data: Dataset, expected: RowFormat) -> Dataset:
    """The data with their columns in the model's order, or an error that names what differs."""
    return conform(data, expected).rows


def conform(data: Dataset, expected: RowFormat) -> Conformed:
    name = "The data" if data.source == "memory" else data.source
    given, data, swapped = at_the_models_sites(data, expected, name)
    trained = set(expected.column_names or ())
    rows_named, columns_named = set(data.row_names or ()), set(data.column_names or ())
    if data.rows == len(trained) and rows_named == trained != columns_named:
        raise NelcError(f"{name} has the model's columns as its rows. Give `transpose=True`.")
    order = column_order(data.column_names, expected, name)
    if data.columns != expected.columns:
        problem = f"{name} has {data.columns:,} columns, but the model has {expected.columns:,}."
        raise NelcError(" ".join([problem, *_advice_on_width(data, expected)]))
    _question_cut(data, expected, name)
    if order is not None:
        edges = data._how_read.edges and tuple(data._how_read.edges[column] for column in order)
        data = replace(
            data,
            _how_read=data._how_read._replace(edges=edges),
            _reals=None if data._reals is None else data._reals[:, order],
            bits=data.bits.take(order, axis=1),
            categories=data.categories and tuple(data.categories[column] for column in order),
            column_names=expected.column_names,
            image_shape=expected.image_shape,
            notices=(*data.notices, "The columns were put in the training rows' order, by name."),
        )
    elif data.image_shape and expected.image_shape and data.image_shape != expected.image_shape:
        raise NelcError(
            f"{name} holds images of shape {data.image_shape}, but the model's are of shape "
            f"{expected.image_shape}."
        )
    rows = _in_order_of(expected, _in_categories_of(expected, cut_like(data, expected), name), name)
    back = np.arange(rows.columns) if order is None else np.argsort(order)
    categories = rows.categories and tuple(rows.categories[column] for column in back)
    given = replace(given, categories=categories, convention=_convention(given, expected))
    return Conformed(rows, given, back, swapped)


def _advice_on_width(data: Dataset, expected: RowFormat) -> Iterator[str]:
    if data.columns == expected.columns + 1:
        yield "Give the extra column to `labels=` or to `drop=`."
    if data.rows == expected.columns:
        yield "If the samples lie along the last axis, give `transpose=True`."
    if (data.columns, data.rows) == (1, expected.columns):
        yield "A single row must be a table too, such as X[[0]]."
    yield from (notice for notice in data.notices if notice.startswith("The rows are named by"))


def _in_order_of(expected: RowFormat, data: Dataset, name: str) -> Dataset:
    """Take new rows as a recording if the model is of one, with steps as long as its own."""
    if not expected.ordered:
        return data
    own, trained = data._how_read, expected.how_read
    now, then = own.interval, trained.interval if own.time_unit == trained.time_unit else None
    if now and then and not math.isclose(now, then, rel_tol=_SAME_INTERVAL):
        raise NelcError(
            f"{name} has an interval of {duration_in_words(now, own.time_unit)}, but the model's "
            f"rows had {then:g}. Bin or resample them alike. `consecutive=True` takes rows "
            "as they come."
        )
    data, longest = at_lag(data, trained.lag), expected.longest_sequence
    if longest and data.rows > 2 * longest and not np.ptp(np.asarray(data.sequences)):
        warn_user(
            f"{name} was read as one sequence of {data.rows:,} rows, and the longest in training "
            f"had {longest:,}. If it holds several, give `sequences=`."
        )
    return data


def _convention(given: Dataset, expected: RowFormat) -> Convention:
    """Choose the symbols of an answer, where entries that are all 1 do not show the other."""
    if given.categories or (lowest := given.bits.min()) == MISSING:
        return expected.convention
    undecided = given.convention == "binary" and lowest == 1
    return "spin" if undecided and expected.convention == "spin" else given.convention


def _keys(names: Sequence[str]) -> list[str]:
    """Names as they come back from a text file."""
    return [" ".join(plain_text(name).split()) for name in names]


def _are_numbered(keys: list[str]) -> bool:
    """pandas calls nameless columns 0, 1, 2 and so on."""
    return keys == list(map(str, range(len(keys))))


def column_order(names: Sequence[str] | None, expected: RowFormat, source: str) -> list[int] | None:
    """Where each of the model's columns is among these. None: they are taken as they stand."""
    if not names:
        return None
    given, wanted = _keys(names), _keys(expected.column_names or ())
    if given == wanted:
        return None
    missing, extra = Counter(wanted) - Counter(given), Counter(given) - Counter(wanted)
    if not (missing or extra):
        if repeated := [key for key, count in Counter(given).items() if count > 1]:
            raise NelcError(
                f"{source} has its columns in another order than the training rows, and several "
                f"are named {quoted(repeated[0])}, so they cannot be matched."
            )
        position = {key: column for column, key in enumerate(given)}
        return [position[key] for key in wanted]
    is_numbered = _are_numbered(given)
    if not wanted or is_numbered or (_are_numbered(wanted) and set(wanted).isdisjoint(given)):
        shuffled = set(given) == set(map(str, range(len(given))))
        unchecked = bool(wanted) or ((shuffled or not expected.is_known) and not is_numbered)
        if unchecked and len(given) == expected.columns:
            lacking = "its columns are only numbered" if is_numbered else "the model has no names"
            warn_user(f"{source}: the columns are matched by position, since {lacking}.")
        return None
    problems = [
        f"{verb} {listing(map(quoted, keys), most=6)}"
        for verb, keys in (
            ("lacks the model's columns", missing),
            ("has the unknown columns", extra),
        )
        if keys
    ]
    hint = "" if missing else " Set the others aside with `drop=` or `labels=`."
    raise NelcError(
        f"{source} {', and '.join(problems)}. Columns with names are matched by name, and those "
        f"without by position.{hint}"
    )


def _question_cut(data: Dataset, expected: RowFormat, name: str) -> None:
    """Warn of rows that became bits before they met the model, or by another threshold."""
    own, trained = data._how_read.cut, expected.how_read.cut
    if trained is None:
        return
    if own is None:
        off = -1 if data.convention == "spin" else 0
        are_numbers = data.convention != "boolean" and not data.categories
        if are_numbers and trained.confuses(off) and data.ones:
            warn_user(
                f"{name} was read as bits, but the training rows were thresholded. "
                f"If these are raw values, read them with threshold={trained.threshold:g}."
            )
        return
    same = math.isclose(own.threshold, trained.threshold, rel_tol=1e-5)
    if not (same or (own.is_grey and trained.is_grey)):
        warn_user(
            f"{name} was thresholded at {own.threshold:g}, but the training rows at "
            f"{trained.threshold:g}."
        )


def _in_categories_of(expected: RowFormat, data: Dataset, name: str) -> Dataset:
    """The same entries under the model's category numbers. The columns are matched already."""
    if expected.categories and not expected.is_known:
        warn_user(
            "Bare parameters have no symbols, so the entries were taken as category numbers from "
            "0. Give the run or its params.npz to use the training rows' symbols."
        )
    if data.categories == expected.categories:
        return data
    given = data.categories or (bit_symbols(data.convention),) * data.columns
    wanted = expected.categories or (None,) * data.columns
    pairs = list(zip(given, wanted, strict=True))
    tables = {pair: _renumbering(*pair, expected.convention) for pair in set(pairs)}
    codes = np.empty_like(data.bits)
    for column, pair in enumerate(pairs):
        renumbered = tables[pair][data.bits[:, column]]
        if (renumbered < 0).any():
            row = int(renumbered.argmin())
            title = f" ({quoted(data.column_names[column])})" if data.column_names else ""
            known = listing(map(quoted, pair[1]), most=21) if pair[1] else "0 and 1"
            symbol = pair[0][data.bits[row, column]]
            categorical = " and `categorical=True`" if pair[1] else ""
            raise NelcError(
                f"{name}, row {row + 1}, column {column + 1}{title}: the model has no category "
                f"{quoted(symbol)}, only {known}. Read it as missing with "
                f"`missing={symbol!r}`{categorical}, or train "
                "again with it among the symbols of `alphabet=`."
            )
        codes[:, column] = renumbered
    return replace(data, bits=codes, categories=expected.categories)


def _renumbering(
    given: Sequence[str], wanted: Sequence[str] | None, convention: Convention
) -> np.ndarray:
    """The new number of each old one, or -1. Without `wanted` the symbols must spell bits."""
    table = np.full(MISSING + 1, MISSING, np.int16)
    for code, symbol in enumerate(given):
        if wanted is None and symbol in bit_symbols(convention):
            table[code] = bit_symbols(convention).index(symbol)
        elif wanted is None:
            value = KNOWN_WORDS.get(symbol.lower()) if len(given) == 2 else None
            value = parse_value(symbol) if value is None else value
            table[code] = value == 1 if value in (-1, 0, 1) else -1
        elif symbol in wanted:
            table[code] = wanted.index(symbol)
        else:
            alike = [
                at for at, other in enumerate(wanted) if meaning_of(other) == meaning_of(symbol)
            ]
            table[code] = alike[0] if len(alike) == 1 else -1
    return table


def with_categories_in(other: Dataset, expected: RowFormat) -> RowFormat:
    """Unlike new rows for a model, samples may have a category that the real rows lack."""
    if not (expected.categories and other.categories) or other.columns != expected.columns:
        return expected
    order = column_order(other.column_names, expected, other.source) or range(expected.columns)
    categories = []
    for own, column in zip(expected.categories, order, strict=True):
        is_real = other._reals is not None and other._how_read.edges[column] is not None
        used = set() if is_real else set(np.unique(other.bits[:, column]).tolist())
        known = set(map(meaning_of, own))
        symbols = (symbol for at, symbol in enumerate(other.categories[column]) if at in used)
        categories.append(
            (*own, *(symbol for symbol in symbols if meaning_of(symbol) not in known))
        )
    return expected._replace(categories=tuple(categories))
