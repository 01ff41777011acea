"""95% bootstrap intervals over the members of an ensemble."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

Summary = dict[str, Any]
_RESAMPLES = 2000


class Interval(NamedTuple):
    value: float
    low: float
    high: float

    def text(self, style: str = ".3g") -> str:
        return f"{self.value:{style}} [{self.low:{style}}, {self.high:{style}}]"


def column(summary: Summary, name: str) -> np.ndarray:
    """A field of every sound member. A null KL is infinite, and a null tau too long to resolve."""
    missing = np.inf if name in ("kl", "kl_nearest", "decorrelation_time") else np.nan
    sound = (member for member in summary["members"] if not member["diverged"])
    return np.array([missing if member[name] is None else member[name] for member in sound])


def _bootstrap(statistic: Callable[..., np.ndarray], *columns: np.ndarray) -> Interval:
    if not len(columns[0]):
        return Interval(np.nan, np.nan, np.nan)
    rows = np.random.default_rng(0).integers(len(columns[0]), size=(_RESAMPLES, len(columns[0])))
    with np.errstate(invalid="ignore", divide="ignore"):
        resampled = statistic(*(values[rows] for values in columns))
        low, high = np.nanquantile(resampled, [0.025, 0.975], method="nearest")
        return Interval(float(statistic(*columns)), float(low), float(high))


def median(values: np.ndarray) -> Interval:
    return _bootstrap(lambda sample: np.median(sample, axis=-1), values[~np.isnan(values)])


def share(flags: np.ndarray) -> Interval:
    """With Wilson's interval, which stays honest at 0 and 1."""
    low, high = stats.binomtest(int(flags.sum()), len(flags)).proportion_ci(method="wilson")
    return Interval(float(flags.mean()), low, high)


def spearman(summary: Summary, first: str, second: str) -> Interval:
    def correlation(*pair: np.ndarray) -> np.ndarray:
        x, y = (stats.rankdata(values, axis=-1) - (values.shape[-1] + 1) / 2 for values in pair)
        return (x * y).sum(-1) / np.sqrt((x**2).sum(-1) * (y**2).sum(-1))

    return _bootstrap(correlation, column(summary, first), column(summary, second))
