"""Means over a recording's steps, with errors from long blocks, since neighbours are alike."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from nelc_jax.analysis import jackknife
from nelc_jax.data.dataset import kish_rows
from nelc_jax.data.steps import Steps

FEWEST_BLOCKS = 4
_MOST_CORRELATION = 0.8


def ratio_variants(sums: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The jackknife variants of a mean, from its sums and total weights in each block."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return jackknife.mean_variants(sums) / jackknife.mean_variants(totals)


def mean_variants(values: np.ndarray, weights: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    return ratio_variants(np.bincount(blocks, weights * values), np.bincount(blocks, weights))


def stderr(variants: np.ndarray) -> np.ndarray:
    """The jackknife's, widened as for an autoregression if neighbouring blocks are still alike."""
    if len(variants) <= FEWEST_BLOCKS:
        return np.full(variants.shape[1:], np.nan)
    with np.errstate(invalid="ignore"):
        spread = variants[1:] - variants[1:].mean(0)
        correlation = (spread[1:] * spread[:-1]).sum(0) / np.maximum((spread**2).sum(0), 1e-300)
        correlation = np.clip(correlation, 0, _MOST_CORRELATION)
        return np.sqrt(jackknife.variance(variants) * (1 + correlation) / (1 - correlation))


def count_of(steps: Steps) -> float:
    """The effective number of blocks, since a few may have all the weight."""
    return kish_rows(np.bincount(steps.blocks, steps.even_weights))


def errors_needed(count: ArrayLike, rate: float) -> np.ndarray:
    """How many standard errors a mean of so many blocks exceeds by chance at this rate."""
    return -stdtrit(np.maximum(np.subtract(count, 1), 0.1), rate)
