"""What every method of scoring returns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nelc_jax.analysis import jackknife

# A value has converged if its gap is under the smaller of these.
_CONVERGED_NATS, _CONVERGED_SHARE = 1.0, 0.01
_ROUNDING = 0.01


class Likelihood(NamedTuple):
    """The mean of ln p(x) over some rows, in nats."""

    rows: np.ndarray
    stderr: float  # from the estimator's own randomness, for these very rows
    method: str
    gap: float = 0.0  # how far off the value may be on top of that; NaN if not measured
    last_gain: float | None = None  # for a lower bound: its rise when the sample last doubled
    skipped_rows: int = 0  # if `rows` is a random part of the data, which `stderr` then allows for

    @property
    def value(self) -> float:
        return float(self.rows.mean())

    @property
    def row_stderr(self) -> float:
        """The standard error from the rows being a sample of all possible data."""
        count = len(self.rows)
        return (
            float(self.rows.std(ddof=1) / np.sqrt(count + self.skipped_rows))
            if count > 1
            else np.nan
        )

    @property
    def is_tight(self) -> bool:
        return self.gap < min(_CONVERGED_NATS, max(_CONVERGED_SHARE * abs(self.value), _ROUNDING))

    def standing_for(self, total_rows: int) -> "Likelihood":
        """As an estimate for a table of which these rows are a random part."""
        skipped = total_rows - len(self.rows)
        if not skipped:
            return self
        error = np.hypot(self.stderr, self.row_stderr * np.sqrt(skipped / total_rows))
        return self._replace(stderr=float(error), skipped_rows=skipped)


# A method is set up for one model, and then scores any tables of bits.
Scorer = Callable[[np.ndarray], Likelihood]


def upper_estimate(values: np.ndarray) -> float:
    """The mean of independent values plus two standard errors, and at least 0."""
    return max(float(values.mean() + 2 * values.std(ddof=1) / np.sqrt(len(values))), 0.0)


def gain_from_doubling(log_estimates: np.ndarray) -> float:
    """From the logs of an even number of unbiased estimates, with shape (estimates, rows)."""
    shares = np.exp(log_estimates - jackknife.log_mean_variants(log_estimates)[0])
    halves = shares.reshape(2, len(shares) // 2, -1).mean(1)
    return -float(np.log(np.maximum(halves, 1e-300)).mean())
