"""An RBM's partition function from annealing, never from its own chain."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from nelc_jax.analysis import jackknife
from nelc_jax.analysis.device.keys import draw_keys
from nelc_jax.analysis.likelihood.estimate import Likelihood, Scorer
from nelc_jax.analysis.likelihood.mixture import rbm_log_probs
from nelc_jax.analysis.likelihood.rbm_annealing import Base, anneal_rbm, broad_base, settle
from nelc_jax.analysis.steady_state import SteadyState
from nelc_jax.data import Dataset
from nelc_jax.models.visible import coding_of

_RUNS, _TEMPERATURES, _ROUGH_TEMPERATURES = 128, (512, 2048, 8192), 256
# A shorter schedule is taken if the logs of its weights spread less than this.
_CLOSE_SPREAD = 0.3
# A run back that ends more spreads than this above ln Z began where forward runs rarely end.
_STRAY_SPREADS = 4
# A mode that outweighs the estimate by this many nats replaces it.
_HEAVIER = 3.0


class _Forwards(NamedTuple):
    base: Base
    temperatures: int
    ends: np.ndarray
    log_weights: np.ndarray

    @property
    def log_partition(self) -> float:
        return float(jackknife.log_mean_variants(self.log_weights)[0])


class _RbmAnnealer:
    def __init__(self, steady: SteadyState) -> None:
        self._params, self._rng = steady.params, steady.rng("likelihood")
        self._broad = broad_base(self._params, runs=_RUNS)

    def _key(self) -> np.ndarray:
        return draw_keys(self._rng, 1)[0]

    def forwards(self, temperatures: int, base: Base | None = None) -> _Forwards:
        base = base or self._broad
        ends, weights = self._anneal(base, base.visible, temperatures, backwards=False)
        return _Forwards(base, temperatures, ends, weights)

    def _anneal(
        self, base: Base, x: Any, temperatures: int, backwards: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        path = {"temperatures": np.int32(temperatures), "backwards": np.bool_(backwards)}
        ends, weights = anneal_rbm(self._params, self._key(), base, x, **path)
        return ends, weights.astype(np.float64)

    def _settled(self, *starts: np.ndarray) -> tuple[np.ndarray, Base]:
        """The given rows, and noise of every density for the remaining runs."""
        count = _RUNS - sum(map(len, starts))
        noise = self._rng.random((count, self._params.a.size)) < np.linspace(0, 1, count)[:, None]
        x = np.vstack([*starts, noise]).astype(self._params.a.dtype)
        return settle(self._params, self._key(), x)

    def from_the_heaviest_mode(self, runs: _Forwards) -> _Forwards:
        """A narrow mode can hold most of Z and never be reached from the broad base."""
        local = self.forwards(runs.temperatures, self._settled()[1])
        if local.log_weights.max() < runs.log_partition + _HEAVIER:
            return runs
        # The largest of many weights is partly luck, so fresh runs decide.
        heaviest = np.full(_RUNS, local.log_weights.argmax())
        again = self.forwards(runs.temperatures, Base(*(layer[heaviest] for layer in local.base)))
        return again if again.log_partition > runs.log_partition + _HEAVIER else runs

    def gap(self, runs: _Forwards, bits: np.ndarray) -> float:
        """The way back from the ends, and the weight of modes that only rows or noise lead to."""
        half, log_partition = _RUNS // 2, runs.log_partition
        ends = runs.ends[self._rng.choice(_RUNS, half, p=softmax(runs.log_weights))]
        rows = bits[self._rng.integers(len(bits), size=_RUNS // 4)]
        x, local = self._settled(ends, coding_of(self._params).one_hot(rows))
        excess = -self._anneal(runs.base, x, runs.temperatures, backwards=True)[1] - log_partition
        gap = max(abs(excess[:half].mean()), log_partition - runs.log_weights.mean())
        # A light mode strays too, if it outlives its turn on the way back. So each is weighed.
        if (is_stray := excess > _STRAY_SPREADS * runs.log_weights.std()).any():
            missed = self.forwards(runs.temperatures, local).log_weights[is_stray].max()
            gap += np.logaddexp(0, missed - log_partition)
        return float(gap)


def _likelihood(steady: SteadyState, runs: _Forwards, data: Dataset, gap: float) -> Likelihood:
    error = jackknife.stderr(jackknife.log_mean_variants(runs.log_weights))
    rows = rbm_log_probs(steady.params, runs.log_partition, data.bits)
    return Likelihood(data, rows, error, "annealed-partition", gap)


def rough_rbm_likelihood(steady: SteadyState, data: Dataset) -> Likelihood:
    return _likelihood(steady, _RbmAnnealer(steady).forwards(_ROUGH_TEMPERATURES), data, np.nan)


def rbm_scorer(steady: SteadyState, effort: int) -> Scorer:
    annealer = _RbmAnnealer(steady)
    for temperatures in _TEMPERATURES:
        runs = annealer.forwards(temperatures)
        if runs.log_weights.std() < _CLOSE_SPREAD:
            break
    if effort > 1:
        runs = annealer.forwards(effort * temperatures)
    runs = annealer.from_the_heaviest_mode(runs)
    return lambda data: _likelihood(steady, runs, data, annealer.gap(runs, data.bits))
