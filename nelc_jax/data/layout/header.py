"""Which of a sheet's first lines are titles, which is the header, and where the rows begin."""

import re
from typing import NamedTuple

from nelc_jax.data.grid import Record, Sheet, is_full, trimmed
from nelc_jax.data.layout.body import FEW_NAMES, Body, Kind, could_name
from nelc_jax.data.notes import fault, listing, note, quoted, warn
from nelc_jax.data.options import Options
from nelc_jax.data.spelling import Spelling, is_bit, parse_number, without_formula_guard

_HEADER_FLAG, _NO_HEADER_FLAG = "--header (header=True)", "--no-header (header=False)"
NO_ROWS = "there is a header or a title, but no rows below it."
_ALL_QUOTED = re.compile(r'("[^"]*"[,;\t| ]?)+')
_UNIT = re.compile(r"[(\[{].*[)\]}]|%|[kmµ]g|[kcmµn]m|m[sVl]|sec|min|Hz|years?|days?|°.")


class Layout(NamedTuple):
    separator: str | None
    width: int
    names: tuple[str, ...] | None
    is_sure: bool  # Whether no row could be like the header.
    skipped: list[int]  # The lines of the titles and the header, which `rows.py` meets again.
    above: int  # The last filled line above the rows, or 0. Empty lines up to it are no rows.
    spelling: Spelling
    cells: set[str]  # Those that the first rows have.
    texts: set[int]  # The columns that hold no values.


def find_layout(sheet: Sheet, options: Options) -> Layout:
    """From the first lines. `options.header` settles whether there is a header at all."""
    lines = [record for record in sheet.first_lines if record.comment is None]
    records = [record for record in lines if any(record.cells)]
    if options.verbatim and len(records) <= 1:  # Only empty rows can show the layout.
        records = lines
    if options.turns:  # A line of labels would pass for a header.
        chosen = {
            name for name in options.chosen_columns.values() if parse_number(str(name)) is None
        }
        records = [record for record in records if record.cells[0] not in chosen]
    if not records:
        raise fault("there are no rows, only blank lines or comments.")
    body = Body([record.cells for record in records], options)
    header, kind, start = _header_and_start(records, body, bool(sheet.separator))
    if start == len(records):
        raise fault(NO_ROWS, f"line {records[-1].number}")
    first, width = records[start], body.width
    if titles := [record for record in records[:start] if record is not header]:
        _question_titles(titles, header, first, body, bool(sheet.separator))
    above = [
        record for record in sheet.first_lines if record.number < first.number and any(record.cells)
    ]
    if header:
        note(f"Line {header.number} is the header; {_NO_HEADER_FLAG} reads it as a row.")
        names = (header.cells if is_full(header.cells, width) else ["", *header.cells])[:width]
    else:
        note(f"There is no header line: the rows begin on line {first.number}.")
        names = _commented_names(above[-1], body) if above and options.header is not False else []
    if sheet.separator == "," and width == 2 and not (names or options.lists_labels):
        _question_decimal_commas([record.cells for record in records[start:]])
    return Layout(
        sheet.separator,
        width,
        names=tuple(map(without_formula_guard, names)) or None,
        is_sure=kind is Kind.NAMES,
        skipped=[record.number for record in records[:start]],
        above=above[-1].number if above else 0,
        spelling=body.spelling,
        cells=body.cells,
        texts=body.texts | body.aside,
    )


def _header_and_start(
    records: list[Record], body: Body, has_separator: bool
) -> tuple[Record | None, Kind | None, int]:
    """The header with its kind, and the place of the first row."""
    options, header, found = body.options, None, None
    told = options.header
    for at, record in enumerate(records):
        is_known = told is not False and _is_known_header(record, records, body)
        kind = body.kind_of(at, has_header=header is not None)
        if kind is Kind.TITLE and not is_known:
            continue
        if told is False:
            return None, None, at
        if header is None:
            is_doubtful = kind in (Kind.PROBABLY_ROW, Kind.PROBABLY_NAMES) and not is_known
            if is_doubtful and records[at + 1 :] and body.kind_of(at + 1, True) is Kind.NAMES:
                continue
            is_header = bool(is_known or told or kind not in (Kind.ROW, Kind.PROBABLY_ROW))
            if is_doubtful and not told:
                _doubt(record, is_header)
            if not is_header:
                return None, None, at
            header, found = record, kind
            continue
        cells, above = record.cells[: body.width], header.cells[: body.width]
        # A line of groups, which has gaps or repeats, may stand above the names.
        has_groups = not (told or could_name(above))
        are_units = 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > sum(map(bool, cells))
        # Among categories, a row may have rare words above numbers.
        has_many = could_name(cells) and body.width > len(body.texts) + 1
        is_no_row = not options.wants_categories or body.holds_bits
        is_no_row |= not told and (is_known or are_units or has_groups or has_many)
        is_second = kind is Kind.NAMES or (has_groups and kind is Kind.UNSEEN_NAMES)
        if options.lists_labels or not (is_second and is_no_row):
            return header, found, at
        if (has_separator and body.width > 1) or not body.holds_bits:
            warn(f"Lines {header.number} and {record.number} both look like headers, and not rows.")
        is_better = is_known or (not are_units and (has_groups or could_name(cells)))
        if is_better and not _is_known_header(header, records, body):
            header, found = record, kind
    return header, found, len(records)


def _is_known_header(record: Record, records: list[Record], body: Body) -> bool:
    """Whether its quotes, or names that the caller or the model has, mark it."""
    options, cells = body.options, set(map(without_formula_guard, record.cells))
    if not (is_full(record.cells, body.width) or body.lacks_index(record.cells)):
        return False
    is_quoted = record is records[0] and records[1:] and _ALL_QUOTED.fullmatch(record.text)
    if is_quoted and not any('"' in other.text for other in records[1:]):  # As R writes names.
        return True
    asked = [of for of in (*options.chosen_columns.values(), *options.drop) if isinstance(of, str)]
    if options.turns or any(of in cells and parse_number(of) is None for of in asked):
        return not options.turns
    names = set(options.like.column_names or ()) if options.like else set()
    # Not all need be there: a line with a misspelt name is still the header.
    found = len(names & cells)
    if 2 * found <= len(names) or len(cells) < len(names) or all(map(is_bit, names)):
        return False
    could_be_row = not body.holds_bits and all(parse_number(name) is not None for name in names)
    if could_be_row and found <= FEW_NAMES and not options.header:
        _doubt(record, is_header=True)
    return True


def _doubt(record: Record, is_header: bool) -> None:
    kind, other = ("the header", "a row") if is_header else ("a row", "the header")
    warn(
        f"Line {record.number} ({quoted(' '.join(record.cells))}) was read as {kind}. If it is "
        f"{other}, give {_NO_HEADER_FLAG if is_header else _HEADER_FLAG}."
    )


def _question_titles(
    titles: list[Record], header: Record | None, first: Record, body: Body, has_separator: bool
) -> None:
    count, width = len(trimmed(titles[-1].cells)), body.width
    lacks_header = not header and has_separator and body.options.header is not False
    if lacks_header and count > max(1, width / 2) and is_full(first.cells, width):
        raise fault(
            f"it has {count} names, but line {first.number} has {width} cells. If it is a title, "
            f"{_NO_HEADER_FLAG} skips it.",
            f"line {titles[-1].number}, column {min(count, width) + 1}",
        )
    skipped = (f"line {of.number} ({quoted(' '.join(trimmed(of.cells)))})" for of in titles)
    # Among holes or words, it could be a row of which little is left.
    could_be_row = body.has_holes or 2 * len(body.texts) > width
    is_last = not header or header.number < titles[-1].number
    note(f"Skipped as a title: {listing(skipped, most=5)}.", could_be_row and is_last)


def _commented_names(record: Record, body: Body) -> list[str]:
    """numpy.savetxt writes its header as a comment right above the rows."""
    names = trimmed(record.comment or [])
    if names and not names[0] and record.text[1:2] != " ":  # A column may be called "#".
        names[0] = record.cells[0]
    is_row = 2 * sum(is_bit(name) or name in body.cells for name in names) > body.width
    if len(names) != body.width or not all(names) or is_row:
        return []
    note(f"Column names are from the comment on line {record.number}.")
    return names


def _question_decimal_commas(rows: list[list[str]]) -> None:
    if all(row[1:] and parse_number(row[0]) is not None and set(row[1]) == {"0"} for row in rows):
        warn(
            "Read as two columns, the second all 0. If this is one column with decimal commas, "
            "save it without decimals."
        )
