"""Telling titles, the header and the first row apart."""

from enum import Enum, auto
from typing import NamedTuple

from nelc_jax.data.reading import Reading, listing, quoted
from nelc_jax.data.table.column_choices import column_at, numbered_aside
from nelc_jax.data.table.spelling import (
    is_bit,
    is_boolean,
    is_entry,
    is_missing,
    parse_number,
    parse_value,
)

HEADER_FLAG = "--header (header=True)"
NO_HEADER_FLAG = "--no-header (header=False)"
# A row of numbers could hold a few numeric names by chance.
_KNOWN_SHARE, _FEW_NAMES = 0.6, 4


class Record(NamedTuple):
    """A line's number and its cells, without the empty ones at the end."""

    number: int
    cells: list[str]
    # All its cells are in quotes and no later one is, as R writes names.
    alone_quoted: bool = False


def _may_be_bit(cell: str) -> bool:
    return is_bit(cell) or is_missing(cell)


class Body:
    """What the rows look like. Only the later half is trusted: the first may hold a header."""

    def __init__(self, rows: list[list[str]], reading: Reading) -> None:
        self.rows = rows[len(rows) // 2 :]
        self.width = len(rows[0])
        self.label = column_at(reading.label_column, self.width)
        spellings = [set(column) for column in zip(*self.rows, strict=True)]
        aside = numbered_aside(self.width, reading)
        numeric = [
            column
            for column, cells in enumerate(spellings)
            if column not in aside and any(map(is_entry, cells))
        ]
        binary = [column for column in numeric if all(map(_may_be_bit, spellings[column]))]
        self.holds_bits = not reading.takes_any_number and 2 * len(binary) >= len(numeric)
        self.value_columns = binary if self.holds_bits else numeric
        self.spellings = {
            cell
            for column in self.value_columns
            for cell in spellings[column]
            if not is_missing(cell)
        }
        self.has_booleans = any(map(is_boolean, self.spellings))
        first_cells = [cells[0] for cells in rows[1:] or rows]
        self.may_have_index = (
            self.width > 1 and self.label != 0 and len(set(first_cells)) == len(first_cells)
        )
        self.first_column_is_bits = all(_may_be_bit(cells[0]) for cells in rows) and len(rows) > 1

    def could_hold(self, cell: str) -> bool:
        """Whether a row might have this cell. Above numbers, T and F are names."""
        if is_boolean(cell):
            return self.has_booleans
        return is_missing(cell) or is_entry(cell)


class _Kind(Enum):
    TITLE = auto()
    NAMES = auto()
    NUMBERS_AS_NAMES = auto()
    PROBABLY_ROW = auto()
    ROW = auto()
    UNCLEAR = auto()


def find_header(
    records: list[Record], body: Body, separator: str | None, reading: Reading
) -> tuple[list[str] | None, list[Record]]:
    """The column names, if there are any, and the records from the first row on."""
    header: Record | None = None
    start = len(records)
    for position, record in enumerate(records):
        is_known = header is None and _is_known_header(record, body, reading)
        kind = _Kind.NAMES if is_known else _classify(record.cells, body, reading)
        if kind is _Kind.TITLE and _holds_no_data(record, header, body, reading):
            kind = _Kind.ROW
        if kind is _Kind.TITLE:
            continue
        if reading.header is False or (header and kind is not _Kind.NAMES):
            start = position
            break
        if kind in (_Kind.NAMES, _Kind.NUMBERS_AS_NAMES) or reading.header:
            if header and separator and body.width > 1:
                reading.warn(f"Lines {header.number} and {record.number} both look like headers.")
            if not header or reading.label_column not in header.cells:
                header = record
            continue
        if kind is _Kind.UNCLEAR and _is_title_above_names(records, position, body, reading):
            continue
        _question_first_row(record, kind, body, separator, reading)
        start = position
        break
    if start == len(records):
        raise reading.error("there is a header or a title, but no rows below it.")
    titles = [record for record in records[:start] if record is not header]
    if titles and not header and separator and reading.header is not False:
        _refuse_ragged_header(titles[-1], records[start], body, reading)
    if titles:
        skipped = [f"line {title.number} ({quoted(' '.join(title.cells))})" for title in titles]
        # Where entries are missing, it could be a row with nothing but its name or its label.
        has_holes = any(map(is_missing, (cell for row in body.rows for cell in row[1:])))
        decide = reading.warn if has_holes and not header else reading.note
        decide(f"Skipped as a title: {listing(skipped, most=5)}.")
    if header is None:
        reading.note(f"There is no header line: the rows begin on line {records[start].number}.")
        return None, records[start:]
    reading.note(f"Line {header.number} is the header; {NO_HEADER_FLAG} reads it as a row.")
    return _names(header, body, reading), records[start:]


def _holds_no_data(record: Record, header: Record | None, body: Body, reading: Reading) -> bool:
    """Whether it is a row of which only the label or the name is left."""
    if header is None:
        label = body.label
        is_lone = (
            label is not None and len(record.cells) == label + 1 and not any(record.cells[:-1])
        )
        return is_lone and any(row[label or 0] == record.cells[-1] for row in body.rows)
    others = reading.label_column, *reading.drop
    named = [column for column, name in enumerate(header.cells) if name in others]
    aside = {body.label, *named, 0 if not header.cells[0] or reading.index_column else None}
    return all(column in aside for column, cell in enumerate(record.cells) if cell)


def _is_known_header(record: Record, body: Body, reading: Reading) -> bool:
    """Whether its quotes, or the training rows' names, mark a line that may look like values."""
    if reading.header is False or len(record.cells) != body.width:
        return False
    names = reading.like and reading.like.column_names
    if record.alone_quoted or not names or all(map(is_bit, names)):
        return record.alone_quoted
    # Not all need be there: a line with a misspelt name is still the header.
    found = len(set(names) & set(record.cells))
    if found < _KNOWN_SHARE * len(set(names)) or len(set(record.cells)) < len(set(names)):
        return False
    could_be_row = not body.holds_bits and all(parse_value(name) is not None for name in names)
    if could_be_row and found <= _FEW_NAMES and not reading.header:
        reading.warn(
            f"Line {record.number} was read as the header, since it has the training rows' names. "
            f"If it is a row, give {NO_HEADER_FLAG}."
        )
    return True


def _classify(cells: list[str], body: Body, reading: Reading) -> _Kind:
    # R leaves the index column out of its header.
    one_short = len(cells) == body.width - 1 and body.may_have_index
    if one_short and not body.first_column_is_bits and reading.header is not False:
        cells = ["", *cells]
    elif len(cells) != body.width:
        values = 0 if all(map(is_missing, cells)) else sum(map(is_entry, cells))
        return _Kind.ROW if 2 * values > sum(map(bool, cells)) else _Kind.TITLE
    if body.label is None and reading.label_column in cells:
        return _Kind.NAMES
    judged = [cells[column] for column in body.value_columns if cells[column]]
    words = [cell for cell in judged if not body.could_hold(cell)]
    if judged and len(words) == len(judged):
        return _Kind.NAMES
    # Beside true and false, a lone 0 is an index or a label.
    has_entries = body.has_booleans and any(map(is_boolean, judged))
    if counts_up(cells) and not (has_entries or any(map(is_missing, cells[1:]))):
        return _classify_counting(cells, judged, bool(words), body)
    if words:
        is_name = [not _may_be_bit(cell) for cell in judged]
        return _Kind.NAMES if body.holds_bits and all(is_name) else _Kind.UNCLEAR
    # Years or channel numbers above bits.
    others = sum(not _may_be_bit(cell) for cell in judged)
    if body.holds_bits and others > 1 and len(set(judged)) == len(judged):
        return _Kind.NUMBERS_AS_NAMES if others == len(judged) > 2 else _Kind.UNCLEAR
    return _Kind.ROW


def counts_up(cells: list[str]) -> bool:
    """Whether the numbers on a line are 0, 1, 2, ... as in pandas' default header, or from 1."""
    numbers = [cell for cell in cells if parse_number(cell) is not None]
    from_zero = [str(count) for count in range(len(numbers) + 1)]
    return bool(numbers) and (numbers == from_zero[:-1] or numbers == from_zero[1:] != ["1"])


def _classify_counting(cells: list[str], judged: list[str], has_words: bool, body: Body) -> _Kind:
    if not cells[0] and body.may_have_index:
        return _Kind.NUMBERS_AS_NAMES
    if sum(map(str.isdigit, judged)) > 3:
        return _Kind.NUMBERS_AS_NAMES
    if body.holds_bits:
        values = {parse_value(cell) for cell in body.spellings}
        spelled_otherwise = body.spellings.isdisjoint({"0", "1", "-1"}) or (
            -1 in values and 0 not in values and "0" in judged
        )
        if any(cell.isdigit() and (spelled_otherwise or not is_bit(cell)) for cell in judged):
            return _Kind.NUMBERS_AS_NAMES
    if has_words:
        return _Kind.UNCLEAR
    # A text cell that recurs below is a label, so its line is a row.
    recurs = any(
        parse_value(cell) is None and any(cell == row[column] for row in body.rows)
        for column, cell in enumerate(cells)
    )
    return _Kind.ROW if recurs else _Kind.PROBABLY_ROW


def _is_title_above_names(
    records: list[Record], position: int, body: Body, reading: Reading
) -> bool:
    below = records[position + 1 : position + 2]
    return any(_classify(record.cells, body, reading) is _Kind.NAMES for record in below)


def _question_first_row(
    record: Record, kind: _Kind, body: Body, separator: str | None, reading: Reading
) -> None:
    if kind is _Kind.UNCLEAR:
        cells = record.cells
        odd = [column for column, cell in enumerate(cells) if not _may_be_bit(cell)]
        column = min((column for column in odd if column in body.value_columns), default=0)
        raise reading.error(
            f"{quoted(cells[column])} is unlike the values below it, so this line could be the "
            f"header or a row with a fault. Correct it, or give {HEADER_FLAG}.",
            f"line {record.number}, column {column + 1}",
        )
    if kind is _Kind.PROBABLY_ROW:
        line = (separator or " ").join(record.cells)
        reading.warn(
            f"Line {record.number} ({quoted(line)}) was read as a row, but pandas writes the "
            f"same as a header. Give {HEADER_FLAG} or {NO_HEADER_FLAG} to settle it."
        )


def _refuse_ragged_header(title: Record, first_row: Record, body: Body, reading: Reading) -> None:
    if len(title.cells) > max(1, body.width / 2) and len(first_row.cells) == body.width:
        raise reading.error(
            f"it has {len(title.cells)} names, but line {first_row.number} has {body.width} "
            f"cells. If it is a title, {NO_HEADER_FLAG} skips it.",
            f"line {title.number}, column {min(len(title.cells), body.width) + 1}",
        )


def _names(header: Record, body: Body, reading: Reading) -> list[str]:
    if len(header.cells) == body.width:
        return header.cells
    if len(header.cells) == body.width - 1:
        return ["", *header.cells]
    raise reading.error(
        f"the header has {len(header.cells)} names, but the rows have {body.width} cells.",
        f"line {header.number}",
    )
