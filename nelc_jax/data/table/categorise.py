"""Cells to category numbers, in one pass over blocks of rows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from nelc_jax.coding import MISSING, MOST_CATEGORIES
from nelc_jax.data.how_read import BIT_SYMBOLS, Categories
from nelc_jax.data.reading import Reading, listing, quoted
from nelc_jax.data.table.columns import Columns
from nelc_jax.data.table.spelling import (
    in_natural_order,
    is_missing,
    is_surely_missing,
    look_alikes,
    parse_number,
    parse_value,
    symbol_of,
)


class Categoriser:
    """Numbers each column's symbols as they are met, and puts them in order at the end.

    `declared` has the categories of those data columns whose source lists them.
    """

    def __init__(
        self, columns: Columns, reading: Reading, declared: Mapping[int, Sequence[str]]
    ) -> None:
        self._columns, self._reading = columns, reading
        self._codes = bytearray()
        self._met: list[dict[str, int]] = [{} for _ in columns.data]
        trained = reading.like.categories if reading.like else None
        self._known = set().union(*set(trained or ()), reading.alphabet or ())
        # pandas lists a mark of a missing entry like any other text.
        self._declared = [
            tuple(filter(self._symbol, declared.get(column, reading.alphabet or ())))
            for column in columns.data
        ]
        for column, symbols in zip(columns.data, self._declared, strict=True):
            if symbols and len(symbols) > MOST_CATEGORIES:
                raise self._too_many(column, symbols)

    @property
    def rows(self) -> int:
        return len(self._codes) // len(self._met)

    def add(self, block: np.ndarray, name_row: Callable[[int], str]) -> None:
        """Take the next rows. `name_row` gives the place of one of them for a message."""
        self._reading.check_size((self.rows + len(block), len(self._met)))
        spellings, index = distinct_cells(block)
        symbols = list(map(self._symbol, spellings))
        pairs, pair_of_cell = np.unique(
            index + len(symbols) * np.arange(block.shape[1]), return_inverse=True
        )
        codes = np.full(len(pairs), MISSING, np.uint8)
        for at, pair in enumerate(pairs.tolist()):
            position, spelling = divmod(pair, len(symbols))
            if (symbol := symbols[spelling]) is None:
                continue
            met, declared = self._met[position], self._declared[position]
            column = self._columns.data[position]
            if declared and symbol not in declared:
                row = name_row(int((index[:, position] == spelling).argmax()))
                raise self._reading.error(
                    f"{quoted(symbol)} is not among the categories "
                    f"{listing(list(map(quoted, declared)), most=21)}. If it marks a missing "
                    "entry, give it to --missing (missing=).",
                    f"{row}, {self._columns.describe(column)}",
                )
            codes[at] = met.setdefault(symbol, len(met))
            if len(met) > MOST_CATEGORIES:
                raise self._too_many(column, list(met))
        self._codes += codes[pair_of_cell].tobytes()

    def _symbol(self, cell: Any) -> str | None:
        symbol = symbol_of(cell)
        unknown = is_surely_missing(symbol) and symbol not in self._known
        return None if unknown or self._reading.is_marked_missing(symbol) else symbol

    def _too_many(self, column: int, symbols: Sequence[str]) -> Exception:
        return self._reading.error(
            f"it has over {MOST_CATEGORIES} categories ({listing(list(map(quoted, symbols)), 4)}). "
            f"Group them, or put numbers into bins. {self._columns.advice(column, self._reading)}",
            self._columns.describe(column),
        )

    def finish(self) -> tuple[np.ndarray, Categories]:
        codes = np.frombuffer(self._codes, np.uint8).reshape(-1, len(self._met))
        everywhere = set().union(*self._met)
        categories = []
        for position, (met, declared) in enumerate(zip(self._met, self._declared, strict=True)):
            symbols = tuple(declared or self._categories_among(set(met), everywhere))
            renumbering = np.full(MISSING + 1, MISSING, np.uint8)
            for code, symbol in enumerate(symbols):
                if symbol in met:
                    renumbering[met[symbol]] = code
            codes[:, position] = renumbering[codes[:, position]]
            categories.append(symbols)
        sizes = sorted(set(map(len, categories)))
        counts = f"{sizes[0]} to {sizes[-1]}" if len(sizes) > 1 else f"{sizes[0]}"
        self._reading.note(f"Read as categories, {counts} in a column.")
        return codes, tuple(categories)

    def _question_slips(self, met: set[str]) -> None:
        if met <= self._known:
            return
        words = [symbol for symbol in met if parse_value(symbol) is None]
        if len(words) == 1 and sum(parse_number(symbol) is not None for symbol in met) > 1:
            self._reading.warn(f"Among numbers, {quoted(words[0])} was read as a category.")
        for one, other in look_alikes(words):
            self._reading.warn(f"{one!a} and {other!a} were read as two categories.")

    def _categories_among(self, met: set[str], everywhere: set[str]) -> Sequence[str]:
        # Among words "none" is a category; among numbers it marks a missing entry.
        doubtful = set(filter(is_missing, met - self._known))
        if met != doubtful and all(parse_value(symbol) is not None for symbol in met - doubtful):
            met = met - doubtful
            for symbol in sorted(doubtful):
                self._reading.warn(f"Among numbers, {quoted(symbol)} was read as missing.")
        elif doubtful:
            self._reading.warn(
                f"{listing(list(map(quoted, sorted(doubtful))))} was read as a category. If it "
                "marks a missing entry, give it to --missing (missing=)."
            )
        self._question_slips(met - doubtful)
        # A bit that happens to be constant keeps its other value.
        for pair in BIT_SYMBOLS.values():
            if met <= set(pair) <= everywhere:
                return pair
        return in_natural_order(met) or BIT_SYMBOLS["binary"]


def distinct_cells(block: np.ndarray) -> tuple[list[Any], np.ndarray]:
    if block.dtype.kind in "biuf":
        values, index = np.unique(block, return_inverse=True)
        return list(values), index.reshape(block.shape)
    # By their text, since True == 1 and NaN != NaN.
    texts = [cell if isinstance(cell, str) else symbol_of(cell) for cell in block.ravel().tolist()]
    numbers = {text: number for number, text in enumerate(dict.fromkeys(texts))}
    index = np.fromiter(map(numbers.__getitem__, texts), np.int64, len(texts))
    return list(numbers), index.reshape(block.shape)
