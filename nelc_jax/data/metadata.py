"""Values for each row that are no data, such as labels: from a column, a file or an array."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from nelc_jax.data.columns import ColumnFinder
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.options import Options, file_and_column
from nelc_jax.data.weights import with_weights
from nelc_jax.io.contents import Contents
from nelc_jax.io.files import open_file
from nelc_jax.io.memory import array_table
from nelc_jax.io.notes import listing, note, quoted, refusal, taking_notes, warn
from nelc_jax.io.spelling import (
    FAILED_FORMULA,
    SPREADSHEET_ERROR,
    as_row_names,
    in_natural_order,
    is_missing,
    look_alikes,
    parse_number,
    plain_text,
    text_of,
    without_decimals,
)
from nelc_jax.io.table import Hints, Table, as_column

# A haplotype has its person's name, and a domain that of its protein.
_PART_OF_A_WHOLE = re.compile(r"(_[A-Z]|/\d+-\d+)$")
_MOST_LINES_ABOVE = 5
_ROWS_TO_FIND_NAMES = 1000


def attach(dataset: Dataset, noun: str, values: Table) -> Dataset:
    """Add labels or weights, as `noun` says, from a table of one row or column."""
    values = one_for_each_row(values, dataset.rows, noun)
    if noun == "weights":
        return with_weights(dataset, *next(values.columns()), values.place)
    labels, names = numbered(values, "label", "classes")
    return replace(dataset, labels=labels, class_names=names)


def one_for_each_row(values: Table, rows: int, noun: str) -> Table:
    shape = values.cells.shape
    if sum(size > 1 for size in shape) > 1:
        raise refusal(f"the {noun} have shape {shape}, but there must be one for each row.")
    if math.prod(shape) != rows:
        raise refusal(f"there are {math.prod(shape):,} {noun} for {rows:,} rows.")
    return as_column(values)


def numbered(column: Table, noun: str, kinds: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's number among a column's different names, and those in their natural order."""
    # In blocks, since sorting ten million events at once would take several times their memory.
    cells = np.unique(np.concatenate([np.unique(block) for _, block in column.blocks()]))
    texts = replace(column, cells=cells[:, None]).texts(0)
    names = [without_decimals(plain_text(text)) for text in texts]
    number_of = {name: number for number, name in enumerate(in_natural_order(set(names)))}
    of_cells = np.array([number_of[name] for name in names], np.int32)
    numbers = np.empty(column.rows, np.int32)
    for rows, block in column.blocks():
        numbers[rows] = of_cells[np.searchsorted(cells, block[:, 0])]
    words = {name for name in names if parse_number(name) is None}
    # Among words "NA" may be a class, such as a country; among numbers it marks a gap.
    are_numbers = words != set(names) and all(map(is_missing, words))
    for name, number in number_of.items():
        if not name or (are_numbers and name in words) or SPREADSHEET_ERROR.fullmatch(name):
            problem = (
                "is missing. Fill it in or remove the row." if is_missing(name) else FAILED_FORMULA
            )
            raise refusal(f"the {noun} {problem}", column.place(int((numbers == number).argmax())))
    for one, other in islice(look_alikes(words), 3):
        warn(f"{one!a} and {other!a} were read as two {kinds}.")
    return numbers, tuple(number_of)


@contextmanager
def given_values(dataset: Dataset, noun: str, options: Options) -> Iterator[Table]:
    """The values of an option from a file, a dict, a series or an array.

    An error within this context names their file.
    """
    given = getattr(options, noun)
    if not (file := file_and_column(given)):
        yield values_in_memory(given, options.index, dataset, noun)
        return
    with taking_notes(file[0]) as notes:
        yield values_in_file(*file, dataset, noun, options.encoding)
    note(f"{plural(noun).capitalize()} are from the file {file[0]}.")
    for notice, is_warning in notes.items():
        note(f"In {file[0]}: {notice}", is_warning)


def plural(noun: str) -> str:
    return noun.removesuffix("s") + "s"


def values_in_memory(given: Any, index: Any, dataset: Dataset, noun: str) -> Table:
    """From a dict, a series or an array. `index` is the rows' pandas index, if they have one."""
    if isinstance(given, Mapping):
        given = _by_name(dataset.row_names, list(map(text_of, given)), list(given.values()), noun)
    elif hasattr(given, "iloc") and (given.ndim == 1 or given.shape[1] == 1):
        given = _by_index(given, index, dataset, noun)
    return _table_of(given, noun)


def _table_of(values: Any, noun: str) -> Table:
    # As objects, since NumPy would turn the NaN in a list of strings into the text "nan".
    array = np.asarray(values, object if isinstance(values, list | tuple) else None)
    if array.dtype.kind == "m":  # Python writes a duration as a clock does.
        array = array.astype("m8[us]").astype(object)
    if not array.ndim:
        raise refusal(f"the {noun} have shape (), but there must be one for each row.")
    return array_table(array)


def _by_index(series: Any, index: Any, dataset: Dataset, noun: str) -> Any:
    """A series is joined to the rows' names or their own index, unless either side has none."""
    values = series.to_numpy().ravel()
    if index is not None and series.index.equals(index):
        return values[: dataset.rows]
    keys = [plain_text(text_of(key)) for key in series.index]
    has_index = keys != list(map(str, range(len(keys))))
    # An index that only counts is joined to no names, but to a frame's index that has no repeats.
    own = [dataset.row_names] if has_index and dataset.row_names else []
    if index is not None and (has_index or index.is_unique):
        own.append(tuple(map(text_of, index[: dataset.rows])))
    joinable = [names for names in own if None not in _matches(names, set(keys))]
    if joinable or (own and has_index):
        return _by_name((joinable or own)[0], keys, values, noun)
    return values


def _matches(names: Sequence[str], keys: Collection[str]) -> list[str | None]:
    """For each name the key that it is, or its first word, or that without a part's ending."""
    words = ((name, (name.split() or [""])[0]) for name in map(plain_text, names))
    forms = ((name, word, _PART_OF_A_WHOLE.sub("", word)) for name, word in words)
    return [next((form for form in tried if form and form in keys), None) for tried in forms]


def _by_name(names: Sequence[str] | None, keys: Sequence[str], values: Any, noun: str) -> list[Any]:
    if names is None:
        raise refusal(f"the {noun} are given by name, but the rows of data have no names.")
    keys = list(map(plain_text, keys))
    matches = _matches(names, set(keys))
    if lacking := [quoted(name) for name, key in zip(names, matches, strict=True) if key is None]:
        raise refusal(
            f"{len(lacking):,} of the {len(names):,} rows have no {noun} under their names: "
            f"{listing(lacking, 5)}. Add them, under 'other' if need be, or remove those rows."
        )
    found, wanted = dict[str | None, Any](), set(matches)
    for key, value in zip(keys, values, strict=True):
        if key in wanted and text_of(found.setdefault(key, value)) != text_of(value):
            both = f"{quoted(text_of(found[key]))} and {quoted(text_of(value))}"
            raise refusal(f"{quoted(key)} has two {noun}, {both}.")
    note(f"The {noun} are matched to the rows by name.")
    return [found[key] for key in matches]


def values_in_file(
    path: str, choice: str | None, dataset: Dataset, noun: str, encoding: str | None
) -> Table:
    sheet, _, column = (choice or "").rpartition("!")
    is_name = bool(column) and not re.fullmatch(r"-?\d+", column)
    # Without a column's name nothing tells the header, so it is read as a row that no name matches.
    names = frozenset({plain_text(column)} if is_name else ())
    hints = Hints(
        encoding, header=is_name, values="categories", names=names, may_be_alignment=False
    )
    with open_file(path, None, hints) as contents:
        if contents.noun == "array" and "" not in contents.entries:
            return _array_in(contents, choice, dataset.rows)
        table = contents.load(sheet or None, "by ending its name with :SHEET!COLUMN")
    if table.is_all_data:
        raise refusal(f"this is no table of {noun}.")
    if not (table.separator or table.column_names):
        return table
    columns, titles = [table.texts(at) for at in range(table.width)], table.column_names
    # A header may be of numbers too, as that of a series without a name is.
    first = table.row(0) if column and not titles and table.rows != dataset.rows else []
    if column in first and (not first[0] or columns[first.index(column)].count(column) == 1):
        columns, titles = [cells[1:] for cells in columns], tuple(first)
    if table.row_names and titles:
        columns, titles = [list(table.row_names), *columns], (table.index_name or "", *titles)
    if not column and table.rows == 1 < dataset.rows:
        return table
    chosen = ColumnFinder(len(columns), titles).one(noun, column) if column else None
    if len(columns) == 1:
        return _table_of(columns[0] if titles else _below_headings(columns[0], dataset.rows), noun)
    table = replace(table, column_names=titles)
    return _table_of(_in_columns(table, columns, chosen, dataset, noun), noun)


def _array_in(contents: Contents, choice: str | None, rows: int) -> Table:
    sizes = {name: math.prod(entry.shape or ()) for name, entry in contents.entries.items()}
    fitting = [name for name in sizes if sizes[name] == rows]
    choice = choice or (fitting[0] if len(fitting) == 1 else None)
    return contents.load(choice, "by ending its name with :ARRAY")


def _in_columns(
    table: Table, columns: list[list[str]], chosen: int | None, dataset: Dataset, noun: str
) -> list[str]:
    """A table is joined by the column that has the rows' names, or else taken in its order."""
    names, titles = dataset.row_names or (), table.column_names
    some, first = names[:_ROWS_TO_FIND_NAMES], columns[0][-dataset.rows :]
    found = [sum(map(bool, _matches(some, set(map(plain_text, cells))))) for cells in columns]
    key, only_counts = found.index(max(found)), as_row_names(first) is None
    is_joined = found[key] > 0 and key != chosen
    if key == 0 and only_counts:  # As for a series, this is joined only to names that all differ.
        is_joined &= found[0] == len(some) == len(set(some))
    has_ids = len(set(first)) == len(first) > 1 and not only_counts and chosen != 0
    if not (is_joined or only_counts or chosen is not None):
        lines = [(table.separator or "").join(cells) for cells in zip(*columns, strict=True)]
        is_number = table.separator == "," and None not in map(parse_number, lines[1:])
        if is_number or (table.separator == " " and not has_ids):  # These separate nothing here.
            return _below_headings(lines, dataset.rows)
    if has_ids and not is_joined and (names or chosen is None):
        example = f"such as {quoted(names[0])}" if names else "which have none"
        raise refusal(
            f"none of its columns has the names of the rows, {example}. Name the rows with "
            f"`index_column=True`, or save the {noun} alone, in the rows' order."
        )
    others = set(range(len(columns))) - ({key} if is_joined else {0} if only_counts else set())
    if chosen is None and len(others) > 1:
        shown = listing(
            quoted(columns[at][0] if titles is None else titles[at]) for at in sorted(others)
        )
        problem = f"several columns could hold the {noun}, which begin with {shown}."
        raise refusal(f"{problem} End the file's name with :COLUMN, a name or a number from 0.")
    cells = columns[min(others) if chosen is None else chosen]
    if is_joined:
        return _by_name(names, columns[key], cells, noun)
    return cells if titles else _below_headings(cells, dataset.rows)


def _below_headings(cells: list[str], rows: int) -> list[str]:
    """Drop surplus lines at the top, if they are a header and titles and not other data."""
    above, below = cells[:-rows], set(cells[-rows:])
    are_words = all(parse_number(text) is None for text in above)
    most = _MOST_LINES_ABOVE if len(below) < rows else 1
    # pandas calls a nameless column 0.
    if above != ["0"] and not (are_words and 0 < len(above) <= most and below.isdisjoint(above)):
        return cells
    note(
        f"There are more lines than rows of data, so {listing(map(quoted, above))} at the top was "
        "taken as the header.",
        is_warning=not (are_words and None not in map(parse_number, below)),
    )
    return cells[-rows:]
