"""One member's steady state, computed on demand and shared between measurements."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, get_args

import jax
import numpy as np
from jaxtyping import Array

from nelc_jax.data import distinct_rows
from nelc_jax.data.pca import Projection
from nelc_jax.inference.jackknife import GROUPS
from nelc_jax.inference.mixing import (
    PROBE_STEPS,
    Timescale,
    chains_disagree,
    probe_states,
    some_chain_is_stuck,
    strong_directions,
    timescale_of,
)
from nelc_jax.inference.mixture import rbm_log_stationary
from nelc_jax.inference.simulation import (
    CHAINS,
    STEPS,
    Simulation,
    mean_visible,
    numbered_states,
    simulate,
    uniform_states,
)
from nelc_jax.inference.transitions import MAX_MATRIX_HIDDEN, estimate_matrix, trapped_share
from nelc_jax.markov.chain import LogChain
from nelc_jax.models.conditionals import matmul
from nelc_jax.models.decoder import coding_of, decoder_means
from nelc_jax.models.params import Params
from nelc_jax.parallel.jit import block_size, member_jit
from nelc_jax.parallel.threads import cached_property

BURN_IN = 512
_AXES = 32

_TRAPPED_SHARE = 0.1
_TYPICAL_STATES = 1024

_Purpose = Literal[
    "matrix",
    "chains",
    "entropy",
    "dissipation",
    "counting",
    "likelihood",
    "sample",
    "probes",
    "posterior",
    "projection",
    "timescale",
    "decoding",
    "quality",
    "report",
]

# By name, what scoring and imputing need of a model. It is small, and slow to find.
Cache = dict[str, tuple[np.ndarray, ...]]


def cached_in(cache: Cache, name: str, find: Callable[[], Iterable[Any]]) -> tuple[Any, ...]:
    if name not in cache:
        cache[name] = tuple(map(np.asarray, find()))
    return cache[name]


@member_jit("Placing states")
def _project(params: Params, centre: Array, axes: Array, z: Array) -> Array:
    return matmul(decoder_means(params, z.astype(params.w.dtype)) - centre[None], axes)


def is_tied(params: Params) -> bool:
    """Tell whether the model is an RBM."""
    return bool(np.array_equal(params.w_bar, params.w.T))


class SteadyState:
    """One member's stationary distribution pi, as a matrix or as simulated chains.

    Everything is computed when it is first needed. Each purpose has its own random stream, so a
    number is the same whatever else is asked.
    """

    max_exact_rbm_hidden = 24
    max_matrix_hidden = MAX_MATRIX_HIDDEN

    def __init__(self, params: Params, *seed: int, cache: Cache | None = None) -> None:
        self.hidden = params.a_bar.size
        self.coding = coding_of(params)
        self.tied = is_tied(params)
        self.has_matrix = self.hidden <= self.max_matrix_hidden
        self.has_exact_stationary = self.tied and self.hidden <= self.max_exact_rbm_hidden
        self.has_known_stationary = self.has_matrix or self.has_exact_stationary
        self.params = jax.tree.map(
            lambda field: np.asarray(field, jax.dtypes.canonicalize_dtype(field.dtype)), params
        )
        self._seed, self._cache = seed, {} if cache is None else cache

    def rng(self, purpose: _Purpose) -> np.random.Generator:
        return np.random.default_rng([get_args(_Purpose).index(purpose), *self._seed])

    def cached(self, name: str, find: Callable[[], Iterable[Any]]) -> tuple[Any, ...]:
        """Return arrays that depend on the model and seed alone, from the cache or `find`."""
        return cached_in(self._cache, name, find)

    @property
    def log_stationary(self) -> np.ndarray:
        """The jackknife replicates of ln pi. Needs `has_matrix`."""
        return self.cached(
            "stationary", lambda: [[chain.log_stationary for chain in self.matrix_replicates]]
        )[0]

    @cached_property
    def matrix_replicates(self) -> list[LogChain]:
        """The jackknife replicates of M. Needs `has_matrix`."""
        return estimate_matrix(self.params, self.rng("matrix"))

    @cached_property
    def exact_stationary(self) -> tuple[np.ndarray, float]:
        """An RBM's ln p(z) and ln Z. Needs `has_exact_stationary`."""
        return rbm_log_stationary(self.params)

    def starts(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, int]:
        """Draw states to start chains from, and return the burn-in that they need.

        They never come from the data, since a chain started from the scored rows would flatter
        them.
        """
        if not self.has_known_stationary:
            return uniform_states(self.hidden, count, rng), BURN_IN
        log_stationary = (
            self.exact_stationary[0] if self.has_exact_stationary else self.log_stationary[0]
        )
        cumulative = np.cumsum(np.exp(log_stationary), dtype=np.float64)
        numbers = np.searchsorted(cumulative, rng.random(count) * cumulative[-1])
        return numbered_states(self.hidden, numbers), 0

    @cached_property
    def simulation(self) -> Simulation:
        """Independent stationary chains, a multiple of GROUPS in number."""
        rng = self.rng("chains")
        starts, burn_in = self.starts(CHAINS, rng)
        return simulate(self.params, starts, STEPS, rng, burn_in, dissipation=True)

    @cached_property
    def visited(self) -> tuple[np.ndarray, np.ndarray]:
        """The simulation's distinct states, and the index among them of each chain and step."""
        z = self.simulation.z
        states, index = distinct_rows(z.reshape(-1, self.hidden))
        return states, index.reshape(z.shape[:2])

    @cached_property
    def typical_states(self) -> np.ndarray:
        """A sample of stationary states."""
        count = max(block_size(self.params.a.size // 8 + 1, _TYPICAL_STATES), 64)
        if self.has_matrix:
            # Evenly spread over the distribution, so that chance decides nothing.
            ends = np.cumsum(np.exp(self.log_stationary[0]))
            numbers = np.searchsorted(ends, (np.arange(count) + 0.5) * ends[-1] / count)
            return numbered_states(self.hidden, numbers)
        states = self.simulation.z.reshape(-1, self.hidden)
        return states[self.rng("projection").integers(len(states), size=count)]

    @cached_property
    def projection(self) -> Projection:
        """The principal axes of what the typical states decode to."""
        distinct, index = distinct_rows(self.typical_states)
        means, shares = mean_visible(self.params, distinct), np.bincount(index) / len(index)
        centre = (shares @ means).astype(means.dtype)
        weighted = np.sqrt(shares, dtype=means.dtype)[:, None] * (means - centre)
        return Projection.fit(self.coding, centre, weighted, _AXES)

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        """Project each state's mean row.

        A state acts on the future only through the row that it draws. So states with close
        coordinates behave alike, and a unit that the decoder ignores counts for nothing.
        """
        _, centre, axes, _ = self.projection
        padded = np.pad(axes, ((0, 0), (0, _AXES - axes.shape[1])))  # One program serves all.
        size = block_size(len(centre), min(1024, 2**self.hidden))
        return _project.in_blocks(size, (self.params, centre, padded), states)[:, : axes.shape[1]]

    @cached_property
    def paths(self) -> np.ndarray:
        """The simulation on the projection's axes: (chains, steps, axes)."""
        states, index = self.visited
        return self.coordinates(states)[index]

    @cached_property
    def timescale(self) -> Timescale:
        """The decorrelation time, from the simulation."""
        return timescale_of(self.paths, self.rng("timescale"))

    def visit_frequencies(self) -> np.ndarray:
        """Count how often each group of chains is in each visited state."""
        states, index = self.visited
        groups = index.reshape(GROUPS, -1)
        return np.stack(
            [np.bincount(group, minlength=len(states)) / len(group) for group in groups]
        )

    @property
    def trapped(self) -> bool:
        """Whether the chain was found to have parts that it practically never leaves."""
        return self.params.past == 1 and bool(
            self.cached("trapped", lambda: [self._has_traps()])[0]
        )

    def _has_traps(self) -> bool:
        if self.has_matrix:
            return trapped_share(self.matrix_replicates[0]) > _TRAPPED_SHARE
        if chains_disagree(self.simulation.z):
            return True
        rng, directions = self.rng("probes"), strong_directions(self.params)
        starts = probe_states(self.params, directions, rng)
        probes = simulate(self.params, starts, PROBE_STEPS, rng, BURN_IN)
        return some_chain_is_stuck(directions, self.simulation, probes)
