"""The posterior p(z | observed entries), which gives features and imputations.

It is proportional to pi(z) p(observed entries | z). Narrow models weigh every state, wide ones
use AIS.
"""

import hashlib
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import expit

from nelc_jax.coding import MISSING, has_missing
from nelc_jax.data import distinct_rows
from nelc_jax.data.splits import random_rows
from nelc_jax.inference import jackknife
from nelc_jax.inference.ais import TILE
from nelc_jax.inference.annealer import Annealer
from nelc_jax.inference.likelihood import MAX_ENUMERATED_HIDDEN, enumerated_log_stationary
from nelc_jax.inference.mixture import IMPOSSIBLE
from nelc_jax.inference.sampling import decode_states
from nelc_jax.inference.simulation import numbered_states
from nelc_jax.inference.steady_state import Cache, SteadyState
from nelc_jax.models.conditionals import matmul
from nelc_jax.models.decoder import decoder_log_probs, decoder_means, visible_of
from nelc_jax.models.noise import as_key, draw_indices
from nelc_jax.models.params import Params
from nelc_jax.parallel.jit import block_size, blocks_of, member_jit
from nelc_jax.parallel.threads import cached_property

_ROW_BLOCK = 256
_STATE_BLOCK = 2048
# With the distribution's 17 replicates these fill one block.
_CHECKED_ROWS = 15
_RUNS = 4
_RUNS_AT_ONCE = 2**15  # Each returns a float for every unit.
# A run has between these numbers of steps, and fewer where a step costs more.
_FEWEST = 32
_MOST = 256
_ARRIVAL = 0.25  # the share of the steps that anneal; the rest average over the posterior
# While the error is above this, the runs are made so many times longer, if that is quick.
_WANTED_ERROR = 0.015
_LONGER = 4, 16
_QUICK_ROWS = 1024  # Quick means no dearer than scoring this many rows.
_CHEAPEST_RUNS = 256  # Fewer runs cost as much as this many.

Layer = Literal["hidden", "visible"]


class Means(NamedTuple):
    """The posterior means of a layer's units. Those of a missing entry are its probabilities."""

    values: np.ndarray
    error: float  # the root mean square of the estimator's standard errors


class Method(Protocol):
    def means(
        self, codes: np.ndarray, layer: Layer, rng: np.random.Generator, effort: int
    ) -> Means:
        """Return a layer's means. For the visible layer, the error is that of missing entries."""

    def states(self, codes: np.ndarray, rng: np.random.Generator, effort: int) -> np.ndarray:
        """Draw z independently for each row."""


@member_jit("Explaining rows", static=["wanted", "has_missing"])
def explain_block(
    params: Params,
    states: Float[Array, "blocks S L"],
    log_distributions: Float[Array, "blocks replicates S"],
    key: Array,
    codes: Array,
    replicate: Array,
    *,
    wanted: str,
    has_missing: bool,
) -> Array:
    """Return each row's "hidden" or "visible" means, or a drawn "state", under its own pi."""
    x, seen = visible_of(params).observe(codes, params.w.dtype, has_missing)

    def add_block(carry: tuple, block: tuple) -> tuple[tuple, None]:
        (log_mass, result), (z, log_stationary, key) = carry, block
        log_joint = decoder_log_probs(params, z, x, seen) + log_stationary[replicate]
        own_mass = jax.nn.logsumexp(log_joint, 1, keepdims=True)
        share = jax.nn.sigmoid(own_mass - log_mass)
        if wanted == "state":
            pick_key, keep_key = jax.random.split(key)
            taken = jax.random.uniform(keep_key, share.shape, share.dtype) < share
            result = jnp.where(taken, z[draw_indices(pick_key, log_joint)], result)
        else:
            values = z if wanted == "hidden" else decoder_means(params, z)
            result = (1 - share) * result + share * matmul(jax.nn.softmax(log_joint, 1), values)
        return (jnp.logaddexp(log_mass, own_mass), result), None

    width = params.a.size if wanted == "visible" else params.a_bar.size
    start = jnp.full_like(x[:, :1], -jnp.inf), jnp.zeros((len(x), width), x.dtype)
    blocks = states, log_distributions, jax.random.split(as_key(key), len(states))
    return jax.lax.scan(add_block, start, blocks)[0][1]


class ByEnumeration:
    """A sum over all states. It is exact but for the estimate of pi, so needs no effort."""

    def __init__(self, steady: SteadyState) -> None:
        self._params = params = steady.params
        self._coding = steady.coding
        if steady.has_matrix:
            log_distributions = steady.log_stationary
        else:
            with np.errstate(divide="ignore"):
                log_distributions = np.log(
                    jackknife.mean_replicates(np.exp(enumerated_log_stationary(steady)))
                )
        size = block_size(params.a.size, min(_STATE_BLOCK, 2**steady.hidden))
        log_distributions = (
            np.maximum(log_distributions, IMPOSSIBLE)
            .reshape(len(log_distributions), -1, size)
            .swapaxes(0, 1)
        )
        states = numbered_states(steady.hidden).reshape(-1, size, steady.hidden)
        self._tables = [np.asarray(table, params.w.dtype) for table in (states, log_distributions)]

    def _explain(
        self, codes: np.ndarray, replicate: np.ndarray, wanted: str, rng: np.random.Generator
    ) -> np.ndarray:
        size, shared = block_size(self._params.a.size, _ROW_BLOCK), (self._params, *self._tables)
        rows, is_incomplete = (codes, replicate.astype(np.int32)), has_missing(codes)
        return explain_block.in_blocks(
            size, shared, *rows, rng=rng, wanted=wanted, has_missing=is_incomplete
        )

    def means(
        self, codes: np.ndarray, layer: Layer, rng: np.random.Generator, effort: int
    ) -> Means:
        checked, count = random_rows(codes, _CHECKED_ROWS), jackknife.GROUPS + 1
        rows = np.vstack([codes, np.tile(checked, (count, 1))])
        replicate = np.concatenate([np.zeros(len(codes)), np.arange(count).repeat(len(checked))])
        values, replicates = np.split(self._explain(rows, replicate, layer, rng), [len(codes)])
        variances = jackknife.variance(replicates.reshape(count, len(checked), -1))
        if layer == "visible":
            variances = variances[self._coding.spread(checked == MISSING)]
        return Means(values, float(variances.mean()) ** 0.5)

    def states(self, codes: np.ndarray, rng: np.random.Generator, effort: int) -> np.ndarray:
        return self._explain(codes, np.zeros(len(codes)), "state", rng).astype(np.uint8)


class ByAnnealing:
    """The mean of AIS runs, unweighted since in a wide model one run would get all the weight."""

    def __init__(self, steady: SteadyState) -> None:
        self._annealer, self._coding = Annealer(steady), steady.coding
        self._steps = int(np.clip(self._annealer.most_temperatures // _RUNS, _FEWEST, _MOST))

    def means(
        self, codes: np.ndarray, layer: Layer, rng: np.random.Generator, effort: int
    ) -> Means:
        annealer = self._annealer.drawing_from(rng)
        means = self._average_runs(annealer, codes, layer, effort * self._steps)
        cost = max(_RUNS * len(codes), _CHEAPEST_RUNS) * self._steps
        quick = [
            times for times in _LONGER if times * cost <= _QUICK_ROWS * annealer.most_temperatures
        ]
        done, wanted = 1, _WANTED_ERROR / effort**0.5
        for factor in quick:
            # An error falls no faster than the root of the length.
            may_do = factor == quick[-1] or means.error * (done / factor) ** 0.5 < wanted
            if means.error > wanted and may_do:
                means = self._average_runs(annealer, codes, layer, factor * effort * self._steps)
                done = factor
        return means

    def _average_runs(
        self, annealer: Annealer, codes: np.ndarray, layer: Layer, steps: int
    ) -> Means:
        temperatures = round(_ARRIVAL * steps)
        stay = steps - temperatures
        # A tile costs the same however few of its rows are used.
        runs = max(_RUNS, TILE // len(codes))
        values, variance, count = [], 0.0, 0
        for rows in blocks_of(codes, _RUNS_AT_ONCE // runs):
            results = annealer.to_posterior(rows.repeat(runs, 0), temperatures, stay)
            sums = np.concatenate([result.sums[layer == "visible"] for result in results])
            means = sums.reshape(len(rows), runs, -1) / stay
            variances = means.var(1, ddof=1) / runs
            if layer == "visible":
                variances = variances[self._coding.spread(rows == MISSING)]
            values.append(means.mean(1))
            variance, count = variance + float(variances.sum()), count + variances.size
        return Means(np.concatenate(values), (variance / count) ** 0.5)

    def states(self, codes: np.ndarray, rng: np.random.Generator, effort: int) -> np.ndarray:
        results = self._annealer.drawing_from(rng).to_posterior(codes, effort * self._steps, 1)
        return np.concatenate([result.states for result in results])


class Posterior:
    """One member's posterior. The same question always gets the same answer.

    An RBM takes only complete rows.
    """

    def __init__(self, steady: SteadyState) -> None:
        self._steady, self.coding = steady, steady.coding
        self._last: tuple[tuple, Means] | None = None

    @property
    def trapped(self) -> bool:
        """Whether traps affect it. An RBM's posterior is its encoder, whatever its chain does."""
        return not self._steady.tied and self._steady.trapped

    @property
    def rests_on_trapped_chains(self) -> bool:
        return not self._steady.has_matrix and self.trapped

    def rows_of(self, questions: np.ndarray) -> np.ndarray:
        """Return the rows that are asked about. In a table they are the questions themselves."""
        return questions

    @cached_property
    def _method(self) -> Method:
        is_narrow = self._steady.hidden <= MAX_ENUMERATED_HIDDEN
        return ByEnumeration(self._steady) if is_narrow else ByAnnealing(self._steady)

    def _means(self, codes: np.ndarray, layer: Layer, effort: int) -> Means:
        # So equal rows get equal answers, and the rows' order does not matter.
        distinct, index = distinct_rows(codes)
        task, last = (digest_of(distinct), layer, effort), self._last
        if last is None or last[0] != task:
            rng = self._steady.rng("posterior")
            self._last = last = task, self._method.means(distinct, layer, rng, effort)
        values, error = last[1]
        return Means(values[index].astype(np.float64).clip(0, 1), error)

    def features(self, codes: np.ndarray, effort: int) -> Means:
        """Return E[z | the observed entries]."""
        if not self._steady.tied:
            return self._means(codes, "hidden", effort)
        _, _, w_bar, a_bar, center = (
            np.asarray(array, np.float64) for array in self._steady.params
        )

        def encode(rows: np.ndarray) -> np.ndarray:
            return expit((self.coding.one_hot(rows) - center) @ w_bar.T + a_bar)

        blocks = blocks_of(codes, block_size(center.size, 1024))
        return Means(np.concatenate(list(map(encode, blocks))), 0.0)

    def probabilities(self, codes: np.ndarray, effort: int) -> Means:
        """Return each visible unit's mean, which is 0 or 1 where it was observed."""
        rows = self.rows_of(codes)
        values, error = self.coding.one_hot(rows).astype(np.float64), 0.0
        if (incomplete := rows.max(1) == MISSING).any():
            means, error = self._means(codes[incomplete], "visible", effort)
            values[self.coding.spread(rows == MISSING)] = means[
                self.coding.spread(rows[incomplete] == MISSING)
            ]
        return Means(values, error)

    def completions(self, codes: np.ndarray, draws: int, effort: int) -> np.ndarray:
        """Draw the missing entries jointly, with the shape (draws, rows, columns)."""
        completed, rng = np.tile(codes, (draws, 1)), self._steady.rng("posterior")
        if (incomplete := completed.max(1) == MISSING).any():
            rows = completed[incomplete]
            z = self._method.states(rows, rng, effort)
            drawn = decode_states(self._steady.params, z, rng)
            completed[incomplete] = np.where(rows == MISSING, drawn, rows)
        return completed.reshape(draws, len(codes), -1)


def digest_of(*arrays: np.ndarray) -> bytes:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.digest()


@dataclass(frozen=True)
class _Model:
    """A cache key that compares content, since a file is read afresh and arrays can be edited."""

    identity: tuple
    params: Params = field(compare=False)
    cache: Cache | None = field(compare=False)


def posterior_of(params: Params, *seed: int, cache: Cache | None = None) -> Posterior:
    """Return a member's posterior. The last two are kept, so their chains are simulated once."""
    own = jax.tree.map(np.array, params)
    return _cached_posterior(_Model((digest_of(*own), own.categories), own, cache), seed)


@lru_cache(maxsize=2)
def _cached_posterior(model: _Model, seed: tuple[int, ...]) -> Posterior:
    return Posterior(SteadyState(model.params, *seed, cache=model.cache))
