"""Reading a text table, block by block, in linear time."""

import re
from collections.abc import Iterator
from itertools import chain

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.reading import BLOCK_SIZE, Reading
from nelc_jax.data.table.first_rows import ENOUGH_ROWS, FIRST_ROWS
from nelc_jax.data.table.orientation import is_turned
from nelc_jax.data.text.bit_rows import BitRows
from nelc_jax.data.text.category_layout import find_category_layout
from nelc_jax.data.text.layout import Layout, find_layout
from nelc_jax.data.text.lines import MAX_LINE_LENGTH, Line, split_lines
from nelc_jax.data.text.rows import CategoryRows, Rows
from nelc_jax.data.text.turned_rows import turned_rows

_BARE_ROW = re.compile(r"^[,;\t|]+$", re.MULTILINE)
_MOST_COMMENTS = 2**20


def read_text(blocks: Iterator[Line], reading: Reading) -> Dataset:
    """The table in a text file as bits or categories."""
    head_blocks, head = _read_head(blocks, reading)
    if reading.verbatim and sum(not line.is_comment for line in head) <= 1:
        # With nothing but empty rows below the header, they have to show the layout themselves.
        head_blocks = [
            Line(number, _BARE_ROW.sub(_spelled_out, text)) for number, text in head_blocks
        ]
        head = [line for block in head_blocks for line in split_lines(block, reading)]
    reader: Rows
    if is_turned(2, reading):
        reader = turned_rows(head, _layout, reading)
    else:
        reader = (CategoryRows if reading.categorical else BitRows)(_layout(head, reading), reading)
    for block in chain(head_blocks, blocks):
        reader.add(block)
    return reader.finish()


def _layout(head: list[Line], reading: Reading) -> Layout:
    return (find_category_layout if reading.categorical else find_layout)(head, reading)


def _spelled_out(row: re.Match[str]) -> str:
    return "NA" + "NA".join(row[0]) + "NA"


def _read_head(blocks: Iterator[Line], reading: Reading) -> tuple[list[Line], list[Line]]:
    """The first blocks, and enough of their lines to show the layout: fewer, if they are long."""
    taken: list[Line] = []
    head: list[Line] = []
    count = size = skipped = 0
    for block in blocks:
        taken.append(block)
        skipped += len(block.text)
        for line in split_lines(block, reading) if block.text.strip() else ():
            head.append(line)
            if not line.is_comment:
                count, size = count + 1, size + len(line.text)
            if count >= (FIRST_ROWS if size < BLOCK_SIZE else ENOUGH_ROWS):
                return taken, head
        if skipped - size > MAX_LINE_LENGTH or len(head) > _MOST_COMMENTS:
            raise reading.error(
                f"its first comments and blank lines are over the limit of {MAX_LINE_LENGTH:,} "
                f"characters or {_MOST_COMMENTS:,} comments."
            )
    return taken, head
