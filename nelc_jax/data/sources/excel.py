"""The sheets of an Excel workbook, through openpyxl."""

import io
import re
import zipfile
from collections.abc import Iterator
from datetime import datetime, time
from functools import partial
from itertools import islice
from typing import IO, Any

from nelc_jax.data.grid import FIRST_ROWS, Grid, Record, Sheet, trimmed
from nelc_jax.data.limits import BLOCK_SIZE, check_unpacked
from nelc_jax.data.notes import fault
from nelc_jax.data.options import Options
from nelc_jax.data.sources.lines import is_comment
from nelc_jax.data.sources.opening import Entry, File, Format, check_members, library
from nelc_jax.process_settings import ignoring_warnings

_MOST_ROWS, _MOST_CELLS = 2**20, 2**27
# XML namespaces: Strict workbooks differ from the usual ones in little else.
_STRICT, _USUAL = rb"purl\.oclc\.org/ooxml/(\w+)/", rb"schemas.openxmlformats.org/\1/2006/"


def _is_workbook(file: File) -> bool:
    names = {member.filename for member in file.members}
    is_xml = "[Content_Types].xml" in names and "xl/workbook.bin" not in names
    return is_xml and any(name.startswith("xl/") for name in names)


def _entries(file: File, options: Options) -> dict[str, Entry]:
    check_members(*file.members)
    openpyxl = library("openpyxl", "tables", "Excel")
    # It warns of styles and extensions, which are no concern of ours.
    file.held.enter_context(ignoring_warnings(module="openpyxl"))
    book = openpyxl.load_workbook(_as_usual(file.stream), read_only=True, data_only=True)
    file.held.callback(book.close)
    entries = {}
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs write wrong ones.
        is_filled = file.array is not None or any(_rows(sheet))
        entries[sheet.title] = Entry(None, partial(_grid, sheet, options), is_filled)
    if not any(entry.is_data for entry in entries.values()):
        raise fault("every sheet is empty.")
    return entries


def _as_usual(stream: IO[bytes]) -> IO[bytes]:
    archive, copy = zipfile.ZipFile(stream), io.BytesIO()
    names = archive.namelist()
    if not ("xl/workbook.xml" in names and re.search(_STRICT, archive.read("xl/workbook.xml"))):
        return stream
    with zipfile.ZipFile(copy, "w") as usual:
        for name in names:
            usual.writestr(name, re.sub(_STRICT, _USUAL, archive.read(name)))
    return copy


def _rows(sheet: Any) -> Iterator[list[str]]:
    """Without the empty cells at their ends."""
    width = 0
    for count, row in enumerate(sheet.iter_rows(values_only=True), 1):
        width = max(width, len(row))
        if count > _MOST_ROWS or count * width > _MOST_CELLS:
            raise fault(
                f"the sheet {sheet.title} is over the limit of {_MOST_ROWS:,} rows or "
                f"{_MOST_CELLS:,} cells. Save it as CSV."
            )
        yield trimmed(list(map(_written, row)))


def _written(cell: Any) -> str:
    is_day = isinstance(cell, datetime) and cell.time() == time()
    return "" if cell is None else str(cell.date() if is_day else cell).strip()


def _grid(sheet: Any, options: Options) -> Grid:
    rows, size = [], 0
    for cells in _rows(sheet):
        # Any number of cells may point to one long text.
        check_unpacked(size := size + sum(map(len, cells)))
        rows.append("\0".join(cells))  # Far smaller than a list, and no cell holds that byte.
    while rows and not rows[-1]:
        rows.pop()
    margin = min((len(row) - len(row.lstrip("\0")) for row in rows if row), default=0)
    width = max((row.count("\0") + 1 for row in rows), default=1)

    def records(span: range) -> Iterator[Record]:
        for at in span:
            cells = (rows[at].split("\0") + [""] * width)[margin:width]
            # Beside other cells, "#" begins a name.
            is_note = len(cells) > 1 and is_comment(cells[0]) and not any(cells[1:])
            yield Record(at + 1, cells, "", cells[:1] if is_note else None)

    places = range(len(rows))
    step = max(1, BLOCK_SIZE // 8 // width)  # A cell in a list takes 8 bytes.
    parts = (list(records(places[start : start + step])) for start in places[::step])
    filled = (record for record in records(places) if any(record.cells) or options.verbatim)
    head = list(islice(filled, None if options.lists_labels else FIRST_ROWS))
    return Grid(sheet=Sheet(head, parts, "\t"))


FORMATS = [Format("Excel", _is_workbook, _entries, "sheet")]
