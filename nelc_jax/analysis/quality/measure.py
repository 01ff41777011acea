"""A number or a share for the samples beside the same for real rows, and whether they differ."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv, rel_entr

SIGNIFICANCE = 3
_NOTABLE_ODDS = 2  # A smaller factor is not worth an alarm, however sure it is.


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


def surprise(share: Any, rows: Any, usual: Any, usual_rows: Any) -> np.ndarray:
    """The signed root of the deviance: like standard errors, but sound for shares near 0 too."""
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
    def of(cls, rows: np.ndarray, real: np.ndarray) -> "Matches":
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
        return bool(surprise(self.share, self.rows, self.usual, self._sizes[1]) > SIGNIFICANCE)

    @property
    def are_far_too_many(self) -> bool:
        odds, usual = self.share * (1 - self.usual), self.usual * (1 - self.share)
        return self.are_too_many and odds > _NOTABLE_ODDS * usual

    @property
    def ceiling(self) -> float:
        """The upper end of the share's 95% interval."""
        count = self.share * self.rows
        return float(betaincinv(count + 1, self.rows - count, 0.975)) if self.share < 1 else 1

    @property
    def least_noticed(self) -> float:
        """About the share of copies that would make them too many."""
        error = math.sqrt(sum(self.usual * (1 - self.usual) / size for size in self._sizes))
        floor = self._replace(share=0).ceiling
        return min(max(SIGNIFICANCE * error / max(1 - self.usual, 1e-12), floor), 1)
