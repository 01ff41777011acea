"""Numbers, names and tables as text and HTML, and results as strict JSON."""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from html import escape
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import rich.box
import rich.table
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from nelc_jax.coding import Coding
from nelc_jax.data import RowFormat
from nelc_jax.diagnostics.results import MemberReport, MemberScore

WIDTH = 100
_LEAST_NEEDED = (
    "diagonal",
    "chain sigma",
    "KL nearest",
    "gain",
    "main cycle",
    "own cycle",
    "KL",
    "tau",
)
_LONGEST_CYCLE_SHOWN = 6
_LONGEST_NODE = 16
_RULED = rich.box.Box("    \n    \n----\n    \n----\n----\n    \n    \n", ascii=True)


class Table(NamedTuple):
    """A table with its notes. Cells are plain text, never markup."""

    headings: list[str]
    rows: list[list[str]]
    footnotes: list[str]
    summary_rows: int = 0  # at its end
    sentences: Sequence[str] = ()

    def text(self, width: float = WIDTH) -> str:
        """Lay it out within a terminal's width, if need be without the least useful columns."""
        table = self
        # A lone KL stays longer than a second one.
        order = sorted(
            _LEAST_NEEDED, key=lambda name: name == "KL nearest" and "KL" not in self.headings
        )
        for heading in (*order, None):
            lines = table._grid()
            if max(map(cell_len, lines)) <= width or heading is None:
                break
            table = table._without(heading)
        notes = list(self.footnotes)
        if lost := [heading for heading in self.headings if heading not in table.headings]:
            notes.append(f"No room for: {', '.join(lost)}. See --json or to_frame().")
        lines += (line for note in notes for line in wrap_lines(note))
        return "\n".join([*lines, *as_bullets(self.sentences)])

    def _without(self, heading: str) -> "Table":
        kept = [name != heading for name in self.headings]
        headings, *rows = (list(compress(row, kept)) for row in (self.headings, *self.rows))
        return self._replace(headings=headings, rows=rows)

    def _grid(self) -> list[str]:
        table = rich.table.Table(box=_RULED, show_edge=False, padding=(0, 0, 0, 1), pad_edge=False)
        for heading in self.headings:
            table.add_column(heading, justify="right", no_wrap=True)
        for index, row in enumerate(self.rows):
            ends = self.summary_rows > 0 and index == len(self.rows) - self.summary_rows - 1
            table.add_row(*map(Text, row), end_section=ends)
        buffer = io.StringIO()
        Console(file=buffer, width=10_000, force_jupyter=False, color_system=None).print(table)
        return list(map(str.rstrip, buffer.getvalue().splitlines()))

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)

        rows = line("th", self.headings), *(line("td", row) for row in self.rows)
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        findings = f"<ul>{line('li', self.sentences)}</ul>" if self.sentences else ""
        return f"<table>{body}</table><p>{'<br>'.join(map(escape, self.footnotes))}</p>{findings}"


def wrap_lines(text: str, width: int = WIDTH) -> list[str]:
    return [line.plain.rstrip() for line in Text(text).wrap(Console(file=io.StringIO()), width)]


def as_bullets(sentences: Sequence[str]) -> list[str]:
    """Lay sentences out as a list, after a blank line."""
    parts = (enumerate(wrap_lines(sentence, WIDTH - 2)) for sentence in sentences)
    lines = [f"{' ' if at else '-'} {line}" for part in parts for at, line in part]
    return ["", *lines] if lines else []


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.001 else f"{share:.1%}".replace(".0%", "%")


def with_error(value: float | None, error: float | None = None) -> str:
    """A number with its standard error in the last digits.

    >>> with_error(-145.372, 0.021), with_error(12345.0, 560.0), with_error(None)
    ('-145.37(2)', '1.23(6)e4', '-')
    """
    if value is None or math.isnan(value):
        return "-"
    if not (error and math.isfinite(error) and math.isfinite(value)):
        return f"{value:.6g}" if abs(value) >= 100 else f"{value:.4g}"
    # float32 arithmetic leaves no more than about six digits, whatever the sampling error.
    error = max(error, 2e-6 * abs(value))
    size = max(abs(value), error)
    power = math.floor(math.log10(size)) if size < 1e-3 or error >= 10 else 0
    value, error = value / 10**power, error / 10**power
    decimals = max(-math.floor(math.log10(error)), 0)
    text = f"{value:.{decimals}f}({round(error * 10**decimals)})"
    return f"{text}e{power}" if power else text


def printable(text: str) -> str:
    """A label with its control characters spelled out."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def shorten(text: str, room: int) -> str:
    return text if len(text) <= room else f"{text[: room - 3]}..."


def unit_names(
    numbers: np.ndarray,
    coding: Coding,
    expected: RowFormat,
    show_columns: Callable[[list[str]], list[str]] = list,
    show_symbols: Callable[[list[str]], list[str]] = list,
) -> list[str]:
    """Name some visible units: by their column, and for a category by its symbol too."""
    columns, codes = coding.column[numbers].tolist(), coding.category[numbers]
    names = show_columns(
        [
            expected.column_names[at] if expected.column_names else f"column {at + 1}"
            for at in columns
        ]
    )
    if not expected.categories:
        return names
    symbols = [expected.categories[at][code] for at, code in zip(columns, codes, strict=True)]
    return [f"{name} = {symbol}" for name, symbol in zip(names, show_symbols(symbols), strict=True)]


def route(names: list[str]) -> str:
    """Spell the route of a main cycle. One of two groups is an alternation."""
    short = (shorten(printable(name), _LONGEST_NODE) for name in names[:_LONGEST_CYCLE_SHOWN])
    return (" <-> " if len(names) == 2 else " -> ").join([*short, "..."][: len(names)])


def main_cycle(member: MemberScore) -> str:
    """Spell a member's main cycle, with its share of the steps."""
    if not isinstance(member, MemberReport) or not member.main_cycle:
        return "-"
    return f"{route(member.main_cycle)} {member.main_cycle_share:.0%}"


def plain(value: Any) -> Any:
    """Strict JSON: lists for arrays, and null for what is not finite."""
    if is_dataclass(value):
        return {item.name: plain(getattr(value, item.name)) for item in fields(value) if item.repr}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
