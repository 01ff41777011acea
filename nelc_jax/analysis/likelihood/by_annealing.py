"""A lower bound for any number of hidden units, with the gap above it."""

import numpy as np
from scipy.special import logit

from nelc_jax.analysis.likelihood.annealer import CHECKED_ROWS, Annealer
from nelc_jax.analysis.likelihood.annealing import TILE
from nelc_jax.analysis.likelihood.estimate import (
    Likelihood,
    Scorer,
    gain_from_doubling,
    upper_estimate,
)
from nelc_jax.analysis.row_blocks import random_rows
from nelc_jax.analysis.steady_state import SteadyState

_CHAIN_GROUPS = 8
_ROUGH_ROWS, _ROUGH_TEMPERATURES, _ROUGH_GUESS_STEPS = 512, 24, 100


def checked_rows(bits: np.ndarray, count: int = CHECKED_ROWS) -> np.ndarray:
    """The numbers of some random rows, repeated if there are too few."""
    return np.resize(random_rows(np.arange(len(bits)), count), count)


def _run_variance(rows: np.ndarray, pairs: np.ndarray) -> float:
    """Of the mean of one run a row, from pairs of runs on some rows."""
    return float(pairs.var(0, ddof=1).mean() / len(rows))


def _chain_variance(annealer: Annealer, bits: np.ndarray, temperatures: int) -> float:
    """What the chains' finite length adds. All rows share it, so more rows do not lessen it."""
    rows = bits[checked_rows(bits, TILE)]
    groups = annealer.with_some_chains(_CHAIN_GROUPS)
    runs = np.array([group.forwards(rows, temperatures)[0] for group in groups])
    # The spread of the groups' means, less the part that the runs' own noise explains.
    means = runs.mean(1)
    noise = (runs - means[:, None]).var(0, ddof=1).sum() / (TILE - 1) / TILE
    return max(float(means.var(ddof=1) - noise), 0.0) / _CHAIN_GROUPS


def annealing_scorer(annealer: Annealer) -> Scorer:
    def score(bits: np.ndarray) -> Likelihood:
        temperatures, gap = annealer.schedule
        rows, checked = annealer.forwards(bits, temperatures)[0], checked_rows(bits)
        lower, upper = annealer.both_ways(bits[checked], temperatures)
        # Rows unlike the model's own can be harder, which their way back shows.
        gap = max(gap, upper_estimate(upper - lower))
        is_few = len(bits) < CHECKED_ROWS // 2
        pairs = np.array(
            [annealer.forwards(bits[checked], temperatures)[0] if is_few else rows[checked], lower]
        )
        variance = _run_variance(rows, pairs) + _chain_variance(
            annealer, bits, -(-temperatures // 4)
        )
        return Likelihood(rows, variance**0.5, "annealing", gap, gain_from_doubling(pairs))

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
    checked = checked_rows(some, TILE)
    runs = annealer.forwards(np.vstack([some, some[checked]]), _ROUGH_TEMPERATURES)[0]
    rows, again = np.split(runs, [len(some)])
    error = _run_variance(rows, np.array([rows[checked], again])) ** 0.5
    return Likelihood(rows, error, "annealing", np.nan)
