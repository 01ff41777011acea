"""The cells of a text file of labels or weights."""

from itertools import dropwhile, takewhile

from nelc_jax.data.reading import Reading, listing, quoted
from nelc_jax.data.table.first_rows import FIRST_ROWS
from nelc_jax.data.table.spelling import parse_number, without_formula_guard
from nelc_jax.data.text.lines import Line, split_cells, trim_cells
from nelc_jax.data.text.separators import separator_of_words

_MOST_LINES_ABOVE = 5


def table_in(lines: list[Line], reading: Reading) -> list[list[str]]:
    """Its rows, filled up to one width, below the header if there is one."""
    texts = [line.text for line in lines if not line.is_comment]
    if not texts:
        return []
    separator = separator_of_words(texts[:FIRST_ROWS], reading)
    rows = [trim_cells(split_cells(text, separator)) for text in texts]
    width = max(map(len, rows))
    rows = list(dropwhile(lambda row: len(row) == 1 < width, rows))  # Titles.
    if len(rows) > 1 and len(rows[0]) == width - 1 == min(map(len, rows[1:])) - 1:
        rows[0].insert(0, "")  # R leaves the index out of its header.
    above = list(takewhile(lambda line: line.is_comment, lines))[-1:]
    header = [trim_cells(split_cells(line.text.lstrip("# "), separator)) for line in above]
    if header and len(header[0]) == width and not above[0].text.startswith("# "):
        rows.insert(0, header[0])  # As PLINK writes it.
    return [[*map(without_formula_guard, row), *[""] * (width - len(row))] for row in rows]


def labels_in(lines: list[Line], rows: int, reading: Reading, noun: str) -> list[str]:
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
                f"a file of {noun} must have one column, or an index and one column; to "
                "choose from more, end its name with :COLUMN. "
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
