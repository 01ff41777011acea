"""Standard errors from independent groups of random draws.

A quantity travels as an array of variants: first its value from all groups, then its values
with each group left out in turn. Any function of variants gives variants.
"""

import numpy as np

GROUPS = 16


def mean_variants(group_means: np.ndarray) -> np.ndarray:
    """The variants of the mean over the first axis, which runs over groups."""
    # Summed afresh for each, since subtracting a group from the total would lose digits.
    included = 1 - np.eye(len(group_means) + 1, len(group_means), -1)
    return np.tensordot(included / included.sum(1, keepdims=True), group_means, 1)


def kept_rows(count: int) -> np.ndarray:
    """Which of so many rows each variant keeps, if they are dealt to the groups in turn."""
    return np.arange(count) % GROUPS != np.arange(-1, GROUPS)[:, None]


def log_mean_variants(log_group_means: np.ndarray) -> np.ndarray:
    """`mean_variants` in logs. A variant stays finite even without the one group that counts."""
    peak = log_group_means.max(0)
    return peak + np.log(np.maximum(mean_variants(np.exp(log_group_means - peak)), 1e-300))


def stderr(variants: np.ndarray) -> float:
    """The jackknife standard error; NaN if a variant is not finite."""
    if not np.isfinite(variants).all():
        return np.nan
    return float(np.sqrt(variance(variants)))


def variance(variants: np.ndarray) -> np.ndarray:
    """The squared standard error of each of an array of quantities."""
    return (len(variants) - 2) * np.var(variants[1:], axis=0)


def bias(variants: np.ndarray) -> float:
    """The jackknife estimate of the bias that falls as one over the number of draws."""
    return float((len(variants) - 2) * (np.mean(variants[1:]) - variants[0]))
