"""The one form in which every source is held in memory, and its limits."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count, islice
from typing import Any, Literal, NamedTuple

import numpy as np

from nelc_jax.io.notes import listing, quoted, refusal
from nelc_jax.io.spelling import Spelling, plain_text, text_of

MAX_VALUES = 2**32
MAX_COLUMNS = 1_000_000
MAX_BYTES = 2**32  # Of anything that is unpacked, or loaded from a binary file.
BLOCK_SIZE = 2**18  # Values that are handled at once, few enough to stay in the cache.
# Beyond this size, what has shrunk by this factor holds no data. Deflate's best is 1,032.
SURELY_SMALL = 2**26
GREATEST_SHRINKING = 900

FIRST_ROWS = 100  # From so many, a table's layout and its columns' roles are found.
ENOUGH_ROWS = 8  # With fewer, a column's cells may all differ, or count up, by chance.
TEXT = np.dtypes.StringDType()
_MOST_SHARED_WORDS = 2**14
_COLUMNS_AT_ONCE = 64


def check_size(shape: Sequence[int]) -> None:
    """Refuse a table of samples with too many columns or values."""
    columns = math.prod(shape[1:])
    if columns > MAX_COLUMNS:
        raise refusal(
            f"{columns:,} columns are over the limit of {MAX_COLUMNS:,}. "
            "If the samples lie along the last axis, give `transpose=True`."
        )
    check_values(math.prod(shape))


def check_values(count: int) -> None:
    if count > MAX_VALUES:
        raise refusal(
            f"{count:,} values are over the limit of {MAX_VALUES:,}. Use fewer rows or columns."
        )


def check_bytes(size: int, packed: int | None = None) -> None:
    """Refuse to unpack or load so many bytes, from a file of `packed` bytes."""
    limit = min(MAX_BYTES, max(SURELY_SMALL, GREATEST_SHRINKING * (packed or MAX_BYTES)))
    if size > limit:
        raise refusal(
            f"its content is over the limit of {limit:,} bytes. Unpack it yourself, or save the "
            "table as .npy."
        )


class Hints(NamedTuple):
    """What the caller's options, and any trained model, tell about a source before it is read."""

    encoding: str | None = None
    header: bool | None = None
    spelling: Spelling = Spelling()
    values: Literal["bits", "numbers", "categories"] = "bits"
    symbols: frozenset[str] = frozenset()  # The categories that are known.
    letters: tuple[str, ...] | None = None  # The alphabet, if it is one of single letters.
    names: frozenset[str] = frozenset()  # Of columns that the caller has named.
    row_names: frozenset[str] = frozenset()  # Likewise of lines, in a table to be transposed.
    aside: tuple[int, ...] = ()  # The numbers of columns that are no data.
    model_names: tuple[str, ...] | None = None  # Empty for a model without names.
    model_columns: int = 0
    least_width: int = 1  # So many columns count, even if the last are empty.
    may_be_alignment: bool = True  # A label such as ">50K" begins no sequence.
    calls: Literal["haplotypes", "genotypes"] | None = None  # What a model takes from VCF.
    has_events: bool = False  # Then there may be millions of different numbers in a column.


class Words(NamedTuple):
    """A column of text: its different cells, and each row's index among them."""

    texts: list[str]
    codes: np.ndarray


@dataclass(frozen=True, eq=False)
class Table:
    """Cells, and what their source declares about them.

    A cell is a number or, in a column of text, an index into `words`. So each spelling is judged
    only once, and a table of a few symbols takes a byte for each cell.
    """

    cells: Any  # An array or a sparse matrix. It has two axes once it has been oriented.
    words: np.ndarray = field(default_factory=lambda: np.array([], TEXT))  # May have repeats.
    is_text: Any = False  # For all columns, or an array with a truth value for each.
    column_names: tuple[str, ...] | None = None
    row_names: tuple[str, ...] | None = None
    index_name: str | None = None  # The title of the rows' names.
    categories: Mapping[int, tuple[str, ...]] = field(default_factory=dict)  # By column.
    missing: tuple[str, ...] = ()  # The format's own marks of a missing entry.
    sites: Mapping[str, Any] = field(default_factory=dict)  # Alleles and positions.
    is_all_data: bool = False  # As in an alignment, where no column can be an index.
    separator: str | None = None  # Between the cells, if it was text or a sheet.
    noun: str = "row"  # What messages call a row.
    places: np.ndarray | None = None  # Each row's number in the source, unless they just count.
    empty_lines: Sequence[int] | np.ndarray = ()  # The places of lines with only separators.
    lengths: Sequence[int] = ()  # Of the sequences, if it was a stack or a list of them.
    sample_shape: tuple[int, ...] = ()  # Of a row before it was flattened.
    dropped_samples: tuple[str, ...] = ()  # The names of columns left out before it was transposed.
    parts: Sequence[tuple[str, int]] = ()  # The name and the rows of each table that was stacked.
    # Named columns beside the cells, made when they are needed: the levels of a frame's index,
    # or the arrays of the same file that the caller has named.
    beside: Mapping[str, Callable[[], "Table"]] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return self.cells.shape[0]

    @property
    def width(self) -> int:
        return math.prod(self.cells.shape[1:])

    def place(self, row: int, column: int | None = None) -> str:
        """A row or a cell as messages name it: counted from 1, as editors and spreadsheets do."""
        name = f"{self.noun} {row + 1 if self.places is None else self.places[row]}"
        if self.parts:
            titles, sizes = zip(*self.parts, strict=True)
            name = f"{titles[np.searchsorted(np.cumsum(sizes), row, 'right')]}, {name}"
        return name if column is None else f"{name}, {self.describe(column)}"

    def describe(self, *columns: int) -> str:
        names = ((at + 1, self.column_names[at] if self.column_names else "") for at in columns)
        return listing(
            f"column {at} ({quoted(name)})" if name else f"column {at}" for at, name in names
        )

    def first(self, rows: int) -> "Table":
        names = self.row_names and self.row_names[:rows]
        places = None if self.places is None else self.places[:rows]
        beside = {name: partial(_first, load, rows) for name, load in self.beside.items()}
        return replace(self, cells=self.cells[:rows], row_names=names, places=places, beside=beside)

    def select(self, columns: Sequence[int]) -> "Table":
        """Some columns, in the given order. Neighbouring ones are not copied."""
        is_span = list(columns) == list(range(columns[0], columns[0] + len(columns)))
        if is_span and len(columns) == self.width:
            return self
        which = slice(columns[0], columns[-1] + 1) if is_span else np.array(columns)
        declared = self.categories
        return replace(
            self,
            cells=self.cells[:, which],
            is_text=self.is_text[which] if np.ndim(self.is_text) else self.is_text,
            column_names=self.column_names and tuple(self.column_names[at] for at in columns),
            categories={new: declared[old] for new, old in enumerate(columns) if old in declared},
            sample_shape=(),
        )

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The cells, a few rows at a time."""
        step = max(1, BLOCK_SIZE // self.width)
        for start in range(0, self.rows, step):
            yield slice(start, start + step), _dense(self.cells[start : start + step])

    def columns(self) -> Iterator[Words]:
        """Each column as text, whatever it holds."""
        is_text = np.broadcast_to(self.is_text, self.width)
        for start in range(0, self.width, _COLUMNS_AT_ONCE):
            strip = _dense(self.cells[:, start : start + _COLUMNS_AT_ONCE]).copy("K").T.copy()
            for at, cells in enumerate(strip, start):
                values, codes = _distinct(cells)
                texts = (
                    self.words[values.astype(int)].tolist() if is_text[at] else map(text_of, values)
                )
                yield Words(list(texts), codes)

    def texts(self, column: int) -> list[str]:
        """One column's cell in each row."""
        texts, codes = next(self.select([column]).columns())
        return list(map(texts.__getitem__, codes.tolist()))

    def numbers(self, spelling: Spelling) -> np.ndarray:
        """The values of a table of one column: NaN where missing, and infinity for text."""
        cells = _dense(self.cells)[:, 0]
        if not np.any(self.is_text):
            return cells.astype(float, copy=False)
        codes, is_used = cells.astype(np.intp), np.zeros(len(self.words), bool)
        is_used[codes] = True
        return spelling.values_of(self.words, is_used).take(codes)

    def row(self, row: int) -> list[str]:
        cells = _dense(self.cells[row : row + 1])[0]
        kinds = zip(cells, np.broadcast_to(self.is_text, self.width), strict=True)
        return [self.words[int(cell)] if is_text else text_of(cell) for cell, is_text in kinds]

    def as_text(self) -> "Table":
        """The same table, with every column as text."""
        if np.all(self.is_text) and self.cells.dtype.kind == "u":
            return self
        coded = table_of_columns(list(self.columns()))
        return replace(self, cells=coded.cells, words=coded.words, is_text=True)


def _first(load: Callable[[], Table], rows: int) -> Table:
    return load().first(rows)


def _dense(cells: Any) -> np.ndarray:
    return cells.toarray() if hasattr(cells, "toarray") else cells


def _distinct(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different values and each cell's index among them. Small codes need no sorting."""
    if cells.dtype.kind != "u" or (cells.itemsize > 1 and cells.max() > len(cells)):
        return np.unique(cells, return_inverse=True)
    is_present = np.bincount(wide := cells.astype(np.intp)) > 0
    return np.flatnonzero(is_present), (np.cumsum(is_present) - 1).take(wide)


class Vocabulary:
    """Numbers the texts of cells as they are met.

    Only the first are remembered, since a dictionary of real numbers or names would take many times
    the room of their file. The others get a new number in each call.
    """

    def __init__(self) -> None:
        self._codes: dict[str, int] = defaultdict(count().__next__)
        self._parts: list[np.ndarray] = [np.array([], TEXT)]

    def codes(self, cells: Sequence[str]) -> np.ndarray:
        known = len(self._codes)
        codes = np.fromiter(map(self._codes.__getitem__, cells), np.uint32, len(cells))
        if new := list(islice(reversed(self._codes), len(self._codes) - known)):
            self._parts.append(np.array(list(map(str.strip, reversed(new))), TEXT))
        for _ in range(len(self._codes) - _MOST_SHARED_WORDS):
            self._codes.popitem()
        return codes.astype(np.min_scalar_type(codes.max(initial=0)))

    def finish(self) -> np.ndarray:
        """The words, after which no more can be added."""
        return concatenate_freeing(self._parts)


def concatenate_freeing(parts: list[np.ndarray]) -> np.ndarray:
    """Join the arrays and empty the list on the way, so that the memory is not needed twice."""
    end = sum(map(len, parts))
    whole = np.empty((end, *parts[0].shape[1:]), np.result_type(*{part.dtype for part in parts}))
    while parts:
        part = parts.pop()
        whole[end - len(part) : end], end = part, end - len(part)
    return whole


def table_of_columns(columns: Sequence[np.ndarray | Words]) -> Table:
    """Columns of numbers and of text, side by side in the narrowest type that holds them all."""
    vocabulary = Vocabulary()
    parts = [
        vocabulary.codes(column.texts).take(column.codes) if isinstance(column, Words) else column
        for column in columns
    ]
    cells = np.array(parts, np.result_type(*{part.dtype for part in parts})).T
    return Table(cells, vocabulary.finish(), np.array([isinstance(one, Words) for one in columns]))


def stack_tables(tables: Sequence[Table], titles: Sequence[str]) -> Table:
    """Tables one below the other, as sequences. Their columns are matched by name."""
    first = tables[0]
    tables = [_like(first, *pair, titles[0]) for pair in zip(tables, titles, strict=True)]
    is_text = np.broadcast_to(first.is_text, first.width)
    are_alike = all((table.is_text == is_text).all() for table in tables)
    if not are_alike or len({table.cells.dtype == bool for table in tables}) > 1:
        tables, is_text = list(map(Table.as_text, tables)), np.ones(first.width, bool)
    vocabulary, blocks = Vocabulary(), [_dense(table.cells) for table in tables]
    for at, table in enumerate(tables if is_text.any() else ()):
        codes = vocabulary.codes(table.words.tolist())[blocks[at][:, is_text].astype(np.intp)]
        blocks[at] = blocks[at].astype(np.result_type(blocks[at], codes))
        blocks[at][:, is_text] = codes
    categories = {
        at: _union(table.categories.get(at, ()) for table in tables)
        for at in set().union(*(table.categories for table in tables))
    }

    def beside(name: str) -> Table:
        return stack_tables([as_column(table.beside[name]()) for table in tables], titles)

    places = [np.arange(1, one.rows + 1) if one.places is None else one.places for one in tables]
    shared = [name for name in first.beside if all(name in table.beside for table in tables)]
    return replace(
        first,
        cells=concatenate_freeing(blocks),
        words=vocabulary.finish(),
        is_text=is_text,
        categories=categories,
        row_names=None,
        places=np.concatenate(places),
        empty_lines=(),
        lengths=[rows for table in tables for rows in table.lengths or [table.rows]],
        parts=[(title, table.rows) for title, table in zip(titles, tables, strict=True)],
        beside={name: partial(beside, name) for name in shared},
    )


def _like(first: Table, table: Table, title: str, first_title: str) -> Table:
    """The table with its columns in the order of the first."""
    own, wanted = (list(map(plain_text, one.column_names or ())) for one in (table, first))
    if len(table.beside) == len(first.beside) and table.beside.keys() != first.beside.keys():
        # An index is the same whatever it is called.
        table = replace(table, beside=dict(zip(first.beside, table.beside.values(), strict=True)))
    if own and wanted and own != wanted:
        if odd := sorted(set(own) ^ set(wanted)):
            raise refusal(
                f"{title} and {first_title} do not have the same columns: "
                f"{listing(map(quoted, odd), 6)} are in only one of them."
            )
        if len(position := {name: at for at, name in enumerate(own)}) == len(own) == len(wanted):
            table, own = table.select([position[name] for name in wanted]), wanted
    if (table.width, table.sample_shape) != (first.width, first.sample_shape):
        raise refusal(
            f"{title} has the shape {table.cells.shape}, and {first_title} {first.cells.shape}. "
            "Each needs the same columns, and a row for each time. If the times are along the "
            "columns, give `time_axis=1`."
        )
    if own != wanted:
        raise refusal(f"{title} does not name its columns as {first_title} does.")
    if table.is_all_data != first.is_all_data or (
        first.is_all_data and table.categories != first.categories
    ):
        raise refusal(f"{title} was not read as {first_title} was. Give the raw tables.")
    return table


def as_column(table: Table) -> Table:
    """The cells of a table of any shape, row by row, as one column."""
    if table.cells.shape[1:] == (1,):
        return table
    table = table.as_text() if np.ndim(table.is_text) and np.any(table.is_text) else table
    return Table(_dense(table.cells).reshape(-1, 1), table.words, np.any(table.is_text))


def _union(lists: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(symbol for symbols in lists for symbol in symbols))
