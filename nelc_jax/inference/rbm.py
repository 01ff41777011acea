"""An RBM's partition function by AIS (Salakhutdinov and Murray 2008), never from its own chain.

The path's energy is beta times the RBM's plus 1 - beta times that of a base of independent units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array, Float
from scipy.special import softmax

from nelc_jax.data import Dataset
from nelc_jax.inference import jackknife
from nelc_jax.inference.ais import path_fraction
from nelc_jax.inference.mixture import rbm_log_probs
from nelc_jax.inference.scores import Likelihood, Scorer
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.models.conditionals import decoder_logits, encoder_logits, log_normaliser, sample_bits
from nelc_jax.models.decoder import coding_of, visible_of
from nelc_jax.models.noise import as_key
from nelc_jax.models.params import Params
from nelc_jax.parallel.jit import draw_keys, member_jit

_LEAST_MEAN = 1e-3
_SETTLING_STEPS = 64
_RUNS = 128
_TEMPERATURES = 512, 2048, 8192
_ROUGH_TEMPERATURES = 256
# A shorter schedule is taken if the logs of its weights spread less than this.
_CLOSE_SPREAD = 0.3
# A reverse run that ends more spreads than this above ln Z began where forward runs rarely end.
_STRAY_SPREADS = 4
# A mode that outweighs the estimate by this many nats replaces it.
_HEAVIER = 3.0


class Base(NamedTuple):
    """The logits of each run's independent units."""

    visible: Float[Array, "N D"]
    hidden: Float[Array, "N L"]


def _base_of(params: Params, visible_means: Array, hidden_means: Array) -> Base:
    x, z = (means.clip(_LEAST_MEAN, 1 - _LEAST_MEAN) for means in (visible_means, hidden_means))
    return Base(visible_of(params).logits(x), logit(z))


@member_jit("Annealing the RBM", static=["runs"])
def broad_base(params: Params, *, runs: int) -> Base:
    """Return a base of the data's column means and fair hidden units, which favours no mode."""
    hidden = jnp.full((runs, params.a_bar.size), 0.5, params.a.dtype)
    return _base_of(params, jnp.tile(params.center, (runs, 1)), hidden)


@member_jit("Finding modes")
def settle(params: Params, key: Array, x: Float[Array, "N D"]) -> tuple[Float[Array, "N D"], Base]:
    """Let each row fall into a mode. Returns it there, and a base with that mode's means."""
    visible = visible_of(params)

    def step(x: Array, key: Array) -> tuple[Array, tuple[Array, Array]]:
        hidden_key, visible_key = jax.random.split(key)
        u = encoder_logits(params, x)
        decoded = decoder_logits(params, sample_bits(hidden_key, u))
        return visible.sample(visible_key, decoded), (visible.means(decoded), jax.nn.sigmoid(u))

    x, means = jax.lax.scan(step, x, jax.random.split(as_key(key), _SETTLING_STEPS))
    return x, _base_of(params, *(layer[_SETTLING_STEPS // 2 :].mean(0) for layer in means))


@member_jit("Annealing the RBM")
def anneal_rbm(
    params: Params,
    key: Array,
    base: Base,
    x: Float[Array, "N D"],
    *,
    temperatures: Array,
    backwards: Array,
) -> tuple[Float[Array, "N D"], Float[Array, " N"]]:
    """Return the last rows, and logs of unbiased estimates of Z, or in reverse from x of 1 / Z."""
    visible = visible_of(params)

    def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, log_weight = carry
        hidden_key, visible_key = jax.random.split(jax.random.fold_in(as_key(key), index))
        before, beta = (path_fraction(at, temperatures, backwards, x) for at in (index, index + 1))
        pull = encoder_logits(params, x) - base.hidden
        u = base.hidden + beta * pull
        gain = log_normaliser(u) - log_normaliser(base.hidden + before * pull)
        gain += (beta - before) * (x * (params.a[None] - base.visible)).sum(1)
        decoded = decoder_logits(params, sample_bits(hidden_key, u))
        x = visible.sample(visible_key, beta * decoded + (1 - beta) * base.visible)
        return x, log_weight + gain

    fresh = visible.sample(jax.random.fold_in(as_key(key), temperatures), base.visible)
    start = jnp.where(backwards, x, fresh), jnp.zeros_like(x[:, 0])
    x, log_weight = jax.lax.fori_loop(0, temperatures, step, start)
    log_base = visible.log_normaliser(base.visible) + log_normaliser(base.hidden)
    return x, log_weight + jnp.where(backwards, -log_base, log_base)


class _Forwards(NamedTuple):
    base: Base
    temperatures: int
    ends: np.ndarray
    log_weights: np.ndarray

    @property
    def log_partition(self) -> float:
        return float(jackknife.log_mean_replicates(self.log_weights)[0])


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

    def _settle_starts(self, *starts: np.ndarray) -> tuple[np.ndarray, Base]:
        """Let the given rows, and noise of every density, fall into modes."""
        count = _RUNS - sum(map(len, starts))
        noise = self._rng.random((count, self._params.a.size)) < np.linspace(0, 1, count)[:, None]
        x = np.vstack([*starts, noise]).astype(self._params.a.dtype)
        return settle(self._params, self._key(), x)

    def from_the_heaviest_mode(self, runs: _Forwards) -> _Forwards:
        """Anneal from a narrow mode's own base, if that finds a larger Z.

        Such a mode can hold most of Z, and never be reached from the broad base.
        """
        local = self.forwards(runs.temperatures, self._settle_starts()[1])
        if local.log_weights.max() < runs.log_partition + _HEAVIER:
            return runs
        # The largest of many weights is partly luck, so fresh runs decide.
        heaviest = np.full(_RUNS, local.log_weights.argmax())
        again = self.forwards(runs.temperatures, Base(*(layer[heaviest] for layer in local.base)))
        return again if again.log_partition > runs.log_partition + _HEAVIER else runs

    def gap(self, runs: _Forwards, bits: np.ndarray) -> float:
        """Estimate the error of ln Z by reverse AIS, and by the modes that it missed."""
        half, log_partition = _RUNS // 2, runs.log_partition
        ends = runs.ends[self._rng.choice(_RUNS, half, p=softmax(runs.log_weights))]
        rows = bits[self._rng.integers(len(bits), size=_RUNS // 4)]
        x, local = self._settle_starts(ends, coding_of(self._params).one_hot(rows))
        excess = -self._anneal(runs.base, x, runs.temperatures, backwards=True)[1] - log_partition
        gap = max(abs(excess[:half].mean()), log_partition - runs.log_weights.mean())
        # A light mode strays too, if it outlives its turn in the reverse run. So each is weighed.
        if (is_stray := excess > _STRAY_SPREADS * runs.log_weights.std()).any():
            missed = self.forwards(runs.temperatures, local).log_weights[is_stray].max()
            gap += np.logaddexp(0, missed - log_partition)
        return float(gap)


def _likelihood(steady: SteadyState, runs: _Forwards, data: Dataset, gap: float) -> Likelihood:
    error = jackknife.stderr(jackknife.log_mean_replicates(runs.log_weights))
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
