"""A lower bound for any number of hidden units, with the gap above it."""

import numpy as np
from scipy.special import logit

from nelc_jax.analysis.likelihood.annealer import Annealer
from nelc_jax.analysis.likelihood.estimate import (
    Likelihood,
    Scorer,
    gain_from_doubling,
    upper_estimate,
)
from nelc_jax.analysis.row_blocks import random_rows
from nelc_jax.analysis.steady_state import SteadyState

_CHECKED_ROWS = 64
_ROUGH_ROWS, _ROUGH_TEMPERATURES, _ROUGH_GUESS_STEPS = 512, 24, 100


def twice(bits: np.ndarray) -> np.ndarray:
    """Some random rows, repeated if there are too few, and then the same again."""
    return np.tile(
        np.resize(random_rows(bits, _CHECKED_ROWS), (_CHECKED_ROWS, bits.shape[1])), (2, 1)
    )


def _from_pairs(rows: np.ndarray, pairs: np.ndarray, gap: float) -> Likelihood:
    """One run a row shows no error of its own, so some rows are run twice more."""
    pairs = pairs.reshape(2, -1)
    error = np.sqrt(pairs.var(0, ddof=1).mean() / len(rows))
    return Likelihood(rows, float(error), "annealing", gap, gain_from_doubling(pairs))


def annealing_scorer(annealer: Annealer) -> Scorer:
    def score(bits: np.ndarray) -> Likelihood:
        temperatures, gap = annealer.schedule
        lower, upper = annealer.both_ways(twice(bits), temperatures)
        # Rows unlike the model's own can be harder, which their way back shows.
        gap = max(gap, upper_estimate(upper - lower))
        return _from_pairs(annealer.forwards(bits, temperatures)[0], lower, gap)

    return score


def _evenly_by_rarity(bits: np.ndarray, most: int) -> np.ndarray:
    """Rows at even ranks of their probability under independent columns.

    Their mean score is far nearer to that of all rows than a random choice's would be.
    """
    log_odds = logit((bits.sum(0) + 0.5) / (len(bits) + 1))
    count = min(most, len(bits))
    ranks = (2 * np.arange(count) + 1) * len(bits) // (2 * count)
    return bits[np.argsort(bits @ log_odds, kind="stable")[ranks]]


def rough_annealing(steady: SteadyState, bits: np.ndarray) -> Likelihood:
    """A few rows, annealed fast."""
    annealer = Annealer(steady, guess_steps=_ROUGH_GUESS_STEPS)
    some = _evenly_by_rarity(bits, _ROUGH_ROWS)
    estimates = annealer.forwards(np.vstack([some, twice(some)]), _ROUGH_TEMPERATURES)[0]
    return _from_pairs(estimates[: len(some)], estimates[len(some) :], np.nan)
