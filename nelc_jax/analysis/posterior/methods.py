"""The posterior pi(z) p(observed entries | z): by a weight for every state, or by annealing."""

from typing import Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nelc_jax.analysis import jackknife
from nelc_jax.analysis.likelihood.annealer import Annealer
from nelc_jax.analysis.likelihood.annealing import TILE
from nelc_jax.analysis.likelihood.by_enumeration import enumerated_log_laws
from nelc_jax.analysis.likelihood.mixture import IMPOSSIBLE
from nelc_jax.analysis.row_choice import random_rows
from nelc_jax.analysis.states import numbered_states
from nelc_jax.analysis.steady_state import SteadyState
from nelc_jax.coding import MISSING, has_missing
from nelc_jax.models.conditionals import matmul
from nelc_jax.models.noise import as_key, draw_indices
from nelc_jax.models.params import Params
from nelc_jax.models.visible import decoder_log_probs, decoder_means, visible_of
from nelc_jax.parallel.jit import block_size, blocks_of, member_jit

_ROW_BLOCK, _STATE_BLOCK = 256, 2048
# With the law's 17 variants these fill one block.
_CHECKED_ROWS = 15
_RUNS = 4
_RUNS_AT_ONCE = 2**15  # Each returns a float for every unit.
# Of the steps of one run, of which fewer are taken where scoring can afford fewer.
_FEWEST, _MOST, _ARRIVAL = 32, 256, 0.25
# While the error is above this, the runs are repeated at these lengths, if that is quick.
_WANTED_ERROR, _LONGER = 0.015, (4, 16)
# Quick is what scoring so many rows may cost, and fewer runs than the second cost as much as it.
_QUICK_ROWS, _CHEAPEST_RUNS = 1024, 256

Layer = Literal["hidden", "visible"]


class Means(NamedTuple):
    """The posterior means of a layer's units. Those of a missing entry are its probabilities."""

    values: np.ndarray
    error: float  # the root mean square of the estimator's standard errors


class Method(Protocol):
    def means(
        self, codes: np.ndarray, layer: Layer, rng: np.random.Generator, effort: int
    ) -> Means:
        """For the visible layer, the error is that of the missing entries."""

    def states(self, codes: np.ndarray, rng: np.random.Generator, effort: int) -> np.ndarray:
        """An independent draw of z for each row."""


@member_jit("Explaining rows", static=["wanted", "has_missing"])
def explain_block(
    params: Params,
    states: Float[Array, "blocks S L"],
    log_laws: Float[Array, "blocks variants S"],
    key: Array,
    codes: Array,
    variant: Array,
    *,
    wanted: str,
    has_missing: bool,
) -> Array:
    """Each row's "hidden" or "visible" means, or a drawn "state", under its variant of the law."""
    x, seen = visible_of(params).observe(codes, params.w.dtype, has_missing)

    def add_block(carry: tuple, block: tuple) -> tuple[tuple, None]:
        (log_mass, result), (z, log_law, key) = carry, block
        log_joint = decoder_log_probs(params, z, x, seen) + log_law[variant]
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
    blocks = states, log_laws, jax.random.split(as_key(key), len(states))
    return jax.lax.scan(add_block, start, blocks)[0][1]


class ByEnumeration:
    """Exact but for the estimate of the stationary law, so effort changes nothing."""

    def __init__(self, steady: SteadyState) -> None:
        self._params = params = steady.params
        self._coding = steady.coding
        if steady.has_matrix:
            log_laws = steady.log_laws
        else:
            with np.errstate(divide="ignore"):
                log_laws = np.log(jackknife.mean_variants(np.exp(enumerated_log_laws(steady))))
        size = block_size(params.a.size, min(_STATE_BLOCK, 2**steady.hidden))
        log_laws = np.maximum(log_laws, IMPOSSIBLE).reshape(len(log_laws), -1, size).swapaxes(0, 1)
        states = numbered_states(steady.hidden).reshape(-1, size, steady.hidden)
        self._tables = [np.asarray(of, params.w.dtype) for of in (states, log_laws)]

    def _explain(
        self, codes: np.ndarray, variant: np.ndarray, wanted: str, rng: np.random.Generator
    ) -> np.ndarray:
        size, shared = block_size(self._params.a.size, _ROW_BLOCK), (self._params, *self._tables)
        rows, holes = (codes, variant.astype(np.int32)), has_missing(codes)
        return explain_block.in_blocks(
            size, shared, *rows, rng=rng, wanted=wanted, has_missing=holes
        )

    def means(
        self, codes: np.ndarray, layer: Layer, rng: np.random.Generator, effort: int
    ) -> Means:
        checked, count = random_rows(codes, _CHECKED_ROWS), jackknife.GROUPS + 1
        rows = np.vstack([codes, np.tile(checked, (count, 1))])
        variant = np.concatenate([np.zeros(len(codes)), np.arange(count).repeat(len(checked))])
        values, variants = np.split(self._explain(rows, variant, layer, rng), [len(codes)])
        variances = jackknife.variance(variants.reshape(count, len(checked), -1))
        if layer == "visible":
            variances = variances[self._coding.spread(checked == MISSING)]
        return Means(values, float(variances.mean()) ** 0.5)

    def states(self, codes: np.ndarray, rng: np.random.Generator, effort: int) -> np.ndarray:
        return self._explain(codes, np.zeros(len(codes)), "state", rng).astype(np.uint8)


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
        quick = [of for of in _LONGER if of * cost <= _QUICK_ROWS * annealer.most_temperatures]
        done, wanted = 1, _WANTED_ERROR / effort**0.5
        for factor in quick:
            # An error falls no faster than the root of the length.
            may_do = factor == quick[-1] or means.error * (done / factor) ** 0.5 < wanted
            if means.error > wanted and may_do:
                means = self._averaged(annealer, codes, layer, factor * effort * self._steps)
                done = factor
        return means

    def _averaged(self, annealer: Annealer, codes: np.ndarray, layer: Layer, steps: int) -> Means:
        temperatures = round(_ARRIVAL * steps)
        stay = steps - temperatures
        # A tile costs the same however few of its rows are used.
        runs = max(_RUNS, TILE // len(codes))
        values, variance, count = [], 0.0, 0
        for rows in blocks_of(codes, _RUNS_AT_ONCE // runs):
            trips = annealer.to_posterior(rows.repeat(runs, 0), temperatures, stay)
            sums = np.concatenate([trip.sums[layer == "visible"] for trip in trips])
            means = sums.reshape(len(rows), runs, -1) / stay
            variances = means.var(1, ddof=1) / runs
            if layer == "visible":
                variances = variances[self._coding.spread(rows == MISSING)]
            values.append(means.mean(1))
            variance, count = variance + float(variances.sum()), count + variances.size
        return Means(np.concatenate(values), (variance / count) ** 0.5)

    def states(self, codes: np.ndarray, rng: np.random.Generator, effort: int) -> np.ndarray:
        trips = self._annealer.drawing_from(rng).to_posterior(codes, effort * self._steps, 1)
        return np.concatenate([trip.states for trip in trips])
