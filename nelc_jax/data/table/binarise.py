"""Numbers to bits, in one pass over blocks of rows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.how_read import Convention, Cut
from nelc_jax.data.reading import Reading
from nelc_jax.data.table.columns import CATEGORIES_ADVICE, Columns
from nelc_jax.errors import NelcError

_THRESHOLD_FLAG = "--threshold T (threshold=T)"
_UNIT_HALF, _BYTE_HALF = 0.5, 127.5
# Rarer than this, bright or fractional values are strays in a table and not a grey scale.
_LEAST_GREY_SHARE = 0.05
_ROWS_TO_TELL_LABELS = 16
_ABOVE_THRESHOLD_BIT = 2


class _Sighting(NamedTuple):
    value: float
    column: int
    place: str


class Binariser:
    """Collects blocks of numbers at one byte each, and decides at the end what they were.

    Whether the scale is 0 to 1 or 0 to 255 is known only after the last row, so a byte holds how
    many of the two half-way marks its value exceeds. A higher bit of the byte tells whether it
    exceeds a threshold that is known beforehand. Missing entries count for nothing in that.
    """

    def __init__(self, columns: Columns, width: int, reading: Reading) -> None:
        self._columns, self._width, self._reading = columns, width, reading
        self._levels = bytearray()  # Grows in place, where joining blocks would double the memory.
        self._holes: list[tuple[int, np.ndarray]] = []  # A block's first row, and its packed mask.
        self._observed = 0
        self._first: dict[str, _Sighting] = {}
        self._lowest = np.inf
        self._highest = np.full(width, -np.inf)
        self._nonzero = np.zeros(width, np.int64)
        self._greys = np.zeros(width, np.int64)
        self._outside_span, self._whole, self._are_bytes = 0, True, True
        self._inherited = reading.training_cut
        self._threshold = self._inherited.threshold if self._inherited else reading.threshold

    @property
    def rows(self) -> int:
        return len(self._levels) // self._width

    def add(self, values: np.ndarray, name_row: Callable[[int], str]) -> None:
        """Take the next rows. `name_row` gives the place of one of them for a message."""
        self._reading.check_size((self.rows + len(values), self._width))

        def sight(kind: str, found: np.ndarray) -> None:
            if kind not in self._first and found.any():
                row, column = divmod(int(found.argmax()), self._width)
                in_source = self._columns.data[min(column, len(self._columns.data) - 1)]
                place = f"{name_row(row)}, {self._columns.describe(in_source)}"
                self._first[kind] = _Sighting(float(values[row, column]), in_source, place)

        absent = None
        if marks := self._reading.missing_numbers:
            values = np.where(np.any([values == mark for mark in marks], 0), np.nan, values)
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            sight("infinite", np.isinf(values))
            if "infinite" in self._first:
                raise self._reading.error("the value is infinite.", self._first["infinite"].place)
            absent = np.isnan(values)
            self._holes.append((self.rows, np.packbits(absent, axis=1)))
        seen = np.full(self._width, len(values)) - (0 if absent is None else absent.sum(0))
        self._observed += int(seen.sum())

        zero, minus_one = values == 0, values == -1
        grey = ~(zero | minus_one | (values == 1))
        if absent is not None:
            grey &= ~absent
        sight("zero", zero)
        sight("minus one", minus_one)
        sight("grey", grey)
        self._lowest = float(np.fmin(self._lowest, np.fmin.reduce(values, axis=None)))
        self._highest = np.fmax(self._highest, np.fmax.reduce(values, axis=0))
        self._nonzero += seen - zero.sum(axis=0, dtype=np.int32)
        levels = (values > _UNIT_HALF).view(np.uint8)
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

    def finish(self, first_booleans: Sequence[bool]) -> tuple[np.ndarray, Convention, Cut | None]:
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
            self._reading.note(f"Values above the given threshold, {cut.threshold:g}, are 1.")
            self._apply_threshold(levels, "The threshold")
        elif "grey" in seen:
            cut = self._threshold_grey_levels(levels)
        elif {"zero", "minus one"} <= seen:
            raise self._reading.error(
                f"-1 here, but 0 at {self._first['zero'].place}. Values must be 0/1 or -1/+1, "
                f"not a mix. With {_THRESHOLD_FLAG}, values above T are 1 and the others 0. "
                "If one marks a missing entry, give it to --missing (missing=). "
                + CATEGORIES_ADVICE,
                self._first["minus one"].place,
            )
        for first, mask in self._holes:
            absent = np.unpackbits(mask, axis=1, count=self._width).view(bool)
            levels[first : first + len(mask)][absent] = MISSING
        if seen == {"minus one"}:
            self._reading.note("Values are spins: -1 is read as 0, and +1 as 1.")
            return levels, "spin", cut
        return levels, "boolean" if booleans else "binary", cut

    def _apply_threshold(self, levels: np.ndarray, name: str, advice: str = "") -> None:
        levels >>= _ABOVE_THRESHOLD_BIT
        ones = np.count_nonzero(levels)
        if ones in (0, self._observed) and (self._nonzero.any() or not self._inherited):
            outcome = f"{name} {self._threshold:g} makes every bit {min(ones, 1)}."
            self._reading.warn(outcome + advice)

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
                self._reading.warn(f"The {found} They were cut at the same {cut.threshold:g}.")
        self._reading.note(f"Values above {cut.threshold:g} are 1, as in the training rows.")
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
        self._reading.warn(
            f"These rows hold only {off} and 1, so they were taken as bits, and not cut as the "
            f"training rows were. --threshold {cut.threshold:g} (threshold={cut.threshold:g}) "
            "cuts them."
        )
        return True

    def _on_their_own_grey_scale(self, levels: np.ndarray, found: str) -> Cut:
        levels &= (1 << _ABOVE_THRESHOLD_BIT) - 1
        if not self._fills_grey_scale(levels, self._grey_top):
            raise self._reading.error(f"the {found} Rescale them, or give {_THRESHOLD_FLAG}.")
        self._reading.warn(f"The {found}")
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
        self._reading.warn(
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
        if self._width < 2 or self.rows < _ROWS_TO_TELL_LABELS or self._columns.label is not None:
            return
        dim = (self._highest < _BYTE_HALF) & (3 * self._nonzero >= self.rows)
        for edge, neighbour in ((0, 1), (-1, -2)):
            if dim[edge] and not dim[neighbour]:
                column = self._columns.data[edge]
                raise self._reading.error(
                    f"values reach only {self._highest[edge]:g}, unlike the grey levels beside "
                    f"them. {self._columns.advice(column, self._reading)} If they are pixels, give "
                    "--threshold 127 (threshold=127).",
                    self._columns.describe(column),
                )

    def _not_bits(self) -> NelcError:
        value, column, place = self._first["grey"]
        confined = self._width > 1 and np.count_nonzero(self._greys) <= min(2, self._width - 1)
        advice = f" {self._columns.advice(column, self._reading)}" if confined else ""
        if self._lowest in (-1, -9):
            advice += (
                f" If {self._lowest:g} marks a missing entry, give it to --missing (missing=)."
            )
        return self._reading.error(
            f"{value:.10g} is not 0/1, -1/+1 or true/false, and the values (from "
            f"{self._lowest:g} to {self._highest.max():g}) do not look like grey levels.{advice} "
            f"With {_THRESHOLD_FLAG}, values above T are 1 and the others 0. {CATEGORIES_ADVICE}",
            place,
        )
