"""Between category numbers and the symbols that the user writes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.dataset import Dataset, to_convention
from nelc_jax.data.how_read import Categories, Convention, RowFormat, bit_symbols
from nelc_jax.data.reading import listing, quoted
from nelc_jax.data.table.spelling import KNOWN_WORDS, meaning_of, parse_value, symbol_of
from nelc_jax.errors import NelcError, caution


def as_written(
    codes: np.ndarray, categories: Categories | None, convention: Convention
) -> np.ndarray:
    """An array of whole numbers, other numbers, truth values or text; of objects if they mix."""
    if categories is None:
        return to_convention(codes, convention)
    typed = {symbols: _typed(symbols) for symbols in set(categories)}
    kinds = {values.dtype.kind for values in typed.values()}
    mixed = len(kinds) > 1 and kinds != {"i", "f"}
    table = np.empty(codes.shape, object if mixed else np.result_type(*typed.values()))
    for column, symbols in enumerate(categories):
        table[..., column] = typed[symbols][codes[..., column]]
    return table


def _typed(symbols: Sequence[str]) -> np.ndarray:
    """As numbers or truth values, if those would be read back as the same symbols."""
    for kind in (np.int64, np.float64, {"False": False, "True": True}.__getitem__):
        try:
            values: list[Any] = list(map(kind, symbols))
        except (ValueError, KeyError, OverflowError):
            continue
        if np.isfinite(values).all() and list(map(symbol_of, values)) == list(symbols):
            return np.array(values)
    return np.array(symbols)


def in_categories_of(like: RowFormat, data: Dataset, name: str) -> Dataset:
    """The same entries under the model's category numbers. The columns are matched already."""
    if like.categories and not like.is_known:
        caution(
            "Bare parameters have no symbols, so the entries were taken as category numbers from "
            "0. Give the run or its params.npz to use the training rows' symbols."
        )
    if data.categories == like.categories:
        return data
    given = data.categories or (bit_symbols(data.convention),) * data.columns
    wanted = like.categories or (None,) * data.columns
    pairs = list(zip(given, wanted, strict=True))
    tables = {pair: _renumbering(*pair, like.convention) for pair in set(pairs)}
    codes = np.empty_like(data.bits)
    for column, pair in enumerate(pairs):
        renumbered = tables[pair][data.bits[:, column]]
        if (renumbered < 0).any():
            row = int(renumbered.argmin())
            title = f" ({quoted(data.column_names[column])})" if data.column_names else ""
            known = listing(list(map(quoted, pair[1])), most=21) if pair[1] else "0 and 1"
            symbol = pair[0][data.bits[row, column]]
            raise NelcError(
                f"{name}, row {row + 1}, column {column + 1}{title}: the model has no category "
                f"{quoted(symbol)}, only {known}. Read it as missing with --missing "
                f"(missing={quoted(symbol)}{', categorical=True' * bool(pair[1])}), or train "
                "again with it among the symbols of --alphabet (alphabet=)."
            )
        codes[:, column] = renumbered
    return replace(data, bits=codes, categories=like.categories)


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
