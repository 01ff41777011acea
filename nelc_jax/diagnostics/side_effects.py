"""The check that balancing has cost neither likelihood nor covariances."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from operator import call
from typing import Any

import numpy as np

from nelc_jax.data import Dataset, column_means
from nelc_jax.diagnostics.moments import covariances, most_variable
from nelc_jax.diagnostics.sample_quality import MOST_UNITS
from nelc_jax.inference import jackknife
from nelc_jax.inference.annealer import Annealer
from nelc_jax.inference.likelihood import method_for
from nelc_jax.inference.simulation import CHAINS, Simulation, mean_visible, simulate
from nelc_jax.inference.steady_state import Cache, SteadyState, cached_in
from nelc_jax.models.params import Params
from nelc_jax.parallel.threads import cached_property, host_map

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


class _FreshChains(SteadyState):
    """Chains that are shorter than a report's, since only chains that mix are balanced."""

    def __init__(self, params: Params, *seed: int, shared: Cache) -> None:
        super().__init__(params, *seed)
        self._shared = shared

    def cached(self, name: str, find: Callable[[], Iterable[Any]]) -> tuple[Any, ...]:
        """Share one recognition network, since all these models have the same decoder."""
        return cached_in(self._shared if name == "recognition" else self._cache, name, find)

    @cached_property
    def simulation(self) -> Simulation:
        rng = self.rng("chains")
        starts, burn_in = self.starts(CHAINS, rng)
        return simulate(self.params, starts, _CHECKED_STEPS, rng, min(burn_in, _CHECKED_STEPS))


def does_no_harm(
    before: Params, after: Params, data: Dataset, drawn: np.ndarray, kept: Cache, *seed: int
) -> bool:
    """True if the log-likelihood is shown to hold, and the covariances are not shown to worsen.

    `drawn` has the numbers of many random rows. The test is group sequential (O'Brien and Fleming
    1979): rounds of fresh chains and rows are added until the change is clearly on one side of the
    limit. If it stays in doubt, the answer is no.

    `kept` holds what was measured of `before`, for the next trial with the same rows and seed.
    """

    def rows(first: int, count: int) -> Dataset:
        return Dataset(data.bits[drawn[first : first + count]], categories=data.categories)

    size, found = int(np.clip(_ROUND_WORK // before.w.size, *_ROWS)), []
    for number in range(_ROUNDS):
        old, new = (_FreshChains(params, *seed, number, shared=kept) for params in (before, after))
        if not number and _covariances_worsen(old, new, rows(0, _COVARIANCE_ROWS), kept):
            return False
        some = rows(number * size, size)
        score_old = partial(cached_in, kept, f"scores-{number}", partial(_score, old, some))
        if not number:
            score_old()  # It fits the recognition network, which all the others share.
        # One member's test often lasts far longer than the others', and then has their cores.
        scores = host_map(call, [score_old, partial(_score, new, some)], fewest_threads=2)
        found.append(_change(*scores))
        level, change, variance = np.mean(found, 0)
        margin = change + _LIKELIHOOD_SHARE * abs(level)
        needed = _SURE_AT_THE_END * math.sqrt(_ROUNDS * variance)  # of the rounds' summed margins
        if len(found) * abs(margin) > needed:
            return bool(margin > 0)
        if len(found) >= _ROUNDS_TO_GIVE_UP and _ROUNDS * margin < needed / 2:
            break
    return False


def _change(before: tuple[Any, ...], after: tuple[Any, ...]) -> tuple[float, float, float]:
    """Return the log-likelihood before, its change on the same rows, and that change's variance."""
    (old, old_error), (new, new_error) = before, after
    of_rows = np.var(new - old, ddof=1) / len(old)
    return old.mean(), (new - old).mean(), old_error**2 + new_error**2 + of_rows


def _score(steady: SteadyState, data: Dataset) -> tuple[np.ndarray, float]:
    """Return each row's log-likelihood, and the error that they share."""
    if not (method := method_for(steady)).is_slow_for_many_rows:
        likelihood = method.without_gap(steady, data)
        return likelihood.rows, likelihood.stderr
    annealer = Annealer(steady)
    rows = annealer.forwards(data.bits, min(_TEMPERATURES, annealer.most_temperatures))
    # The noise of annealing shows in the spread of the rows' changes.
    return rows, 0.0


def _covariances_worsen(
    before: SteadyState, after: SteadyState, data: Dataset, kept: Cache
) -> bool:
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

    (old,) = cached_in(kept, "covariance-errors", lambda: [squared_errors(before)])
    new = squared_errors(after)
    rise = new[0] - old[0] - jackknife.bias(new - old)
    return bool(rise > max(_COVARIANCE_SHARE * old[0], _SURE * jackknife.stderr(new - old)))
