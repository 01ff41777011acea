"""What a sheet's rows look like, and how one line differs from them."""

from collections import Counter
from enum import Enum, auto
from itertools import dropwhile

from nelc_jax.data.grid import ENOUGH_ROWS, is_full, trimmed
from nelc_jax.data.limits import check_size
from nelc_jax.data.options import Options, numbered_aside
from nelc_jax.data.spelling import is_bit, is_missing, parse_number, without_formula_guard

FEW_NAMES = 4  # A row of numbers could hold so many numeric names by chance.


class Kind(Enum):
    """What a line is. Each example stands above rows such as 1,0,red."""

    TITLE = auto()  # Birds seen
    ROW = auto()  # 0,0,blue
    PROBABLY_ROW = auto()  # O,1,red
    PROBABLY_NAMES = auto()  # wren,1,wren
    UNSEEN_NAMES = auto()  # 2019,2020,colour: they could be cells, but are nowhere below
    NAMES = auto()  # wren,robin,colour: words above values


class _Sign(Enum):
    """How one cell compares with its column."""

    USUAL = auto()
    UNSEEN = auto()  # Of the column's kind, but not among its few values.
    WORD = auto()  # Above numbers or truth values.
    NEW_ID = auto()  # Above texts that all differ.


def could_name(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) and all(cells[1:])


class Body:
    """Only the later half of the lines is trusted: the first may hold titles and a header."""

    def __init__(self, lines: list[list[str]], options: Options) -> None:
        self.options, self._lines, spelling = options, lines, options.spelling
        self._written, self.width = _lengths(lines, options)
        check_size((self.width, 1) if options.turns else (1, self.width))
        self.aside = set() if options.turns else numbered_aside(self.width, options)
        self._rows = rows = self._full(lines)
        if any(map(spelling.is_entry, rows[-1])):
            rows = list(dropwhile(lambda row: not any(map(spelling.is_entry, row)), rows))
        later = rows[len(rows) // 2 :]
        self.cells = set[str]().union(*later)
        absent = set(filter(spelling.is_missing, self.cells))
        self.has_holes = any(not absent.isdisjoint(row[1:]) for row in later)
        self._columns = [Counter(column) for column in zip(*later, strict=True)]
        for column, mark in ((column, mark) for column in self._columns for mark in absent):
            del column[mark]

        self.spelling = spelling.with_words_in(self._columns, any_pair=not options.like)
        values = set(filter(self.spelling.is_entry, self.cells - absent))
        numbers = set(filter(spelling.is_entry, values))
        # Among other words, yes and no are categories like them.
        of_values = sum(column.keys() <= values for column in self._columns)
        if 2 * of_values < self.width - len(self.aside):
            values = numbers
        self.texts = {
            at
            for at, column in enumerate(self._columns)
            if not column.keys() <= values
            and 2 * sum(column[cell] for cell in column.keys() & numbers) < column.total()
        }
        if 2 * len(self.texts - self.aside) > sum(map(bool, self._columns)):
            self.texts |= {at for at, column in enumerate(self._columns) if not column}
        bits = {cell for cell in values if self.spelling.value_of(cell) in (-1, 0, 1)}
        numeric = set(range(self.width)) - self.texts - self.aside
        self._binary = {at for at in numeric if self._columns[at].keys() <= bits}
        are_mostly_bits = 2 * len(self._binary) >= max(len(numeric), 1)
        self.holds_bits = are_mostly_bits and not options.takes_any_number
        self._has_booleans = any(map(self.spelling.is_boolean, values))

    def _full(self, lines: list[list[str]]) -> list[list[str]]:
        return [cells[: self.width] for cells in lines if is_full(cells, self.width)]

    def lacks_index(self, cells: list[str]) -> bool:
        """R leaves the column of the rows' names out of its header."""
        firsts = [row[0] for row in self._rows]
        are_bits = len(firsts) > 1 and all(is_bit(cell) or is_missing(cell) for cell in firsts)
        is_short = len(cells) < self._written and len(trimmed(cells)) == self.width - 1
        return is_short and len(set(firsts)) == len(firsts) and not are_bits

    def kind_of(self, at: int, has_header: bool) -> Kind:
        """Of one of the lines: by its length, or else by a vote of its cells' signs."""
        cells = self._lines[at]
        if self.options.header is not False and not has_header and self.lacks_index(cells):
            cells = ["", *trimmed(cells)]
        filled = list(filter(None, cells))
        fitting = sum(cell in self.cells or self.spelling.is_entry(cell) for cell in filled)
        if not is_full(cells, self.width):
            is_row = 2 * fitting > len(filled) and not all(map(is_missing, cells))
            return Kind.ROW if is_row else Kind.TITLE
        cells, below = cells[: self.width], self._full(self._lines[at + 1 :])
        # Files that were joined repeat their header.
        is_repeated = 0 < 4 * below.count(cells) < len(below) and could_name(cells) and cells[1:]
        below = [row for row in below if row != cells] if is_repeated else below
        judged = [at for at, cell in enumerate(cells) if cell and at not in self.aside]
        signs = Counter(self._sign(cells[at], at, below) for at in judged)
        usual, words = signs[_Sign.USUAL], signs[_Sign.WORD]
        # An id is always new, so that tells something only if no other cell does.
        unseen = signs[_Sign.UNSEEN] or signs[_Sign.NEW_ID] * (not usual)
        is_sparse = not cells[-1] and 0 < 2 * len(filled) <= self.width
        if is_sparse and (words or not (fitting or has_header)):
            return Kind.TITLE
        if words and (not usual or (could_name(cells) and words + unseen > usual)):
            return Kind.NAMES
        if kind := self._kind_of_count(cells, below, is_odd=bool(words or unseen)):
            return kind
        is_long = len(below) >= ENOUGH_ROWS
        if words:
            are_names = words + unseen >= usual and (is_long or could_name(cells))
            return Kind.PROBABLY_NAMES if are_names else Kind.PROBABLY_ROW
        if not could_name(cells):
            if usual or fitting or not unseen:
                return Kind.ROW
            return Kind.PROBABLY_NAMES if is_long else Kind.PROBABLY_ROW
        is_sure = is_long or (self.holds_bits and unseen > 2) or (not cells[0] and unseen > 1)
        if unseen > usual and not is_repeated:
            return Kind.UNSEEN_NAMES if is_sure and not usual else Kind.PROBABLY_NAMES
        return Kind.PROBABLY_ROW if 2 * unseen > usual else Kind.ROW

    def _sign(self, cell: str, at: int, below: list[list[str]]) -> _Sign:
        column, spelling = self._columns[at], self.spelling
        is_known = without_formula_guard(cell) in self.options.known_symbols
        if is_known or spelling.is_missing(cell) or any(row[at] == cell for row in below):
            return _Sign.USUAL
        if at in self.texts:
            return _Sign.NEW_ID if len(column) == column.total() else _Sign.UNSEEN
        if not spelling.is_entry(cell) or spelling.is_boolean(cell) > self._has_booleans:
            return _Sign.WORD
        is_plain = spelling.value_of(cell) in (-1, 0, 1) and at in self._binary
        if is_plain or spelling.is_run(cell) or self.options.takes_any_number:
            return _Sign.USUAL
        # A new number is odd only among a few codes.
        are_digits = all(len(code) == 1 for code in column) and (at or len(cell) > 1)
        are_codes = are_digits or 4 * len(column) <= column.total()
        return _Sign.UNSEEN if are_codes or at in self._binary else _Sign.USUAL

    def _kind_of_count(self, cells: list[str], below: list[list[str]], is_odd: bool) -> Kind | None:
        """Of a line whose numbers are 0, 1, 2, ... as in pandas' default header, or from 1."""
        if len(set(cells)) < len(cells):
            return None
        numbers = {at: cell for at, cell in enumerate(cells) if parse_number(cell) is not None}
        from_zero = [str(count) for count in range(len(numbers) + 1)]
        if not numbers or list(numbers.values()) not in (from_zero[:-1], from_zero[1:]):
            return None
        for at, cell in enumerate(cells):  # Any other cell must be a name.
            is_cell = self.spelling.is_entry(cell) or any(row[at] == cell for row in below)
            if at not in numbers and ((cell and is_cell) or (at and not cell)):
                return None
        if not cells[0] and len({row[0] for row in below}) == len(below):
            return Kind.UNSEEN_NAMES
        is_new = not all(any(row[at] == of for row in below) for at, of in numbers.items())
        if len(numbers.keys() - self.aside) >= FEW_NAMES:
            is_sure = is_new or len(numbers) < len(cells) or self.options.takes_any_number
            return Kind.UNSEEN_NAMES if is_sure else Kind.PROBABLY_NAMES
        spelled = set[str]().union(*(self._columns[at] for at in self._binary))
        digits = {numbers[at] for at in numbers.keys() & self._binary}
        are_spins = {*map(self.spelling.value_of, spelled)} & {-1, 0} == {-1}
        is_foreign = spelled.isdisjoint({"0", "1", "-1"}) or (are_spins and "0" in digits)
        if self.holds_bits and digits and is_new and (is_foreign or not all(map(is_bit, digits))):
            return Kind.UNSEEN_NAMES
        return None if is_odd or [*numbers.values()] == ["1"] else Kind.PROBABLY_ROW


def _lengths(lines: list[list[str]], options: Options) -> tuple[int, int]:
    """How many cells the rows have as written, and without the empty ones that end them all.

    Those count if some line fills them, or if the model needs them.
    """
    later, weights = Counter(map(len, lines[len(lines) // 2 :])), Counter[int]()
    if len(later) > 1:
        counts = Counter(cell for cells in lines for cell in cells)
        usual = {cell for cell in counts if counts[cell] > 1 or options.spelling.is_entry(cell)}
        for cells in lines:
            weights[len(cells)] += sum(map(usual.__contains__, cells))
    written = max(later, key=lambda length: (weights[length], later[length]))
    filled = max(len(trimmed(cells)) for cells in lines if len(cells) == written)
    aside = 0 if options.borrowed else len(options.chosen_columns) + bool(options.index_column)
    needed = options.like.columns + aside if options.like and not options.turns else 1
    return written, max(filled, min(needed, written))
