"""How one value is spelled in text."""

import re
from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache
from typing import Any
from unicodedata import normalize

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
_SURELY_MISSING = {"", "NA", "NaN", "nan", "-nan", "N/A", "n/a", "#N/A", "<NA>", "NaT", "NULL", "?"}
_WITH_DECIMALS = re.compile(r"[+-]?\d+[.,](0*|\d*[eEdD][+-]?\d+)")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*|,\d+)?|\.\d+)([ed][+-]?\d+)?", re.ASCII)
GROUPED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
RUN_OF_BITS = re.compile(r"[01?]{2,}")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_TO_PYTHON = str.maketrans(",d", ".e")


def parse_number(cell: str) -> float | None:
    """The number in a cell, which may have a decimal comma or a Fortran exponent."""
    text = cell.strip().lower().replace("\N{MINUS SIGN}", "-")
    return float(text.translate(_TO_PYTHON)) if _NUMBER.fullmatch(text) else None


@lru_cache(maxsize=1024)
def parse_value(cell: str) -> float | None:
    """The number or truth value in a cell, or None if it holds anything else."""
    return _BOOLEANS.get(cell.strip().lower(), parse_number(cell))


def is_boolean(cell: str) -> bool:
    return cell.strip().lower() in _BOOLEANS


def is_bit(cell: str) -> bool:
    return parse_value(cell) in (0, 1, -1)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_surely_missing(symbol: str) -> bool:
    return symbol in _SURELY_MISSING


def is_entry(cell: str) -> bool:
    """A value, a run of them, or a mark that one is missing."""
    if parse_value(cell) is not None or RUN_OF_BITS.fullmatch(cell):
        return True
    return is_missing(cell) and bool(cell.strip())


def without_decimals(text: str) -> str:
    """The text as it stands, except that a whole number loses its decimals."""
    number = parse_number(text) if _WITH_DECIMALS.fullmatch(text) else None
    return str(int(number)) if number is not None and number.is_integer() else text


def symbol_of(cell: Any) -> str:
    """The name of a cell's category, the same whatever type or file it came in."""
    text = cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)
    text = "" if cell is None else without_formula_guard(text.strip())
    return text if GROUPED_THOUSANDS.fullmatch(text) else without_decimals(text)


def meaning_of(symbol: str) -> str | float:
    """What is left of a symbol after pandas has read it: 1.50 is 1.5, and TRUE is True and 1."""
    if symbol.lower() in ("true", "false"):
        return _BOOLEANS[symbol.lower()]
    if symbol.lower() in KNOWN_WORDS:
        return symbol.lower()
    number = None if "," in symbol else parse_number(symbol)
    return symbol if number is None else number


def in_natural_order(names: Collection[str]) -> list[str]:
    """By value if all are numbers, and otherwise as text."""
    if any(parse_number(name) is None for name in names):
        return sorted(names)
    return sorted(names, key=lambda name: (parse_number(name), name))


def look_alikes(words: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Pairs that differ only in case, in the form of their letters or by a full stop."""
    spellings: dict[str, str] = {}
    # Single letters often mean something by their case.
    for word in sorted(word for word in words if len(word) > 1):
        twin = spellings.setdefault(normalize("NFKC", word).casefold().rstrip("."), word)
        if twin != word:
            yield twin, word


def with_formula_guard(name: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def without_formula_guard(name: str) -> str:
    """The inverse of `with_formula_guard`."""
    return name.removeprefix("'") if _FORMULA.match(name) else name
