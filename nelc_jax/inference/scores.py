"""`Likelihood`, which every method of scoring returns, and the errors that go with it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nelc_jax.data import Dataset

# A value has converged if its gap is under the smaller of these.
_CONVERGED_NATS = 1.0
_CONVERGED_SHARE = 0.01
_ROUNDING = 0.01


class Likelihood(NamedTuple):
    """The weighted mean of ln p(x) over some rows, in nats."""

    data: Dataset
    rows: np.ndarray  # ln p(x) of each row
    stderr: float  # from the estimator's own randomness, for these very rows
    method: str
    gap: float = 0.0  # how far off the value may be on top of that; NaN if not measured
    last_gain: float | None = None  # for a lower bound: its rise when the sample last doubled
    is_thinned: bool = False  # `rows` is a random part of the data, which `stderr` allows for
    block_stderr: float | None = None  # of a recording, whose rows are not independent

    @property
    def value(self) -> float:
        return float(mean_over(self.data, self.rows, self.is_thinned))

    @property
    def _row_variance(self) -> float:
        count = len(self.rows) if self.is_thinned else self.data.effective_rows
        spread = mean_over(self.data, (self.rows - self.value) ** 2, self.is_thinned)
        return float(spread * count / (count - 1)) if count > 1 + 1e-9 else np.nan

    @property
    def row_stderr(self) -> float:
        """The standard error from the rows being a sample of all possible data."""
        if self.block_stderr is not None:
            return self.block_stderr
        return (self._row_variance / self.data.effective_rows) ** 0.5

    @property
    def is_lower_bound(self) -> bool:
        """Whether the method bounds the truth from below, provided that the chains mix."""
        return self.last_gain is not None

    @property
    def is_tight(self) -> bool:
        return self.gap < tight_gap(self.value)

    @property
    def enough_gap(self) -> float:
        """The gap under which a report refines this value no further; 0 for a single row."""
        return min(float(np.nan_to_num(self.row_stderr)), tight_gap(self.value))

    def standing_for(self, whole: Dataset) -> "Likelihood":
        """Treat these rows as a `random_part` of `whole`, and widen the error to suit."""
        if whole is self.data:
            return self
        # Rows that are drawn by weight are put back.
        left_out = 1 - len(self.rows) / whole.rows if whole.weights is None else 1
        error = np.hypot(self.stderr, self.row_stderr * np.sqrt(left_out))
        return self._replace(data=whole, stderr=float(error), is_thinned=True)


# A method is set up for one model, and then scores any data.
Scorer = Callable[[Dataset], Likelihood]


class Reported(NamedTuple):
    """Rows whose mean a report wants, and the `random_part` of them that is scored."""

    whole: Dataset
    part: Dataset


def tight_gap(value: float) -> float:
    """Return the largest gap with which a log-likelihood of this size counts as converged."""
    return min(_CONVERGED_NATS, max(_CONVERGED_SHARE * abs(value), _ROUNDING))


def mean_over(data: Dataset, values: np.ndarray, is_thinned: bool = False) -> np.ndarray:
    """Average over the last axis, which has a value for each row or each of a `random_part`."""
    return np.average(values, -1, None if is_thinned else data.weights)


def upper_estimate(values: np.ndarray) -> float:
    """Return the mean of independent values plus two standard errors, and at least 0."""
    return max(float(values.mean() + 2 * values.std(ddof=1) / np.sqrt(len(values))), 0.0)


def gain_from_doubling(log_estimates: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Return how much a lower bound rose when its sample last doubled.

    `log_estimates` holds the logs of an even number of unbiased estimates: (estimates, rows).
    """
    shares = np.exp(log_estimates - log_estimates.max(0))
    shares /= shares.mean(0)
    halves = shares.reshape(2, len(shares) // 2, -1).mean(1)
    return -float(np.average(np.log(np.maximum(halves, 1e-300)).mean(0), weights=weights))
