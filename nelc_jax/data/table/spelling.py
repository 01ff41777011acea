"""How one value is spelled in text."""

import re
from functools import lru_cache

# Fortran writes T and .TRUE.; spreadsheets write the words of their own language.
_TRUE = ("true", "t", ".true.", ".t.", "wahr", "vrai", "verdadero", "vero")
_FALSE = ("false", "f", ".false.", ".f.", "falsch", "faux", "falso")
_BOOLEANS = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
_MISSING = {"", "na", "nan", "-nan", "n/a", "#n/a", "<na>", "nat", "null", "none", "?", "."}
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*|,\d+)?|\.\d+)([ed][+-]?\d+)?", re.ASCII)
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


def with_formula_guard(name: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def without_formula_guard(name: str) -> str:
    """The inverse of `with_formula_guard`."""
    return name.removeprefix("'") if _FORMULA.match(name) else name
