"""What the stages of reading hand on: a `Grid`, whose rows come in `Block`s."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.how_read import HowRead
from nelc_jax.data.limits import BLOCK_SIZE
from nelc_jax.data.spelling import symbol_of, without_formula_guard

FIRST_ROWS = 100  # From so many, a table's layout and its columns' roles are found.
# With fewer rows than this, a column's cells may all differ, or count up, by chance.
ENOUGH_ROWS = 8
INDEX_NAMES = "", "Unnamed: 0", "__index_level_0__"
_SAME = bytes(range(256))
_MOST_SHARED_WORDS, _TEXT = 2**16, np.dtypes.StringDType()


class Block(NamedTuple):
    """Some rows. Text is kept as indices into `words`, so each spelling is judged only once."""

    values: np.ndarray  # Those indices, or else the cells themselves.
    words: Sequence[str] | None = None
    numbers: Any = ()  # Of the rows, from 1, and what messages call them.
    noun: str = "row"

    def place(self, row: int) -> str:
        return f"{self.noun} {self.numbers[row]}"

    def rows(self, which: slice | np.ndarray) -> "Block":
        numbers = self.numbers if isinstance(which, slice) else np.asarray(self.numbers)
        return self._replace(values=self.values[which], numbers=numbers[which])

    def columns(self, which: np.ndarray) -> "Block":
        """Words that only the other columns had become blank."""
        if len(which) == self.values.shape[1]:
            return self
        values = self.values.take(which, axis=1)
        if self.words is None:
            return self._replace(values=values)
        used = occurs(values, len(self.words)).tolist()
        words = [word if count else "" for word, count in zip(self.words, used, strict=True)]
        return self._replace(values=values, words=words)

    def cells(self, column: int) -> list[Any]:
        cells = self.values[:, column].tolist()
        return cells if self.words is None else list(map(self.words.__getitem__, cells))

    def in_words(self) -> tuple[np.ndarray, Sequence[str]]:
        """Indices and words, whatever the cells are."""
        if self.words is not None:
            return self.values, self.words
        if self.values.dtype.kind in "biuf":
            distinct, index = np.unique(self.values, return_inverse=True)
            return index.reshape(self.values.shape), list(map(symbol_of, distinct))
        # By their text, since True == 1 and NaN != NaN.
        cells = self.values.ravel().tolist()
        index, words = numbered([of if isinstance(of, str) else symbol_of(of) for of in cells])
        return index.reshape(self.values.shape), [word.strip() for word in words]

    def texts(self) -> list[list[str]]:
        index, words = self.in_words()
        return np.array(words, object)[index].tolist()


class Record(NamedTuple):
    """A line of text or a row of a sheet, as it was written."""

    number: int
    cells: list[str]
    text: str = ""
    comment: list[str] | None = None  # If it is one, its cells after the mark.


class Sheet(NamedTuple):
    """Cells as a person laid them out, perhaps with titles, comments and gaps."""

    first_lines: list[Record]  # Enough to show the layout. They come again among the parts.
    parts: Iterable[Block | list[Record]]  # All lines. Those of equal length may come as blocks.
    separator: str | None


@dataclass(frozen=True)
class Grid:
    """A table that need not be in memory, and what its source declares about it."""

    shape: tuple[int, ...] = ()  # The number of rows is -1 where only the end will tell.
    blocks: Iterable[Block] = ()  # Can be gone through once.
    column_names: tuple[str, ...] | None = None
    row_names: tuple[str, ...] | None = None
    categories: Mapping[int, tuple[str, ...]] = field(default_factory=dict)  # By column.
    nested: frozenset[int] = frozenset()  # Columns of lists or records.
    is_coded: bool = False  # The values are bits or category numbers already, in one block.
    whole: Any = None  # The array or sparse matrix, if it is in memory.
    sheet: Sheet | None = None  # Instead of all the above, until the layout is found.
    empty_lines: list[np.ndarray] = field(default_factory=list)  # Fills as the blocks are read.
    dropped_by: tuple[Any, ...] = ()  # The choices that named samples, before it was turned.
    suffix: str = ""  # Of the file within any packing.
    # Labels, weights and sequences.
    beside: Mapping[str, Callable[[], np.ndarray]] = field(default_factory=dict)
    lengths: Sequence[int] = ()  # Of the sequences, if it is a stack or a list of them.
    places: Sequence[int] | None = None  # Of the samples among the columns, before it was turned.
    how_read: HowRead = field(default_factory=HowRead)
    origin: Dataset | None = None  # If it was read before.

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def was_a_sheet(self) -> bool:
        return self.shape[0] < 0

    def loaded(self) -> np.ndarray:
        """An array's cells, in its own type and shape."""
        if not self.shape or 0 in self.shape:
            return np.empty(self.shape)
        return np.concatenate([block.values for block in self.blocks]).reshape(self.shape)


def grid_of(shape: tuple[int, ...], rows: Callable[[slice], np.ndarray], **declared: Any) -> Grid:
    """`rows` is asked for each span once, in order."""

    def blocks() -> Iterator[Block]:
        step = max(1, BLOCK_SIZE // math.prod(shape[1:]))
        for start in range(0, shape[0], step):
            count = min(step, shape[0] - start)
            values = rows(slice(start, start + count)).reshape(count, -1)
            yield Block(values, None, range(start + 1, start + count + 1))

    return Grid(shape, blocks(), **declared)


def coded_grid(codes: np.ndarray, categories: Iterable[tuple[str, ...]], **declared: Any) -> Grid:
    blocks, listed = [Block(codes, None, range(1, len(codes) + 1))], dict(enumerate(categories))
    return Grid(codes.shape, blocks, categories=listed, is_coded=True, whole=codes, **declared)


def occurs(index: np.ndarray, count: int) -> np.ndarray:
    """Whether each number up to `count` does. Most bytes are among the first few."""
    found = np.zeros(count, bool)
    if index.dtype == np.uint8:
        data = index.tobytes()
        index = np.frombuffer(data[:256] + data.translate(None, data[:256]), np.uint8)
    found[index] = True
    return found


def looked_up(table: Any, index: np.ndarray) -> np.ndarray:
    """`table[index]`, which for bytes is quickest as a translation."""
    table = np.asarray(table)
    if index.dtype != np.uint8 or table.itemsize > 1:
        return table.take(index)
    if table.tobytes() == _SAME[: len(table)]:
        return index.view(table.dtype)
    found = index.tobytes().translate(table.tobytes()[:256].ljust(256))
    return np.frombuffer(found, table.dtype).reshape(index.shape)


def numbered(texts: list[str]) -> tuple[np.ndarray, list[str]]:
    """Each text's index among the different ones, and those."""
    index = {text: number for number, text in enumerate(dict.fromkeys(texts))}
    return np.fromiter(map(index.__getitem__, texts), np.intp, len(texts)), list(index)


def joined(blocks: Iterable[Block]) -> Block:
    """All as one, in the narrowest type that loses nothing."""
    index: dict[str, int] = {}
    parts = [_narrowed(block, index) for block in blocks]
    arrays, words = [part.values for part in parts], list(index) or None
    if words and any(part.words is None for part in parts):
        texts, words = np.array(words, _TEXT), None
        arrays = [of.values.astype(_TEXT) if of.words is None else texts[of.values] for of in parts]
    numbers = np.concatenate([part.numbers for part in parts])
    return Block(np.concatenate(arrays), words, numbers, parts[0].noun)


def _narrowed(block: Block, index: dict[str, int]) -> Block:
    """Its words are renumbered by `index`, unless they are so many that this saves nothing."""
    values = block.values
    if block.words is not None and len(index) > _MOST_SHARED_WORDS:
        return block._replace(values=np.array(block.words, _TEXT)[values], words=None)
    if block.words is not None:
        numbers = [index.setdefault(word, len(index)) for word in block.words]
        narrow = looked_up(np.array(numbers, np.min_scalar_type(len(index))), values)
        return block._replace(values=narrow, words=())
    if values.dtype.kind in "iuf" and values.itemsize > 1:
        with np.errstate(invalid="ignore"):
            narrow = values.astype(np.int8)
        values = narrow if np.array_equal(narrow, values) else values
    return block._replace(values=values)


def first_rows(grid: Grid, count: int) -> tuple[Block, Grid]:
    """Up to so many, and the grid with all its rows still to come."""
    rest, taken, parts = iter(grid.blocks), [], []
    while count > 0 and (block := next(rest, None)):
        taken.append(block)
        parts.append(block.rows(slice(count)))
        count -= len(block.values)
    return joined(parts), replace(grid, blocks=chain(taken, rest))


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells at the end."""
    return cells[: next((at for at in range(len(cells), 0, -1) if cells[at - 1]), 0)]


def is_full(cells: list[str], width: int) -> bool:
    return len(cells) >= width and not any(cells[width:])


def as_row_names(cells: Iterable[Any], title: str = "") -> tuple[str, ...] | None:
    """None for an index without a title that only counts the rows, as pandas and R write it."""
    names = tuple(
        without_formula_guard(cell.strip()) if isinstance(cell, str) else symbol_of(cell)
        for cell in cells
    )
    counts = enumerate(names, names[:1] == ("1",))
    only_counts = title in INDEX_NAMES and all(name == f"{count:d}" for count, name in counts)
    return None if only_counts or not any(names) else names
