"""Jackknife standard errors, from independent groups of draws or from blocks of a recording.

A quantity is held as an array of replicates: first its value from all groups, and then its value
with each group left out in turn. Any function of replicates gives replicates.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from nelc_jax.data.dataset import kish_rows
from nelc_jax.data.steps import Steps

GROUPS = 16

FEWEST_BLOCKS = 4
_MOST_CORRELATION = 0.8


def mean_replicates(group_means: np.ndarray) -> np.ndarray:
    """Return the replicates of the mean over the first axis, which runs over groups."""
    # Summed afresh for each, since subtracting a group from the total would lose digits.
    included = 1 - np.eye(len(group_means) + 1, len(group_means), -1)
    return np.tensordot(included / included.sum(1, keepdims=True), group_means, 1)


def kept_rows(count: int) -> np.ndarray:
    """Return which rows each replicate keeps, if they are dealt to the groups in turn."""
    return np.arange(count) % GROUPS != np.arange(-1, GROUPS)[:, None]


def log_mean_replicates(log_group_means: np.ndarray) -> np.ndarray:
    """Do `mean_replicates` in logs. A replicate stays finite without its largest group."""
    peak = log_group_means.max(0)
    return peak + np.log(np.maximum(mean_replicates(np.exp(log_group_means - peak)), 1e-300))


def stderr(replicates: np.ndarray) -> float:
    """Return the jackknife standard error, or NaN if a replicate is not finite."""
    if not np.isfinite(replicates).all():
        return np.nan
    return float(np.sqrt(variance(replicates)))


def variance(replicates: np.ndarray) -> np.ndarray:
    """Return the squared standard error of each of an array of quantities."""
    return (len(replicates) - 2) * np.var(replicates[1:], axis=0)


def bias(replicates: np.ndarray) -> float:
    """Return the jackknife estimate of the bias that falls as one over the number of draws."""
    return float((len(replicates) - 2) * (np.mean(replicates[1:]) - replicates[0]))


def ratio_replicates(sums: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return the replicates of a weighted mean, from each block's sum and total weight."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return mean_replicates(sums) / mean_replicates(totals)


def block_replicates(values: np.ndarray, weights: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Return the replicates of a weighted mean of steps, given each step's block."""
    return ratio_replicates(np.bincount(blocks, weights * values), np.bincount(blocks, weights))


def block_stderr(replicates: np.ndarray) -> np.ndarray:
    """Return the block jackknife's error, widened as for AR(1) if blocks are still correlated."""
    if len(replicates) <= FEWEST_BLOCKS:
        return np.full(replicates.shape[1:], np.nan)
    with np.errstate(invalid="ignore"):
        spread = replicates[1:] - replicates[1:].mean(0)
        correlation = (spread[1:] * spread[:-1]).sum(0) / np.maximum((spread**2).sum(0), 1e-300)
        correlation = np.clip(correlation, 0, _MOST_CORRELATION)
        return np.sqrt(variance(replicates) * (1 + correlation) / (1 - correlation))


def effective_blocks(steps: Steps) -> float:
    """Return Kish's effective number of blocks, since a few may have all the weight."""
    return kish_rows(np.bincount(steps.blocks, steps.even_weights))


def errors_needed(count: ArrayLike, rate: float) -> np.ndarray:
    """Return Student's one-sided quantile for a mean of `count` blocks, at this tail rate."""
    return -stdtrit(np.maximum(np.subtract(count, 1), 0.1), rate)
