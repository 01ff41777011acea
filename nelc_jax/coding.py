"""How a table of categories becomes the model's visible units. Shared by the data and the model.

A table holds each entry's category number in a byte. A column of two categories is one unit, a
bit. Any other column has a unit for each category, of which exactly one is on.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

MISSING = 255
MOST_CATEGORIES = 64


def are_empty(codes: np.ndarray) -> np.ndarray:
    """For each row, whether nothing is observed in it."""
    return codes.min(1) == MISSING


def has_missing(codes: np.ndarray) -> bool:
    return bool(codes.max() == MISSING)


@dataclass(frozen=True)
class Coding:
    """From the number of categories of each column. Units are in the order of the columns."""

    sizes: tuple[int, ...]

    @classmethod
    def of_bits(cls, columns: int) -> "Coding":
        return cls((2,) * columns)

    @property
    def columns(self) -> int:
        return len(self.sizes)

    @property
    def units(self) -> int:
        return len(self.column)

    @cached_property
    def is_bit(self) -> np.ndarray:
        return np.equal(self.sizes, 2)

    @property
    def all_bits(self) -> bool:
        return bool(self.is_bit.all())

    @cached_property
    def column(self) -> np.ndarray:
        """Each unit's column."""
        return np.repeat(np.arange(self.columns), np.where(self.is_bit, 1, self.sizes))

    @cached_property
    def first_unit(self) -> np.ndarray:
        return np.searchsorted(self.column, np.arange(self.columns))

    @cached_property
    def category(self) -> np.ndarray:
        """The category for which each unit is on."""
        lowest = (self.is_bit - self.first_unit)[self.column]
        return (np.arange(self.units) + lowest).astype(np.uint8)

    def spread(self, of_columns: np.ndarray) -> np.ndarray:
        """A value for each column, repeated for its units."""
        return of_columns if self.units == self.columns else of_columns[..., self.column]

    def one_hot(self, codes: np.ndarray) -> np.ndarray:
        """Which units are on. None of a missing entry's is."""
        return self.spread(codes) == self.category

    def centred(self, codes: np.ndarray, centre: Any) -> np.ndarray:
        """The units less their centre, which is where a missing entry's are taken to be."""
        return (self.one_hot(codes) - centre) * self.spread(codes != MISSING)

    def by_category(self, means: np.ndarray) -> np.ndarray:
        """From the units' means to probabilities (..., columns, most categories), padded with 0."""
        table = np.zeros((*means.shape[:-1], self.columns, max(self.sizes)), means.dtype)
        table[..., self.column, self.category] = means
        if self.is_bit.any():
            table[..., self.is_bit, 0] = 1 - table[..., self.is_bit, 1]
        return table

    def entropies(self, means: np.ndarray) -> np.ndarray:
        """Of each column, in nats, from the units' means."""
        from scipy.special import entr  # Slow to import, and reading a table does not need it.

        terms = entr(means) + np.where(self.spread(self.is_bit), entr(np.maximum(1 - means, 0)), 0)
        return np.add.reduceat(terms, self.first_unit, axis=-1)
