"""A lower bound for any number of hidden units, with the gap above it."""

import numpy as np

from nelc_jax.analysis.likelihood.annealer import Annealer
from nelc_jax.analysis.likelihood.estimate import (
    Likelihood,
    Scorer,
    gain_from_doubling,
    upper_estimate,
)
from nelc_jax.analysis.row_blocks import random_rows
from nelc_jax.analysis.steady_state import SteadyState

CHECKED_ROWS = 64
_ROUGH_ROWS, _ROUGH_TEMPERATURES, _ROUGH_GUESS_STEPS = 128, 32, 100


def twice(bits: np.ndarray, count: int) -> np.ndarray:
    """`count` random rows, repeated if there are too few, and then the same again."""
    return np.tile(np.resize(random_rows(bits, count), (count, bits.shape[1])), (2, 1))


def _from_pairs(rows: np.ndarray, pairs: np.ndarray, gap: float) -> Likelihood:
    """One run a row shows no error of its own, so some rows are run twice more."""
    pairs = pairs.reshape(2, -1)
    error = np.sqrt(pairs.var(0, ddof=1).mean() / len(rows))
    return Likelihood(rows, float(error), "annealing", gap, gain_from_doubling(pairs))


def annealing_scorer(annealer: Annealer) -> Scorer:
    def score(bits: np.ndarray) -> Likelihood:
        temperatures, gap = annealer.schedule
        lower, upper = annealer.both_ways(twice(bits, CHECKED_ROWS), temperatures)
        # Rows unlike the model's own can be harder, which their way back shows.
        gap = max(gap, upper_estimate(upper - lower))
        return _from_pairs(annealer.forwards(bits, temperatures)[0], lower, gap)

    return score


def rough_annealing(steady: SteadyState, bits: np.ndarray) -> Likelihood:
    """A few rows, annealed fast."""
    annealer = Annealer(steady, guess_steps=_ROUGH_GUESS_STEPS)
    estimates = annealer.forwards(twice(bits, _ROUGH_ROWS), _ROUGH_TEMPERATURES)[0]
    return _from_pairs(estimates, estimates, np.nan)
