"""Quick measurements during training: the monitor, and the check on balancing's side effects."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from nelc_jax.data import Dataset, column_means
from nelc_jax.data.splits import random_part
from nelc_jax.data.steps import steps_of
from nelc_jax.diagnostics.dynamics import trajectory_entropy_production
from nelc_jax.diagnostics.moments import covariances, most_variable
from nelc_jax.diagnostics.sample_quality import MOST_UNITS
from nelc_jax.inference import jackknife
from nelc_jax.inference.annealer import Annealer, evenly_by_rarity
from nelc_jax.inference.jackknife import GROUPS
from nelc_jax.inference.likelihood import MAX_ENUMERATED_HIDDEN, method_for
from nelc_jax.inference.scores import Likelihood
from nelc_jax.inference.simulation import CHAINS, Simulation, mean_visible, simulate, uniform_states
from nelc_jax.inference.steady_state import BURN_IN, Cache, SteadyState
from nelc_jax.inference.steps import Schedule, StepScorer
from nelc_jax.inference.transitions import MAX_MATRIX_HIDDEN
from nelc_jax.models.params import Params, has_diverged
from nelc_jax.parallel.threads import cached_property

MONITORED_FIELDS = (
    "log_likelihood",
    "log_likelihood_stderr",
    "entropy_production",
    "entropy_production_stderr",
)
_MONITORED_ROWS = 3000
_DEAR_ROWS = 1024  # where each is summed over thousands of states
_STEPS = 2048
_ENTROPY_STEPS = 16
_RECORDED_STEPS = 1024
_WIDE_CHAINS = 128
_WIDE_STEPS = 64

_LIKELIHOOD_SHARE = 0.001  # the most that may be lost
_COVARIANCE_SHARE = 0.1  # A smaller rise of the mean squared error is not worth a refusal.
_SURE = 2  # standard errors, of a rise in that error
_CHECKED_STEPS = 256
_THINNING = 4
_TEMPERATURES = 96
_COVARIANCE_ROWS = 8192
_ROUNDS = 8
_ROUND_WORK = 2**24  # rows times weights
_ROWS = 512, 4096  # the fewest and the most in a round
_SURE_AT_THE_END = 1.5  # standard errors after the last round; an earlier one needs more
_ROUNDS_TO_GIVE_UP = 3  # if at that pace the last round would not come halfway


class _ShortChains(SteadyState):
    """A few short chains, or for a narrow model the stretches of one, and no matrix."""

    max_matrix_hidden = 0
    max_exact_rbm_hidden = 16

    @cached_property
    def simulation(self) -> Simulation:
        rng = self.rng("chains")
        if self.hidden > MAX_ENUMERATED_HIDDEN:
            starts = uniform_states(self.hidden, _WIDE_CHAINS, rng)
            return simulate(self.params, starts, _WIDE_STEPS, rng, _WIDE_STEPS)
        whole = simulate(self.params, uniform_states(self.hidden, 1, rng), _STEPS, rng, BURN_IN)
        return jax.tree.map(lambda part: part.reshape(GROUPS, -1, *part.shape[2:]), whole)


def monitored_rows(data: Dataset, hidden: int) -> Dataset:
    """Choose the rows of a table that the monitor scores. A recording's steps are chosen later."""
    if data.sequences is not None:
        return data
    some = random_part(data, _MONITORED_ROWS)
    is_dear = MAX_MATRIX_HIDDEN < hidden <= MAX_ENUMERATED_HIDDEN and some.rows > _DEAR_ROWS
    return evenly_by_rarity(some, _DEAR_ROWS) if is_dear else some


def monitor_member(params: Params, data: Dataset, *seed: int) -> tuple[float, float, float, float]:
    """Measure the MONITORED_FIELDS roughly. They are NaN for a member that has diverged."""
    if has_diverged(params):
        return np.nan, np.nan, np.nan, np.nan
    steady = _ShortChains(params, *seed)
    if data.sequences is not None:  # Its chain's own sigma says little of a recording.
        scorer = StepScorer(steady.params, steady.rng("likelihood"))
        likelihood = scorer.likelihood(steps_of(data), Schedule(variance=0), _RECORDED_STEPS)
        return likelihood.value, likelihood.stderr, np.nan, np.nan
    likelihood = method_for(steady).without_gap(steady, data)
    z = steady.simulation.z[:GROUPS, -_ENTROPY_STEPS - 1 :]
    sigma = trajectory_entropy_production(steady.params, z, steady.rng("entropy"), extra_batches=0)
    return likelihood.value, likelihood.stderr, sigma.value, sigma.stderr


class _FreshChains(SteadyState):
    """Chains that are shorter than a report's, since only chains that mix are balanced."""

    def __init__(self, params: Params, *seed: int, shared: Cache) -> None:
        super().__init__(params, *seed)
        self._shared = shared

    def cached(self, name: str, find: Callable[[], Iterable[Any]]) -> tuple[Any, ...]:
        """Share one recognition network, since all these models have the same decoder."""
        if name != "recognition":
            return super().cached(name, find)
        if name not in self._shared:
            self._shared[name] = super().cached(name, find)
        return self._shared[name]

    @cached_property
    def simulation(self) -> Simulation:
        rng = self.rng("chains")
        starts, burn_in = self.starts(CHAINS, rng)
        return simulate(self.params, starts, _CHECKED_STEPS, rng, min(burn_in, _CHECKED_STEPS))


def does_no_harm(
    before: Params, after: Params, data: Dataset, drawn: np.ndarray, *seed: int
) -> bool:
    """True if the log-likelihood is shown to hold, and the covariances are not shown to worsen.

    `drawn` has the numbers of many random rows. The test is group sequential (O'Brien and Fleming
    1979): rounds of fresh chains and rows are added until the change is clearly on one side of the
    limit. If it stays in doubt, the answer is no.
    """

    def rows(first: int, count: int) -> Dataset:
        return Dataset(data.bits[drawn[first : first + count]], categories=data.categories)

    size, found, cache = int(np.clip(_ROUND_WORK // before.w.size, *_ROWS)), [], Cache()
    for number in range(_ROUNDS):
        pair = [_FreshChains(params, *seed, number, shared=cache) for params in (before, after)]
        if not number and _covariances_worsen(pair, rows(0, _COVARIANCE_ROWS)):
            return False
        found.append(_change(pair, rows(number * size, size)))
        level, change, variance = np.mean(found, 0)
        margin = change + _LIKELIHOOD_SHARE * abs(level)
        needed = _SURE_AT_THE_END * math.sqrt(_ROUNDS * variance)  # of the rounds' summed margins
        if len(found) * abs(margin) > needed:
            return bool(margin > 0)
        if len(found) >= _ROUNDS_TO_GIVE_UP and _ROUNDS * margin < needed / 2:
            break
    return False


def _change(pair: list[_FreshChains], data: Dataset) -> tuple[float, float, float]:
    """Return the log-likelihood before, its change on the same rows, and that change's variance."""
    old, new = (_score(steady, data) for steady in pair)
    of_rows = np.var(new.rows - old.rows, ddof=1) / data.rows
    return old.value, new.value - old.value, old.stderr**2 + new.stderr**2 + of_rows


def _score(steady: SteadyState, data: Dataset) -> Likelihood:
    if not (method := method_for(steady)).is_slow_for_many_rows:
        return method.without_gap(steady, data)
    annealer = Annealer(steady)
    rows = annealer.forwards(data.bits, min(_TEMPERATURES, annealer.most_temperatures))
    # The noise of annealing shows in the spread of the rows' changes.
    return Likelihood(data, rows, 0.0, "annealing")


def _covariances_worsen(pair: list[_FreshChains], data: Dataset) -> bool:
    units = most_variable(column_means(data), MOST_UNITS)
    real = covariances(data.bits, units)
    known = units.pairs & ~np.isnan(real)
    if not known.any():
        return False

    def squared_errors(steady: SteadyState) -> np.ndarray:
        """Jackknife replicates. Given the state, different columns covary only by their means."""
        groups = steady.simulation.z[:, ::_THINNING].reshape(jackknife.GROUPS, -1, steady.hidden)
        means = np.array([mean_visible(steady.params, z)[:, units.numbers] for z in groups])
        centred = means - means.mean((0, 1))
        products = np.array([(own.T @ own / len(own) - real)[known] for own in centred])
        weights = jackknife.mean_replicates(np.eye(len(products)))
        return ((weights @ (products @ products.T)) * weights).sum(1)

    old, new = map(squared_errors, pair)
    rise = new[0] - old[0] - jackknife.bias(new - old)
    return bool(rise > max(_COVARIANCE_SHARE * old[0], _SURE * jackknife.stderr(new - old)))
