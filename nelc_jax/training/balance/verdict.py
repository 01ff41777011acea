"""Whether a member needs balancing, and whether a move has done it good."""

import math
from typing import NamedTuple

import numpy as np

from nelc_jax.training.balance.newton import LAGS, STEPS, Sight
from nelc_jax.training.balance.outcome import Outcome

_SURE = 2  # standard errors
_RIDGE = 1e-3
_BRISK_STEPS = 18  # Up to here a chain may become half as slow again, and beyond it a tenth.


class Standing(NamedTuple):
    distance: float  # of the mean features from their target, squared
    stderr: float
    time: float  # the slowest decay among the features, in steps


def standing(sight: Sight, features: int) -> Standing:
    """Of one member, by its first so many features."""
    gaps, covariance, lagged = (np.asarray(of, np.float64)[:, :features] for of in sight)
    covariance, lagged = covariance[:features], lagged[:features]
    mean, noise = gaps.mean(0), np.cov(gaps.T) / len(gaps)
    variance = 4 * mean @ noise @ mean + 2 * (noise**2).sum()
    times = []
    for at, lag in enumerate(LAGS):
        forecast = np.linalg.solve(covariance + _RIDGE * np.eye(len(mean)), lagged[..., at])
        decay = np.clip(np.abs(np.linalg.eigvals(forecast)).max(), 1e-9, 1 - 1e-9)
        times.append(-lag / math.log(decay))
    # A short lag reads a slow chain's time low, and a long one sees only noise of a quick chain.
    time = max(times) if times[0] > LAGS[0] else times[0]
    return Standing(mean @ mean - noise.trace(), math.sqrt(variance), time)


def reason_not_to_try(before: Standing, noise: float, features: int) -> Outcome | None:
    """`noise` is the distance that the choice of rows would leave a perfect model."""
    if before.time > STEPS:
        return Outcome.TOO_SLOW
    error = math.hypot(before.stderr, noise * math.sqrt(2 / features))
    return Outcome.WITHIN_NOISE if before.distance < noise + _SURE * error else None


def judged(before: Standing, after: Standing, noise: float) -> Outcome:
    # A model that cannot reach the target, as one of few units, only loses likelihood by trying.
    needed = max((before.distance - noise) / 2, math.hypot(before.stderr, after.stderr))
    if not before.distance - after.distance > needed:
        return Outcome.NO_BETTER
    allowed = min(1.5 * before.time + 2, max(_BRISK_STEPS, 1.1 * before.time))
    return Outcome.BALANCED if after.time <= allowed else Outcome.SLOWED
