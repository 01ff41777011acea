"""A table's first rows, which show what kind of thing each column holds."""

from collections.abc import Sequence

from nelc_jax.data.reading import Reading
from nelc_jax.data.table.spelling import is_entry, is_missing

FIRST_ROWS = 100
# With fewer rows than this, a column's cells may all differ, or count up, by chance.
ENOUGH_ROWS = 8


class FirstRows:
    """From rows of text. An array of numbers needs none, since it has no text to judge."""

    def __init__(self, rows: Sequence[Sequence[str]], place: str, reading: Reading) -> None:
        self.count, self.place, self._rows = len(rows), place, rows
        spellings: set[str] = set().union(*rows)
        self._absent = {cell for cell in spellings if is_missing(cell)}
        self._absent.update(filter(reading.is_marked_missing, spellings))
        self._texts = {cell for cell in spellings - self._absent if not is_entry(cell.strip())}
        self.has_text = bool(self._texts)

    def cells(self, column: int) -> list[str]:
        """The column's observed cells."""
        return [row[column].strip() for row in self._rows if row[column] not in self._absent]

    def values(self, column: int) -> list[str]:
        """The different ones among them."""
        return list(dict.fromkeys(self.cells(column)))

    def is_text(self, column: int) -> bool:
        """False for numbers with a slip among them."""
        if not self.has_text:
            return False
        texts = sum(row[column] in self._texts for row in self._rows)
        # In a column of M and F, half of the cells pass for false.
        return texts > 0 and (texts > 2 or 2 * texts > len(self.cells(column)))

    def names_rows(self, column: int) -> bool:
        return self.is_text(column) and len(self.values(column)) == self.count
