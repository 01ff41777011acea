"""A report's mean log-likelihoods by AIS, no more finely than their rows warrant.

The schedule is the shortest whose gap is under the error from the rows, or else that of `score`.
Every row gets a much shorter one, and a random sample gets both. The sample's mean difference then
corrects the rough mean without bias, which is multilevel Monte Carlo (Giles 2008).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nelc_jax.data import Dataset
from nelc_jax.inference.annealer import (
    CHECKED_ROWS,
    Annealer,
    Schedule,
    chain_variance,
    checked_rows,
    run_variance,
)
from nelc_jax.inference.scores import (
    Likelihood,
    Reported,
    gain_from_doubling,
    mean_over,
    upper_estimate,
)
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.parallel.jit import draw_keys

_ROUGH = 16, 32  # the fewest and the most temperatures for all rows
_REPEATED = 16  # of the checked rows, for the spread between runs on one row
_ERROR_SHARE = 1 / 3  # of the error from the rows
# A gap falls as 1 / temperatures, and the error that it includes as the root of that.
_GAP_POWER = 1.5


class _Check(NamedTuple):
    """Some rows under the full schedule, both ways. The last `_REPEATED` repeat the first."""

    rows: np.ndarray
    values: np.ndarray
    gap: float


def annealing_for_report(steady: SteadyState, sets: Sequence[Reported]) -> list[Likelihood]:
    annealer, rng = Annealer(steady), steady.rng("report")
    most = annealer.most_temperatures
    short = min(int(np.clip(most // 8, *_ROUGH)), most)
    rough = [
        Likelihood(part, annealer.forwards(part.bits, short), 0.0, "annealing") for _, part in sets
    ]
    standing = [own.standing_for(whole) for own, (whole, _) in zip(rough, sets, strict=True)]
    enough = np.array([own.enough_gap for own in standing])
    temperatures, checks = _shortest(annealer, [part for _, part in sets], enough, 2 * short, rng)
    shared = chain_variance(annealer, sets[-1].part, min(temperatures, most))
    found = []
    for own, whole, check in zip(rough, standing, checks, strict=True):
        # Beside the error of having scored only a part, a smaller one would not show.
        allowed = _ERROR_SHARE * max(float(np.nan_to_num(whole.row_stderr)), whole.stderr)
        rows, variance = _corrected(annealer, own, check, temperatures, allowed, rng)
        gain = gain_from_doubling(np.array([check.values[:_REPEATED], check.values[-_REPEATED:]]))
        error = math.sqrt(variance + shared)
        likelihood = Likelihood(own.data, rows, error, "annealing", check.gap, gain)
        found.append(likelihood.standing_for(whole.data))
    return found


def _shortest(
    annealer: Annealer,
    parts: list[Dataset],
    enough: np.ndarray,
    first: int,
    rng: np.random.Generator,
) -> tuple[int, list[_Check]]:
    """Find a number of temperatures whose gaps are `enough`, or else take that of `score`."""
    chosen = [
        np.resize(checked_rows(part, CHECKED_ROWS - _REPEATED), CHECKED_ROWS) for part in parts
    ]
    bits = [part.bits[rows] for part, rows in zip(parts, chosen, strict=True)]

    def check(temperatures: int) -> list[_Check]:
        lower, upper = annealer.own_rows_both_ways(draw_keys(rng, 1)[0], temperatures, bits)
        own, *gaps = map(upper_estimate, (upper - lower).reshape(-1, CHECKED_ROWS))
        values = lower.reshape(-1, CHECKED_ROWS)[1:]
        return [
            _Check(*each)
            for each in zip(chosen, values, np.maximum(gaps, own).tolist(), strict=True)
        ]

    temperatures, tried = float(first), None
    while enough.all() and 3 * temperatures <= 2 * annealer.most_temperatures:
        checks = check(round(temperatures))
        if (excess := max([own.gap for own in checks] / enough)) < 1:
            return round(temperatures), checks
        easiest = min(checks, key=lambda own: own.gap)
        tried = Schedule(round(temperatures), easiest.gap), easiest.values.mean()
        temperatures *= max(excess**_GAP_POWER, 2)
    longest = annealer.temperatures_after(*tried) if tried else annealer.temperatures
    return longest, check(longest)


def _corrected(
    annealer: Annealer,
    rough: Likelihood,
    check: _Check,
    temperatures: int,
    allowed: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Return values with the full schedule's mean and spread, and the variance of that mean."""
    data, rows, values = rough.data, check.rows[:-_REPEATED], check.values[:-_REPEATED]
    needed = np.var(values - rough.rows[rows], ddof=1) / max(allowed**2, 1e-30)
    if data.rows <= len(rows) or needed > max(len(rows), data.rows / 2):
        every = annealer.forwards(data.bits, temperatures)
        return every, run_variance(data, np.array([every[rows], values]))
    if needed > len(rows):
        shares = None if data.weights is None else data.weights / data.weights.sum(dtype=float)
        more = rng.choice(data.rows, math.ceil(needed) - len(rows), p=shares)
        rows, values = (
            np.r_[rows, more],
            np.r_[values, annealer.forwards(data.bits[more], temperatures)],
        )
    gains, mean = values - rough.rows[rows], mean_over(data, rough.rows)
    scale = values.std() / (rough.rows[rows].std() or 1)
    return mean + gains.mean() + scale * (rough.rows - mean), gains.var(ddof=1) / len(rows)
