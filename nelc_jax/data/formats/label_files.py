"""Labels or weights from a file of their own, or from an array beside the data."""

import io
import math
from collections.abc import Sequence
from typing import Any

from nelc_jax.data.formats.containers import describe_arrays, list_arrays, open_entry
from nelc_jax.data.formats.detection import Format, open_file
from nelc_jax.data.formats.stored_array import Entry
from nelc_jax.data.reading import Reading, listing, quoted
from nelc_jax.data.table.labels import row_vector
from nelc_jax.data.table.spelling import parse_number
from nelc_jax.data.text.lines import Line, read_blocks, split_cells, split_lines, trim_cells

_MOST_LINES_ABOVE = 5


def read_label_file(rows: int, reading: Reading, noun: str) -> Sequence[Any]:
    """The `rows` labels or weights, as `noun` calls them, in the file `reading.source`."""
    labels: Sequence[Any]
    with open_file(reading) as (stream, kind):
        if kind in ("text", "FASTA"):
            labels = _text_labels(stream, rows, reading, noun)
        else:
            entries = list_arrays(stream, kind, reading)
            fitting = [entry for entry in entries.values() if math.prod(entry.shape) == rows]
            if len(entries) > 1 and len(fitting) != 1:
                raise reading.error(
                    f"exactly one array must hold {rows:,} {noun}, but the arrays are "
                    f"{describe_arrays(entries)}."
                )
            labels = read_label_array((fitting or list(entries.values()))[0], kind, reading, noun)
    if len(labels) != rows:
        raise reading.error(f"there are {len(labels):,} {noun} for {rows:,} rows of data.")
    return labels


def read_label_array(entry: Entry, kind: Format, reading: Reading, noun: str) -> Sequence[Any]:
    if not entry.shape or 0 in entry.shape:
        raise reading.error(f"the array of {noun} has shape {entry.shape}: it is not a list.")
    # As one column, since MATLAB's row of labels may be longer than a row of data can be.
    table = open_entry(entry._replace(shape=(math.prod(entry.shape),)), kind, reading)
    return row_vector(table.rows(slice(0, table.shape[0])), reading, noun)


def _text_labels(stream: io.BufferedReader, rows: int, reading: Reading, noun: str) -> list[str]:
    lines = [line for block in read_blocks(stream, reading) for line in split_lines(block, reading)]
    content = [line for line in lines if not line.is_comment]
    # Too few lines are left when the labels themselves begin like comments.
    if len(content) >= rows or len(lines) < rows or len(content) == 1:
        lines = content
    if len(lines) == 1 and rows > 1:
        splits = (split_cells(lines[0].text, separator) for separator in (",", ";", "\t", None))
        return [cell.strip() for cell in max(splits, key=lambda cells: len(cells) == rows)]
    labels = _last_cells(lines, rows, reading, noun)
    above, below = labels[:-rows], labels[-rows:]
    if not above or not _are_headings(above, below):
        return labels
    is_certain = not any(map(_is_number, above)) and all(map(_is_number, set(below)))
    decide = reading.note if is_certain else reading.warn
    decide(
        f"There are more lines than rows of data, so {listing([quoted(text) for text in above])} "
        "at the top was taken as the header."
    )
    return below


def _last_cells(lines: list[Line], rows: int, reading: Reading, noun: str) -> list[str]:
    """Each line's label: its one cell, or what follows the index of pandas or R."""
    for separator in (",", ";", "\t", None):
        table = [split_cells(line.text, separator) for line in lines]
        if not table or min(map(len, table[-rows:])) < 2:
            continue
        table = [trim_cells(cells) or [""] for cells in table]
        width = max(map(len, table[-rows:]))
        index = {cells[0] for cells in table[-rows:]}
        if width == 1:
            return [cells[0] for cells in table]
        if width == 2 and len(index) == rows and (separator or all(map(str.isdigit, index))):
            reading.note("Dropped the first column as an index of the rows.")
            return [cells[1] if len(cells) > 1 else "" for cells in table]
        if separator and not _is_number(lines[-1].text):  # A decimal comma separates nothing.
            raise reading.error(
                f"a file of {noun} must have one column, or an index and one column. "
                f"Put double quotes around {noun} that contain {separator!r}.",
                f"line {lines[-1].number}, column 2",
            )
    # No line holds a zero byte, so this only unquotes.
    return [split_cells(line.text.strip(), "\0")[0].strip() for line in lines]


def _are_headings(above: list[str], below: list[str]) -> bool:
    """Whether surplus lines are a header and titles, and not the labels of other data."""
    if above == ["0"]:  # pandas calls a nameless column 0.
        return True
    classes = set(below)
    most = _MOST_LINES_ABOVE if len(classes) < len(below) else 1
    return len(above) <= most and classes.isdisjoint(above) and not any(map(_is_number, above))


def _is_number(text: str) -> bool:
    return parse_number(text) is not None
