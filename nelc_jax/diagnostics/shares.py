"""Tests of shares: whether samples have each value, cluster and class as often as real rows do."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster.vq import vq
from scipy.special import betaincinv, ndtri, rel_entr

from nelc_jax.coding import MISSING, Coding
from nelc_jax.data import Dataset, column_means
from nelc_jax.data.dataset import ColumnMeans
from nelc_jax.data.how_read import bit_symbols
from nelc_jax.data.pca import cluster_centres, leading_axes
from nelc_jax.data.splits import drawn_rows, room_for, with_missing_like
from nelc_jax.diagnostics.classes import Classes
from nelc_jax.diagnostics.moments import Units
from nelc_jax.inference.jackknife import GROUPS, kept_rows
from nelc_jax.io.notes import quoted

SIGNIFICANCE = 3
_NOTABLE_ODDS = 2  # A smaller factor is not worth an alarm, however sure it is.

_FALSE_ALARMS = 0.01  # over all tests together, by Chernoff's bound, which errs high
_SURE_OF_MISSING = 3.3  # Two tests of whole rows need no allowance for the number of columns.

_MOST_CLUSTERS = 12
_AXES = 10
_ROWS_PER_CLUSTER = 25
_FITTED_ROWS = 500
_CLASSIFIED_ROWS = 100_000
_UNITS_AT_ONCE = 2**23


class Measure(NamedTuple):
    """A value for the samples, and the same for real rows in their place."""

    value: float
    stderr: float
    baseline: float
    baseline_stderr: float

    @property
    def excess(self) -> float:
        """By how many standard errors it lies above its baseline."""
        error = max(math.hypot(self.stderr, self.baseline_stderr), 1e-12)
        return (self.value - self.baseline) / error


def deviance_residual(share: Any, rows: Any, usual: Any, usual_rows: Any) -> np.ndarray:
    """Return the signed root of the G statistic for two shares.

    It counts standard errors, but stays sound for shares near 0.
    """
    share, usual = np.clip(share, 0, 1), np.clip(usual, 0, 1)
    pooled = (share * rows + usual * usual_rows) / np.maximum(rows + usual_rows, 1e-30)
    pooled = np.clip(pooled, 1e-15, 1 - 1e-15)
    deviance = sum(
        2 * count * (rel_entr(own, pooled) + rel_entr(1 - own, 1 - pooled))
        for own, count in ((share, rows), (usual, usual_rows))
    )
    return np.sign(share - usual) * np.sqrt(np.maximum(deviance, 0))


class Matches(NamedTuple):
    """The share of some rows that match a real one, and that of real rows that match another."""

    share: float
    rows: float
    usual: float
    real_rows: float

    @classmethod
    def from_flags(cls, rows: np.ndarray, real: np.ndarray) -> "Matches":
        return cls(float(rows.mean()), len(rows), float(real.mean()), len(real))

    @property
    def _sizes(self) -> tuple[float, float]:
        # A real row's twin has a twin too, which at most doubles that share's variance.
        return self.rows, self.real_rows / 2

    @property
    def measure(self) -> Measure:
        shares = np.clip([self.share, self.usual], 0, 1)
        errors = np.sqrt(shares * (1 - shares) / self._sizes)
        return Measure(self.share, float(errors[0]), self.usual, float(errors[1]))

    @property
    def are_too_many(self) -> bool:
        return bool(
            deviance_residual(self.share, self.rows, self.usual, self._sizes[1]) > SIGNIFICANCE
        )

    @property
    def are_far_too_many(self) -> bool:
        odds, usual = self.share * (1 - self.usual), self.usual * (1 - self.share)
        return self.are_too_many and odds > _NOTABLE_ODDS * usual

    @property
    def ceiling(self) -> float:
        """The upper end of the share's 95% Clopper-Pearson interval."""
        count = self.share * self.rows
        return float(betaincinv(count + 1, self.rows - count, 0.975)) if self.share < 1 else 1

    @property
    def least_noticed(self) -> float:
        """About the share of copies that would make them too many."""
        error = math.sqrt(sum(self.usual * (1 - self.usual) / size for size in self._sizes))
        floor = self._replace(share=0).ceiling
        return min(max(SIGNIFICANCE * error / max(1 - self.usual, 1e-12), floor), 1)


class Mismatch(NamedTuple):
    what: str
    of_samples: float
    of_real: float


class Frequencies(NamedTuple):
    missing: Mismatch | None  # the surest excess of missing entries in the samples
    value: Mismatch | None  # the surest difference in how often a column has a value
    least_noticed: float  # A value that is lost, or invented, in fewer of the rows would pass.
    shown: float  # the samples' observed entries in a row, over the real rows'


def column_title(data: Dataset, column: int) -> str:
    return f"column {quoted(data.column_names[column]) if data.column_names else column + 1}"


def compare_frequencies(real: Dataset, samples: Dataset, means: ColumnMeans) -> Frequencies:
    """Test each value of each column alone, since an average would hide a lost one."""
    coding, made, sizes = means.coding, column_means(samples), (room_for(samples), room_for(real))
    deviance = 2 * math.log((2 * coding.units + coding.columns) / _FALSE_ALARMS)

    missing = value = None
    ours, theirs = _missing_shares(real, samples, means, made)
    excess = deviance_residual(ours, sizes[0], theirs, sizes[1])
    excess /= np.r_[2 * [_SURE_OF_MISSING], np.full(coding.columns, deviance**0.5)]
    if excess.max() > 1:
        at = int(excess.argmax())
        what = ["something", "most of the row"][at] if at < 2 else column_title(real, at - 2)
        missing = Mismatch(f"{what} is missing", float(ours[at]), float(theirs[at]))

    seen = [
        size * coding.spread(side.seen) for size, side in zip(sizes, (made, means), strict=True)
    ]
    excess = np.abs(deviance_residual(made.means, seen[0], means.means, seen[1]))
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
    return Frequencies(
        missing, value, least_noticed, made.seen.sum() / max(means.seen.sum(), 1e-12)
    )


def _missing_shares(
    real: Dataset, samples: Dataset, means: ColumnMeans, made: ColumnMeans
) -> list[np.ndarray]:
    """Return for each set the shares that lack something, most things, and each column."""
    shares = []
    for data, side in ((samples, made), (real, means)):
        seen = (data.bits != MISSING).sum(1)
        lacking = [seen < data.columns, seen < means.seen.sum() / 2]
        shares.append(np.r_[np.average(lacking, 1, data.weights), 1 - side.seen])
    return shares


def cluster_count(rows: int) -> int:
    return int(np.clip(rows // _ROWS_PER_CLUSTER, 2, _MOST_CLUSTERS))


def kind_error(
    real: np.ndarray, others: np.ndarray, units: Units, clusters: int, rng: np.random.Generator
) -> np.ndarray:
    """Return replicates of the total variation between two sets' shares of k-means clusters.

    The sets are equally large. The clusters are fitted to both, so they favour neither.
    """
    on, seen = units.observe(np.concatenate([real, others]))
    centre = on.sum(0) / np.maximum(seen.sum(0), 1)
    centred = np.where(seen, on - centre.astype(np.float32), np.float32(0))
    fitted = np.concatenate([part[:_FITTED_ROWS] for part in np.split(centred, 2)])
    points = centred @ leading_axes(fitted, _AXES)
    if not points.size:
        return np.zeros(GROUPS + 1)
    membership = np.eye(clusters)[vq(points, cluster_centres(points, clusters, rng))[0]]
    differences = np.subtract(*np.split(membership, 2))
    kept = kept_rows(len(real))
    return np.abs(kept @ differences).sum(1) / kept.sum(1) / 2


class ClassShare(NamedTuple):
    """The class whose share of the samples is most surely wrong."""

    name: str
    of_samples: float
    of_real: float
    stderr: float  # of their difference
    is_off: bool


def most_misdrawn(
    classes: Classes, real: Dataset, samples: np.ndarray, rng: np.random.Generator
) -> ClassShare:
    """Find the class whose share of the samples is most surely wrong.

    Real rows too go to the nearest class mean, so that its mistakes count against no model.
    """
    rows = real.bits[drawn_rows(real, min(room_for(real), _CLASSIFIED_ROWS), rng)]
    sets = with_missing_like(samples, rows, rng), rows
    made, usual = (_class_shares(codes, classes.means, real._coding) for codes in sets)
    excess = np.abs(deviance_residual(made, len(samples), usual, len(rows)))
    at = int(excess.argmax())
    variance = made[at] * (1 - made[at]) / len(samples) + usual[at] * (1 - usual[at]) / len(rows)
    is_off = bool(excess[at] > -ndtri(_FALSE_ALARMS / 2 / len(excess)))
    return ClassShare(classes.names[at], made[at], usual[at], math.sqrt(variance), is_off)


def _class_shares(codes: np.ndarray, means: np.ndarray, coding: Coding) -> np.ndarray:
    counts = np.zeros(len(means))
    for part in np.array_split(codes, -(-len(codes) * coding.units // _UNITS_AT_ONCE)):
        on, seen = (
            np.float32(flags) for flags in (coding.one_hot(part), coding.spread(part != MISSING))
        )
        nearest = (on @ means.T - seen @ (means**2).T / 2).argmax(1)
        counts += np.bincount(nearest, minlength=len(means))
    return counts / len(codes)
