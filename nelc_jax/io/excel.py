"""The sheets of an Excel workbook, through openpyxl. Each is then laid out as text is."""

from contextlib import ExitStack
from datetime import datetime, time
from functools import partial
from pathlib import Path
from typing import Any
from xml.parsers import expat

from nelc_jax.io.contents import Entries, Entry, library
from nelc_jax.io.layout import is_comment
from nelc_jax.io.notes import note, refusal
from nelc_jax.io.table import Hints, Table, check_bytes
from nelc_jax.io.text import text_table
from nelc_jax.process_settings import ignoring_warnings

MAX_CELLS = 2**27
_UNCALCULATED = "#UNCALCULATED!"  # Spelled as a spreadsheet's errors are, and refused as they are.


def entries(path: Path, hints: Hints, held: ExitStack) -> Entries:
    openpyxl = library("openpyxl", "tables", "Excel")
    # It warns of styles and extensions, which are no concern of ours.
    held.enter_context(ignoring_warnings(module="openpyxl"))
    stream = held.enter_context(path.open("rb"))
    book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    found = {}
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs write wrong ones.
        is_filled = any(cell is not None for row in sheet.values for cell in row)
        found[sheet.title] = Entry(None, partial(_table, sheet, hints), is_filled)
    if not found:
        raise refusal("no sheet was found. If it was saved as Strict Open XML, save it as .xlsx.")
    return found


def _table(sheet: Any, hints: Hints) -> Table:
    rows, width, size = list[list[str]](), 1, 0
    shared: dict[str, str] = {}  # So that equal cells are one string.
    for row in sheet.values:
        rows.append([shared.setdefault(text, text) for text in map(_written, row)])
        width = max(width, len(row))
        _check_cells(len(rows) * width)
        # Any number of cells may point to one long text.
        check_bytes(size := size + sum(map(len, rows[-1])))
    _fill_hidden_cells(rows, sheet)
    filled = [at for at, row in enumerate(rows) if any(row)]
    margin = min((rows[at].index(next(filter(None, rows[at]))) for at in filled), default=0)
    width = max(map(len, rows), default=0)
    lines = (
        _as_line((row + [""] * width)[margin:width]) for row in rows[: max(filled, default=0) + 1]
    )
    return text_table(lines, hints, separator="\t")


def _check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise refusal(f"the sheet is over the limit of {MAX_CELLS:,} cells. Save it as CSV.")


def _written(cell: Any) -> str:
    is_day = isinstance(cell, datetime) and cell.time() == time()
    return "" if cell is None else str(cell.date() if is_day else cell).strip()


def _as_line(cells: list[str]) -> str:
    """Turn a row into cells. It is a comment only if the cell with "#" stands alone."""
    if cells[1:] and is_comment(cells[0]) and not any(cells[1:]):
        return " ".join(cells[0].split())
    return "\t".join('"' + cell.replace('"', '""') + '"' if cell else "" for cell in cells)


def _fill_hidden_cells(rows: list[list[str]], sheet: Any) -> None:
    """Fill in merged cells and formulas without a saved value, which openpyxl gives as empty."""
    from openpyxl.utils import range_boundaries

    formulas, merged = _formulas_and_merged_cells(sheet)
    for column, row, _, _ in map(range_boundaries, formulas):
        rows[row - 1][column - 1] = rows[row - 1][column - 1] or _UNCALCULATED
    for left, top, right, bottom in map(range_boundaries, merged):
        _check_cells(bottom * right)
        text = "".join(rows[top - 1][left - 1 : left]) if top <= len(rows) else ""
        is_title = right > left and text and sum(map(bool, rows[top - 1])) == 1
        if text and not is_title:
            note("A merged cell counts for each cell that it covers.")
            for cells in rows[top - 1 : bottom]:
                cells += [""] * (right - len(cells))
                cells[left - 1 : right] = [text] * (right - left + 1)


def _formulas_and_merged_cells(sheet: Any) -> tuple[list[str], list[str]]:
    """Find their references, which openpyxl gives only for a workbook in memory."""
    formulas, merged, cell = list[str](), list[str](), dict[str, str]()

    def meet(tag: str, attributes: dict[str, str]) -> None:
        nonlocal cell
        tag = tag.rpartition(":")[2]
        if tag == "c":
            cell = attributes
        elif tag == "f" and cell.get("t") != "str" and "r" in cell:  # Text may be saved as empty.
            formulas.append(cell["r"])
        elif tag == "mergeCell":
            merged.append(attributes["ref"])
        elif tag != "v":
            cell = {}

    parser = expat.ParserCreate()
    parser.StartElementHandler = meet
    with sheet._get_source() as source:
        parser.ParseFile(source)
    return formulas, merged
