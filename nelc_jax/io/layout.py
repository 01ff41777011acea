"""Which lines of a text file or a sheet are rows, and which are titles, headers or totals."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from nelc_jax.io.header import Body, Verdict, could_be_names
from nelc_jax.io.notes import listing, note, quoted, ragged_row, refusal, warn
from nelc_jax.io.spelling import (
    SPREADSHEET_ERROR,
    is_bit,
    is_missing,
    parse_number,
    plain_text,
    without_formula_guard,
)
from nelc_jax.io.table import FIRST_ROWS, Hints, Table

_COMMENT_MARKS = "#", "%", "//", "!"
_HEADER = "`header=True`"
_NO_HEADER = "`header=False`"
_ALL_QUOTED = re.compile(r'("[^"]*"[,;\t| ]?)+')
_UNIT = re.compile(r"[(\[{].*[)\]}]|%|[kmµ]g|[kcmµn]m|m[sVl]|sec|min|Hz|years?|days?|°.")

_TOTAL = re.compile(r"(All|(?i:(grand )?totals?|sum|summe|(ins)?gesamt|(?P<mean>mean|average))):?")
_MOST_TOTALS = 3


class Line(NamedTuple):
    number: int
    text: str
    cells: list[str]


class LineKind(IntEnum):
    ROW = 0
    EMPTY = -1  # Only separators. Whether that is a row depends on the rest of the table.
    SKIPPED = -2


def is_comment(text: str) -> bool:
    text = text.lstrip()
    return text.startswith(_COMMENT_MARKS) and not SPREADSHEET_ERROR.match(text)


def has_content(text: str) -> bool:
    return bool(text.strip(' \t,;|"')) and not is_comment(text)


def _trim(cells: list[str]) -> list[str]:
    """Without the empty cells at the end."""
    return cells[: next((at for at in range(len(cells), 0, -1) if cells[at - 1].strip()), 0)]


def _is_full(cells: list[str], width: int) -> bool:
    return len(cells) >= width and len(_trim(cells)) <= width


@dataclass(frozen=True)
class Layout:
    start: int  # So many lines stand above the rows.
    names: tuple[str, ...] | None
    repeated_header: list[str] | None  # A line with these cells is no row.
    body: Body

    def kind_of(self, text: str, cells: list[str], place: Callable[[str], str]) -> LineKind:
        """Judge a line below the header, and cut a row's cells to the width."""
        width, header = self.body.width, self.repeated_header
        if not (text[:1].isalnum() or has_content(text)):
            if is_comment(text):
                self._check_comment(text, list(map(str.strip, cells)), place)
                return LineKind.SKIPPED
            if not self._is_row_of_nothing(text, cells):
                return LineKind.EMPTY if len(cells) > 1 or width == 1 else LineKind.SKIPPED
        if len(cells) != width:
            if _is_full(cells, width):
                del cells[width:]
            elif any(self.body.could_hold(cell.strip()) for cell in cells if cell):
                found = max(len(_trim(cells)), min(len(cells), width))
                raise ragged_row(found, width, "cells", place(text))
            else:
                problem = f"{quoted(text)} is not a row of values. Delete it, or begin it with #."
                raise refusal(problem, f"{place(text)}, column 1")
        if header and cells[-1].strip() == header[-1] and list(map(str.strip, cells)) == header:
            warn("Lines that repeat the header were left out.")
            return LineKind.SKIPPED
        return LineKind.ROW

    def _is_row_of_nothing(self, text: str, cells: list[str]) -> bool:
        """Tell an empty line that is a row, as pandas writes a lone missing entry."""
        if self.body.width == 1:
            return '"' in text
        return len(cells) > 1 and not any(map(any, self.body.rows))

    def _check_comment(self, text: str, cells: list[str], place: Callable[[str], str]) -> None:
        """Refuse a comment that could be a row, since the rows begin with text."""
        note("Skipped comment lines.")
        if len(cells) != self.body.width or not self.body.begins_with_text or text[1:2] == " ":
            return
        first, *rest = cells
        if any(rest) and not self.body.words(cells) if rest else " " not in text:
            problem = f"{quoted(first)} could begin a comment or a row."
            advice = "Put it in double quotes, or delete the line."
            raise refusal(f"{problem} {advice}", f"{place(text)}, column 1")


def find_layout(head: list[Line], separator: str, hints: Hints) -> Layout:
    """Find the width, the titles and the header from a table's first lines."""
    lines = [line for line in head if has_content(line.text)]
    if len(lines) <= 1 and hints.least_width > 1:  # Rows that are to be imputed may all be empty.
        lines += [line for line in head if len(line.cells) > 1 and not any(line.cells)]
    if not lines:
        raise refusal("there are no rows, only blank lines or comments.")
    written, width = _widths(lines, hints.least_width)

    def below(number: int) -> Body:
        later = (line.cells for line in lines if line.number > number)
        return Body([cells[:width] for cells in later if _is_full(cells, width)], width, hints)

    titles, headings, known, start = list[Line](), list[Line](), None, 0
    commented = _commented_header(head[: lines[0].number - 1], below(0))
    if commented and _is_known_header(commented, lines, hints):
        headings, known, start = [commented], commented, commented.number
    for line in lines:
        body = below(line.number)
        if not headings and _lacks_index(line, written, separator, body):
            line = line._replace(cells=["", *_trim(line.cells)])
        if _is_full(line.cells, width):
            line = line._replace(cells=line.cells[:width])
        if not known and len(line.cells) == width and _is_known_header(line, lines, hints):
            headings.append(known := line)
        elif _is_title(line, body, bool(headings)):
            titles.append(line)
        elif _is_second_heading(line, headings[-1], body) if headings else _is_header(line, body):
            headings.append(line)
        else:
            break
        start = line.number
    body, first = below(start), next((line.number for line in lines if line.number > start), 0)
    header = known or max(reversed(headings), key=_merit, default=None)
    if others := [line.number for line in headings if line is not header]:
        warn(f"Left out line {listing(others)}, as groups or units beside the header.")
    if header is None and (commented := _commented_header(head[start : first - 1], body)):
        header, start = None if hints.header is False else commented, commented.number
    if titles:
        is_below = header is not None and header.number < titles[-1].number
        shown = (f"line {line.number} ({quoted(line.text)})" for line in titles)
        note(f"Skipped as a title: {listing(shown, most=5)}.", is_warning=is_below)
    if header is None:
        note("There is no header line.")
        if hints.header is not False and separator != " ":
            _check_rows_without_header(titles, separator, body)
        return Layout(start, None, None, body)
    note(f"Line {header.number} is the header; {_NO_HEADER} reads it as a row.")
    cells = header.cells
    rest = Body([row for row in body.rows if row != cells], width, hints)
    # A row may well equal a header of digits, or of cells that other rows have too.
    is_no_row = width > 1 and any(not re.fullmatch(r"\d", cells[at]) for at in rest.unseen(cells))
    names = tuple(map(without_formula_guard, cells))
    return Layout(start, names, cells if is_no_row else None, body)


def _widths(lines: list[Line], least: int) -> tuple[int, int]:
    """How many cells most rows have, with and without the empty ones that end them all."""
    lengths = [len(line.cells) for line in lines]
    later, overall = Counter(lengths[len(lengths) // 2 :]), Counter(lengths)
    written = max(later, key=lambda length: (later[length], overall[length], length))
    filled = max(len(_trim(line.cells)) for line in lines if len(line.cells) == written)
    return written, max(filled, min(least, written))


def _lacks_index(line: Line, written: int, separator: str, body: Body) -> bool:
    """Tell whether the header leaves out the column of the rows' names, as R's does."""
    names = _trim(line.cells)
    is_short = len(line.cells) < written and len(names) == body.width - 1
    if (
        not is_short
        or body.hints.header is False
        or (separator == "," and _could_be_decimals(body))
    ):
        return False
    return body.has_ids and body.judge(["", *names]) is not Verdict.ROW


def _is_known_header(line: Line, lines: list[Line], hints: Hints) -> bool:
    """Whether it is marked by names that the caller or the model has, or by R's quotes."""
    cells, names = set(map(plain_text, line.cells)), set(hints.model_names or ())
    # Not all need be there: a line with a misspelt name is still the header.
    has_names = 2 * len(names & cells) > len(names) and len(cells) >= len(names)
    has_names &= not all(is_bit(name) or name in hints.symbols for name in names)
    is_quoted = bool(_ALL_QUOTED.fullmatch(line.text)) and line.number == lines[0].number
    is_quoted &= len(lines) > 1 and not any('"' in other.text for other in lines[1:])
    is_asked = bool(hints.names & cells) and line.cells[0] not in hints.row_names
    return hints.header is not False and (has_names or is_quoted or is_asked)


def _is_title(line: Line, body: Body, has_header: bool) -> bool:
    """Whether it has too few or too many cells, or fills only a few, and those unlike the rows'."""
    filled = list(filter(None, line.cells))
    fitting = sum(map(body.could_hold, filled))
    if len(line.cells) != body.width:
        return 2 * fitting <= len(filled) or all(map(is_missing, filled))
    if line.cells[-1] or not 0 < 2 * len(filled) <= body.width or not body.rows:
        return False
    if (has_words := bool(body.words(line.cells))) or fitting or has_header:
        return has_words
    # Only a row with a name of its own, such as "p1,,", can look like a title.
    is_like_a_name = body.has_ids and filled[0].count(" ") == body.rows[0][0].count(" ")
    if not (is_like_a_name and body.has_missing) or _next_is_names(body):
        return True
    if body.hints.header is None:
        problem = f"{quoted(line.text)} could be a title, or a row whose values are missing."
        advice = f"Begin a title with #, or give {_NO_HEADER} for a row."
        raise refusal(f"{problem} {advice}", f"line {line.number}")
    return body.hints.header


def _next_is_names(body: Body) -> bool:
    rest = Body(body.rows[1:], body.width, body.hints)
    return bool(rest.rows) and rest.judge(body.rows[0]) is Verdict.NAMES


def _is_header(line: Line, body: Body) -> bool:
    hints, cells = body.hints, line.cells
    if len(cells) != body.width or cells[0] in hints.row_names:
        return False
    if hints.header is not None:
        return hints.header
    verdict = body.judge(cells)
    if verdict is not Verdict.DOUBTFUL or _next_is_names(body):
        return verdict is not Verdict.ROW
    shown = quoted(" ".join(cells))
    is_new = hints.model_names is not None and set(hints.model_names) != set(cells)
    if is_new and all(map(body.could_hold, cells)):
        warn(f"Line {line.number} ({shown}) has no names of the model's, so it was read as a row.")
        return False
    problem = f"{shown} could be the header or a row. Give {_HEADER} or {_NO_HEADER}."
    raise refusal(problem, f"line {line.number}")


def _is_second_heading(line: Line, above: Line, body: Body) -> bool:
    """Whether it holds the names below a line of groups, or the units below the names."""
    hints, cells = body.hints, line.cells
    if len(cells) != body.width or cells[0] in hints.row_names:
        return False
    if _are_units(line) and 2 * len(body.unseen(cells)) > sum(map(bool, cells)):
        return True
    verdict, has_groups = body.judge(cells), not (could_be_names(above.cells) or _are_units(above))
    if verdict is Verdict.DOUBTFUL and has_groups and not hints.header:
        return could_be_names(cells) and not all(map(body.could_hold, cells))
    could_be_row = all(map(body.could_hold, cells)) and not (has_groups or body.words(cells))
    if verdict is not Verdict.NAMES or could_be_row:
        return False
    if hints.values != "categories":
        return has_groups or bool(body.words(cells))
    # Among categories, a row may have rare words.
    if hints.header or not body.rows:
        return False
    if has_groups or (len(body.rows) > 2 and not body.has_text):
        return True
    problem = f"it is unlike the rows below it. Delete it, or give {_HEADER} if it is a row."
    raise refusal(problem, f"line {line.number}")


def _are_units(line: Line) -> bool:
    filled = list(filter(None, line.cells))
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)


def _merit(line: Line) -> tuple[bool, bool]:
    """Rate a heading as the header, which has no units and a different name for each column."""
    return not _are_units(line), could_be_names(line.cells)


def _commented_header(above: list[Line], body: Body) -> Line | None:
    """Find a header that is a comment right above the rows, as numpy.savetxt writes it."""
    line = next((line for line in reversed(above) if any(line.cells)), None)
    if line is None:
        return None
    first, *rest = _trim(line.cells)
    first = first.lstrip("".join(_COMMENT_MARKS)).strip()
    names = [first or line.cells[0], *rest] if first or line.text[1:2] != " " else rest
    is_row = 2 * sum(map(body.could_hold, names)) > body.width
    is_header = len(names) == body.width and all(names) and not is_row
    return line._replace(cells=names) if is_header else None


def _check_rows_without_header(titles: list[Line], separator: str, body: Body) -> None:
    """Refuse a title that may be a faulty header, and two columns that may be one."""
    if titles and (count := len(_trim(titles[-1].cells))) > max(1, body.width / 2):
        raise refusal(
            f"it has {count} names, but the rows have {body.width} cells. If it is a title, "
            f"{_NO_HEADER} skips it.",
            f"line {titles[-1].number}, column {min(count, body.width) + 1}",
        )
    if separator == "," and len(body.rows) > 2 and _could_be_decimals(body):
        decimals = {row[1] for row in body.rows}
        has_zeros = decimals == {"0"} or any(re.match(r"0\d", digits) for digits in decimals)
        if has_zeros or (titles and body.hints.values == "numbers"):
            raise refusal(
                f"it could be two columns, or one with decimal commas. For two, give {_NO_HEADER}. "
                f"For one, put its name above it and give {_HEADER}."
            )


def _could_be_decimals(body: Body) -> bool:
    are_pairs = all(re.fullmatch(r"-?\d+,\d+", ",".join(row)) for row in body.rows)
    return are_pairs and body.width == 2 and body.hints.least_width == 1


def without_totals(table: Table, kept: frozenset[str]) -> Table:
    """Leave out the last rows, if they are named as totals and could be sums or means."""
    for _ in range(_MOST_TOTALS if table.row_names or np.any(table.is_text) else 0):
        last = table.row(table.rows - 1)
        if table.rows < 2 or last[0] in kept or not _sums_up(last, table):
            break
        warn(
            f"Left out {table.place(table.rows - 1)} ({quoted(' '.join(last))}) as a row of totals."
        )
        table = table.first(table.rows - 1)
    return table


def _sums_up(last: list[str], table: Table) -> bool:
    cells = {at: cell for at, cell in enumerate(last) if not is_missing(cell)}
    word = table.row_names[-1] if table.row_names else cells.pop(min(cells, default=0), "")
    if not (found := _TOTAL.fullmatch(word)):
        return False
    rows = [table.row(at) for at in range(max(table.rows - 1 - FIRST_ROWS, 0), table.rows - 1)]
    if any(word in row for row in rows):
        return False
    # A row of means may stand above that of the sums, or below it.
    rows = [row for row in rows if not any(map(_TOTAL.fullmatch, row))]
    cells = {at: cell for at, cell in cells.items() if not SPREADSHEET_ERROR.fullmatch(cell)}
    above = np.array([[parse_number(row[at]) for at in cells] for row in rows], float, ndmin=2)
    numbers = np.array(list(map(parse_number, cells.values())), float)
    if not above.size or np.isnan(numbers).any():
        return not cells and len(last) > 1
    highest = np.fmax.reduce(above)
    if found["mean"]:
        return not (numbers > highest).any() and any((numbers % 1 > 0) & ~(above % 1 > 0).any(0))
    is_exact = len(rows) > 2 and np.allclose(np.nansum(above, 0), numbers)
    return is_exact or (not (numbers < highest).any() and any(numbers > highest))
