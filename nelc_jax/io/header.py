"""Whether a line is a header or a row, by comparing each of its cells with the column below."""

import re
from collections import Counter
from enum import Enum, auto

from nelc_jax.io.spelling import is_bit, plain_text
from nelc_jax.io.table import ENOUGH_ROWS, Hints

_JUDGED_COLUMNS = 1000
_FEW_NAMES = 4  # A row of small numbers may count up as far as this by chance.


class Verdict(Enum):
    ROW = auto()
    NAMES = auto()
    DOUBTFUL = auto()


def could_be_names(cells: list[str]) -> bool:
    """Tell whether the cells all differ, and only that of an index is empty."""
    return len(set(cells)) == len(cells) and all(cells[1:])


class Body:
    """The rows below a line. Their later half shows what the columns hold, as it has no titles."""

    def __init__(self, rows: list[list[str]], width: int, hints: Hints) -> None:
        self.rows, self.width, self.hints = rows, width, hints
        self._aside = {at % width for at in hints.aside}
        later = [row[:_JUDGED_COLUMNS] for row in rows[len(rows) // 2 :]]
        self._cells = set[str]().union(*later)
        marks = set(filter(hints.spelling.is_missing, self._cells))
        self.has_missing = any(not marks.isdisjoint(row[1:]) for row in later)
        self._columns = [
            Counter(cell for cell in column if cell not in marks)
            for column in zip(*later, strict=True)
        ]
        spelling = hints.spelling.with_words_in(self._columns, any_pair=hints.model_names is None)
        values = set(filter(spelling.is_value, self._cells))
        # Among other words, yes and no are categories like them.
        if 2 * sum(one.keys() <= values for one in self._columns) < len(self._columns):
            spelling, values = hints.spelling, set(filter(hints.spelling.is_value, self._cells))
        self._spelling, self._has_booleans = spelling, any(map(spelling.is_boolean, self._cells))
        numbers = set(filter(hints.spelling.is_value, values))
        self._texts = {
            at
            for at, column in enumerate(self._columns)
            if not column.keys() <= values
            and 2 * sum(column[cell] for cell in column.keys() & numbers) < column.total()
        }
        self.has_text = bool(self._texts - self._aside)
        firsts = [row[0] for row in rows]
        are_bits = len(rows) > 1 and all(is_bit(cell) or cell in marks for cell in firsts)
        self.has_ids = len(set(firsts)) == len(rows) and not are_bits  # In the first column.
        self.begins_with_text = 0 in self._texts | self._aside

    def could_hold(self, cell: str) -> bool:
        """Whether it is a value, a known category, or a cell that the rows have."""
        is_known = cell in self._cells or plain_text(cell) in self.hints.symbols
        return is_known or self._spelling.is_value(cell)

    def unseen(self, cells: list[str]) -> list[int]:
        """The columns in which no row has the line's cell. Joined files may repeat a header."""
        is_repeated = 4 * self.rows.count(cells) < len(self.rows) and len(set(cells)) > 1
        rows = [row for row in self.rows if not (is_repeated and row == cells)]
        return [
            at
            for at, cell in enumerate(cells[: len(self._columns)])
            if not (self._spelling.is_missing(cell) or plain_text(cell) in self.hints.symbols)
            and not any(row[at] == cell for row in rows)
        ]

    def words(self, cells: list[str]) -> set[int]:
        """The columns in which the line has a word above numbers or truth values."""
        spelling = self._spelling
        return {
            at
            for at in set(self.unseen(cells)) - self._texts - self._aside
            if not spelling.is_value(cells[at])
            or spelling.is_boolean(cells[at]) > self._has_booleans
        }

    def judge(self, cells: list[str]) -> Verdict:
        """Judge a line. A header has words above values, or cells that alone do not recur."""
        judged = {at for at, cell in enumerate(cells[:_JUDGED_COLUMNS]) if cell} - self._aside
        are_distinct = could_be_names(cells)
        if not self.rows:
            is_row = not are_distinct or 2 * sum(map(self.could_hold, cells)) >= len(cells)
            return Verdict.ROW if is_row else Verdict.NAMES
        unseen, words = judged.intersection(self.unseen(cells)), self.words(cells)
        # A new name among names that all differ tells nothing.
        ids = {at for at in unseen & self._texts if max(self._columns[at].values()) == 1}
        odd = words | {
            at for at in unseen - ids if at in self._texts or self._is_odd_number(cells[at], at)
        }
        usual = len(judged - odd - ids)
        if words and (not usual or (are_distinct and len(odd) > usual)):
            return Verdict.NAMES
        if are_distinct and (verdict := self._judge_count(cells)):
            return verdict
        if usual or not judged:
            # Among categories a row may have a few rare cells, but among numbers no word.
            are_many = are_distinct and 2 * len(odd) > usual
            is_odd = are_many if self.hints.values == "categories" else words
            return Verdict.DOUBTFUL if is_odd else Verdict.ROW
        if not are_distinct:
            is_row = not odd or any(self.could_hold(cells[at]) for at in judged)
            return Verdict.ROW if is_row else Verdict.DOUBTFUL
        is_beside_index = not cells[0] and len(judged) > 1
        is_sure = len(odd) >= (1 if len(self.rows) >= ENOUGH_ROWS else 3) or is_beside_index
        return Verdict.NAMES if is_sure and cells not in self.rows else Verdict.DOUBTFUL

    def _is_odd_number(self, cell: str, at: int) -> bool:
        """Tell whether a new number stands above a few codes, such as bits or ratings."""
        column = self._columns[at]
        if self.hints.values == "numbers" or is_bit(cell) or self._spelling.is_packed(cell):
            return False
        are_bits = all(is_bit(code) or self._spelling.is_boolean(code) for code in column)
        are_digits = len(cell) > 1 and all(len(code) == 1 for code in column)
        return are_bits or are_digits or 4 * len(column) <= column.total()

    def _judge_count(self, cells: list[str]) -> Verdict | None:
        """Judge a line whose numbers count up, as years and pandas' default names do."""
        cells, unseen = cells[:_JUDGED_COLUMNS], set(self.unseen(cells))
        numbers = {at: cell for at, cell in enumerate(cells) if re.fullmatch(r"\d{1,9}", cell)}
        others = {at for at, cell in enumerate(cells) if cell and at not in numbers}
        start = int(next(iter(numbers.values()), 0))
        if not numbers or [*numbers.values()] != list(map(str, range(start, start + len(numbers)))):
            return None
        if any(at not in unseen or self._spelling.is_value(cells[at]) for at in others):
            return None
        if not cells[0] and self.has_ids:
            return Verdict.NAMES
        numbered, are_numbers = numbers.keys() - self._aside, self.hints.values == "numbers"
        below = set[str]().union(*(self._columns[at] for at in numbered))
        is_foreign = below and not any(re.fullmatch(r"-?\d+", cell) for cell in below)
        # A short row of real numbers may be written as 0,1, and any lone cell as 1.
        least = 3 if are_numbers else 2 if start == 1 else 1
        if is_foreign and len(numbers) >= least:
            return Verdict.NAMES
        if start > 1 or [*numbers.values()] == ["1"]:
            is_odd = is_foreign or len(numbered & unseen) > 2
            return Verdict.DOUBTFUL if are_numbers and is_odd and len(numbers) > 1 else None
        if len(numbered) >= _FEW_NAMES:
            return Verdict.NAMES if numbered & unseen or others or are_numbers else Verdict.DOUBTFUL
        # Bits have no 2, and spins no 0.
        digits = {numbers[at] for at in numbered}
        is_no_bit = "2" in digits or ("0" in digits and "-1" in below)
        are_bits = not are_numbers and below and all(map(is_bit, below))
        return Verdict.NAMES if are_bits and is_no_bit and numbered & unseen else Verdict.DOUBTFUL
