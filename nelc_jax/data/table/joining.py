"""Labels or weights that are matched to the rows by name."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from nelc_jax.data.reading import Reading, listing, quoted
from nelc_jax.data.table.assembly import as_row_names
from nelc_jax.data.table.column_choices import ColumnFinder

# A haplotype has its person's name, and a domain that of its protein.
_PART_OF_A_WHOLE = re.compile(r"(_[A-Z]|/\d+-\d+)$")


def _keys(name: str) -> Iterator[str]:
    yield name
    word = name.split()[0] if name.strip() else name
    yield word
    yield _PART_OF_A_WHOLE.sub("", word)


def _matches(names: Sequence[str], keys: Collection[str]) -> list[str | None]:
    return [next((key for key in _keys(name) if key and key in keys), None) for name in names]


def by_name(
    names: Sequence[str] | None, values: Mapping[str, Any], noun: str, reading: Reading
) -> list[Any]:
    if names is None:
        raise reading.error(f"the {noun} are given by name, but the rows of data have no names.")
    keys = _matches(names, values)
    if lacking := [quoted(name) for name, key in zip(names, keys, strict=True) if key is None]:
        raise reading.error(
            f"{len(lacking):,} of the {len(names):,} rows have no {noun} under their names: "
            f"{listing(lacking, 5)}. Add them, under 'other' if need be, or remove those rows."
        )
    reading.note(f"The {noun} are matched to the rows by name.")
    return [values[key] for key in keys if key is not None]


def question_order(names: Sequence[str] | None, values: Any, noun: str, reading: Reading) -> None:
    """A pandas series is taken in its order, whatever its index."""
    index = as_row_names(values.index) if hasattr(values, "iloc") and len(values) else None
    if names and index and index != tuple(names) and set(index) == set(names):
        reading.warn(
            f"The {noun} were taken in their order, though their index has the rows' names in "
            "another. Give them as a dict, with .to_dict(), to join them by name."
        )


def joined(
    names: Sequence[str], table: list[list[str]], choice: str | None, noun: str, reading: Reading
) -> list[Any] | None:
    """From a table in which a column has the rows' names. None if it is to be read by position."""
    columns = list(zip(*table, strict=True))
    found = [len(names) - _matches(names[:1000], set(cells)).count(None) for cells in columns]
    key = found.index(max(found))
    matches = _matches(names, set(columns[key]))
    if len(columns) < 2 or not any(matches):
        return None
    has_header = table[0][key] not in matches
    if len(columns) == 2 and len(table) - len(names) in (0, 1) and choice is None:
        # An index that only counts says nothing, whatever the data's own index is.
        title = table[0][key] if len(table) > len(names) else ""
        only_counts = as_row_names(columns[key][-len(names) :], title) is None
        if only_counts or 2 * matches.count(None) > len(names):
            return None
    header = table[0] if has_header else None
    if choice is not None:
        column = ColumnFinder(len(columns), header, reading).one(noun, choice)
    else:
        others = [at for at in range(len(columns)) if found[at] < found[key] or at > key]
        column = min(others, key=lambda at: (found[at] == found[key], at < key, at))
        if len(columns) > 2:
            titles = listing([quoted(header[at]) if header else str(at) for at in others])
            reading.warn(
                f"Took the {noun} from the column {quoted(header[column]) if header else column}. "
                f"End the file's name with :COLUMN to choose from {titles}."
            )
    values: dict[str, str] = {}
    wanted = set(matches)
    for name, value in zip(columns[key], columns[column], strict=True):
        if name in wanted and values.setdefault(name, value) != value:
            raise reading.error(
                f"{quoted(name)} has two {noun}, {quoted(values[name])} and {quoted(value)}."
            )
    return by_name(names, values, noun, reading)
