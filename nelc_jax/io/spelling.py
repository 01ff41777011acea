"""What the text of one cell means: a number, a truth value, a symbol or a missing entry."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any
from unicodedata import normalize

import numpy as np

# Fortran writes T and .TRUE.; spreadsheets write the words of their own language.
_TRUE = ("true", "t", ".true.", ".t.", "wahr", "vrai", "verdadero", "vero")
_FALSE = ("false", "f", ".false.", ".f.", "falsch", "faux", "falso")
_BOOLEANS = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
# Unlike those, these are bits only where a column holds nothing else: N is also a missing genotype.
_PAIRS = (
    ("no n nay noe", "yes y yea aye"),
    ("nein n", "ja j"),
    ("non", "oui"),
    ("no", "s\u00ed s\u00ec si"),
    ("off", "on"),
    ("absent", "present"),
    ("negative neg -", "positive pos +"),
    ("down", "up"),
    ("disagree", "agree"),
    ("against", "for"),
    ("inactive", "active"),
    ("fail", "pass"),
    ("unchecked", "checked"),
    ("control", "case"),
    ("incorrect wrong", "correct right"),
)
WORD_FAMILIES = tuple(
    dict.fromkeys(off.split(), 0.0) | dict.fromkeys(on.split(), 1.0) for off, on in _PAIRS
)
KNOWN_WORDS = {word: bit for family in WORD_FAMILIES for word, bit in family.items()}
_MISSING = {"", "na", "nan", "-nan", "n/a", "#n/a", "<na>", "nat", "null", "none", "?", "."}
# The others could be categories.
SURELY_MISSING = {"", "NA", "NaN", "nan", "-nan", "N/A", "n/a", "#N/A", "<NA>", "NaT", "NULL", "?"}
_WITH_DECIMALS = re.compile(r"[+-]?\d+([.,](0*|\d*[eEdD][+-]?\d+)|[eE]\+\d\d)")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*|,\d+)?|\.\d+)([ed][+-]?\d+)?")
GROUPED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Such as #N/A, #DIV/0! or #NAME?, in any language: a bad cell, though it begins like a comment.
SPREADSHEET_ERROR = re.compile(r"#(N/[ABD]|NV|¡?[A-Z/0]+[!?]|#{3,}(?=[,;\t]))(?!\w)")
FAILED_FORMULA = (
    "stands for a formula that failed or was never calculated. Mend and save the sheet in a "
    "spreadsheet program, or give it to `missing=`."
)
NONE_AMONG_NUMBERS = (
    "among numbers could be 0 or a missing entry. Write 0, or give it to `missing=`."
)
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
UNTITLED = "", "Unnamed: 0", "__index_level_0__"  # As pandas and Arrow call an index.
_EXACT_DIGITS = 15  # Longer numbers may differ, and be one float.
_TO_PYTHON = str.maketrans(",d", ".e")
_WORDS_AT_ONCE = 1024


def parse_number(cell: str) -> float | None:
    """The number in a cell, which may have a decimal comma or a Fortran exponent."""
    text = cell.strip().lower().replace("\N{MINUS SIGN}", "-")
    return float(text.translate(_TO_PYTHON)) if _NUMBER.fullmatch(text) else None


@lru_cache(maxsize=1024)
def parse_value(cell: str) -> float | None:
    """The number or truth value in a cell, or None if it holds anything else."""
    return _BOOLEANS.get(cell.strip().lower(), parse_number(cell))


def is_bit(cell: str) -> bool:
    return parse_value(cell) in (0, 1, -1)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


@dataclass(frozen=True)
class Spelling:
    """What the cells of one table mean."""

    marks: tuple[str, ...] = ()  # Of a missing entry, beside the usual ones.
    words: Mapping[str, float] = field(default_factory=dict)  # The bit for each, in small letters.

    @cached_property
    def marked_numbers(self) -> list[float]:
        return [number for mark in self.marks if (number := parse_number(mark)) is not None]

    @cached_property
    def packed_characters(self) -> str:
        """Those of bits that have no separator between them."""
        return "01?" + "".join(mark for mark in self.marks if len(mark) == 1 and mark.isascii())

    def is_marked(self, cell: str) -> bool:
        """Whether it is one of the caller's own marks; a number in any spelling."""
        return bool(self.marks) and (
            cell in self.marks or parse_number(cell) in self.marked_numbers
        )

    def is_missing(self, cell: str) -> bool:
        return is_missing(cell) or self.is_marked(cell)

    def is_boolean(self, cell: str) -> bool:
        return cell.lower() in _BOOLEANS or cell.lower() in self.words

    def is_packed(self, cell: str) -> bool:
        return len(cell) > 1 and not cell.lstrip(self.packed_characters)

    def is_value(self, cell: str) -> bool:
        """Whether it is a number, a truth value, packed bits or a mark of a missing entry."""
        return self.value_of(cell) != math.inf or self.is_packed(cell)

    def value_of(self, cell: str) -> float:
        """The number or truth value in a cell, NaN if it is missing, and infinity for text."""
        if self.is_marked(cell):
            return math.nan
        value = self.words.get(cell.lower(), parse_value(cell))
        if value is None:
            return math.nan if is_missing(cell) else math.inf
        return value

    def values_of(self, cells: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """`value_of` for some of an array's strings. NumPy takes the stretches of plain numbers."""
        values = np.full(len(cells), math.nan)
        for start in range(0, len(cells), _WORDS_AT_ONCE):
            part = start + np.flatnonzero(wanted[start : start + _WORDS_AT_ONCE])
            try:
                numbers = cells[part].astype(float)
                values[part] = np.where(np.isin(numbers, self.marked_numbers), math.nan, numbers)
            except ValueError:
                values[part] = list(map(self.value_of, cells[part].tolist()))
            for mark in self.marks:
                values[part[cells[part] == mark]] = math.nan
        return values

    def with_words_in(self, columns: Iterable[Iterable[str]], any_pair: bool) -> "Spelling":
        """Add the words that stand for bits, given each column's different cells.

        Those are the familiar pairs, and with `any_pair` two other words that fill most columns.
        """
        observed = (
            {cell.lower() for cell in cells if not self.is_missing(cell)} for cells in columns
        )
        kinds = Counter(map(frozenset, filter(None, observed)))
        words = dict(self.words)
        for family in WORD_FAMILIES:
            within = [kind for kind in kinds if kind <= family.keys()]
            seen: set[str] = set().union(*within)
            # Beside other columns, a lone N or - more likely marks what is missing.
            is_clear = len({family[word] for word in seen}) == 2 or len(within) == len(kinds)
            if seen - words.keys() and (is_clear or max(map(len, seen)) > 1):
                words |= family
        pair = next((kind for kind, _ in kinds.most_common() if len(kind) == 2), frozenset())
        filled = sum(count for kind, count in kinds.items() if kind <= pair)
        are_words = not any("/" in word or parse_value(word) is not None for word in pair)
        if any_pair and not words and are_words and filled >= 3 and 2 * filled > kinds.total():
            words = dict(zip(sorted(pair), (0.0, 1.0), strict=True))
        return replace(self, words=words)


def without_decimals(text: str) -> str:
    """The text as it stands, except that a whole number loses its decimals."""
    number = parse_number(text) if _WITH_DECIMALS.fullmatch(text) else None
    return str(int(number)) if number is not None and number.is_integer() else text


def text_of(cell: Any) -> str:
    """Any object as the cell of a text file would hold it. None, NaN and the like are empty."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    if isinstance(cell, str):
        return cell.strip()
    return "" if is_missing(text := str(cell)) else without_decimals(text)


def plain_text(text: str) -> str:
    """With composed accents, and without the apostrophe that guards a formula."""
    return normalize("NFC", without_formula_guard(text))


def symbol_of(cell: Any) -> str:
    """The name of a cell's category, the same whatever type or file it came in."""
    text = plain_text(text_of(cell))
    return text if GROUPED_THOUSANDS.fullmatch(text) else without_decimals(text)


def as_row_names(cells: Iterable[str], title: str | None = None) -> tuple[str, ...] | None:
    """None for an index without a title that only counts the rows, as pandas and R write it."""
    names = tuple(map(plain_text, cells))
    counts = enumerate(names, 1 if names[:1] == ("1",) else 0)
    only_counts = (title or "") in UNTITLED and all(name == str(count) for count, name in counts)
    return None if only_counts or not any(names) else names


def meaning_of(symbol: str) -> str | float:
    """What is left of a symbol after pandas has read it: 1.50 is 1.5, and TRUE is True and 1."""
    if symbol.lower() in ("true", "false"):
        return _BOOLEANS[symbol.lower()]
    if symbol.lower() in KNOWN_WORDS:
        return symbol.lower()
    number = None if "," in symbol else parse_number(symbol)
    return normalize("NFC", symbol) if number is None else number


def in_natural_order(names: Collection[str]) -> list[str]:
    """By value if all are numbers, and otherwise as text."""
    if any(parse_number(name) is None for name in names):
        return sorted(names)
    return sorted(names, key=lambda name: (parse_number(name), name))


def look_alikes(words: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Pairs that differ only in case, in the form of letters or numbers, or by a full stop."""
    spellings: dict[str | float, str] = {}
    # Single letters often mean something by their case.
    for word in sorted(word for word in words if len(word) > 1 or word.isdigit()):
        number = None if "," in word or len(word) > _EXACT_DIGITS else parse_number(word)
        key = normalize("NFKC", word).casefold().rstrip(".") if number is None else number
        if (twin := spellings.setdefault(key, word)) != word:
            yield twin, word


def with_formula_guard(name: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def without_formula_guard(name: str) -> str:
    """The inverse of `with_formula_guard`."""
    return name.removeprefix("'") if _FORMULA.match(name) else name


def shared_letters(categories: Sequence[tuple[str, ...]] | None) -> tuple[str, ...] | None:
    """The symbols, if all columns have the same ones and each is a character."""
    if not categories or len(set(categories)) > 1:
        return None
    return categories[0] if all(len(symbol) == 1 for symbol in categories[0]) else None
