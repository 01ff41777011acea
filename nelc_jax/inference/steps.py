"""The probability of a recording's row x, given its past x': by a sum over states, or else by AIS.

AIS starts from a product q(z) that is fitted to a few Gibbs sweeps, and follows q(z) r(z)^beta
with r = p(z | x') p(x | z) / q(z). Each temperature sums over fresh proposals from q beside the
run's own state, so a good q needs very few temperatures.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array, Float, UInt8

from nelc_jax.coding import are_empty, has_missing
from nelc_jax.data.dataset import kish_rows
from nelc_jax.data.frames import Windows
from nelc_jax.data.splits import random_rows
from nelc_jax.data.steps import Steps
from nelc_jax.inference import jackknife
from nelc_jax.inference.ais import TILE, path_fraction
from nelc_jax.inference.scores import Likelihood, gain_from_doubling, tight_gap, upper_estimate
from nelc_jax.models.conditionals import (
    all_states,
    log_normaliser,
    matmul,
    sample_bits,
)
from nelc_jax.models.decoder import visible_of
from nelc_jax.models.layers import Seen
from nelc_jax.models.noise import as_key, draw_indices
from nelc_jax.models.params import Params, without_past
from nelc_jax.models.past import Given, given_codes
from nelc_jax.models.posterior import posterior_means, sum_over_states, sweep_states
from nelc_jax.parallel.jit import MemberProgram, block_size, member_jit

_PROPOSALS = 15
_FEWEST_FITTING_SWEEPS = 4
_PRIOR_SHARE = 0.1  # Of q, so that it rules out no state that the prior allows.
_SUREST = 1e-6

# With a longer past, every row has its own decoder, which makes a state far dearer.
_MOST_SUMMED = {False: 12, True: 8}
_PART_BYTES = 2**26
_PILOT_STEPS = 512
_FEWEST_TEMPERATURES = 4
_MOST_TEMPERATURES = 128
_WORK = 2**21  # A step may cost so many weights swept, summed over its temperatures.
_AIM = 0.75  # The gap that is aimed at, as a share of one that counts as converged.
_STAY = 32


class Explanation(NamedTuple):
    """The posterior means of both layers, and a row that is drawn from a posterior state."""

    hidden: Float[Array, "N L"]
    visible: Float[Array, "N V"]
    row: UInt8[Array, "N D"]


class _Rows(NamedTuple):
    given: Given
    x: Float[Array, "N V"]
    seen: Seen


def _observe(params: Params, windows: Array, has_missing: bool) -> tuple[Params, _Rows]:
    after = visible_of(params).observe(windows[:, 0], params.w.dtype, has_missing)
    return without_past(params), _Rows(given_codes(params, windows[:, 1:]), *after)


@member_jit("Forecasting rows")
def forecast_steps(params: Params, windows: UInt8[Array, "N rows D"]) -> Float[Array, " N"]:
    """Return a rough log-probability of each step, with every hidden unit at its prior mean."""
    params, (given, x, seen) = _observe(params, windows, True)
    return visible_of(params).log_probs(given.logits(params, jax.nn.sigmoid(given.prior)), x, seen)


@member_jit("Summing over states", static=["has_missing", "explain"])
def sum_steps(
    params: Params,
    key: Array,
    windows: UInt8[Array, "N rows D"],
    *,
    has_missing: bool,
    explain: bool,
) -> Float[Array, " N"] | Explanation:
    """Return each step's exact log-probability, or with `explain` its posterior."""
    params, rows = _observe(params, windows, has_missing)
    log_probs, posterior = sum_over_states(params, *rows)
    if not explain:
        return log_probs
    states = all_states(params)
    state_key, row_key = jax.random.split(as_key(key))
    drawn = states[draw_indices(state_key, jnp.log(posterior))]
    means = posterior_means(params, rows.given, posterior)
    return Explanation(matmul(posterior, states), means, _decode(row_key, params, rows, drawn))


def _decode(key: Array, params: Params, rows: _Rows, z: Array) -> UInt8[Array, "N D"]:
    visible = visible_of(params)
    return visible.codes(visible.sample(key, rows.given.logits(params, z)))


def _average_sweeps(
    key: Array, params: Params, rows: _Rows, z: Array, sweeps: Array
) -> Explanation:
    """Average over Gibbs sweeps of the posterior, from these states."""

    def sweep(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        hidden, visible, z = carry
        z, probabilities = sweep_states(jax.random.fold_in(key, index), params, z, *rows)
        means = visible_of(params).means(rows.given.logits(params, z))
        return hidden + probabilities, visible + means, z

    *sums, z = jax.lax.fori_loop(0, sweeps, sweep, (jnp.zeros_like(z), jnp.zeros_like(rows.x), z))
    hidden, visible = (total / sweeps.astype(z.dtype) for total in sums)
    return Explanation(hidden, visible, _decode(jax.random.fold_in(key, sweeps), params, rows, z))


def _fit_q(key: Array, params: Params, rows: _Rows, sweeps: Array) -> Float[Array, "N L"]:
    first_key, sweep_key = jax.random.split(key)
    first = sample_bits(first_key, rows.given.prior)
    means = _average_sweeps(sweep_key, params, rows, first, sweeps).hidden
    means += _PRIOR_SHARE * (jax.nn.sigmoid(rows.given.prior) - means)
    return logit(means.clip(_SUREST, 1 - _SUREST))


def _anneal(
    key: Array,
    params: Params,
    rows: _Rows,
    q_logits: Array,
    z: Array,
    temperatures: Array,
    backwards: Array,
) -> tuple[Float[Array, "N L"], Float[Array, " N"]]:
    """Return the last states, and the log of an unbiased estimate of p(x | x') or its inverse."""
    visible, (given, x, seen), prior = visible_of(params), rows, rows.given.prior
    offset = log_normaliser(q_logits) - log_normaliser(prior)

    def log_ratio(z: Array) -> Array:
        fit = visible.log_probs(given.logits(params, z), x, seen)
        return fit + (z * (prior - q_logits)).sum(1) + offset

    def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        z, log_weight = carry
        proposal_key, pick_key, sweep_key = jax.random.split(jax.random.fold_in(key, index), 3)
        before, beta = (path_fraction(index + at, temperatures, backwards, z) for at in (0, 1))
        proposals = sample_bits(
            proposal_key, jnp.broadcast_to(q_logits, (_PROPOSALS, *q_logits.shape))
        )
        states = jnp.concatenate([z[None], proposals])
        ratios = jax.lax.map(log_ratio, states).T
        log_weight += jax.nn.logsumexp(beta * ratios, 1) - jax.nn.logsumexp(before * ratios, 1)
        z = states[draw_indices(pick_key, beta * ratios), jnp.arange(len(z))]
        between = given._replace(prior=beta * prior + (1 - beta) * q_logits)
        return sweep_states(sweep_key, params, z, between, x, seen, beta)[0], log_weight

    return jax.lax.fori_loop(0, temperatures, step, (z, jnp.zeros_like(offset)))


@member_jit("Annealing steps", static=["has_missing"])
def anneal_steps(
    params: Params,
    key: Array,
    windows: UInt8[Array, "N rows D"],
    *,
    temperatures: Array,
    directions: Array,
    own_rows: Array,
    has_missing: bool,
    stay: Array | None,
) -> Float[Array, "N 2"] | Explanation:
    """Estimate ln p(x | x') by forward AIS, and with two `directions` by reverse AIS too.

    Given a `stay`, it returns the posterior from so many further sweeps instead. With `own_rows`
    the model draws the later rows, so the reverse run starts from a true state.
    """
    state_key, row_key, q_key, first_key, directions_key, stay_key = jax.random.split(
        as_key(key), 6
    )
    params, rows = _observe(params, windows, has_missing)
    true_z, visible = sample_bits(state_key, rows.given.prior), visible_of(params)
    own = visible.observed(visible.sample(row_key, rows.given.logits(params, true_z)), rows.seen)
    rows = rows._replace(x=jnp.where(own_rows, own, rows.x))
    q_logits = _fit_q(q_key, params, rows, _FEWEST_FITTING_SWEEPS + temperatures // 2)

    def direction(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        z, bounds = jnp.where(own_rows & (index > 0), true_z, carry[0]), carry[1]
        direction_key = jax.random.fold_in(directions_key, index)
        z, log_weight = _anneal(direction_key, params, rows, q_logits, z, temperatures, index > 0)
        return z, bounds.at[:, index].set(jnp.where(index > 0, -log_weight, log_weight))

    start = sample_bits(first_key, q_logits), jnp.zeros((len(q_logits), 2), q_logits.dtype)
    z, bounds = jax.lax.fori_loop(0, directions, direction, start)
    return bounds if stay is None else _average_sweeps(stay_key, params, rows, z, stay)


class Schedule(NamedTuple):
    temperatures: int = _FEWEST_TEMPERATURES
    gap: float = np.nan
    variance: float = np.nan  # of one run on one step
    last_gain: float = np.nan


class StepScorer:
    """Scores steps under one member."""

    def __init__(self, params: Params, rng: np.random.Generator, effort: int = 1) -> None:
        self.params, self._rng, self._effort = params, rng, effort
        self.is_exact = params.a_bar.size <= _MOST_SUMMED[params.past > 1]

    def _run(self, windows: Windows, **options: Any) -> Any:
        params, program, size = self.params, anneal_steps, TILE
        if self.is_exact:
            states, units = 2**params.a_bar.size, params.a.size
            floats = states + units if params.past == 1 else (states + params.past) * units
            program, size = sum_steps, block_size(floats, 1024)
        has_holes = windows.mirror is not None or has_missing(windows.codes[windows.rows[:, 0]])
        return self._in_parts(
            program, size, windows, rng=self._rng, has_missing=has_holes, **options
        )

    def _in_parts(self, program: MemberProgram, size: int, windows: Windows, **options: Any) -> Any:
        """With its past, a long recording is many times its own size."""
        most = max(_PART_BYTES // (windows.rows.shape[1] * windows.codes.shape[1]), size)
        found = [
            program.in_blocks(size, (self.params,), part.read(), **options)
            for part in windows.parts(most)
        ]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *found)

    def rough_log_probs(self, windows: Windows) -> np.ndarray:
        size = block_size(windows.rows.shape[1] * self.params.a.size, 1024)
        return self._in_parts(forecast_steps, size, windows)

    def _anneal(
        self,
        windows: Windows,
        temperatures: int,
        directions: int = 1,
        own: bool = False,
        stay: Any = None,
    ) -> Any:
        numbers: dict[str, Any] = {
            "temperatures": np.int32(temperatures),
            "directions": np.int32(directions),
        }
        return self._run(windows, **numbers, own_rows=np.bool_(own), stay=stay)

    def schedule_for(self, windows: Windows) -> Schedule:
        """Find the fewest temperatures that close the gap on a sample of the steps."""
        if self.is_exact:
            return Schedule(0, 0, 0)
        some = np.resize(random_rows(np.arange(len(windows.rows)), _PILOT_STEPS), _PILOT_STEPS)
        rows, most = windows.take(some), _WORK / self.params.w.size

        def pilot(temperatures: int) -> tuple[Schedule, bool]:
            real, own = (self._anneal(rows, temperatures, 2, own) for own in (False, True))
            gap = max(upper_estimate(np.diff(bounds)) for bounds in (real, own))
            pairs = np.array([real[:, 0], self._anneal(rows, temperatures)[:, 0]], np.float64)
            noise = float(pairs.var(0, ddof=1).mean()), gain_from_doubling(pairs)
            return Schedule(temperatures, gap, *noise), gap < _AIM * tight_gap(pairs.mean())

        schedule, is_close = pilot(_FEWEST_TEMPERATURES)
        while not is_close and 2 * schedule.temperatures <= min(most, _MOST_TEMPERATURES):
            schedule, is_close = pilot(2 * schedule.temperatures)
        return schedule if self._effort == 1 else pilot(self._effort * schedule.temperatures)[0]

    def log_probs(self, windows: Windows, schedule: Schedule) -> np.ndarray:
        if self.is_exact:
            values = self._run(windows, explain=False)
        else:
            values = self._anneal(windows, schedule.temperatures)[:, 0]
        return np.where(are_empty(windows.take(np.s_[:, :1]).read()[:, 0]), 0, values.astype(float))

    def explain(self, windows: Windows, schedule: Schedule) -> Explanation:
        if self.is_exact:
            return self._run(windows, explain=True)
        return self._anneal(windows, schedule.temperatures, stay=np.int32(_STAY * self._effort))

    def likelihood(self, steps: Steps, schedule: Schedule, most: int | None = None) -> Likelihood:
        """Score all the steps, or the `most` that `sample_of` picks."""
        some = steps if most is None else sample_of(steps, most)
        windows = Windows.ending_at(some.data, some.later, self.params.past)
        values, weights = self.log_probs(windows, schedule), some.weights
        error = jackknife.block_stderr(jackknife.block_replicates(values, weights, some.blocks))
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
    """Take all the steps if they are few, and else a fixed choice among those with weight."""
    if len(steps) <= most:
        return steps
    return steps.take(np.sort(random_rows(np.flatnonzero(steps.weights), most)))


def column_baselines(fitted: Steps, scored: Steps) -> np.ndarray:
    """Score each step under independent columns, and under their own Markov chains."""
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
