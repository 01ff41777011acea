"""What tells a window of rows from its reverse without the model: lagged products, and words.

Both are fitted to steps that are not judged, and both change sign when a window is reversed.
"""

from typing import NamedTuple, Self

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data import column_means
from nelc_jax.data.frames import LOST, Windows
from nelc_jax.data.splits import random_rows
from nelc_jax.data.steps import Steps
from nelc_jax.diagnostics.moments import Units, most_variable
from nelc_jax.parallel.threads import thread_map

PART = 4096
_UNITS = 256
_RIDGE = 0.5  # of the units' mean variance
_SOFTENING = 0.3  # of the rows' mean square
_WORD_COLUMNS = 32
_MOST_WORDS = 2**16
_COUNTED_WINDOWS = 2**16


class LaggedProducts(NamedTuple):
    """The terms y(t)' J(k) y(t + k). J(k) is Fisher's discriminant of a pair from its reverse.

    That is the whitened antisymmetric part of the covariance at lag k, were the rows normal.
    """

    units: Units
    means: np.ndarray
    couplings: np.ndarray  # (lags, units, units)

    @classmethod
    def fit(cls, steps: Steps, lags: int) -> Self:
        units = most_variable(of_data := column_means(steps.data), _UNITS)
        blank = cls(units, of_data.means[units.numbers].astype(np.float32), np.empty(0))
        paths, weights = steps.paths(lags), steps.even_weights.astype(np.float32)

        def products(first: int) -> np.ndarray:
            scores = Windows(steps.data.bits, paths[first : first + PART]).apply(blank._scores)
            later = scores[:, 0] * weights[first : first + PART, None]
            return scores.transpose(1, 2, 0) @ later

        totals = sum(thread_map(products, range(0, len(steps), PART)), np.float64(0))
        now, *lagged = np.asarray(totals) / weights.sum()
        ridge = _RIDGE * now.diagonal().mean() + 1e-9
        precision = np.linalg.inv(now + ridge * np.eye(len(now)))
        couplings = [precision @ (own - own.T) @ precision for own in lagged]
        return blank._replace(couplings=np.array(couplings, np.float32))

    def _scores(self, codes: np.ndarray) -> np.ndarray:
        """Centre the rows, and shrink the large ones so that a few bursts do not rule."""
        on, seen = self.units.observe(codes)
        centred, usual = (on - self.means) * seen, self.means @ (1 - self.means) + 1e-9
        return centred / ((centred**2).sum(1, keepdims=True) + _SOFTENING * usual) ** 0.25

    def features(self, windows: Windows) -> np.ndarray:
        """Sum the products within each window, for each lag."""
        scores = windows.apply(self._scores).swapaxes(0, 1).copy()
        sums = (
            np.einsum("tnu,tnu->n", scores[lag:] @ couplings, scores[:-lag])
            for lag, couplings in enumerate(self.couplings[: len(scores) - 1], 1)
        )
        return np.column_stack(list(sums))


class Words(NamedTuple):
    """How much commoner each run of a column's own values is than its reverse."""

    columns: np.ndarray
    base: int  # The last digit stands for a missing entry.
    log_counts: np.ndarray  # (columns, words)

    @classmethod
    def fit(cls, steps: Steps, length: int) -> Self:
        coding, numbers = most_variable(column_means(steps.data), _WORD_COLUMNS)
        columns, sizes = np.unique(coding.column[numbers]), np.array(coding.sizes) + 1
        columns = columns[sizes[columns].astype(float) ** length <= _MOST_WORDS]
        blank = cls(columns, int(sizes[columns].max(initial=1)), np.empty(0))
        paths = steps.paths(length - 1)
        paths = random_rows(paths[paths[:, -1] != LOST], _COUNTED_WINDOWS)
        words = blank.words(Windows(steps.data.bits, paths))[0]
        counts = np.bincount(words.ravel(), minlength=len(columns) * blank.base**length)
        return blank._replace(log_counts=np.log1p(counts))

    def words(self, windows: Windows) -> np.ndarray:
        """Number each column's word in each window, and its reverse: (2, windows, columns)."""
        digits = windows._replace(codes=windows.codes.take(self.columns, 1)).read()
        digits, length = np.where(digits == MISSING, self.base - 1, digits), digits.shape[1]
        places = self.base ** np.arange(length)
        words = np.einsum("dt,ntc->dnc", np.array([places, places[::-1]]), digits)
        return words + self.base**length * np.arange(len(self.columns))

    def features(self, windows: Windows) -> np.ndarray:
        there, back = self.log_counts[self.words(windows)]
        return (there - back).sum(1, keepdims=True)
