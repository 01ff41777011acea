"""Labels or weights from elsewhere: a file, a dict or an array, joined by name or in order."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import dropwhile
from typing import Any

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.encode.beside import attached, row_vector
from nelc_jax.data.grid import Grid, Record, Sheet, as_row_names, trimmed
from nelc_jax.data.layout.rows import laid_out
from nelc_jax.data.limits import check_size
from nelc_jax.data.notes import fault, listing, note, quoted, taking_notes, warn
from nelc_jax.data.options import ColumnFinder, Options, file_and_column
from nelc_jax.data.sources.formats import contents_of
from nelc_jax.data.spelling import parse_number, without_formula_guard

# A haplotype has its person's name, and a domain that of its protein.
_PART_OF_A_WHOLE = re.compile(r"(_[A-Z]|/\d+-\d+)$")
_MOST_LINES_ABOVE = 5
_AS_A_LIST = Options(categorical=True, lists_labels=True)


def with_given(dataset: Dataset, noun: str, choice: Any, encoding: str | None) -> Dataset:
    """With the labels or weights, as `noun` calls them, that are no column of its source."""
    if file := file_and_column(choice):
        with taking_notes(file[0]) as notes:
            dataset = attached(dataset, noun, _in_file(*file, dataset, noun, encoding))
        note(f"{noun.capitalize()} are from the file {file[0]}.")
        for notice, is_warning in notes.items():
            note(f"In {file[0]}: {notice}", is_warning)
        return dataset
    names = dataset.row_names
    if isinstance(choice, Mapping):
        values = {str(name): value for name, value in choice.items()}
        return attached(dataset, noun, _by_name(names, values, noun))
    index = as_row_names(choice.index) if hasattr(choice, "iloc") else None
    if names and index and index != names and set(index) == set(names):
        warn(
            f"The {noun} were taken in their order, though their index has the rows' names in "
            "another. Give them as a dict, with .to_dict(), to join them by name."
        )
    return attached(dataset, noun, row_vector(choice, noun))


def _matches(names: Sequence[str], keys: Collection[str]) -> list[str | None]:
    words = ((name, (name.split() or [""])[0]) for name in names)
    forms = ((name, word, _PART_OF_A_WHOLE.sub("", word)) for name, word in words)
    return [next((form for form in tried if form and form in keys), None) for tried in forms]


def _by_name(names: Sequence[str] | None, values: Mapping[str, Any], noun: str) -> list[Any]:
    if names is None:
        raise fault(f"the {noun} are given by name, but the rows of data have no names.")
    keys = _matches(names, values)
    if lacking := [quoted(name) for name, key in zip(names, keys, strict=True) if key is None]:
        raise fault(
            f"{len(lacking):,} of the {len(names):,} rows have no {noun} under their names: "
            f"{listing(lacking, 5)}. Add them, under 'other' if need be, or remove those rows."
        )
    note(f"The {noun} are matched to the rows by name.")
    return [values[key] for key in keys if key is not None]


def _in_file(
    path: str, choice: str | None, dataset: Dataset, noun: str, encoding: str | None
) -> Sequence[Any]:
    with contents_of(path, replace(_AS_A_LIST, encoding=encoding)) as contents:
        entries, array, how = contents.entries, None, "by ending its name with :ARRAY"
        if contents.kind.noun == "sheet":
            array, _, choice = (part or None for part in (choice or "").rpartition("!"))
            how = "by ending its name with :SHEET!COLUMN"
        elif "" not in entries:
            fitting = [of for of in entries if math.prod(entries[of].shape or ()) == dataset.rows]
            if choice is None and len(entries) > 1 and len(fitting) != 1:
                raise fault(
                    f"exactly one array must hold {dataset.rows:,} {noun}, but the arrays are "
                    f"{contents.describe()}. Choose {how}."
                )
            array, choice = choice or (fitting or [*entries])[0], None
        entry = contents.chosen(array, how)
        check_size((math.prod(entry.shape or ()),))
        grid = contents.opened(entry)
        if grid.is_coded:
            raise fault(f"this {contents.kind.name} file is no table of {noun}.")
        if grid.sheet:
            return _in_sheet(grid.sheet, choice, dataset, noun)
        if not grid.column_names or (grid.width == 1 and not grid.row_names):
            return row_vector(grid.loaded(), noun)
        grid = replace(grid, blocks=list(grid.blocks))
        return _in_table(grid, choice, dataset, noun) or row_vector(grid.loaded(), noun)


def _in_sheet(sheet: Sheet, choice: str | None, dataset: Dataset, noun: str) -> Sequence[Any]:
    """The rows of data tell whether it has a header: by their names, or else by their number."""
    lines = [record for record in sheet.first_lines if any(record.cells)]
    content = [record for record in lines if record.comment is None]
    width = max((len(trimmed(record.cells)) for record in content), default=0)
    if content and (width > 1 or choice is not None):
        first, *rest = dropwhile(lambda record: len(trimmed(record.cells)) == 1 < width, content)
        above = lines[lines.index(first) - 1] if first is not lines[0] else first
        # PLINK puts a comment's mark right before its first name.
        if above.comment and len(trimmed(above.comment)) == width == len(trimmed(above.cells)):
            first, rest = Record(above.number, above.comment), [first, *rest]
        table = [first, *rest]
        listed = set(_matches(dataset.row_names or (), set().union(*(of.cells for of in table))))
        could_be_header = len(table) != dataset.rows or (width > 2 and any(listed))
        has_header = could_be_header and listed.isdisjoint(first.cells)
        # Lines may lack their last cells, but a header that does is R's.
        is_short = has_header and all(len(record.cells) > len(first.cells) for record in rest)
        table[is_short:] = [of._replace(cells=of.cells + [""] * width) for of in table[is_short:]]
        if rest or not has_header:
            grid = Grid(sheet=Sheet(table, [table], sheet.separator))
            grid = laid_out(grid, replace(_AS_A_LIST, header=has_header))
            if found := _in_table(grid, choice, dataset, noun):
                return found
    # Too few lines are left when the labels themselves begin like comments.
    if len(content) >= dataset.rows or len(lines) < dataset.rows or len(content) == 1:
        lines = content
    if len(lines) == 1 < dataset.rows:
        return trimmed(lines[0].cells)
    return _below_headings(_last_cells(lines, sheet.separator, dataset.rows, noun), dataset.rows)


def _in_table(grid: Grid, choice: str | None, dataset: Dataset, noun: str) -> Sequence[Any] | None:
    """By the rows' names, or else from the chosen column in its order."""
    rows = [list(map(without_formula_guard, row)) for block in grid.blocks for row in block.texts()]
    names, header = dataset.row_names or (), grid.column_names
    columns = list(zip(*rows, strict=True))
    if grid.row_names and header:
        header, columns = (grid.how_read.index_column or "", *header), [grid.row_names, *columns]
    column = None if choice is None else ColumnFinder(len(columns), header).one(noun, choice)
    found = [len(names) - _matches(names[:1000], set(cells)).count(None) for cells in columns]
    key = found.index(max(found))
    matches = _matches(names, set(columns[key]))
    is_in_order = len(rows) == dataset.rows and (len(columns) == 2 or choice is not None)
    # An index that only counts says nothing, whatever the data's own index is.
    only_counts = as_row_names(columns[key], header[key] if header else "") is None
    is_weak = only_counts or 2 * matches.count(None) > len(names)
    if len(columns) > 1 and any(matches) and not (is_weak and is_in_order and choice is None):
        if column is None:
            others = [at for at in range(len(columns)) if found[at] < found[key] or at > key]
            column = min(others, key=lambda at: (found[at] == found[key], at < key, at))
            titles = {at: quoted(header[at]) if header else at for at in others}
            if len(columns) > 2:
                warn(
                    f"Took the {noun} from the column {titles[column]}. End the file's name with "
                    f":COLUMN to choose from {listing(titles.values())}."
                )
        values, wanted = dict[str, str](), set(matches)
        for name, value in zip(columns[key], columns[column], strict=True):
            if name in wanted and values.setdefault(name, value) != value:
                both = f"{quoted(values[name])} and {quoted(value)}"
                raise fault(f"{quoted(name)} has two {noun}, {both}.")
        return _by_name(names, values, noun)
    are_keys = len(columns) > 1 and len(set(columns[0])) == len(rows)
    has_ids = are_keys and len(rows) > 1 and as_row_names(columns[0]) is not None
    if names and has_ids and not is_in_order:
        raise fault(f"none of its columns has the rows' names, such as {quoted(names[0])}.")
    if is_in_order and (has_ids or (are_keys and names)) and columns[0] != names:
        warn(
            f"The {noun} were taken in their order, and not by the first column. To be joined, the "
            "rows need names that are all listed, from --index-column (index_column=True), and "
            "the file's name :COLUMN."
        )
    return None if column is None else columns[column]


def _last_cells(lines: list[Record], separator: str | None, rows: int, noun: str) -> list[str]:
    """Each line's label: its one cell, or what follows the index of pandas or R."""
    table, index = [trimmed(line.cells) for line in lines], {of.cells[0] for of in lines[-rows:]}
    width = max(map(len, table[-rows:]), default=1)
    if width > 1 and all(len(line.cells) > 1 for line in lines[-rows:]):
        if width == 2 and len(index) == rows and (separator or all(map(str.isdigit, index))):
            note("Dropped the first column as an index of the rows.")
            return [cells[1] if len(cells) > 1 else "" for cells in table]
        if separator and parse_number(lines[-1].text) is None:
            raise fault(
                f"a file of {noun} must have one column, or an index and one column; to "
                "choose from more, end its name with :COLUMN. "
                f"Put double quotes around {noun} that contain {separator!r}.",
                f"line {lines[-1].number}, column 2",
            )
    # A space or a decimal comma separates nothing here.
    return [line.text.strip() if any(line.cells[1:]) else line.cells[0] for line in lines]


def _below_headings(labels: list[str], rows: int) -> list[str]:
    """Surplus lines may be a header and titles, or the labels of other data."""
    above, below = labels[:-rows], set(labels[-rows:])
    are_words = all(parse_number(text) is None for text in above)
    most = _MOST_LINES_ABOVE if len(below) < rows else 1
    # pandas calls a nameless column 0.
    if above != ["0"] and not (are_words and 0 < len(above) <= most and below.isdisjoint(above)):
        return labels
    note(
        f"There are more lines than rows of data, so {listing(map(quoted, above))} at the top was "
        "taken as the header.",
        is_warning=not (are_words and None not in map(parse_number, below)),
    )
    return labels[-rows:]
