"""The rounds of balancing for an ensemble. docs/model.md describes the method."""

import math
from collections.abc import Callable, Generator, Iterator
from functools import lru_cache, partial
from itertools import count
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from nelc_jax.data import Dataset
from nelc_jax.models.noise import as_key
from nelc_jax.models.params import Params, has_diverged
from nelc_jax.process_settings import one_blas_thread
from nelc_jax.training.balance.features import Clusters, Target, find_clusters, target_of
from nelc_jax.training.balance.newton import (
    CHAINS,
    LAGS,
    STEPS,
    Problem,
    Round,
    RoundStatistics,
    apply_update,
    balance_round,
    hold_strides,
    init_search,
    strides_of,
)
from nelc_jax.training.balance.outcome import OUTCOME, Outcome
from nelc_jax.training.batches import TrainingRows, training_rows
from nelc_jax.training.ensemble import Ensemble, NamedArrays, over_members, params_in
from nelc_jax.training.member import FIRST_BALANCING_STEP, weighting_key
from nelc_jax.training.settings import Settings

# A member's target is taken from this many batches of rows.
_BATCHES = 128
_BATCH = 1024
_TRAINED_ROWS_PER_ROUND = 20_000
_FEWEST_ROUNDS = 12
_MOST_ROUNDS = 24
_FEW_WEIGHTS = 2**15  # With fewer, training gets cheaper and a round hardly does.
_GAIN = 0.7
_RENEWAL = 0.3
_FEWEST_LOOKS = 2
_MOST_LOOKS = 16
_WEIGHTS_LOOKED_AT = 2**16
_LEAST_DAMPING = 0.03
_DAMPING_ROWS = 100

# Draws the missing entries of rows, given a member's place in the ensemble and its parameters.
Completion = Callable[[int, Params, np.ndarray], np.ndarray]

_SURE = 2  # standard errors
_RIDGE = 1e-3
_BRISK_STEPS = 18  # Up to here a chain may become half as slow again, and beyond it a tenth.


class Distance(NamedTuple):
    """How far a member is from its target, and how slow it is."""

    distance: float  # of the mean features from their target, squared
    stderr: float
    time: float  # the slowest decay among the features, in steps


def measure_distance(statistics: RoundStatistics, features: int) -> Distance:
    """Summarise one member's statistics, by its first so many features."""
    gaps, covariance, lagged = (np.asarray(part, np.float64)[:, :features] for part in statistics)
    covariance, lagged = covariance[:features], lagged[:features]
    mean, noise = gaps.mean(0), np.cov(gaps.T) / len(gaps)
    variance = 4 * mean @ noise @ mean + 2 * (noise**2).sum()
    times = []
    for at, lag in enumerate(LAGS):
        forecast = np.linalg.solve(covariance + _RIDGE * np.eye(len(mean)), lagged[..., at])
        decay = np.clip(np.abs(np.linalg.eigvals(forecast)).max(), 1e-9, 1 - 1e-9)
        times.append(-lag / math.log(decay))
    # A short lag reads a slow chain's time low, and a long one sees only noise of a quick chain.
    time = max(times) if times[0] > LAGS[0] else times[0]
    return Distance(mean @ mean - noise.trace(), math.sqrt(variance), time)


def reason_to_skip(before: Distance, noise: float, features: int) -> Outcome | None:
    """Tell why a member is not worth balancing, if so.

    `noise` is the distance that the choice of rows would leave to a perfect model.
    """
    if before.time > STEPS:
        return Outcome.TOO_SLOW
    error = math.hypot(before.stderr, noise * math.sqrt(2 / features))
    return Outcome.WITHIN_NOISE if before.distance < noise + _SURE * error else None


def judge_update(before: Distance, after: Distance, noise: float) -> Outcome:
    # A model that cannot reach the target, as one of few units, only loses likelihood by trying.
    needed = max((before.distance - noise) / 2, math.hypot(before.stderr, after.stderr))
    if not before.distance - after.distance > needed:
        return Outcome.NO_BETTER
    allowed = min(1.5 * before.time + 2, max(_BRISK_STEPS, 1.1 * before.time))
    return Outcome.BALANCED if after.time <= allowed else Outcome.SLOWED


class Trial(NamedTuple):
    """An update that mends the shares, which is kept only if it does no harm elsewhere."""

    member: int
    before: Params
    after: Params
    drawn: Callable[[], np.ndarray]  # the numbers of random rows, as the member weighs them


def schedule(settings: Settings, weights: int) -> Iterator[tuple[float, float]]:
    """Yield each round's gain and renewal. Half find the update, and half average it."""
    trained: float = settings.epochs * settings.steps_per_epoch * settings.batch_size
    trained *= min(weights / _FEW_WEIGHTS, 1)
    half = int(np.clip(trained // _TRAINED_ROWS_PER_ROUND, _FEWEST_ROUNDS, _MOST_ROUNDS)) // 2
    for done in range(half):
        yield _GAIN, max(1 / (done + 1), _RENEWAL if 2 * done < half else 0)
    for done in range(half):
        yield 1 / (done + 2), 0


def _looks(rows: float, weights: int) -> int:
    """Return the rounds of a check. Too few would take a slow chain's wrong shares for noise."""
    # As many independent rows as the data have. Each chain gives at least half of one a round.
    needed = rows / (CHAINS / 2)
    return int(np.clip(min(needed, _WEIGHTS_LOOKED_AT / weights), _FEWEST_LOOKS, _MOST_LOOKS))


@lru_cache(maxsize=16)
def _compiled_round(mesh: Mesh, one_at_a_time: bool, weights: int) -> Callable[..., Any]:
    return over_members(balance_round, mesh, one_at_a_time, weights)


@partial(jax.jit, static_argnums=0)
def _drawn_rows(bootstrap: bool, rows: TrainingRows, key: Array) -> Array:
    weighting = weighting_key(as_key(key)) if bootstrap else None
    keys = jax.random.split(jax.random.fold_in(as_key(key), FIRST_BALANCING_STEP), _BATCHES)
    return jax.lax.map(lambda key: rows.draw_indices(key, _BATCH, weighting), keys).ravel()


class _Rounds:
    """Runs the rounds. Its methods pause after each, so that the caller can heed a signal."""

    def __init__(
        self, ensemble: Ensemble, clusters: Clusters, problems: Problem, rows: float
    ) -> None:
        self._looks = _looks(rows, problems.params.w[0].size)
        self._ensemble, self._clusters, self._problems = (
            ensemble,
            clusters,
            ensemble.place(problems),
        )
        self._numbers = count(FIRST_BALANCING_STEP + 1)
        self._round = _compiled_round(ensemble.mesh, ensemble.one_at_a_time, ensemble.weights)
        self._search = ensemble.place(jax.vmap(partial(init_search, clusters))(problems.params))

    @property
    def updates(self) -> np.ndarray:
        return self._ensemble.fetch(self._search.update)

    def _take(self, restarts: bool = False, gain: float = 0, renewal: float = 0) -> Any:
        now = Round(np.uint32(next(self._numbers)), restarts, np.float32(gain), np.float32(renewal))
        self._search, statistics = self._round((self._problems, self._search), self._clusters, now)
        return self._ensemble.fetch(statistics)

    def look(
        self, updates: np.ndarray
    ) -> Generator[None, None, tuple[RoundStatistics, list[Distance]]]:
        """Measure the members on fresh chains, after a round in which those forget their start."""
        self._search = self._search._replace(update=self._ensemble.place(updates))
        rounds = []
        for done in range(1 + self._looks):
            rounds.append(self._take(restarts=not done))
            yield
        statistics = jax.tree.map(lambda *parts: np.mean(parts, 0), *rounds[1:])
        features = len(self._clusters.whitening)
        with one_blas_thread():
            return statistics, [
                measure_distance(_one(statistics, at), features) for at in range(len(updates))
            ]

    def search(
        self, settings: Settings, statistics: RoundStatistics, before: list[Distance]
    ) -> Generator[None, None, np.ndarray]:
        """Find each member's update, given the statistics of the members as they were."""
        free = self._ensemble.fetch(self._problems)
        times = np.array([distance.time for distance in before])
        held = hold_strides(free, strides_of(self._clusters), statistics, times)
        self._problems = self._ensemble.place(held)
        for gain, renewal in schedule(settings, free.params.w[0].size):
            self._take(gain=gain, renewal=renewal)
            yield
        return self.updates


def _one(tree: Any, member: int) -> Any:
    return jax.tree.map(lambda array: array[member], tree)


def _targets(
    data: Dataset,
    clusters: Clusters,
    params: Params,
    draw: Callable[[int], np.ndarray],
    complete: Completion,
) -> Generator[None, None, list[Target]]:
    targets = []
    for member, center in enumerate(np.asarray(params.center)):
        with one_blas_thread():
            own = partial(complete, member, _one(params, member))
            targets.append(target_of(clusters, data, center, draw(member), own))
        yield
    return targets


def balance(
    settings: Settings,
    data: Dataset,
    ensemble: Ensemble,
    complete: Completion,
    are_harmless: Callable[[list[Trial]], list[bool]],
) -> Generator[None, None, NamedArrays]:
    """Find each member's new encoder and `Outcome`. The ensemble is unchanged, and can train on."""
    trained = ensemble.arrays()
    params = params_in(trained, data)
    outcomes = np.full(len(params.w), Outcome.WITHIN_NOISE, np.int32)
    w_bar, a_bar = np.array(params.w_bar), np.array(params.a_bar)
    result = {"balanced.w_bar": w_bar, "balanced.a_bar": a_bar, OUTCOME: outcomes}
    with one_blas_thread():
        clusters = find_clusters(data)
    if clusters is None:
        return result

    rows = training_rows(data)

    def draw(member: int) -> np.ndarray:
        return np.asarray(_drawn_rows(settings.bootstrap, rows, trained["key"][member]))

    targets = yield from _targets(data, clusters, params, draw, complete)
    means, noises = map(np.array, zip(*targets, strict=True))
    damping = np.maximum(_DAMPING_ROWS * noises / means.shape[1], _LEAST_DAMPING)
    padded = np.pad(means, ((0, 0), (0, strides_of(clusters))))
    fields: list[Any] = [params, trained["key"], padded, np.full_like(padded, damping[:, None])]
    rounds = _Rounds(ensemble, clusters, Problem(*fields), data.effective_rows)
    statistics, before = yield from rounds.look(rounds.updates)
    pending = []
    for member, noise in enumerate(noises):
        if has_diverged(_one(params, member)):
            outcomes[member] = Outcome.DIVERGED
        elif (reason := reason_to_skip(before[member], noise, means.shape[1])) is None:
            pending.append(member)
        else:
            outcomes[member] = reason
    updates = (
        (yield from rounds.search(settings, statistics, before)) if pending else rounds.updates
    )
    for tried in (updates, updates / 2):
        after = (yield from rounds.look(tried))[1] if pending else []
        trials = []
        for member in pending:
            outcomes[member] = judge_update(before[member], after[member], noises[member])
            if not np.isfinite(tried[member]).all():
                outcomes[member] = Outcome.NO_BETTER
            if outcomes[member] == Outcome.BALANCED:
                old = _one(params, member)
                new = apply_update(old, clusters, tried[member])
                trials.append(Trial(member, old, new, partial(draw, member)))
        for trial, is_harmless in zip(trials, are_harmless(trials) if trials else (), strict=True):
            if is_harmless:
                w_bar[trial.member], a_bar[trial.member] = trial.after.w_bar, trial.after.a_bar
            else:
                outcomes[trial.member] = Outcome.COSTLY
        pending = [member for member in pending if outcomes[member] != Outcome.BALANCED]
    return result
