"""Cells to bits or to category numbers.

Bits come from 0 and 1, spins, truth values, two words, grey levels or a threshold.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from nelc_jax.coding import MISSING, MOST_CATEGORIES
from nelc_jax.data.columns import Head, Roles
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.how_read import BIT_SYMBOLS, HowRead, RowFormat, bit_symbols
from nelc_jax.data.options import Options
from nelc_jax.data.values import (
    THRESHOLD_FLAG,
    Values,
    given_cut,
    grey_cut,
    inherited_cut,
    is_no_bit,
)
from nelc_jax.io.notes import (
    AS_CATEGORIES,
    AS_LEVELS,
    AS_MISSING,
    listing,
    note,
    quoted,
    refusal,
    warn,
)
from nelc_jax.io.spelling import (
    FAILED_FORMULA,
    KNOWN_WORDS,
    NONE_AMONG_NUMBERS,
    SPREADSHEET_ERROR,
    SURELY_MISSING,
    WORD_FAMILIES,
    Spelling,
    in_natural_order,
    is_bit,
    is_missing,
    look_alikes,
    parse_number,
    parse_value,
    plain_text,
    symbol_of,
)
from nelc_jax.io.table import ENOUGH_ROWS, Table

_INFINITE = {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")}
_FEW_SENTENCES = 3
_MOST_SPELLINGS = 16 * MOST_CATEGORIES


def encode_bits(table: Table, roles: Roles, options: Options) -> Dataset:
    """Encode as bits the columns that `roles` calls data, which `table` holds."""
    values, cut, convention = Values(table, roles, options), None, "binary"
    only_bits = not values.any(is_no_bit)
    is_mix = only_bits and values.span[0] == -1 and values.any(np.logical_not)
    if options.training_cut:
        cut = inherited_cut(values, options.training_cut, only_bits and not is_mix)
    elif options.threshold is not None:
        cut = given_cut(
            values, options.threshold, options.may_be_constant or options.expected is not None
        )
    elif not only_bits:
        cut = grey_cut(
            values, are_images=bool(table.sample_shape or options.image_shape is not None)
        )
    elif is_mix:
        raise refusal(
            f"-1 here, but 0 at {values.first(np.logical_not)[1]}. Values must be 0/1 or -1/+1, "
            f"not a mix. With {THRESHOLD_FLAG}, values above T are 1 and the others 0. If one "
            f"marks a missing entry, give it to `missing=`. {AS_CATEGORIES}",
            values.first(lambda part: part < 0)[1],
        )
    if only_bits and values.span[0] == -1 and not is_mix:
        note("Values are spins: -1 is read as 0, and +1 as 1.")
        convention = "spin"
    elif only_bits and any(
        map(values.spelling.is_boolean, Head(table, values.spelling).cells(0)[:1])
    ):
        convention = "boolean"
    bits = values.above(cut.threshold if cut else 0)
    dataset = Dataset(bits, convention=convention, _how_read=HowRead(cut))
    if values.spelling.words and cut is None:
        return _with_its_words(dataset, values.columns, values.spelling, options.expected)
    return dataset


def _with_its_words(
    dataset: Dataset,
    columns: Sequence[Sequence[str]],
    spelling: Spelling,
    expected: RowFormat | None,
) -> Dataset:
    """Bits remember words such as y and n: as a convention, or as categories if columns differ."""
    words = spelling.words
    # The first word for each bit.
    spelled = [
        {int(words[cell.lower()]): cell for cell in cells[::-1] if cell.lower() in words}
        for cells in columns
    ]
    partners = {found[bit]: found for found in spelled[::-1] if len(found) == 2 for bit in found}
    anywhere = {bit: word for found in spelled[::-1] for bit, word in found.items()}
    if not anywhere:
        return dataset

    def partner(word: str, bit: int) -> str:
        """The other word of a column that has shown only one."""
        if expected and word in bit_symbols(expected.convention):
            return bit_symbols(expected.convention)[1 - bit]
        family = next((family for family in WORD_FAMILIES if word.lower() in family), words)
        if (met := anywhere.get(1 - bit, "")).lower() in family:
            return met
        others = (other for other in family if family[other] != bit)
        other = min(others, key=lambda other: (len(other) == 1) != (len(word) == 1))
        return other.upper() if word.isupper() else other.title() if word.istitle() else other

    def pair_of(found: dict[int, str], cells: Sequence[str]) -> tuple[str, str]:
        if not found and not all(map(spelling.is_missing, cells)):
            return bit_symbols("boolean" if any(map(spelling.is_boolean, cells)) else "binary")
        bit, word = next(iter((found or anywhere).items()))
        whole = {bit: word, 1 - bit: partner(word, bit)} | partners.get(word, {}) | found
        return whole[0], whole[1]

    pairs = tuple(map(pair_of, spelled, columns))
    for off, on in dict.fromkeys(pairs):
        is_clear = on.lower() in KNOWN_WORDS or is_bit(on) or expected
        note(f"{quoted(off)} is read as 0, and {quoted(on)} as 1.", is_warning=not is_clear)
    if len({(off.lower(), on.lower()) for off, on in pairs}) == 1:
        return replace(dataset, convention="/".join(Counter(pairs).most_common(1)[0][0]))
    return replace(dataset, convention="binary", categories=None if expected else pairs)


class _BadSymbolError(Exception):
    """With the symbol and what is wrong with it. The caller knows where it stands."""


def encode_categories(table: Table, roles: Roles, options: Options) -> Dataset:
    """Encode as categories the columns that `roles` calls data, which `table` holds."""
    known, is_training = options.known_symbols, options.expected is None

    @cache
    def symbol_in(cell: str) -> str:
        """It is empty for a missing entry. NA is left to its column, which may list it."""
        symbol = plain_text(cell) if table.is_all_data else symbol_of(cell)
        is_absent = symbol in SURELY_MISSING - known - {"NA"} and not table.is_all_data
        return "" if is_absent or options.spelling.is_marked(symbol) else symbol

    @cache
    def categories_of(met: frozenset[str], listed: tuple[str, ...]) -> tuple[str, ...]:
        if not listed:
            return _categories_among(met, known, is_training)
        if not table.is_all_data:
            listed = _without_na(tuple(filter(symbol_in, listed)), known)
        for symbol in sorted(met - {*map(plain_text, listed), "NA"}):
            problem = f"is not among the categories {listing(map(quoted, listed), 21)}."
            raise _BadSymbolError(symbol, f"{problem} {AS_MISSING}")
        return listed

    codes, categories, unfit = np.empty(table.cells.shape, np.uint8, "F"), [], []
    for at, (texts, index) in enumerate(table.columns()):
        symbols, met = list(map(symbol_in, texts[:_MOST_SPELLINGS])), Counter[str]()
        for symbol, count in zip(symbols, np.bincount(index).tolist(), strict=False):
            met[symbol] += count
        del met[""]
        listed = table.categories.get(at, options.symbols.symbols)
        try:
            categories.append(own := categories_of(frozenset(met), listed))
        except _BadSymbolError as error:
            symbol, problem = error.args
            row = int((index == symbols.index(symbol)).argmax())
            raise refusal(f"{quoted(symbol)} {problem}", roles.place(row, at)) from None
        is_free = is_training and not listed and _is_free_text(met)
        if is_free or len(own) > MOST_CATEGORIES or len(texts) > len(symbols):
            unfit.append(at)
        else:
            number_of = {plain_text(symbol): number for number, symbol in enumerate(own)}
            codes[:, at] = np.array(
                [number_of.get(one, MISSING) for one in symbols], np.uint8
            ).take(index)
    if unfit:
        raise refusal(
            f"it has over {MOST_CATEGORIES} categories, or names or free text that samples would "
            f"repeat. Group them. {AS_LEVELS} {roles.advice(*unfit)}",
            roles.describe(*unfit),
        )
    # A bit that happens to be constant keeps its other value.
    everywhere = set[str]().union(*categories)
    pairs = [pair for pair in BIT_SYMBOLS.values() if everywhere.issuperset(pair)]
    for at, own in enumerate(categories):
        if len(own) == 1 and (pair := next((pair for pair in pairs if own[0] in pair), None)):
            codes[codes[:, at] == 0, at], categories[at] = pair.index(own[0]), pair
    note(f"Read as categories, up to {max(map(len, categories))} in a column.")
    return Dataset(np.ascontiguousarray(codes), categories=tuple(categories))


def _is_free_text(counts: Counter[str]) -> bool:
    """Tell ids and comments, which are written once each, from categories."""
    once = [symbol for symbol, count in counts.items() if count == 1]
    sentences = sum(symbol.count(" ") >= 2 for symbol in once)
    are_ids = len(once) >= max(2 * ENOUGH_ROWS, 0.9 * counts.total())
    return are_ids or (sentences >= _FEW_SENTENCES and 2 * sentences > len(counts))


def _without_na(listed: tuple[str, ...], known: frozenset[str]) -> tuple[str, ...]:
    """Drop the NA that pandas lists like any text, unless among names it may be a place."""
    if "NA" not in listed or "NA" in known:
        return listed
    others = tuple(symbol for symbol in listed if symbol != "NA")
    is_mark = all(
        parse_value(symbol) is not None or symbol.lower() in KNOWN_WORDS for symbol in others
    )
    warn(f"'NA' is listed, and was read as {'missing' if is_mark else 'a category'}.")
    return others if is_mark else listed


def _categories_among(
    found: frozenset[str], known: frozenset[str], is_training: bool
) -> tuple[str, ...]:
    """A column's categories, in their order, among the symbols that it holds."""
    met = set(found) - ({"NA"} - known)
    words = {symbol for symbol in met - known if parse_value(symbol) is None}
    marks = set(filter(is_missing, words))
    infinite = {word for word in words if word.lower() in _INFINITE}
    for symbol in sorted(filter(SPREADSHEET_ERROR.fullmatch, words)):
        raise _BadSymbolError(symbol, FAILED_FORMULA)
    others = met - marks - infinite
    if others and all(parse_value(symbol) is not None for symbol in others):
        for symbol in sorted(infinite):
            raise _BadSymbolError(symbol, f"is no category, but infinite. {AS_MISSING}")
        for symbol in sorted(mark for mark in marks if mark.lower() == "none" and is_training):
            raise _BadSymbolError(symbol, NONE_AMONG_NUMBERS)
        met = others
    elif marks:
        warn(f"{listing(map(quoted, sorted(marks)))} was read as a category. {AS_MISSING}")
    if not met <= known and len(met) <= MOST_CATEGORIES:
        texts = [symbol for symbol in met - marks if parse_value(symbol) is None]
        if len(texts) == 1 and sum(parse_number(symbol) is not None for symbol in met) > 1:
            warn(f"Among numbers, {quoted(texts[0])} was read as a category.")
        for one, other in look_alikes(met - marks):
            warn(f"{one!a} and {other!a} were read as two categories.")
    return tuple(in_natural_order(met)) or BIT_SYMBOLS["binary"]
