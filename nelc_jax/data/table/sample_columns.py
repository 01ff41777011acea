"""In a table that is to be transposed: which columns are samples, and which describe variables."""

import re
from contextlib import suppress
from dataclasses import replace

from nelc_jax.coding import MOST_CATEGORIES
from nelc_jax.data.reading import Reading, listing
from nelc_jax.data.table.column_choices import ColumnFinder
from nelc_jax.data.table.columns import Columns
from nelc_jax.data.table.first_rows import FirstRows
from nelc_jax.data.table.words import words_among
from nelc_jax.errors import NelcError

_MOST_LEADING = 12
_NUMBERS_ALONE = re.compile(r"[-\d:, ]*")


def sample_columns(columns: Columns, first: FirstRows, reading: Reading) -> Columns:
    """Also takes from `reading.drop` the choices that name these columns and not variables."""
    asked = _dropped_by_name(columns, reading)
    others = [column for column in columns.data if column not in asked]
    described = _descriptions(others, first, reading) if first.count else set()
    index = columns.index
    if index is None and reading.index_column is None:
        aside = sorted(asked | described)
        distinct = (column for column in aside if len(first.values(column)) == first.count > 0)
        index = min(distinct, key=lambda column: not first.is_text(column), default=None)
    if index is not None:
        reading.note(f"The variables are named by the file's {columns.describe(index)}.")
    # A column of numbers could have been a sample.
    if unasked := [at for at in sorted(described) if at != index or not first.is_text(at)]:
        reading.warn(
            f"The file's {listing(list(map(columns.describe, unasked)))} seemed to describe the "
            "variables, so none was read as a sample."
        )
    if columns.names:
        reading.dropped_samples = tuple(columns.names[column] for column in sorted(asked))
    columns = replace(columns, index=index, dropped=frozenset(asked | described))
    if not columns.data:
        raise reading.error("no sample is left besides the columns that are set aside.")
    return columns


def _dropped_by_name(columns: Columns, reading: Reading) -> set[int]:
    before = set(reading.like.how_read.dropped_samples) if reading.like else ()
    asked = {column for column, name in enumerate(columns.names or ()) if name in before}
    finder = ColumnFinder(columns.width, columns.names, reading)
    for choice in reading.drop:
        if isinstance(choice, str) and not _NUMBERS_ALONE.fullmatch(choice):
            with suppress(NelcError):
                asked |= finder.several([choice])
                reading.drop = tuple(other for other in reading.drop if other != choice)
    return asked


def _descriptions(columns: list[int], first: FirstRows, reading: Reading) -> set[int]:
    """Text anywhere among bits; and at the start, ids or positions with all that precedes them."""
    found = set() if reading.categorical else _texts(columns, first, reading)
    leading = columns[: min(_MOST_LEADING, len(columns) - 1)]
    later = [at for at in columns[max(len(columns) // 2, len(leading) - 1) :] if at not in found]
    later = later[-1000:]
    usual = {value for column in later for value in first.values(column)}
    if len(usual) <= min(MOST_CATEGORIES, len(later) * first.count - 1):
        for column in (column for column in leading if column not in later):
            cells = first.cells(column)
            strangers = sum(cell not in usual for cell in cells)
            is_id = strangers == len(set(cells)) == first.count > 1
            if is_id or (reading.categorical and first.is_text(column) and strangers == len(cells)):
                found.add(column)
    for count, column in reversed(list(enumerate(leading))):
        before, after = ({*part} - found for part in (columns[:count], columns[count:]))
        if column in found and len(before) <= len(after):
            return found | before
    return found


def _texts(columns: list[int], first: FirstRows, reading: Reading) -> set[int]:
    if not first.has_text:
        return set()
    in_words = replace(reading, words=words_among(list(map(first.values, columns)), reading))
    found = set()
    for column in filter(first.is_text, columns):
        values = list(map(in_words.value_of, first.cells(column)))
        if 2 * values.count(None) >= len(values):
            found.add(column)
    return found if len(found) < len(columns) else set()
