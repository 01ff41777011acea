"""A lower bound on a recording's irreversibility, from windows of a few rows.

For any function f that changes sign when a window is reversed, the KL divergence of the windows
from their reverses is at least E[f + 1 - exp(-f)] (Nguyen, Wainwright and Jordan 2010). If a Markov
system lies behind the rows, that divergence is at most its sigma times the window's steps.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from nelc_jax.data.dataset import kish_rows
from nelc_jax.data.frames import LOST
from nelc_jax.data.steps import Steps
from nelc_jax.inference import jackknife

LENGTHS = 2, 4, 6
_MOST_WINDOWS = 2**16  # Beyond so many, they overlap less.
# exp(-f) has a heavy tail, whose rare terms a sample would miss. So f is capped where the largest
# term moves the mean by only one part in this many.
_CAP_WINDOWS = 50
_SCALES = np.linspace(0.05, 1.2, 24)
_HOPELESS = 0.75  # Longer windows are not tried once the bound has fallen to this share.


class Contrasts(NamedTuple):
    """The values of f in some windows."""

    ends: np.ndarray  # each one's last row
    values: np.ndarray
    spans: np.ndarray  # each one's steps
    weights: np.ndarray
    is_pure: np.ndarray  # whether its rows have one label

    def within(self, steps: Steps) -> "Contrasts":
        kept = self.is_pure & np.isin(self.ends, steps.later)
        return Contrasts(*(field[kept] for field in self))

    def replicates(self, steps: Steps, windows: float | None = None) -> np.ndarray:
        """Return those of the bound per step, with the cap of so many windows or else of these."""
        terms = _terms(self.values, windows or kish_rows(self.weights)) / self.spans
        blocks = np.unique(steps.by_row(steps.blocks)[self.ends], return_inverse=True)[1]
        return jackknife.block_replicates(terms, self.weights, blocks)


def _terms(f: np.ndarray, windows: float) -> np.ndarray:
    cap = math.log(max(windows / _CAP_WINDOWS, 2))
    return f.clip(-cap, cap) - np.expm1(-f.clip(-cap, cap))


def contrasts_of(
    steps: Steps, paths: np.ndarray, features_of: Callable[[np.ndarray, int], np.ndarray]
) -> Contrasts:
    """Find f for each half of the steps, with the window's length and f fitted to the other half.

    `paths` has the rows that lead to each step. `features_of` takes the numbers of the steps at
    which windows end, and their length.
    """
    data, halves = steps.data, steps.halves
    merits: list[list[float]] = []
    found: list[list[Contrasts]] = []
    for length in LENGTHS:
        stride = min(-(-len(steps) // _MOST_WINDOWS), length - 1)
        is_whole = paths[:, length - 1] != LOST
        ends = np.flatnonzero(is_whole)[::stride]
        if is_whole.mean() < 0.5 or len(np.unique(halves[ends])) < 2:
            break
        rows, features = paths[ends, :length], features_of(ends, length)
        weights = stride * (
            np.ones(len(ends)) if data.weights is None else data.weights[rows].min(1)
        )
        is_pure = (
            np.ones(len(ends), bool) if data.labels is None else np.ptp(data.labels[rows], 1) == 0
        )
        features = features / np.maximum(np.sqrt((features**2).mean(0)), 1e-9)
        merits.append([])
        found.append([])
        for judged in (halves[ends], ~halves[ends]):
            direction, merit = _fit(features[~judged], weights[~judged], kish_rows(weights))
            fields = (
                rows[:, 0],
                features @ direction,
                np.full(len(ends), length - 1),
                weights,
                is_pure,
            )
            found[-1].append(Contrasts(*(field[judged] for field in fields)))
            merits[-1].append(merit / (length - 1))
        if 0 < sum(merits[-1]) < _HOPELESS * max(map(sum, merits)):
            break
    chosen = (found[best][half] for half, best in enumerate(np.argmax(merits, 0)))
    return Contrasts(*map(np.concatenate, zip(*chosen, strict=True)))


def _fit(features: np.ndarray, weights: np.ndarray, windows: float) -> tuple[np.ndarray, float]:
    """Fit a logistic regression that tells windows from their reverses, and scale it for the bound.

    Also return the bound on these windows, less one error.
    """
    shares = weights / weights.sum()
    ridge = 1 / kish_rows(shares)

    def loss(direction: np.ndarray) -> tuple[float, np.ndarray]:
        f = features @ direction
        value = shares @ np.logaddexp(0, -f) + ridge * direction @ direction / 2
        return value, ridge * direction - (shares * expit(-f)) @ features

    direction = minimize(loss, np.zeros(features.shape[1]), jac=True).x
    tried = _terms(_SCALES[:, None] * (features @ direction), windows)
    merits = tried @ shares - np.sqrt(tried**2 @ shares**2)
    return _SCALES[np.argmax(merits)] * direction, float(merits.max())
