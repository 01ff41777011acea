"""A sheet of an Excel workbook, through openpyxl, as the text that it would be saved as."""

import csv
import io
from collections.abc import Iterator
from datetime import datetime, time
from typing import IO, Any

from nelc_jax.data.formats.opening import library, parsing
from nelc_jax.data.reading import BLOCK_SIZE, Reading, listing
from nelc_jax.data.text.lines import Line
from nelc_jax.process_settings import ignoring_warnings

_MOST_ROWS, _MOST_CELLS = 2**20, 2**27


def sheet_blocks(
    stream: IO[bytes], reading: Reading, choosing: str = "with --array NAME (array=NAME)"
) -> Iterator[Line]:
    """People lay out a sheet as they do a CSV file, with titles and gaps, so it is read as one."""
    openpyxl = library("openpyxl", "tables", "Excel", reading)
    # It warns of styles and extensions, which are no concern of ours.
    with parsing("Excel", reading), ignoring_warnings(module="openpyxl"):
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        reading.held.callback(book.close)
        lines = _lines(_chosen_sheet(book, reading, choosing), reading)
    margin = min((len(text) - len(text.lstrip("\t")) for text, cells in lines if cells), default=0)
    width = max([1, *(cells for _, cells in lines)])
    reading.separator = "\t"
    step = max(1, BLOCK_SIZE // width)
    for start in range(0, len(lines), step):
        padded = (
            text + "\t" * (width - max(cells, 1)) for text, cells in lines[start : start + step]
        )
        yield Line(start + 1, "".join(text[margin:] + "\n" for text in padded))


def _chosen_sheet(book: Any, reading: Reading, choosing: str) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # Some programs write wrong ones.
    name, reading.array = reading.array, None
    if name is None:
        filled = [title for title, sheet in sheets.items() if any(_rows(sheet, reading))]
        if not filled:
            raise reading.error("every sheet is empty.")
        name = filled[0] if len(filled) == 1 else None
    if name not in sheets:
        problem = "it has several sheets" if name is None else f"it has no sheet {name!r}"
        raise reading.error(f"{problem}. Choose {choosing} from: {listing(list(sheets), 40)}.")
    reading.note(f"The sheet {name} is read as text, with a line for each row.")
    return sheets[name]


def _rows(sheet: Any, reading: Reading) -> Iterator[list[Any]]:
    """Without the empty cells at their ends."""
    width = 0
    for count, row in enumerate(sheet.iter_rows(values_only=True), 1):
        width = max(width, len(row))
        if count > _MOST_ROWS or count * width > _MOST_CELLS:
            raise reading.error(
                f"the sheet {sheet.title} is over the limit of {_MOST_ROWS:,} rows or "
                f"{_MOST_CELLS:,} cells. Save it as CSV."
            )
        cells = list(row)
        while cells and cells[-1] in (None, ""):
            cells.pop()
        yield cells


def _lines(sheet: Any, reading: Reading) -> list[tuple[str, int]]:
    """Each row's text, and its number of cells."""
    lines, size = [], 0
    for cells in _rows(sheet, reading):
        line = io.StringIO()
        csv.writer(line, delimiter="\t", lineterminator="\r\n").writerow(map(_written, cells))
        lines.append((line.getvalue()[:-2], len(cells)))
        # Any number of cells may point to one long text.
        size += line.tell()
        reading.check_unpacked(size)
    while lines and not lines[-1][1]:
        lines.pop()
    return lines


def _written(cell: Any) -> Any:
    return cell.date() if isinstance(cell, datetime) and cell.time() == time() else cell
