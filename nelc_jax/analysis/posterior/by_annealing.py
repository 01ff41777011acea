"""The posterior from independent runs that anneal to it and then stay there."""

import numpy as np

from nelc_jax.analysis.device.kernel import blocks_of
from nelc_jax.analysis.likelihood.annealer import Annealer
from nelc_jax.analysis.likelihood.annealing import TILE
from nelc_jax.analysis.posterior.estimate import Layer, Means
from nelc_jax.analysis.steady_state import SteadyState
from nelc_jax.coding import MISSING

_RUNS = 4
# Each run returns a float for every unit, so the rows are taken in parts.
_BLOCKS_AT_ONCE = 32
# Of the steps of one run, of which fewer are taken where scoring can afford fewer.
_FEWEST, _MOST, _ARRIVAL = 32, 256, 0.25
# While the error is above this, the runs are repeated at these lengths, if that is quick.
_WANTED_ERROR, _LONGER = 0.015, (4, 16)
# Quick is what scoring so many rows may cost, and fewer runs than the second cost as much as it.
_QUICK_ROWS, _CHEAPEST_RUNS = 1024, 256


class ByAnnealing:
    """Runs count equally. Their importance weights would leave one alone in a wide model."""

    def __init__(self, steady: SteadyState) -> None:
        self._annealer, self._coding = Annealer(steady), steady.coding
        self._steps = int(np.clip(self._annealer.most_temperatures // _RUNS, _FEWEST, _MOST))

    def means(
        self, codes: np.ndarray, layer: Layer, rng: np.random.Generator, effort: int
    ) -> Means:
        annealer = self._annealer.drawing_from(rng)
        means = self._averaged(annealer, codes, layer, effort * self._steps)
        cost = max(_RUNS * len(codes), _CHEAPEST_RUNS) * self._steps
        for factor in _LONGER:
            is_quick = factor * cost <= _QUICK_ROWS * annealer.most_temperatures
            if is_quick and means.error > _WANTED_ERROR / effort**0.5:
                means = self._averaged(annealer, codes, layer, factor * effort * self._steps)
        return means

    def _averaged(self, annealer: Annealer, codes: np.ndarray, layer: Layer, steps: int) -> Means:
        temperatures = round(_ARRIVAL * steps)
        stay = steps - temperatures
        # A tile costs the same however few of its rows are used.
        runs = max(_RUNS, TILE // len(codes))
        values, variance, count = [], 0.0, 0
        for rows in blocks_of(codes, _BLOCKS_AT_ONCE * annealer.block // runs):
            sums = annealer.to_posterior(rows.repeat(runs, 0), temperatures, stay).sums
            assert sums is not None
            means = np.reshape(sums[layer == "visible"], (len(rows), runs, -1)) / stay
            variances = means.var(1, ddof=1) / runs
            if layer == "visible":
                variances = variances[self._coding.spread(rows == MISSING)]
            values.append(means.mean(1))
            variance, count = variance + float(variances.sum()), count + variances.size
        return Means(np.concatenate(values), (variance / count) ** 0.5)

    def states(self, codes: np.ndarray, rng: np.random.Generator, effort: int) -> np.ndarray:
        annealer = self._annealer.drawing_from(rng)
        parts = blocks_of(codes, _BLOCKS_AT_ONCE * annealer.block)
        runs = (annealer.to_posterior(rows, effort * self._steps, 1) for rows in parts)
        return np.concatenate([np.asarray(run.states) for run in runs])
