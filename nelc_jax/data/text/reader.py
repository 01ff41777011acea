"""Reading a text table, block by block, in linear time."""

import io
import re
from collections.abc import Iterator
from itertools import chain

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.reading import BLOCK_SIZE, Reading
from nelc_jax.data.text.bit_rows import BitRows
from nelc_jax.data.text.category_layout import find_category_layout
from nelc_jax.data.text.layout import find_layout
from nelc_jax.data.text.lines import Line, read_blocks, split_lines
from nelc_jax.data.text.rows import CategoryRows, Rows

_BARE_ROW = re.compile(r"^[,;\t|]+$", re.MULTILINE)
_HEAD_LINES = 100
_LEAST_HEAD_LINES = 8  # For lines so long that the whole head would take much memory.


def read_text(stream: io.BufferedReader, reading: Reading) -> Dataset:
    """The table in a text file as bits or categories."""
    blocks = read_blocks(stream, reading)
    head_blocks, head = _read_head(blocks, reading)
    if reading.verbatim and sum(not line.is_comment for line in head) <= 1:
        # With nothing but empty rows below the header, they have to show the layout themselves.
        head_blocks = [
            Line(number, _BARE_ROW.sub(_spelled_out, text)) for number, text in head_blocks
        ]
        head = [line for block in head_blocks for line in split_lines(block, reading)]
    reader: Rows
    if reading.categorical:
        reader = CategoryRows(find_category_layout(head, reading), reading)
    else:
        reader = BitRows(find_layout(head, reading), reading)
    for block in chain(head_blocks, blocks):
        reader.add(block)
    return reader.finish()


def _spelled_out(row: re.Match[str]) -> str:
    return "NA" + "NA".join(row[0]) + "NA"


def _read_head(blocks: Iterator[Line], reading: Reading) -> tuple[list[Line], list[Line]]:
    """The first blocks, and enough of their lines to show the layout."""
    taken: list[Line] = []
    head: list[Line] = []
    count = size = 0
    for block in blocks:
        taken.append(block)
        for line in split_lines(block, reading):
            head.append(line)
            if not line.is_comment:
                count, size = count + 1, size + len(line.text)
            if count >= (_HEAD_LINES if size < BLOCK_SIZE else _LEAST_HEAD_LINES):
                return taken, head
    return taken, head
