"""Cells to bits, in one pass over blocks of rows."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.grid import Block, looked_up
from nelc_jax.data.how_read import Convention, Cut, HowRead, RowFormat, bit_symbols
from nelc_jax.data.notes import AS_CATEGORIES, AS_MISSING, fault, note, quoted, warn
from nelc_jax.data.options import Options
from nelc_jax.data.roles.plan import Plan
from nelc_jax.data.spelling import KNOWN_WORDS, WORD_FAMILIES, Spelling, is_bit
from nelc_jax.errors import NelcError

_THRESHOLD_FLAG = "--threshold T (threshold=T)"
_UNIT_HALF, _BYTE_HALF = 0.5, 127.5
# Rarer than this, bright or fractional values are strays in a table and not a grey scale.
_LEAST_GREY_SHARE = 0.05
_ROWS_TO_TELL_LABELS = 16
_ABOVE_THRESHOLD_BIT, _SMALL = 2, frozenset(range(-9, 128))


class _Sighting(NamedTuple):
    value: float
    column: int
    place: str


def _column_counts(flags: np.ndarray) -> np.ndarray:
    return flags.view(np.uint8).sum(0, dtype=np.min_scalar_type(len(flags))).astype(np.int64)


class Binariser:
    """Collects blocks of numbers at one byte each, and decides at the end what they were.

    Whether the scale is 0 to 1 or 0 to 255 is known only after the last row, so a byte holds how
    many of the two half-way marks its value exceeds. A higher bit of the byte tells whether it
    exceeds a threshold that is known beforehand. Missing entries count for nothing in that.
    """

    def __init__(self, plan: Plan, options: Options) -> None:
        self._plan, self._like = plan, options.like
        self._width = width = plan.run_length or len(plan.data)
        self._value_of = lru_cache(2**14)(plan.spelling.value_of)
        self._levels = bytearray()  # Grows in place, where joining blocks would double the memory.
        self._holes: list[tuple[int, np.ndarray]] = []  # A block's first row, and its packed mask.
        self._observed = 0
        self._first: dict[str, _Sighting] = {}
        self._lowest = np.inf
        self._highest = np.full(width, -np.inf)
        self._nonzero = np.zeros(width, np.int64)
        self._greys = np.zeros(width, np.int64)
        self._outside_span, self._whole, self._are_bytes = 0, True, True
        self._inherited = options.training_cut
        self._threshold = self._inherited.threshold if self._inherited else options.threshold

    @property
    def rows(self) -> int:
        return len(self._levels) // self._width

    def _column(self, at: int) -> int:
        return self._plan.data[min(at, len(self._plan.data) - 1)]

    def _sighted(self, block: Block, values: np.ndarray, found: np.ndarray) -> _Sighting:
        row, at = divmod(int(found.argmax()), self._width)
        place = f"{block.place(row)}, {self._plan.describe(self._column(at))}"
        return _Sighting(values[row, at], self._column(at), place)

    def _numbers(self, block: Block) -> np.ndarray:
        """With NaN for what is missing."""
        values = block.values
        if block.words is None and values.dtype.kind not in "biuf":
            with suppress(ValueError, TypeError, OverflowError):  # Words, or a bad cell.
                values = values.astype(float)
        if block.words is None and values.dtype.kind in "biuf":
            values = values.view(np.uint8) if values.dtype == bool else values
            if marks := self._plan.spelling.marked_numbers:
                return np.where(np.any([values == mark for mark in marks], 0), np.nan, values)
            return values
        index, words = block.in_words()
        meanings = list(map(self._value_of, words))
        if None in meanings and (bad := looked_up([of is None for of in meanings], index)).any():
            at, column, place = self._sighted(block, index, bad)
            has_words = bool(self._plan.spelling.words)
            expected = "one of the table's two words" if has_words else "a number or true/false"
            raise fault(
                f"{quoted(words[int(at)])} is not {expected}. {self._plan.advice(column)} "
                f"{AS_CATEGORIES} {AS_MISSING}",
                place,
            )
        numbers = [0 if value is None else value for value in meanings]
        are_small = all(value in _SMALL or value != value for value in numbers)
        if are_small and not any(value != value for value in numbers):
            return looked_up(np.array(numbers, np.int8), index)
        return np.array(numbers, np.float32 if are_small else float).take(index)

    def add(self, block: Block) -> None:
        values, absent = self._numbers(block), None

        def sight(kind: str, found: np.ndarray) -> None:
            if kind not in self._first and found.any():
                self._first[kind] = self._sighted(block, values, found)

        if values.dtype.kind == "f" and not np.isfinite(values).all():
            sight("infinite", np.isinf(values))
            if "infinite" in self._first:
                raise fault("the value is infinite.", self._first["infinite"].place)
            absent = np.isnan(values)
            self._holes.append((self.rows, np.packbits(absent, axis=1)))
        seen = len(values) - (0 if absent is None else _column_counts(absent))
        self._observed += int(np.broadcast_to(seen, self._width).sum())

        zero, minus_one = values == 0, values == -1
        grey = ~(zero | minus_one | (values == 1))
        if absent is not None:
            grey &= ~absent
        sight("zero", zero)
        sight("minus one", minus_one)
        sight("grey", grey)
        self._lowest = float(np.fmin(self._lowest, np.fmin.reduce(values, axis=None)))
        self._highest = np.fmax(self._highest, np.fmax.reduce(values, axis=0))
        self._nonzero += seen - _column_counts(zero)
        levels = (values > (_UNIT_HALF if values.dtype.kind in "fV" else 0)).view(np.uint8)
        if grey.any():
            self._greys += grey.sum(axis=0)
            levels += values > _BYTE_HALF
        if self._threshold is not None:
            self._are_bytes &= values.dtype == np.uint8
            self._whole = self._whole and np.array_equal(values, values.round(), equal_nan=True)
            levels |= (values > self._threshold).view(np.uint8) << _ABOVE_THRESHOLD_BIT
        if self._inherited and self._inherited.span:
            low, high = self._inherited.span
            self._outside_span += int(np.count_nonzero(((values < low) | (values > high)) & ~zero))
        self._levels += levels.tobytes()

    def finish(self) -> Dataset:
        plan, head = self._plan, self._plan.head
        is_numeric = not (head.block.words or head.block.values.dtype == bool)
        cells = [] if is_numeric else list(map(head.values, plan.data))
        bits, convention, cut = self._bits([plan.spelling.is_boolean(of[0]) for of in cells if of])
        dataset = Dataset(bits, convention=convention, _how_read=HowRead(cut))
        has_words = plan.spelling.words and cut is None
        return _with_its_words(dataset, cells, plan.spelling, self._like) if has_words else dataset

    def _bits(self, first_booleans: Sequence[bool]) -> tuple[np.ndarray, Convention, Cut | None]:
        """The bits, their convention, and the cut if the values were not taken as bits.

        `first_booleans` tells for the columns' first values whether they were true or false.
        """
        levels = np.frombuffer(self._levels, np.uint8).reshape(-1, self._width)
        seen, cut = self._first.keys(), None
        booleans = any(first_booleans[:1]) and "grey" not in seen
        if not self._observed:
            cut = self._inherited
        elif self._inherited:
            cut = self._as_in_training(levels, self._inherited, booleans and all(first_booleans))
        elif self._threshold is not None:
            span = self._lowest, float(self._highest.max())
            cut = Cut.given(self._threshold, span, self._whole)._replace(of_bytes=self._are_bytes)
            note(f"Values above the given threshold, {cut.threshold:g}, are 1.")
            self._apply_threshold(levels, "The threshold")
        elif "grey" in seen:
            cut = self._threshold_grey_levels(levels)
        elif {"zero", "minus one"} <= seen:
            raise fault(
                f"-1 here, but 0 at {self._first['zero'].place}. Values must be 0/1 or -1/+1, "
                f"not a mix. With {_THRESHOLD_FLAG}, values above T are 1 and the others 0. "
                "If one marks a missing entry, give it to --missing (missing=). " + AS_CATEGORIES,
                self._first["minus one"].place,
            )
        for first, mask in self._holes:
            absent = np.unpackbits(mask, axis=1, count=self._width).view(bool)
            levels[first : first + len(mask)][absent] = MISSING
        if seen == {"minus one"}:
            note("Values are spins: -1 is read as 0, and +1 as 1.")
            return levels, "spin", cut
        return levels, "boolean" if booleans else "binary", cut

    def _apply_threshold(self, levels: np.ndarray, name: str, advice: str = "") -> None:
        levels >>= _ABOVE_THRESHOLD_BIT
        ones = np.count_nonzero(levels)
        if ones in (0, self._observed) and (self._nonzero.any() or not self._inherited):
            outcome = f"{name} {self._threshold:g} makes every bit {min(ones, 1)}."
            warn(outcome + advice)

    def _as_in_training(self, levels: np.ndarray, cut: Cut, booleans: bool) -> Cut | None:
        if booleans or self._are_bits_already(cut):
            levels &= 1
            return None
        if cut.span is not None:
            low, high = cut.span
            elsewhere = 2 * self._outside_span > self._nonzero.sum()
            only_fractions = self._greys.any() and self._lowest >= 0 and self._highest.max() <= 1
            found = (
                f"values run from {self._lowest:g} to {self._highest.max():g}, but the training "
                f"rows were {'grey levels ' * cut.is_grey}from {low:g} to {high:g}."
            )
            if cut.is_grey and (elsewhere or (only_fractions and high > 1)):
                return self._on_their_own_grey_scale(levels, found)
            if elsewhere or (cut.is_grey and self._outside_span):
                warn(f"The {found} They were cut at the same {cut.threshold:g}.")
        note(f"Values above {cut.threshold:g} are 1, as in the training rows.")
        advice = " If these are bits already, give them as true/false." * (not self._greys.any())
        self._apply_threshold(levels, "The training rows' threshold", advice)
        return cut

    def _are_bits_already(self, cut: Cut) -> bool:
        """Rows of 0 and 1 may be bits, such as samples, or quiet rows of raw values."""
        seen = self._first.keys()
        off = 0 if seen == {"zero"} else -1 if seen == {"minus one"} else None
        if off is None or cut.keeps(off):
            return False
        if cut.of_counts:
            # The type is all that tells samples, or `Dataset.bits`, from quiet rows.
            return self._are_bytes and not cut.of_bytes
        if self._highest.max() < 1 and cut.threshold >= off:
            return False  # Both readings give all zeros.
        warn(
            f"These rows hold only {off} and 1, so they were taken as bits, and not cut as the "
            f"training rows were. --threshold {cut.threshold:g} (threshold={cut.threshold:g}) "
            "cuts them."
        )
        return True

    def _on_their_own_grey_scale(self, levels: np.ndarray, found: str) -> Cut:
        levels &= (1 << _ABOVE_THRESHOLD_BIT) - 1
        if not self._fills_grey_scale(levels, self._grey_top):
            raise fault(f"the {found} Rescale them, or give {_THRESHOLD_FLAG}.")
        warn(f"The {found}")
        return self._threshold_grey_levels(levels)

    @property
    def _grey_top(self) -> int:
        return 1 if self._highest.max() <= 1 else 255

    def _threshold_grey_levels(self, levels: np.ndarray) -> Cut:
        top = self._grey_top
        if not self._fills_grey_scale(levels, top):
            raise self._not_bits()
        if top == 255:
            self._refuse_labels_beside_pixels()
            levels >>= 1
        warn(
            f"Values were taken as grey levels from 0 to {top}, and those above {top / 2:g} "
            f"as 1. {_THRESHOLD_FLAG} sets another threshold."
        )
        return Cut.grey(top)

    def _fills_grey_scale(self, levels: np.ndarray, top: int) -> bool:
        """False for counts, and for bits with a stray value or a column of other numbers."""
        bit_columns = np.count_nonzero((self._highest == 1) & (self._greys == 0))
        if self._lowest < 0 or self._highest.max() > top:
            return False
        if np.count_nonzero(self._greys) <= bit_columns:
            return False
        greys, nonzero = self._greys.sum(), self._nonzero.sum()
        if top == 1:
            return bool(self._highest.max() > _UNIT_HALF and greys >= _LEAST_GREY_SHARE * nonzero)
        bright = levels.sum(dtype=np.int64) - np.count_nonzero(levels)
        return bool(2 * greys > nonzero and bright >= _LEAST_GREY_SHARE * nonzero)

    def _refuse_labels_beside_pixels(self) -> None:
        """An outer column that is mostly non-zero but never bright, unlike its neighbour."""
        if self._width < 2 or self.rows < _ROWS_TO_TELL_LABELS or self._plan.labels is not None:
            return
        dim = (self._highest < _BYTE_HALF) & (3 * self._nonzero >= self.rows)
        for edge, neighbour in ((0, 1), (-1, -2)):
            if dim[edge] and not dim[neighbour]:
                column = self._plan.data[edge]
                raise fault(
                    f"values reach only {self._highest[edge]:g}, unlike the grey levels beside "
                    f"them. {self._plan.advice(column)} If they are pixels, give "
                    "--threshold 127 (threshold=127).",
                    self._plan.describe(column),
                )

    def _not_bits(self) -> NelcError:
        value, column, place = self._first["grey"]
        confined = self._width > 1 and np.count_nonzero(self._greys) <= min(2, self._width - 1)
        advice = f" {self._plan.advice(column)}" if confined else ""
        if self._lowest in (-1, -9):
            advice += (
                f" If {self._lowest:g} marks a missing entry, give it to --missing (missing=)."
            )
        return fault(
            f"{value:.10g} is not 0/1, -1/+1 or true/false, and the values (from "
            f"{self._lowest:g} to {self._highest.max():g}) do not look like grey levels.{advice} "
            f"With {_THRESHOLD_FLAG}, values above T are 1 and the others 0. {AS_CATEGORIES}",
            place,
        )


def _with_its_words(
    dataset: Dataset, columns: Sequence[Sequence[str]], spelling: Spelling, like: RowFormat | None
) -> Dataset:
    """Bits remember words such as y and n: as a convention, or as categories if columns differ."""
    words = spelling.words
    # The first word for each bit.
    spelled = [{int(words[c.lower()]): c for c in of[::-1] if c.lower() in words} for of in columns]
    partners = {found[bit]: found for found in spelled[::-1] if len(found) == 2 for bit in found}
    anywhere = {bit: word for found in spelled[::-1] for bit, word in found.items()}
    if not anywhere:
        return dataset

    def partner(word: str, bit: int) -> str:
        """The other word of a column that has shown only one."""
        if like and word in bit_symbols(like.convention):
            return bit_symbols(like.convention)[1 - bit]
        family = next((family for family in WORD_FAMILIES if word.lower() in family), words)
        if (met := anywhere.get(1 - bit, "")).lower() in family:
            return met
        others = (other for other in family if family[other] != bit)
        other = min(others, key=lambda other: (len(other) == 1) != (len(word) == 1))
        return other.upper() if word.isupper() else other.title() if word.istitle() else other

    def pair_of(found: dict[int, str], cells: Sequence[str]) -> tuple[str, str]:
        if cells and not found:
            return bit_symbols("boolean" if spelling.is_boolean(cells[0]) else "binary")
        bit, word = next(iter((found or anywhere).items()))
        whole = {bit: word, 1 - bit: partner(word, bit)} | partners.get(word, {}) | found
        return whole[0], whole[1]

    pairs = tuple(map(pair_of, spelled, columns))
    for off, on in dict.fromkeys(pairs):
        is_clear = on.lower() in KNOWN_WORDS or is_bit(on) or like
        note(f"{quoted(off)} is read as 0, and {quoted(on)} as 1.", is_warning=not is_clear)
    if len({(off.lower(), on.lower()) for off, on in pairs}) == 1:
        return replace(dataset, convention="/".join(Counter(pairs).most_common(1)[0][0]))
    return replace(dataset, convention="binary", categories=None if like else pairs)
