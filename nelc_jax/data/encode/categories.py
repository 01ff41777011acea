"""Cells to category numbers, in one pass over blocks of rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, lru_cache

import numpy as np

from nelc_jax.coding import MISSING, MOST_CATEGORIES
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.grid import ENOUGH_ROWS, Block, Grid, looked_up
from nelc_jax.data.how_read import BIT_SYMBOLS
from nelc_jax.data.notes import AS_MISSING, fault, listing, note, quoted, warn
from nelc_jax.data.options import Options
from nelc_jax.data.roles.plan import Plan
from nelc_jax.data.spelling import (
    KNOWN_WORDS,
    SPREADSHEET_ERROR,
    SURELY_MISSING,
    in_natural_order,
    is_missing,
    look_alikes,
    parse_number,
    parse_value,
    symbol_of,
)

_INFINITE = {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")}
_STRIP, _FEW_SENTENCES = 64, 3


def is_free_text(counts: Mapping[str, int]) -> bool:
    """Ids and comments, which are written once each, unlike categories."""
    once = [symbol for symbol, count in counts.items() if count == 1]
    sentences = sum(symbol.count(" ") >= 2 for symbol in once)
    are_ids = len(once) >= max(2 * ENOUGH_ROWS, 0.9 * sum(counts.values()))
    return are_ids or (sentences >= _FEW_SENTENCES and 2 * sentences > len(counts))


class Categoriser:
    """Numbers the table's symbols as they are met, and gives each column its own at the end."""

    def __init__(
        self, plan: Plan, options: Options, grid: Grid, place: Callable[[int], str]
    ) -> None:
        self._plan, self._place, self._known = plan, place, options.known_symbols
        self._is_for_training = options.like is None
        self._numbers = {"": 0}  # Of each symbol; the first is that of a missing entry.
        self._cells, self._type = bytearray(), np.dtype(np.uint8)
        self._symbol = lru_cache(2**14)(self._symbol_of)
        listed = (grid.categories.get(at, options.symbols.symbols) for at in plan.data)
        self._declared = list(map(cache(self._listed), listed))

    def _symbol_of(self, cell: str) -> str:
        """NA is left to its column, which may list it."""
        symbol = symbol_of(cell)
        is_hole = symbol in SURELY_MISSING and symbol not in self._known and symbol != "NA"
        return "" if is_hole or self._plan.spelling.is_marked(symbol) else symbol

    def _listed(self, symbols: tuple[str, ...]) -> tuple[str, ...]:
        """pandas lists a mark of a missing entry like any other text. NA may be a place."""
        kept = [symbol for symbol in symbols if self._symbol(symbol)]
        if "NA" in kept and "NA" not in self._known:
            others = {symbol.lower() for symbol in kept if parse_value(symbol) is None} - {"na"}
            if others <= KNOWN_WORDS.keys():
                kept.remove("NA")
            warn(f"'NA' is listed, and was read as {'a category' if 'NA' in kept else 'missing'}.")
        return tuple(kept)

    def add(self, block: Block) -> None:
        index, words = block.in_words()
        numbers = [self._numbers.setdefault(self._symbol(of), len(self._numbers)) for of in words]
        if (wider := np.min_scalar_type(len(self._numbers))) != self._type:
            self._cells = bytearray(np.frombuffer(self._cells, self._type).astype(wider).data)
            self._type = wider
        self._cells += looked_up(np.array(numbers, self._type), index).tobytes()
        if len(self._numbers) > 4 * MOST_CATEGORIES * len(self._declared) + len(words):
            self.finish()  # Some column has too many, and more rows would only fill the memory.

    def _columns(self, table: np.ndarray) -> Iterator[np.ndarray]:
        """Each in one piece. What is written to it goes back into the table."""
        for start in range(0, table.shape[1], _STRIP):
            strip = table[:, start : start + _STRIP].copy().T.copy()
            yield from strip
            table[:, start : start + _STRIP] = strip.T.copy()

    def finish(self) -> Dataset:
        table = np.frombuffer(self._cells, self._type).reshape(-1, len(self._declared))
        symbols, categories = list(self._numbers), []
        is_questioned = self._is_for_training and len(table) > ENOUGH_ROWS
        ordered = cache(self._ordered)
        ends = np.zeros((2, 2), int)  # In the first and the last row, the usual and unique cells.
        for at, cells in enumerate(self._columns(table)):
            counts = np.bincount(cells)
            used = np.flatnonzero(counts).tolist()
            met = {symbols[number]: int(counts[number]) for number in used if number}
            own = self._declared[at] or ordered(frozenset(met))
            self._check(met, own, at, cells)
            if is_questioned and is_free_text(met):
                column = self._plan.data[at]
                warn(
                    f"Most cells of {self._plan.describe(column)} occur once, so samples would "
                    f"repeat them. {self._plan.advice(column)}"
                )
            elif 2 * len(met) < len(table):
                for end, number in zip(ends, cells[[0, -1]], strict=True):
                    end[int(counts[number] == 1)] += bool(number)
            codes = np.full(len(counts), MISSING, np.uint8)
            codes[used] = [own.index(symbols[of]) if symbols[of] in own else MISSING for of in used]
            cells[:] = looked_up(codes, cells)
            categories.append(own)
        # Such as units or totals, for which no word told.
        for (usual, unique), row in zip(ends, (0, len(table) - 1), strict=True):
            if is_questioned and unique > 1 and not usual:
                warn(f"{self._place(row).capitalize()} was read as a row, but is like no other.")
        sizes = sorted(set(map(len, categories)))
        note(f"Read as categories, {sizes[0]}{f' to {sizes[-1]}' * (len(sizes) > 1)} in a column.")
        return Dataset(table.astype(np.uint8, copy=False), categories=tuple(categories))

    def _check(
        self, met: Mapping[str, int], own: Sequence[str], at: int, cells: np.ndarray
    ) -> None:
        plan, column = self._plan, self._plan.data[at]
        if len(own) > MOST_CATEGORIES:
            raise fault(
                f"it has over {MOST_CATEGORIES} categories ({listing(map(quoted, own), 4)}). "
                f"Group them, or put numbers into bins. {plan.advice(column)}",
                plan.describe(column),
            )
        for symbol in (symbol for symbol in met if symbol not in (*own, "NA")):
            problem = "is no category, but the result of a failed calculation"
            if self._declared[at]:
                problem = f"is not among the categories {listing(map(quoted, own), most=21)}"
            elif is_missing(symbol):
                continue
            row = self._place(int((cells == self._numbers[symbol]).argmax()))
            place = f"{row}, {plan.describe(column)}"
            raise fault(f"{quoted(symbol)} {problem}. {AS_MISSING}", place)

    def _ordered(self, found: frozenset[str]) -> tuple[str, ...]:
        """A column's categories among the symbols that it holds."""
        met = set(found) - ({"NA"} - self._known)
        words = {symbol for symbol in met - self._known if parse_value(symbol) is None}
        # Among words "none" is a category; among numbers it marks a missing entry.
        doubtful = set(filter(is_missing, words))
        failed = {word for word in words if SPREADSHEET_ERROR.fullmatch(word)}
        infinite = {word for word in words if word.lower() in _INFINITE}
        others = met - doubtful - failed - infinite
        if others and all(parse_value(symbol) is not None for symbol in others):
            met = others
            for symbol in sorted(doubtful):
                warn(f"Among numbers, {quoted(symbol)} was read as missing.")
        elif doubtful:
            warn(f"{listing(map(quoted, sorted(doubtful)))} was read as a category. {AS_MISSING}")
        met -= failed
        texts = [symbol for symbol in met - doubtful if parse_value(symbol) is None]
        if not met <= self._known:
            if len(texts) == 1 and sum(parse_number(symbol) is not None for symbol in met) > 1:
                warn(f"Among numbers, {quoted(texts[0])} was read as a category.")
            for one, other in look_alikes(met - doubtful):
                warn(f"{one!a} and {other!a} were read as two categories.")
        # A bit that happens to be constant keeps its other value.
        pairs = (of for of in BIT_SYMBOLS.values() if met <= set(of) <= self._numbers.keys())
        return next(pairs, tuple(in_natural_order(met)) or BIT_SYMBOLS["binary"])
