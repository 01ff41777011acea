"""The layout of a text table, worked out from its first lines."""

import re
from collections import Counter
from typing import NamedTuple

from nelc_jax.data.reading import Reading, quoted
from nelc_jax.data.table.assembly import judge_first_rows
from nelc_jax.data.table.columns import CATEGORIES_ADVICE, INDEX_NAMES, Columns, assign_columns
from nelc_jax.data.table.first_rows import FirstRows
from nelc_jax.data.table.spelling import (
    RUN_OF_BITS,
    is_bit,
    is_entry,
    parse_value,
    without_formula_guard,
)
from nelc_jax.data.table.words import words_among
from nelc_jax.data.text.header import Body, Record, counts_up, find_header
from nelc_jax.data.text.lines import COMMENT_MARKS, SPREADSHEET_ERROR, Line, split_cells, trim_cells
from nelc_jax.data.text.separators import SEPARATORS, separator_of_values

# A row of bits cannot have more different cells than this, with its label.
_MOST_SPELLINGS = 4
_ALL_QUOTED = re.compile(r'("[^"]*"[,;\t| ]?)+')
_INLINE_COMMENT = re.compile(r"\s#.*")


class Layout(NamedTuple):
    separator: str | None
    columns: Columns
    first_row: int  # Its line number.
    last_line_above: int  # The number of the header or of the last title, or 0.
    run_length: int  # The number of bits in the one data cell, or 0 if each bit has a cell.
    first_rows: FirstRows


def find_layout(head: list[Line], reading: Reading) -> Layout:
    """Decide on the separator, the header and the role of each column."""
    content = content_lines(head, reading)
    texts = [without_comment(line.text, reading) for line in content]
    separator = separator_of_values(texts, reading)
    written = [_with_usual_marks(split_cells(text, separator), reading) for text in texts]
    width = table_width(written, reading)
    split = _with_truth_values(written, width, reading)
    later = (
        enumerate(trim_cells(cells))
        for cells in split[len(split) // 2 :]
        if any(map(is_entry, cells))
    )
    with_words = {column for cells in later for column, cell in cells if _is_word(cell)}
    records = [
        Record(line.number, _trimmed(cells, width, with_words))
        for line, cells in zip(content, split, strict=True)
    ]
    if _ALL_QUOTED.fullmatch(texts[0]) and texts[1:] and not any('"' in text for text in texts[1:]):
        records[0] = records[0]._replace(alone_quoted=True)
    body = _find_body(records, reading)
    names, rows = find_header(records, body, separator, reading)
    if names is None and reading.header is not False:
        names = _commented_names(head, rows[0].number, body.width, separator, reading)
    names = names and list(map(without_formula_guard, names))
    whole_rows = [row.cells for row in rows if len(row.cells) == body.width] or body.rows
    has_index = reading.index_column
    if has_index is None:
        has_index = is_index(names, [cells[0] for cells in whole_rows], body.width, reading)
    as_written = dict(zip((line.number for line in content), written, strict=True))
    shown = [as_written[row.number][: body.width] for row in rows if len(row.cells) == body.width]
    first_rows = FirstRows(shown or whole_rows, f"line {rows[0].number}", reading)
    columns = with_columns(body.width, names, has_index, first_rows, reading)

    first_cells = [cells[columns.data[0]] for cells in whole_rows]
    run_length = _run_length(first_cells, reading) if len(columns.data) == 1 else 0
    if body.width > 1:
        reading.note(f"Cells are separated by {SEPARATORS[separator]}.")
    if separator and len(split[-1]) > body.width:
        reading.note("Ignored the empty cells at the end of the rows.")
    if run_length:
        reading.note(f"Each row is a run of {run_length:,} bits with no separator.")
    if separator == "," and body.width == 2 and not names and all(map(_may_be_decimal, whole_rows)):
        reading.warn(
            "Read as two columns, the second all 0. If this is one column with decimal commas, "
            "save it without decimals."
        )
    first = rows[0].number
    above = last_line_above(head, first)
    return Layout(separator, columns, first, above, run_length, first_rows)


def with_columns(
    width: int, names: list[str] | None, has_index: bool, first: FirstRows, reading: Reading
) -> Columns:
    if reading.turns:
        # These columns are samples, and the caller's choices of columns are for later.
        return Columns(width, tuple(names) if names else None, index=0 if has_index else None)
    columns = assign_columns(width, names, has_index, first, reading)
    judge_first_rows(columns, first, reading)
    return columns


def _with_truth_values(lines: list[list[str]], width: int, reading: Reading) -> list[list[str]]:
    """True and false for the words in rows of yes and no, by which the layout is then found."""
    later = [cells[:width] for cells in lines[len(lines) // 2 :] if len(cells) >= width]
    first = FirstRows(later, "", reading)
    if not first.has_text:
        return lines
    columns = list(map(first.values, range(width)))
    words = words_among(columns, reading)
    in_words = sum(any(cell.lower() in words for cell in cells) for cells in columns)
    # A single such column may be the labels, and beside numbers it is no obstacle.
    if in_words < 1 + any(is_entry(cell) for cells in columns for cell in cells):
        return lines
    truth = {word: "true" if bit else "false" for word, bit in words.items()}
    changed = [[truth.get(cell.strip().lower(), cell) for cell in cells] for cells in lines]
    others = [sum(map(_is_word, trim_cells(cells))) for cells in changed]
    most = max(others[len(lines) // 2 :])
    # A header may have a column called y.
    return [
        new if count <= most else old
        for old, new, count in zip(lines, changed, others, strict=True)
    ]


def content_lines(head: list[Line], reading: Reading) -> list[Line]:
    content = [line for line in head if not line.is_comment]
    if not content:
        raise reading.error("there are no rows, only blank lines or comments.")
    return content


def last_line_above(head: list[Line], first_row: int) -> int:
    return max((line.number for line in head if line.number < first_row), default=0)


def table_width(lines: list[list[str]], reading: Reading) -> int:
    """Empty cells at the end of the rows count if some line fills them, or the model needs them."""
    usual = Counter(map(len, lines[len(lines) // 2 :])).most_common(1)[0][0]
    filled = max(len(trim_cells(cells)) for cells in lines if len(cells) == usual)
    aside = reading.label_column, reading.weight_column, reading.index_column or None
    needed = reading.like.columns + sum(item is not None for item in aside) if reading.like else 0
    return max(filled, min(needed, usual))


def _with_usual_marks(cells: list[str], reading: Reading) -> list[str]:
    """NA for the caller's marks of a missing entry, except in a header that counts up to one."""
    if len(set(cells)) == len(cells) > _MOST_SPELLINGS and counts_up(cells):
        return cells
    within_runs = {ord(mark): "?" for mark in reading.missing if len(mark) == 1}
    if within_runs and len(cells) <= _MOST_SPELLINGS:
        runs = (cell.strip().translate(within_runs) for cell in cells)
        cells = [
            run if RUN_OF_BITS.fullmatch(run) and not is_bit(cell) else cell
            for run, cell in zip(runs, cells, strict=True)
        ]
    return ["NA" if reading.is_marked_missing(cell) else cell for cell in cells]


def _is_word(cell: str) -> bool:
    return bool(cell) and not is_entry(cell)


def _trimmed(cells: list[str], width: int, with_words: set[int]) -> list[str]:
    """Without the empty cells at the end, unless they are a row's missing entries."""
    trimmed = trim_cells(cells)
    # Unlike a title, a row has words only where the other rows have theirs.
    is_row = any(map(is_entry, trimmed)) and all(
        column in with_words for column, cell in enumerate(trimmed) if _is_word(cell)
    )
    return trimmed + [""] * (width - len(trimmed)) if is_row and len(cells) >= width else trimmed


def without_comment(text: str, reading: Reading) -> str:
    """The line without a comment at its end. Where there are labels, "#" may be part of one."""
    if "#" not in text or reading.label_column is not None or reading.drop or '"' in text:
        return text
    kept = _INLINE_COMMENT.sub("", text)
    # Only after a value, so that a header keeps names such as "plot #2".
    last_cell = re.split(r"[\s,;|]", kept.rstrip()[-40:])[-1]
    return text if parse_value(last_cell) is None or SPREADSHEET_ERROR.search(text) else kept


def _find_body(records: list[Record], reading: Reading) -> Body:
    """The lines of the width that holds the most values."""
    if not reading.turns:
        reading.check_size((1, max(len(record.cells) for record in records)))
    counts = [sum(map(is_entry, record.cells)) for record in records]
    values_by_width: Counter[int] = Counter()
    for record, count in zip(records, counts, strict=True):
        values_by_width[len(record.cells)] += count
    width, values = values_by_width.most_common(1)[0]
    if not values:
        number, cells, _ = records[min(1, len(records) - 1)]
        raise reading.error(
            f"found {quoted(' '.join(cells))}, and no rows of numbers or true/false separated "
            f"by commas, semicolons, tabs or spaces. {CATEGORIES_ADVICE}",
            f"line {number}",
        )
    rows = [
        record.cells
        for record, count in zip(records, counts, strict=True)
        if count and len(record.cells) == width
    ]
    return Body(rows, reading)


def _commented_names(
    head: list[Line], first_row: int, width: int, separator: str | None, reading: Reading
) -> list[str] | None:
    """numpy.savetxt writes its header as a comment right above the rows."""
    above = [line for line in head if line.number < first_row]
    if not above or not above[-1].is_comment:
        return None
    text = above[-1].text.strip().lstrip("".join(COMMENT_MARKS))
    names = trim_cells(split_cells(text, separator))
    # A blank first name would mark an index, and a comment is too weak a sign for that.
    if len(names) != width or not all(names) or sum(map(is_bit, names)) > width / 2:
        return None
    reading.note(f"Column names are from the comment on line {above[-1].number}.")
    return names


def is_index(
    names: list[str] | None, cells: list[str], width: int, reading: Reading, fewest_rows: int = 3
) -> bool:
    """A first column without a name in the header, an empty one, or one that counts the rows."""
    if width == 1 or (not names and reading.like and width == reading.like.columns):
        return False
    if names[0] in INDEX_NAMES if names else not any(cells):
        return True
    numbers = [parse_value(cell) for cell in cells]
    counts_rows = any(numbers == list(range(start, start + len(cells))) for start in (0, 1))
    return counts_rows and len(cells) >= fewest_rows


def _run_length(cells: list[str], reading: Reading) -> int:
    lengths = [len(cell) for cell in cells if RUN_OF_BITS.fullmatch(cell)]
    # With a threshold, 10 and 11 are more likely numbers, unless a leading zero says otherwise.
    if reading.takes_any_number and not any(re.match("0[01]", cell) for cell in cells):
        lengths = [length for length in lengths if length > 3]
    return Counter(lengths).most_common(1)[0][0] if 2 * len(lengths) >= len(cells) else 0


def _may_be_decimal(cells: list[str]) -> bool:
    return parse_value(cells[0]) is not None and set(cells[1]) == {"0"}
