"""The layout of a text table of categories, whose cells may be any words."""

from nelc_jax.data.reading import Reading, quoted
from nelc_jax.data.table.column_choices import numbered_aside
from nelc_jax.data.table.first_rows import ENOUGH_ROWS, FirstRows
from nelc_jax.data.table.spelling import is_surely_missing, symbol_of, without_formula_guard
from nelc_jax.data.text.header import HEADER_FLAG, NO_HEADER_FLAG, Record, counts_up
from nelc_jax.data.text.layout import (
    Layout,
    content_lines,
    is_index,
    last_line_above,
    table_width,
    with_columns,
)
from nelc_jax.data.text.lines import Line, split_cells, trim_cells
from nelc_jax.data.text.separators import SEPARATORS, separator_of_words


def find_category_layout(head: list[Line], reading: Reading) -> Layout:
    """Decide on the separator, the header and the role of each column."""
    content = content_lines(head, reading)
    separator = separator_of_words([line.text for line in content], reading)
    split = [split_cells(line.text, separator) for line in content]
    width = table_width(split, reading)
    records = [
        Record(line.number, trim_cells(cells)) for line, cells in zip(content, split, strict=True)
    ]
    start = _count_titles(records, [len(cells) for cells in split], width, reading)
    first, *below = (record._replace(cells=_padded(record, width)) for record in records[start:])
    names = None
    if len(split[start]) == width - 1 and _names_rows(below, width):
        names = ["", *records[start].cells]  # R leaves the index column out of its header.
        names = names if reading.header is not False and len(names) == width else None
    elif len(split[start]) >= width == len(first.cells) and _is_header(first, below, reading):
        names = first.cells
    if names and not below:
        raise reading.error("there is a header or a title, but no rows below it.")
    rows = below if names else [first, *below]
    if names:
        reading.note(f"Line {first.number} is the header; {NO_HEADER_FLAG} reads it as a row.")
        recurs = _recurrences(below[0].cells[:width], below[1:], reading)
        if len(below) > ENOUGH_ROWS and len(recurs) > 1 and not any(recurs):
            reading.warn(f"Line {below[0].number} was read as a row, but is unlike those below it.")
        names = list(map(without_formula_guard, names))
    else:
        reading.note(f"There is no header line: the rows begin on line {first.number}.")
    has_index = reading.index_column
    if has_index is None:
        first_cells = [row.cells[0] for row in rows]
        has_index = is_index(names, first_cells, width, reading, ENOUGH_ROWS)
    if width > 1:
        reading.note(f"Cells are separated by {SEPARATORS[separator]}.")
    whole_rows = [row.cells for row in rows if len(row.cells) == width]
    first_rows = FirstRows(whole_rows, f"line {rows[0].number}", reading)
    columns = with_columns(width, names, has_index, first_rows, reading)
    above = last_line_above(head, rows[0].number)
    return Layout(separator, columns, rows[0].number, above, 0, first_rows)


def _padded(record: Record, width: int) -> list[str]:
    return record.cells + [""] * (width - len(record.cells))


def _count_titles(records: list[Record], widths: list[int], width: int, reading: Reading) -> int:
    """Leading lines that fill few cells, with nothing that the table holds."""
    body = {cell for record in records[len(records) // 2 :] for cell in record.cells}
    for count, (number, cells, _) in enumerate(records[:-1]):
        filled = [cell for cell in cells if cell]
        is_short = widths[count] < width - 1 or (len(cells) == 1 and width > 1)
        if not (is_short and body.isdisjoint(filled)):
            return count
        if len(cells) == width - 1 == widths[count] and _names_rows(records[count + 1 :], width):
            return count
        # Unlike among numbers, it could be a row of rare categories.
        reading.warn(f"Skipped as a title: line {number} ({quoted(' '.join(filled))}).")
    return len(records) - 1


def _names_rows(rows: list[Record], width: int) -> bool:
    first_cells = [row.cells[0] for row in rows if len(row.cells) == width]
    return len(set(first_cells)) == len(first_cells) > 1


def _is_header(first: Record, below: list[Record], reading: Reading) -> bool:
    """Names do not recur in their columns, and categories do."""
    if reading.header is not None:
        return reading.header
    cells, like = first.cells, reading.like
    named = reading.label_column, reading.weight_column, *reading.drop
    if any(cell in named for cell in cells if not cell.isdigit()):
        return True
    names = set(like.column_names or ()) if like else set()
    if 2 * len(names & set(map(without_formula_guard, cells))) > len(names) > 0:
        return len(set(cells)) >= len(names) or not below
    recurs = _recurrences(cells, below, reading)
    if counts_up(cells) and (len(cells) > 4 or not cells[0]):
        return _doubted(True, first, reading) if cells[0] and all(recurs) else True
    could_be_names = len(set(cells)) == len(cells) and not any(map(is_surely_missing, cells[1:]))
    if not (below and recurs):
        return could_be_names and not any(recurs) and _doubted(False, first, reading)
    if not any(recurs):
        is_sure = could_be_names and len(below) >= ENOUGH_ROWS
        return is_sure or _doubted(could_be_names or len(below) >= ENOUGH_ROWS, first, reading)
    if not could_be_names:
        return False
    # Files that were joined repeat their header.
    others = [row for row in below if row.cells != cells]
    is_repeated = 4 * len(others) > 3 * len(below) and not any(_recurrences(cells, others, reading))
    if all(recurs) and not (is_repeated or (counts_up(cells) and all(map(str.isdigit, cells)))):
        return False
    return _doubted(2 * sum(recurs) < len(recurs), first, reading)


def _recurrences(cells: list[str], below: list[Record], reading: Reading) -> list[bool]:
    """For each observed data cell, whether its column or the training rows have it too."""
    trained = set().union(*set(reading.like.categories or ())) if reading.like else set()
    aside = numbered_aside(len(cells), reading)
    if reading.index_column or reading.suffix == ".hapt":
        aside.add(int(not reading.index_column))
    return [
        symbol in trained or any(symbol == symbol_of(row.cells[column]) for row in below)
        for column, symbol in enumerate(map(symbol_of, cells))
        if not (column in aside or is_surely_missing(symbol) or reading.is_marked_missing(symbol))
    ]


def _doubted(is_header: bool, first: Record, reading: Reading) -> bool:
    kind, other, flag = ("a row", "the header", HEADER_FLAG)
    if is_header:
        kind, other, flag = other, kind, NO_HEADER_FLAG
    reading.warn(
        f"Line {first.number} ({quoted(' '.join(first.cells))}) was read as {kind}. If it is "
        f"{other}, give {flag}."
    )
    return is_header
