"""Whether the samples have each value, and each hole, as often as the real rows do.

An average over columns would hide one lost category, so each is tested alone, on all rows.
"""

import math
from typing import NamedTuple

import numpy as np

from nelc_jax.analysis.quality.measure import surprise
from nelc_jax.analysis.row_choice import room_for
from nelc_jax.coding import MISSING
from nelc_jax.data import Dataset, column_means
from nelc_jax.data.how_read import bit_symbols
from nelc_jax.data.statistics import ColumnMeans
from nelc_jax.io.notes import quoted

_FALSE_ALARMS = 0.01  # over all tests together, by Chernoff's bound, which errs high
_SURE_OF_HOLES = 3.3  # Two tests of whole rows need no allowance for the number of columns.


class Mismatch(NamedTuple):
    what: str
    of_samples: float
    of_real: float


class Frequencies(NamedTuple):
    holes: Mismatch | None  # the surest excess of missing entries in the samples
    value: Mismatch | None  # the surest difference in how often a column has a value
    least_noticed: float  # A value that is lost, or invented, in fewer of the rows would pass.
    shown: float  # the samples' observed entries in a row, over the real rows'


def column_title(data: Dataset, column: int) -> str:
    return f"column {quoted(data.column_names[column]) if data.column_names else column + 1}"


def compare_frequencies(real: Dataset, samples: Dataset, means: ColumnMeans) -> Frequencies:
    coding, made, sizes = means.coding, column_means(samples), (room_for(samples), room_for(real))
    deviance = 2 * math.log((2 * coding.units + coding.columns) / _FALSE_ALARMS)

    holes = value = None
    ours, theirs = _holes(real, samples, means, made)
    excess = surprise(ours, sizes[0], theirs, sizes[1])
    excess /= np.r_[2 * [_SURE_OF_HOLES], np.full(coding.columns, deviance**0.5)]
    if excess.max() > 1:
        at = int(excess.argmax())
        what = ["something", "most of the row"][at] if at < 2 else column_title(real, at - 2)
        holes = Mismatch(f"{what} is missing", float(ours[at]), float(theirs[at]))

    seen = [size * coding.spread(of.seen) for size, of in zip(sizes, (made, means), strict=True)]
    excess = np.abs(surprise(made.means, seen[0], means.means, seen[1]))
    if excess.max() > deviance**0.5:
        at = int((excess * (1 - means.means / 100)).argmax())  # of two as sure, the rarer value
        column = int(coding.column[at])
        symbols = real.categories[column] if real.categories else bit_symbols(real.convention)
        what = f"{column_title(real, column)} is {quoted(symbols[coding.category[at]])}"
        value = Mismatch(what, float(made.means[at]), float(means.means[at]))

    # k of n rows against none of m have a deviance of at least 2 k ln(1 + m / n).
    judged = (seen[0] > 0) & (seen[1] > 0)
    ratios = seen[0][judged] / seen[1][judged]
    limits = deviance / 2 / np.log1p([1 / ratios, ratios]) / np.array(sizes)[:, None]
    least_noticed = min(float(limits.max()), 1) if judged.any() else 1
    return Frequencies(holes, value, least_noticed, made.seen.sum() / max(means.seen.sum(), 1e-12))


def _holes(
    real: Dataset, samples: Dataset, means: ColumnMeans, made: ColumnMeans
) -> list[np.ndarray]:
    """For samples and real rows: the shares that lack something, most things, and each column."""
    shares = []
    for data, of in ((samples, made), (real, means)):
        seen = (data.bits != MISSING).sum(1)
        lacking = [seen < data.columns, seen < means.seen.sum() / 2]
        shares.append(np.r_[np.average(lacking, 1, data.weights), 1 - of.seen])
    return shares
