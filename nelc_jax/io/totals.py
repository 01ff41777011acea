"""Rows of sums or means at the end of a table."""

import re

import numpy as np

from nelc_jax.io.notes import quoted, warn
from nelc_jax.io.spelling import SPREADSHEET_ERROR, is_missing, parse_number
from nelc_jax.io.table import FIRST_ROWS, Table

_TOTAL = re.compile(r"(All|(?i:(grand )?totals?|sum|summe|(ins)?gesamt|(?P<mean>mean|average))):?")
_MOST_TOTALS = 3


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
