"""The probability of a recording's steps under one member, and under each column alone."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nelc_jax.analysis.likelihood.annealing import TILE
from nelc_jax.analysis.likelihood.estimate import (
    Likelihood,
    gain_from_doubling,
    tight_gap,
    upper_estimate,
)
from nelc_jax.analysis.recording import blocks
from nelc_jax.analysis.recording.kernels import Explanation, anneal_steps, sum_steps
from nelc_jax.analysis.row_choice import random_rows
from nelc_jax.coding import MISSING, has_missing
from nelc_jax.data.dataset import kish_rows
from nelc_jax.data.steps import Steps
from nelc_jax.models.params import Params
from nelc_jax.parallel.jit import block_size

MAX_SUMMED_HIDDEN = 12
_PILOT_STEPS, _FEWEST_TEMPERATURES, _MOST_TEMPERATURES = 512, 4, 128
_WORK = 2**21  # A step may cost so many weights swept, summed over its temperatures.
_AIM = 0.75  # The gap that is aimed at, as a share of one that counts as converged.
_STAY = 32


class Schedule(NamedTuple):
    temperatures: int = _FEWEST_TEMPERATURES
    gap: float = np.nan
    variance: float = np.nan  # of one run on one step
    last_gain: float = np.nan


class StepScorer:
    """Rows are codes: the earlier ones of some steps, and the later ones."""

    def __init__(self, params: Params, rng: np.random.Generator, effort: int = 1) -> None:
        self._params, self._rng, self._effort = params, rng, effort
        self.is_exact = params.a_bar.size <= MAX_SUMMED_HIDDEN

    def _run(self, before: np.ndarray, after: np.ndarray, **options: Any) -> Any:
        options |= {"rng": self._rng, "has_missing": has_missing(before) or has_missing(after)}
        if not self.is_exact:
            return anneal_steps.in_blocks(TILE, (self._params,), before, after, **options)
        size = block_size(2**self._params.a_bar.size + self._params.a.size, 1024)
        return sum_steps.in_blocks(size, (self._params,), before, after, **options)

    def _annealed(
        self, rows: tuple, temperatures: int, legs: int = 1, own: bool = False, stay: Any = None
    ) -> Any:
        numbers: dict[str, Any] = {"temperatures": np.int32(temperatures), "legs": np.int32(legs)}
        return self._run(*rows, **numbers, own_rows=np.bool_(own), stay=stay)

    def schedule_for(self, before: np.ndarray, after: np.ndarray) -> Schedule:
        """As few temperatures as bring the two directions together on a sample of these steps."""
        if self.is_exact:
            return Schedule(0, 0, 0)
        some = np.resize(random_rows(np.arange(len(after)), _PILOT_STEPS), _PILOT_STEPS)
        rows, most = (before[some], after[some]), _WORK / self._params.w.size

        def tried(temperatures: int) -> tuple[Schedule, bool]:
            real, own = (self._annealed(rows, temperatures, 2, own) for own in (False, True))
            gap = max(upper_estimate(np.diff(bounds)) for bounds in (real, own))
            pairs = np.array([real[:, 0], self._annealed(rows, temperatures)[:, 0]], np.float64)
            noise = float(pairs.var(0, ddof=1).mean()), gain_from_doubling(pairs)
            return Schedule(temperatures, gap, *noise), gap < _AIM * tight_gap(pairs.mean())

        schedule, is_close = tried(_FEWEST_TEMPERATURES)
        while not is_close and 2 * schedule.temperatures <= min(most, _MOST_TEMPERATURES):
            schedule, is_close = tried(2 * schedule.temperatures)
        return schedule if self._effort == 1 else tried(self._effort * schedule.temperatures)[0]

    def log_probs(self, before: np.ndarray, after: np.ndarray, schedule: Schedule) -> np.ndarray:
        if self.is_exact:
            values = self._run(before, after, explain=False)
        else:
            values = self._annealed((before, after), schedule.temperatures)[:, 0]
        return np.where(after.min(1) == MISSING, 0, values.astype(np.float64))

    def explained(self, before: np.ndarray, after: np.ndarray, schedule: Schedule) -> Explanation:
        if self.is_exact:
            return self._run(before, after, explain=True)
        stay = np.int32(_STAY * self._effort)
        return self._annealed((before, after), schedule.temperatures, stay=stay)

    def likelihood(self, steps: Steps, schedule: Schedule, most: int | None = None) -> Likelihood:
        """Of all the steps, or of the `most` that `sample_of` picks."""
        some = steps if most is None else sample_of(steps, most)
        values, weights = self.log_probs(*some.rows, schedule), some.weights
        error = blocks.stderr(blocks.mean_variants(values, weights, some.blocks))
        spread = np.average((values - np.average(values, 0, weights)) ** 2, 0, weights)
        variance = (schedule.variance + spread * (1 - len(some) / len(steps))) / kish_rows(weights)
        return Likelihood(
            replace(steps.data, sequences=None).take(some.later),
            values,
            float(variance) ** 0.5,
            "enumeration" if self.is_exact else "annealing",
            schedule.gap,
            None if self.is_exact else schedule.last_gain,
            block_stderr=float(error),
        )


def sample_of(steps: Steps, most: int) -> Steps:
    """All the steps if they are few, and else a fixed choice among those that have weight."""
    if len(steps) <= most:
        return steps
    return steps.take(np.sort(random_rows(np.flatnonzero(steps.weights), most)))


def column_baselines(fitted: Steps, scored: Steps) -> np.ndarray:
    """Each step's log-probability under independent columns, and under their own Markov chains."""
    counts, sizes = fitted.transition_counts[..., :-1].copy(), np.array(fitted.data._coding.sizes)
    exists = np.arange(counts.shape[2]) < sizes[:, None]
    shares = (counts.sum(1) + 0.5) * exists
    shares = np.broadcast_to((shares / shares.sum(1, keepdims=True))[:, None], counts.shape)
    # One step's worth of the column's shares smooths each row, and stands for a missing parent.
    counts[:, -1] = 0
    chains = (counts + shares) / (counts.sum(2, keepdims=True) + 1)
    tables = np.pad([shares, chains], ((0, 0),) * 3 + ((0, 1),), constant_values=1)
    logs = np.log(np.maximum(tables, 1e-300)).reshape(2, -1)
    return np.hstack([logs[:, entries].sum(2) for _, entries in scored.entries()])
