"""The columns that order a recording: its sequences, its times, and the units of its events."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from nelc_jax.data.columns import ColumnFinder
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.metadata import given_values, numbered, one_for_each_row, plural
from nelc_jax.data.options import KEYS, Options, is_a_name
from nelc_jax.io.notes import listing, note, quoted, refusal
from nelc_jax.io.spelling import Spelling
from nelc_jax.io.table import Table, as_column


class Key(NamedTuple):
    noun: str  # Among `KEYS`.
    name: str  # By which an option would choose it. It is empty for values that were given apart.
    values: Table  # One column.
    column: int | None = None  # In the table, unless it is beside or apart from that.

    @property
    def title(self) -> str:
        return quoted(self.name) if self.name else f"`{self.noun}=`"


def names_of(keys: list[Key]) -> tuple[tuple[str, str], ...]:
    """Each key's noun and name, by which new rows find it. One that was given apart has none."""
    return tuple((key.noun, key.name) for key in keys if key.name)


def column_key(noun: str, table: Table, column: int) -> Key:
    name = ColumnFinder(table.width, table.column_names).choice_for(column)
    return Key(noun, str(name), table.select([column]), column)


def keys_in(table: Table, options: Options) -> list[Key]:
    """The keys that the caller has chosen from the source, or that the training rows had."""
    inherited = [pair for pair in options.inherited_keys if _is_there(pair[1], table, options)]
    keys = [key for pair in (*options.chosen_keys, *inherited) for key in _find(table, *pair)]
    for key in keys:
        where = quoted(key.name) if key.column is None else table.describe(key.column)
        note(f"{plural(key.noun).capitalize()} are from {where}.")
    return keys


def _find(table: Table, noun: str, choice: str | int) -> Iterator[Key]:
    """A choice is a column, or else something beside the table, or else a list of such names."""
    finder = ColumnFinder(table.width, table.column_names)
    if finder.plainly(choice) and not table.is_all_data:
        yield column_key(noun, table, finder.one(noun, choice))
    elif choice in table.beside:
        yield Key(noun, str(choice), _for_each_row(table.beside[str(choice)](), table, noun))
    elif "," in str(choice):
        for part in str(choice).split(","):
            yield from _find(table, noun, part.strip())
    elif table.is_all_data:
        problem = f"`{noun}=` is {choice!r}, which is not a file"
        raise refusal(f"{problem}, and these data have no column of {plural(noun)}.")
    else:
        levels = listing(map(quoted, table.beside))
        raise finder.unknown(noun, choice, f"a file, nor among {levels}" if levels else "a file")


def _is_there(name: str, table: Table, options: Options) -> bool:
    """Whether new rows have a key of the training rows. Samples, for one, have none."""
    assert options.expected is not None
    if name in table.beside or table.is_all_data:
        return name in table.beside
    spare = table.width - options.expected.columns
    fits = (
        spare != 0
        if options.trained.crowded_bins is not None
        else spare >= len(options.trained.keys)
    )
    is_column = ColumnFinder(table.width, table.column_names).plainly(name)
    return bool(is_column) and (is_a_name(name) or fits)


def keys_given(table: Table, names: tuple[str, ...] | None, options: Options) -> list[Key]:
    """The keys that come from another file, or as values. `names` are those of the rows."""
    rows, keys = Dataset(np.empty((table.rows, 0), np.uint8), row_names=names), []
    for noun in KEYS:
        given = getattr(options, noun)
        if given is None or given is False or noun in dict(options.chosen_keys):
            continue
        own = options
        if table.parts and isinstance(given, list | tuple) and np.ndim(given[0]):
            own = replace(options, **{noun: np.concatenate(given)})  # type: ignore[arg-type]
        with given_values(rows, noun, own) as values:
            keys.append(Key(noun, "", _for_each_row(values, table, noun)))
    return keys


def _for_each_row(values: Table, table: Table, noun: str) -> Table:
    """One value for each row, from the sequences' lengths or their shared times if need be."""
    size = math.prod(values.cells.shape)
    if size == table.rows:
        is_stack = values.cells.shape[0] == len(table.lengths)
        return as_column(values) if is_stack else one_for_each_row(values, size, plural(noun))
    values = as_column(values)
    if noun == "time" and set(table.lengths) == {size}:
        return replace(values, cells=np.tile(values.cells, (len(table.lengths), 1)), places=None)
    if noun == "time" and size == table.width:
        raise refusal("there is a time for each column, and not each row. Give `time_axis=1`.")
    if noun != "sequences":
        return one_for_each_row(values, table.rows, plural(noun))
    lengths = values.numbers(Spelling())
    if not (lengths.sum() == table.rows and lengths.min() >= 0 and not (lengths % 1).any()):
        raise refusal(
            f"there are {size:,} sequences for {table.rows:,} rows. Give a name for each row, or "
            "lengths that sum to the rows."
        )
    return Table(np.repeat(np.arange(size), lengths.astype(int))[:, None])


def sequences_of(table: Table, keys: list[Key]) -> np.ndarray:
    """Number the sequences, of which there is one for each part and combination of names."""
    parts = [
        numbered(key.values, "sequence", "sequences")[0] for key in keys if key.noun == "sequences"
    ]
    if len(table.lengths) > 1:
        parts.insert(0, np.repeat(np.arange(len(table.lengths), dtype=np.int32), table.lengths))
    return reduce(combined, parts) if parts else np.zeros(table.rows, np.int32)


def combined(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Number the different pairs."""
    pairs = outer.astype(np.int64) * (int(inner.max()) + 1) + inner
    return np.unique(pairs, return_inverse=True)[1].astype(np.int32)
