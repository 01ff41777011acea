"""Standard errors from independent groups of random draws.

A quantity travels as an array of variants: first its value from all groups, then its values
with each group left out in turn. Any function of variants gives variants.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from nelc_jax.data.dataset import kish_rows
from nelc_jax.data.steps import Steps

GROUPS = 16

FEWEST_BLOCKS = 4
_MOST_CORRELATION = 0.8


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


def ratio_variants(sums: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The jackknife variants of a mean, from its sums and total weights in each block."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return mean_variants(sums) / mean_variants(totals)


def block_variants(values: np.ndarray, weights: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    return ratio_variants(np.bincount(blocks, weights * values), np.bincount(blocks, weights))


def block_stderr(variants: np.ndarray) -> np.ndarray:
    """The jackknife's, widened as for an autoregression if neighbouring blocks are still alike."""
    if len(variants) <= FEWEST_BLOCKS:
        return np.full(variants.shape[1:], np.nan)
    with np.errstate(invalid="ignore"):
        spread = variants[1:] - variants[1:].mean(0)
        correlation = (spread[1:] * spread[:-1]).sum(0) / np.maximum((spread**2).sum(0), 1e-300)
        correlation = np.clip(correlation, 0, _MOST_CORRELATION)
        return np.sqrt(variance(variants) * (1 + correlation) / (1 - correlation))


def effective_blocks(steps: Steps) -> float:
    """The effective number of blocks, since a few may have all the weight."""
    return kish_rows(np.bincount(steps.blocks, steps.even_weights))


def errors_needed(count: ArrayLike, rate: float) -> np.ndarray:
    """How many standard errors a mean of so many blocks exceeds by chance at this rate."""
    return -stdtrit(np.maximum(np.subtract(count, 1), 0.1), rate)
