"""The numbers in a table's cells, and the threshold that turns them into bits."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.columns import Roles
from nelc_jax.data.how_read import Cut
from nelc_jax.data.options import Options
from nelc_jax.errors import NelcError
from nelc_jax.io.notes import (
    AS_CATEGORIES,
    AS_EVENTS,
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
    GROUPED_THOUSANDS,
    NONE_AMONG_NUMBERS,
    SPREADSHEET_ERROR,
)
from nelc_jax.io.table import BLOCK_SIZE, FIRST_ROWS, Table

_Test = Callable[[np.ndarray], np.ndarray]

THRESHOLD_FLAG = "`threshold=T`"
_MOST_EVENT_COLUMNS = 12
DOUBTFUL_COMMA = "could mark thousands or decimals. Save the numbers without commas."
_LEAST_PIXELS = 64
_LEAST_GREY_SHARE = 0.05  # Rarer than this, bright or fractional values are strays.
_LEAST_DARK_VALUES = 12  # Fewer may all be dark by chance.


def is_no_bit(values: np.ndarray) -> np.ndarray:
    return (np.abs(values) != 1) & (values != 0) & (values == values)


def with_doubtful_comma(table: Table, is_used: np.ndarray) -> str | None:
    """One of the used words, if all their commas could mark thousands."""
    parts = np.array_split(table.words, len(table.words) // BLOCK_SIZE + 1)
    has_comma = np.concatenate([np.strings.find(part, ",") > 0 for part in parts])
    commas = table.words[is_used & has_comma]
    are_grouped = len(commas) and all(map(GROUPED_THOUSANDS.fullmatch, commas))
    return commas[0] if are_grouped and table.separator != ";" else None


class Values:
    """The data columns of a table as numbers, with NaN for a missing entry."""

    def __init__(self, table: Table, roles: Roles, options: Options) -> None:
        self.table, self.roles, self.spelling = table, roles, options.spelling
        self._is_text = np.broadcast_to(table.is_text, table.width)
        self._is_used = np.zeros(len(table.words), bool)
        for _, cells in table.blocks() if self._is_text.any() else ():
            self._is_used[self._codes(cells)] = True
        self._meanings = self.spelling.values_of(table.words, self._is_used)
        self.columns: list[list[str]] = []  # The different cells of each, if there are words.
        if np.isinf(self._meanings).any() or (self.spelling.words and self._is_used.any()):
            self.columns = [column.texts[:FIRST_ROWS] for column in table.columns()]
        if self.columns and (options.threshold is None or 0 <= options.threshold < 1):
            # New rows must use words whose meaning is known.
            self.spelling = self.spelling.with_words_in(self.columns, any_pair=not options.expected)
            self._meanings = self.spelling.values_of(table.words, self._is_used)
        if self.any(np.isinf):
            raise self._text_among_numbers()
        self._refuse_ambiguous_cells(options)

    def _codes(self, cells: np.ndarray) -> np.ndarray:
        return (cells if self._is_text.all() else cells[:, self._is_text]).astype(np.intp)

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        marks = self.spelling.marked_numbers
        for rows, cells in self.table.blocks():
            values = cells.view(np.uint8) if cells.dtype == bool else cells
            if marks:
                values = np.where(np.any([values == mark for mark in marks], 0), np.nan, values)
            if self._is_text.all():
                values = self._meanings.take(self._codes(cells))
            elif self._is_text.any():
                values = values.astype(np.result_type(values, np.float32))
                values[:, self._is_text] = self._meanings.take(self._codes(cells))
            yield rows, values

    def _samples(self) -> Iterator[np.ndarray]:
        """Arrays that hold every value at least once. For text, that is its words' meanings."""
        if self._is_text.all():
            return iter(np.array_split(self._meanings, len(self._meanings) // BLOCK_SIZE + 1))
        return (values for _, values in self.blocks())

    def any(self, test: _Test) -> bool:
        return any(test(values).any() for values in self._samples())

    def counts(self, test: _Test) -> np.ndarray:
        """For each column, the number of values that pass."""
        zeros = np.zeros(self.table.width, int)
        return sum((test(values).sum(0) for _, values in self.blocks()), zeros)

    def first(self, test: _Test) -> tuple[str, str, int]:
        """The first cell that passes, its place in the source, and its column among the data."""
        found = ((rows.start, test(values)) for rows, values in self.blocks())
        start, passes = next(part for part in found if part[1].any())
        row, at = divmod(start * self.table.width + int(passes.argmax()), self.table.width)
        return self.table.row(row)[at], self.roles.place(row, at), at

    @cached_property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest value, or NaN if nothing is observed."""
        ends = [
            (np.fmin.reduce(part, None), np.fmax.reduce(part, None)) for part in self._samples()
        ]
        return float(np.fmin.reduce(ends, None)), float(np.fmax.reduce(ends, None))

    @property
    def are_booleans(self) -> bool:
        """Whether they are all written as true and false, or as words that stand for those."""
        words = self.table.words[np.flatnonzero(~np.isnan(self._meanings))[:FIRST_ROWS]]
        are_words = self._is_text.all() and all(map(self.spelling.is_boolean, words))
        return bool(are_words) or self.table.cells.dtype == bool

    def above(self, threshold: float) -> np.ndarray:
        """The bits, with the missing entries marked."""

        def cut(values: np.ndarray) -> np.ndarray:
            return (values > threshold) + (values != values) * np.uint8(MISSING)

        bits = np.empty(self.table.cells.shape, np.uint8)
        by_word = cut(self._meanings) if self._is_text.all() else None
        for rows, block in self.blocks() if by_word is None else self.table.blocks():
            bits[rows] = cut(block) if by_word is None else by_word.take(self._codes(block))
        return bits

    def _text_among_numbers(self) -> NelcError:
        """One error for all the columns of text, or else for the first stray cell."""
        cell, place, at = self.first(np.isinf)
        if SPREADSHEET_ERROR.fullmatch(cell):
            return refusal(f"{quoted(cell)} {FAILED_FORMULA}", place)
        if not self.columns or cell.lower().lstrip("+-") in ("inf", "infinity"):
            return refusal(f"the value is infinite. {AS_MISSING}", place)
        texts = self.counts(np.isinf)
        # In a column of M and F, half of the cells pass for false.
        is_text = (3 * texts > self.counts(np.isfinite) + texts) & (
            texts >= min(self.table.rows, 2)
        )
        if not is_text[at] or any(one.lower() in self.spelling.words for one in self.columns[at]):
            kinds = (
                "one of the table's two words" if self.spelling.words else "a number or true/false"
            )
            return refusal(f"{quoted(cell)} is not {kinds}. {AS_MISSING} {AS_CATEGORIES}", place)
        columns = np.flatnonzero(is_text).tolist()
        examples = (quoted(min(self.columns[at], key=self.spelling.is_value)) for at in columns)
        found = map("{} with {}".format, map(self.roles.describe, columns), examples)
        advice = "" if is_text.all() else f" {self.roles.advice(*columns)}"
        problem = (
            f"there is text that is not a number, true/false or yes/no in {listing(found, 20)}."
        )
        return refusal(f"{problem}{advice} {AS_CATEGORIES}", place)

    def _refuse_ambiguous_cells(self, options: Options) -> None:
        """Refuse "none", which could be 0, and commas that could all mark thousands."""
        words, problems = self.table.words, {}
        for word in ("none", "NONE", "None") if options.takes_any_number else ("none", "NONE"):
            is_there = self._is_used[words == word].any()
            if is_there and not (options.expected or self.spelling.is_marked(word)):
                problems[word] = f"{word!r} {NONE_AMONG_NUMBERS}"
        if (cell := with_doubtful_comma(self.table, self._is_used)) and self.any(is_no_bit):
            problems[cell] = f"the comma in {cell!r} {DOUBTFUL_COMMA}"
        for at, (texts, codes) in enumerate(self.table.columns()) if problems else ():
            for word in problems.keys() & texts:
                row = int((codes == texts.index(word)).argmax())
                raise refusal(problems[word], self.roles.place(row, at))


def given_cut(values: Values, threshold: float, may_be_constant: bool) -> Cut:
    low, high = values.span
    if not low <= threshold < high:
        problem = (
            f"values run from {low:g} to {high:g}, so the threshold {threshold:g} makes every bit "
            f"{int(low > threshold)}."
        )
        if not may_be_constant:
            raise refusal(f"the {problem} Choose one between them with {THRESHOLD_FLAG}.")
        warn(f"The {problem}")
    note(f"Values above the given threshold, {threshold:g}, are 1.")
    are_whole = not values.any(lambda part: np.floor(part) < part)
    return Cut.given(threshold, (low, high), are_whole)._replace(of_bytes=_are_bytes(values))


def _are_bytes(values: Values) -> bool:
    return values.table.cells.dtype in (np.uint8, bool) and not np.any(values.table.is_text)


def grey_cut(values: Values, are_images: bool) -> Cut:
    """Half of the scale, if the values are the grey levels of images. Any others are refused."""
    low, high = values.span
    top = 1 if high <= 1 else 255
    if not (_fills_grey_scale(values) and (are_images or _are_pixels(values, top))):
        cell, place, at = values.first(is_no_bit)
        is_alone = np.count_nonzero(values.counts(is_no_bit)) <= min(2, values.table.width - 1)
        advice = f" {values.roles.advice(at)}" if is_alone else ""
        if low in (-1, -9):
            advice += f" If {low:g} marks a missing entry, give it to `missing=`."
        if values.table.width <= _MOST_EVENT_COLUMNS:
            advice += f" {AS_EVENTS}"
        raise refusal(
            f"{cell} is not 0/1, -1/+1 or true/false, and the values (from {low:g} to {high:g}) do "
            f"not look like grey levels of images.{advice} {AS_LEVELS} With {THRESHOLD_FLAG}, "
            f"values above T are 1 and the others 0. {AS_CATEGORIES}",
            place,
        )
    warn(
        f"Values were taken as grey levels from 0 to {top}, and those above {top / 2:g} as 1. "
        f"{THRESHOLD_FLAG} sets another threshold."
    )
    return Cut.grey(top)


def _fills_grey_scale(values: Values) -> bool:
    """Tell grey levels from counts, and from bits with stray values among them."""
    low, high = values.span
    if low < 0 or not 0.5 < high <= 255:
        return False
    greys, lit = values.counts(is_no_bit), values.counts(lambda part: part > 0)
    if np.count_nonzero(greys) <= np.count_nonzero(lit[greys == 0]):
        return False
    if high <= 1:
        return greys.sum() >= _LEAST_GREY_SHARE * lit.sum()
    bright = values.counts(lambda part: part > 127.5).sum()
    return 2 * greys.sum() > lit.sum() and bright >= _LEAST_GREY_SHARE * lit.sum()


def _are_pixels(values: Values, top: int) -> bool:
    """Whether flat rows are images. Each column of measurements has a range of its own."""
    (low, high), table = values.span, values.table
    if low > 0.1 * top or high < 0.9 * top:
        return False
    if table.width < _LEAST_PIXELS:  # Shares and scaled measurements all run from 0 to 1 too.
        return all(values.counts(lambda part: part < 64) * values.counts(lambda part: part > 191))
    is_lit = values.counts(lambda part: part > 0) >= max(table.rows / 3, _LEAST_DARK_VALUES)
    dark = np.flatnonzero(is_lit & (values.counts(lambda part: part > top / 2) == 0))
    if len(dark) == 1:
        raise refusal(
            f"it stays dark, unlike the grey levels beside it. {values.roles.advice(*dark)} If it "
            f"is a pixel, give `threshold={top / 2:g}`.",
            values.roles.describe(*dark),
        )
    return not len(dark)


def inherited_cut(values: Values, cut: Cut, could_be_bits: bool) -> Cut | None:
    """The training rows' cut, unless these new rows are bits or fill the other grey scale."""
    low, high = values.span
    if np.isnan(low):
        return cut
    if could_be_bits and _are_bits_already(values, cut):
        return None
    least, most = cut.span or (low, high)
    outside = values.counts(lambda part: ((part < least) | (part > most)) & (part != 0)).sum()
    is_elsewhere = 2 * outside > values.counts(lambda part: np.abs(part) > 0).sum()
    trained = f"{'grey levels from' if cut.is_grey else 'from'} {least:g} to {most:g}"
    found = f"values run from {low:g} to {high:g}, but the training rows were {trained}."
    if cut.is_grey and (is_elsewhere or (0 <= low <= high <= 1 < most and not could_be_bits)):
        if not _fills_grey_scale(values):
            raise refusal(f"the {found} Rescale them, or give {THRESHOLD_FLAG}.")
        warn(f"The {found}")
        return grey_cut(values, are_images=True)
    if is_elsewhere or (cut.is_grey and outside):
        warn(f"The {found} They were cut at the same {cut.threshold:g}.")
    note(f"Values above {cut.threshold:g} are 1, as in the training rows.")
    if not low <= cut.threshold < high and (low or high):
        advice = " If these are bits already, give them as true/false." if could_be_bits else ""
        outcome = f"makes every bit {int(low > cut.threshold)}"
        warn(f"The training rows' threshold {cut.threshold:g} {outcome}.{advice}")
    return cut


def _are_bits_already(values: Values, cut: Cut) -> bool:
    """Tell whether rows of 0 and 1 are bits, such as samples, or quiet rows of raw values."""
    low, high = values.span
    if values.are_booleans:
        return True
    if low == 1 or cut.keeps(int(low)):
        return False
    if cut.of_counts:
        # The type is all that tells samples, or `Dataset.bits`, from quiet rows.
        return _are_bytes(values) and not cut.of_bytes
    if high < 1 and cut.threshold >= low:
        return False  # Both readings give all zeros.
    warn(
        f"These rows hold only {low:g} and 1, so they were taken as bits, and not cut as the "
        f"training rows were. `threshold={cut.threshold:g}` does it."
    )
    return True
