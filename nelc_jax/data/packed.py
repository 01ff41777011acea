"""Bits that are written without a separator, as in 010?11."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from nelc_jax.data.options import Options
from nelc_jax.io.limits import check_values
from nelc_jax.io.notes import note, ragged_row, refusal
from nelc_jax.io.table import FIRST_ROWS, TEXT, Table

_LONGEST_NUMBER = 3


def unpacked(table: Table, options: Options) -> Table:
    """A column for each bit, if the table is one column of packed bits."""
    is_single = options.like is not None and options.like.columns == 1 and not options.turns
    if table.width > 1 or not np.all(table.is_text) or table.categories or is_single:
        return table
    spelling, first = options.spelling, table.first(FIRST_ROWS).texts(0)
    lengths = [len(cell) for cell in first if spelling.is_packed(cell)]
    # 10 and 11 may be categories, or numbers to be cut unless a leading zero says otherwise.
    has_zero = any(re.match("0[01]", cell) for cell in first)
    is_free = (options.wants_categories and not options.like) or (
        options.takes_any_number and not has_zero
    )
    if not lengths or 2 * len(lengths) < sum(not spelling.is_missing(cell) for cell in first):
        return table
    length = Counter(lengths).most_common(1)[0][0]
    if (is_free and length <= _LONGEST_NUMBER) or options.known_symbols.issuperset(first):
        return table
    note(f"Each row is {length:,} bits with no separator.")
    check_values(table.rows * length)
    characters, codes = spelling.packed_characters, np.empty((table.rows, length), np.uint8)
    allowed, step = characters.encode(), max(1, 2**18 // length)
    for start in range(0, table.rows, step):
        cells = table.words[table.cells[start : start + step, 0].astype(np.intp)].tolist()
        text = "".join(cells).encode()
        if text.translate(None, allowed) or set(map(len, cells)) != {length}:
            _refuse_odd_cell(cells, start, length, characters, table)
        codes[start : start + step] = np.frombuffer(text, np.uint8).reshape(-1, length)
    words = [chr(byte) if chr(byte) in characters else "" for byte in range(128)]
    return replace(
        table,
        cells=codes,
        words=np.array(words, TEXT),
        is_text=True,
        column_names=None,
        empty_lines=(),
    )


def _refuse_odd_cell(
    cells: list[str], start: int, length: int, characters: str, table: Table
) -> None:
    for row, cell in enumerate(cells, start):
        if rest := cell.lstrip(characters):
            place = f"{table.place(row)}, column {len(cell) - len(rest) + 1}"
            raise refusal(f"{rest[0]!r} is not 0 or 1.", place)
        if len(cell) != length:
            raise ragged_row(len(cell), length, "bits", table.place(row))
