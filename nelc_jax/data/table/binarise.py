"""Numbers to bits, in one pass over blocks of rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nelc_jax.data.dataset import Convention
from nelc_jax.data.reading import Reading
from nelc_jax.data.table.columns import MISSING_VALUE, Columns
from nelc_jax.errors import NelcError

_THRESHOLD_FLAG = "--threshold T (threshold=T)"
_UNIT_HALF, _BYTE_HALF = 0.5, 127.5
# Rarer than this, bright or fractional values are strays in a table and not a grey scale.
_LEAST_GREY_SHARE = 0.05
_ROWS_TO_TELL_LABELS = 16


class _Sighting(NamedTuple):
    value: float
    column: int
    place: str


class Binariser:
    """Collects blocks of numbers at one byte each, and decides at the end what they were.

    Whether the scale is 0 to 1 or 0 to 255 is known only after the last row, so a byte holds how
    many of the two half-way marks its value exceeds.
    """

    def __init__(self, columns: Columns, width: int, reading: Reading) -> None:
        self._columns, self._width, self._reading = columns, width, reading
        self._levels = bytearray()  # Grows in place, where joining blocks would double the memory.
        self._first: dict[str, _Sighting] = {}
        self._lowest = np.inf
        self._highest = np.full(width, -np.inf)
        self._nonzero = np.zeros(width, np.int64)
        self._greys = np.zeros(width, np.int64)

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

        if values.dtype.kind == "f" and not np.isfinite(values).all():
            sight("not finite", ~np.isfinite(values))
            value, _, place = self._first["not finite"]
            problem = MISSING_VALUE if np.isnan(value) else "the value is infinite."
            raise self._reading.error(problem, place)

        zero, minus_one = values == 0, values == -1
        grey = ~(zero | minus_one | (values == 1))
        sight("zero", zero)
        sight("minus one", minus_one)
        sight("grey", grey)
        threshold = self._reading.threshold
        levels = (values > (_UNIT_HALF if threshold is None else threshold)).view(np.uint8)
        if threshold is None:
            self._lowest = min(self._lowest, float(values.min()))
            self._highest = np.maximum(self._highest, values.max(axis=0))
            self._nonzero += len(values) - zero.sum(axis=0, dtype=np.int32)
            if grey.any():
                self._greys += grey.sum(axis=0)
                levels += values > _BYTE_HALF
        self._levels += levels.tobytes()

    def finish(self, spelled_as_booleans: bool) -> tuple[np.ndarray, Convention]:
        """The bits and their convention."""
        bits = np.frombuffer(self._levels, np.uint8).reshape(-1, self._width)
        seen, threshold = self._first.keys(), self._reading.threshold
        if threshold is not None:
            self._reading.note(f"Values above the given threshold, {threshold:g}, are 1.")
            if bits.min() == bits.max():
                self._reading.warn(f"The threshold {threshold:g} makes every bit {bits[0, 0]}.")
        elif "grey" in seen:
            self._threshold_grey_levels(bits)
        elif {"zero", "minus one"} <= seen:
            raise self._reading.error(
                f"-1 here, but 0 at {self._first['zero'].place}. Values must be 0/1 or -1/+1, "
                f"not a mix. With {_THRESHOLD_FLAG}, values above T are 1 and the others 0.",
                self._first["minus one"].place,
            )
        if seen == {"minus one"}:
            self._reading.note("Values are spins: -1 is read as 0, and +1 as 1.")
            return bits, "spin"
        return bits, "boolean" if spelled_as_booleans and "grey" not in seen else "binary"

    def _threshold_grey_levels(self, levels: np.ndarray) -> None:
        top = 1 if self._highest.max() <= 1 else 255
        if not self._fills_grey_scale(levels, top):
            raise self._not_bits()
        if top == 255:
            self._refuse_labels_beside_pixels()
            levels >>= 1
        self._reading.warn(
            f"Values were taken as grey levels from 0 to {top}, and those above {top / 2:g} "
            f"as 1. {_THRESHOLD_FLAG} sets another threshold."
        )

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
                    f"them. {self._columns.advice(column)} If they are pixels, give "
                    "--threshold 127 (threshold=127).",
                    self._columns.describe(column),
                )

    def _not_bits(self) -> NelcError:
        value, column, place = self._first["grey"]
        confined = self._width > 1 and np.count_nonzero(self._greys) <= min(2, self._width - 1)
        advice = f" {self._columns.advice(column)}" if confined else ""
        return self._reading.error(
            f"{value:.10g} is not 0/1, -1/+1 or true/false, and the values (from "
            f"{self._lowest:g} to {self._highest.max():g}) do not look like grey levels.{advice} "
            f"With {_THRESHOLD_FLAG}, values above T are 1 and the others 0.",
            place,
        )
