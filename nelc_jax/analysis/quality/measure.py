"""A number for the samples, beside the same for real rows."""

import math
from typing import NamedTuple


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
