"""A table's first rows, which show what kind of thing each column holds."""

from functools import cached_property

import numpy as np

from nelc_jax.data.grid import ENOUGH_ROWS, FIRST_ROWS, Block, Grid, first_rows
from nelc_jax.data.spelling import Spelling, symbol_of

_CELLS = 2**17


class Head:
    def __init__(self, block: Block, spelling: Spelling) -> None:
        self.block, self.count, self.spelling = block, len(block.values), spelling
        self._texts = np.zeros(block.values.shape[1], int)
        if block.words is not None or block.values.dtype.kind in "OUST":
            index, words = block.in_words()
            self.block = block._replace(values=index, words=words)
            is_text = [bool(word) and not spelling.is_entry(word) for word in words]
            self._texts = np.array(is_text)[index].sum(0)
        self.has_text = bool(self._texts.any())

    @cached_property
    def _absent(self) -> set[str]:
        return set(filter(self.spelling.is_missing, self.block.words or ()))

    def cells(self, column: int) -> list[str]:
        """The column's observed cells."""
        if self.block.words is None:
            cells = map(symbol_of, self.block.values[:, column])
            return [cell for cell in cells if not self.spelling.is_missing(cell)]
        return [cell for cell in self.block.cells(column) if cell not in self._absent]

    def values(self, column: int) -> list[str]:
        """The different ones among them."""
        return list(dict.fromkeys(self.cells(column)))

    def is_text(self, column: int) -> bool:
        """False for numbers with a slip among them."""
        texts = self._texts[column]
        # In a column of M and F, half of the cells pass for false.
        return bool(texts > 2 or (texts > 0 and 2 * texts > len(self.cells(column))))

    def all_differ(self, column: int) -> bool:
        return len(self.values(column)) == self.count

    def names_rows(self, column: int) -> bool:
        return self.is_text(column) and self.all_differ(column)


def head_of(grid: Grid, spelling: Spelling) -> tuple[Head, Grid]:
    """With fewer rows if they are long. The grid has all its rows still to come."""
    block, grid = first_rows(grid, min(max(_CELLS // grid.width, ENOUGH_ROWS), FIRST_ROWS))
    return Head(block, spelling), grid
