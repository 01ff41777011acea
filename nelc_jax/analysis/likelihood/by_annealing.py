"""A lower bound for any number of hidden units, with the gap above it."""

import math
from dataclasses import replace

import numpy as np

from nelc_jax.analysis.likelihood.annealer import CHECKED_ROWS, Annealer
from nelc_jax.analysis.likelihood.annealing import TILE
from nelc_jax.analysis.likelihood.estimate import (
    Likelihood,
    Scorer,
    gain_from_doubling,
    upper_estimate,
)
from nelc_jax.analysis.row_choice import random_rows, weighted_rows
from nelc_jax.analysis.steady_state import SteadyState
from nelc_jax.coding import MISSING
from nelc_jax.data import Dataset, column_means
from nelc_jax.data.dataset import kish_rows

_CHAIN_GROUPS = 8
_ROUGH_ROWS, _ROUGH_TEMPERATURES, _ROUGH_GUESS_STEPS = 192, 24, 100


def checked_rows(data: Dataset, count: int = CHECKED_ROWS) -> np.ndarray:
    """The numbers of some random rows, repeated if there are too few."""
    if data.weights is not None:
        return weighted_rows(data.weights, count)
    return np.resize(random_rows(np.arange(data.rows), count), count)


def _run_variance(data: Dataset, pairs: np.ndarray) -> float:
    """Of the mean of one run a row, from pairs of runs on some rows."""
    count = data.rows if data.weights is None else kish_rows(data.weights)
    return float(pairs.var(0, ddof=1).mean() / count)


def _chain_variance(annealer: Annealer, data: Dataset, temperatures: int) -> float:
    """What the chains' finite length adds. All rows share it, so more rows do not lessen it."""
    rows = data.bits[checked_rows(data, TILE)]
    # Few rows have a large error of their own, beside which a rough value of this one will do.
    short = math.ceil(temperatures * min(data.rows / CHECKED_ROWS, 1) / 4)
    runs = annealer.forwards_by_group(rows, max(short, min(temperatures, 8)), _CHAIN_GROUPS)
    # The spread of the groups' means, less the part that the runs' own noise explains.
    means = runs.mean(1)
    noise = (runs - means[:, None]).var(0, ddof=1).sum() / (TILE - 1) / TILE
    return max(float(means.var(ddof=1) - noise), 0.0) / _CHAIN_GROUPS


def _runs(annealer: Annealer, data: Dataset, temperatures: int) -> tuple[np.ndarray, ...]:
    """Each row's score; pairs of runs on some rows; and by how much runs back end higher."""
    if data.rows <= TILE // 2 and data.weights is None:
        # They fit into one tile several times over, so a single trip gives it all.
        lower, upper = annealer.both_ways(data.bits[np.arange(TILE) % data.rows], temperatures)
        pairs = np.array([lower[: -data.rows], lower[data.rows :]])
        return lower[: data.rows], pairs, upper - lower
    rows, checked = annealer.forwards(data.bits, temperatures), checked_rows(data)
    lower, upper = annealer.both_ways(data.bits[checked], temperatures)
    is_few = len(np.unique(checked)) < CHECKED_ROWS // 2
    again = annealer.forwards(data.bits[checked], temperatures) if is_few else rows[checked]
    return rows, np.array([again, lower]), upper - lower


def annealing_scorer(annealer: Annealer) -> Scorer:
    def score(data: Dataset) -> Likelihood:
        temperatures, gap = annealer.schedule
        rows, pairs, excess = _runs(annealer, data, temperatures)
        # Rows unlike the model's own can be harder, which their way back shows.
        gap = max(gap, upper_estimate(excess))
        variance = _run_variance(data, pairs) + _chain_variance(annealer, data, temperatures)
        return Likelihood(data, rows, variance**0.5, "annealing", gap, gain_from_doubling(pairs))

    return score


def _evenly_by_rarity(data: Dataset, most: int) -> Dataset:
    """Rows at even ranks of their probability under independent columns.

    Their mean score is far nearer to that of all rows than a random choice's would be.
    """
    coding, means, _ = column_means(data)
    log_probs = np.log(coding.by_category(means) + 0.5 / data.rows)
    observed = data.bits != MISSING
    rarity = (log_probs[np.arange(data.columns), data.bits * observed] * observed).sum(1)
    order = np.argsort(rarity, kind="stable")
    ranks = np.cumsum(np.ones(data.rows) if data.weights is None else data.weights[order])
    count = min(most, data.rows) if data.weights is None else most
    picked = np.searchsorted(ranks, (np.arange(count) + 0.5) * ranks[-1] / count, "right")
    return replace(data.take(order[picked]), weights=None)


def rough_annealing(steady: SteadyState, data: Dataset) -> Likelihood:
    """A few rows, annealed fast."""
    annealer = Annealer(steady, guess_steps=_ROUGH_GUESS_STEPS)
    some = _evenly_by_rarity(data, _ROUGH_ROWS)
    checked = checked_rows(some, TILE)
    runs = annealer.forwards(np.vstack([some.bits, some.bits[checked]]), _ROUGH_TEMPERATURES)
    rows, again = np.split(runs, [some.rows])
    error = _run_variance(some, np.array([rows[checked], again])) ** 0.5
    return Likelihood(some, rows, error, "annealing", np.nan)
