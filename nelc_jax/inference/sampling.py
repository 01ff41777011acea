"""Drawing rows from a member's steady state, and their effective sample size."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nelc_jax.inference.mixing import Timescale
from nelc_jax.inference.sequels import Paths, free_paths, sequels
from nelc_jax.inference.simulation import CHAINS, STEPS, simulate
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.models.chain import run_chains
from nelc_jax.models.decoder import coding_of, sample_visible, visible_of
from nelc_jax.models.noise import as_key
from nelc_jax.models.params import Params
from nelc_jax.parallel.jit import block_size, draw_keys, member_jit

# Primes, so that a cycle is not always caught at the same phase.
_THINNINGS = (2, 3, 5, 7, 11, 17, 23, 31, 43, 61, 89, 127, 181, 257, 367, 509, 719, 1021)
_TIMES_APART = 4
_THINNING_IF_UNRESOLVED = 257
_AXES = 6
_SHORTEST_SPAN = 0.1  # Chains that forget less than this may be stuck for good.


@member_jit("Drawing rows")
def _draw_rows(params: Params, key: Array, z: Array) -> Array:
    x = sample_visible(as_key(key), params, z.astype(params.w.dtype))
    return visible_of(params).codes(x)


def decode_states(params: Params, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a row of category numbers from each state."""
    return _draw_rows.in_blocks(block_size(params.a.size, 256), (params,), z, rng=rng)


def states_after(params: Params, codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a state from each row of category numbers, which may have missing entries."""
    logits = coding_of(params).centred(codes, params.center) @ params.w_bar.T + params.a_bar
    return (rng.logistic(size=logits.shape) < logits).view(np.uint8)


def thinning_for(time: Timescale) -> int:
    """Return the steps between draws from one chain, after which 2% of a correlation is left."""
    if not time.is_resolved:
        return _THINNING_IF_UNRESOLVED
    enough = (steps for steps in _THINNINGS if steps >= _TIMES_APART * time.steps)
    return next(enough, _THINNINGS[-1])


def sample_independent(
    steady: SteadyState, count: int, time: Timescale | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Draw rows x from the stationary distribution, with the states z they came from.

    Where pi is not tabulated, they are taken from parallel chains, thinned by their decorrelation
    time. Giving that as `time` saves measuring it.
    """
    rng = steady.rng("sample")
    if steady.params.past > 1:
        chains = min(count, CHAINS)
        paths = free_paths(steady.params, rng, chains, -(-count // chains), _THINNING_IF_UNRESOLVED)
        return np.concatenate(paths.rows.swapaxes(0, 1))[:count], np.concatenate(
            paths.states.swapaxes(0, 1)
        )[:count]
    z, burn_in = steady.starts(count, rng)
    if burn_in:
        rounds = [simulate(steady.params, np.resize(z, (CHAINS, z.shape[1])), 1, rng, burn_in).z]
        if more := (count - 1) // CHAINS:
            apart = thinning_for(time or steady.timescale)
            calls = math.ceil(more / (STEPS // apart))
            steps = apart * math.ceil(more / calls)
            for _ in range(calls):
                path = simulate(steady.params, rounds[-1][:, -1], steps, rng).z
                rounds.append(path[:, apart - 1 :: apart].copy())
        z = np.concatenate(rounds, 1).swapaxes(0, 1).reshape(-1, steady.hidden)[:count]
    return decode_states(steady.params, z, rng), z


@member_jit("Running a chain", static=["steps"])
def _continue_chains(params: Params, key: Array, x: Array, *, steps: int) -> tuple[Array, Array]:
    """Return the rows that follow each of these, and the states that they were drawn from."""
    visible = visible_of(params)
    last, path = run_chains(as_key(key), params, visible.one_hot(x, params.w.dtype), steps)
    rows = jnp.concatenate([path.x[:, 1:], last[:, None]], axis=1)
    return visible.codes(rows), path.z.astype(jnp.uint8)


def sample_chain(
    steady: SteadyState, count: int, before: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Draw consecutive rows x of one chain, with the states z they came from.

    The chain is stationary, unless it is given the rows of data `before` it, the latest first.
    """
    rng, skipped = steady.rng("sample"), 0
    if steady.params.past > 1:
        if before is None:
            paths = free_paths(steady.params, rng, 1, count)
        else:
            paths = sequels(steady.params, rng, before[None], count)
        return paths.rows[0], paths.states[0]
    if before is None:
        z, skipped = steady.starts(1, rng)
        before = decode_states(steady.params, z, rng)
    x, rows, states = before[0], [], []
    steps = block_size(steady.params.a.size, 256)
    for key in draw_keys(rng, -(-(skipped + count) // steps)):
        (block,), (z,) = _continue_chains(steady.params, key, x[None], steps=steps)
        rows.append(block)
        states.append(z)
        x = block[-1]
    kept = slice(skipped, skipped + count)
    return np.concatenate(rows)[kept], np.concatenate(states)[kept]


def sample_chains(steady: SteadyState) -> Paths:
    """Draw consecutive rows of independent stationary chains, with their states."""
    rng, steps = steady.rng("counting"), block_size(steady.params.a.size, 512)
    if steady.params.past > 1:
        return free_paths(steady.params, rng, CHAINS, steps)
    starts = sample_independent(steady, CHAINS)[0]
    # Side by side, the chains read the weights once for all.
    size = block_size(steps * steady.params.a.size // 4, 16)
    return Paths(*_continue_chains.in_blocks(size, (steady.params,), starts, rng=rng, steps=steps))


def chain_sample_size(steady: SteadyState, count: int) -> float:
    """Estimate the effective sample size of consecutive rows, by batch means.

    It is that of the slowest among the leading principal axes.
    """
    states, paths = steady.typical_states, steady.paths[..., :_AXES].astype(np.float64)
    if not paths.shape[2]:
        return count
    rows = decode_states(steady.params, states, steady.rng("decoding"))
    noise = (steady.projection.of_rows(rows) - steady.coordinates(states))[:, :_AXES].var(0)
    length = min(count, paths.shape[1])
    stretches = paths[:, : paths.shape[1] // length * length].reshape(-1, length, paths.shape[2])
    of_means = stretches.mean(1).var(0) + noise / length
    size = ((paths.var((0, 1)) + noise) / np.maximum(of_means, 1e-30)).min()
    if count > length and size > _sample_size_of_span(_SHORTEST_SPAN):
        from scipy.optimize import brentq  # Slow to import, and seldom needed.

        # Beyond the chains' length, as for an exponential memory that would give the same worth.
        span = brentq(lambda span: _sample_size_of_span(span) - size, _SHORTEST_SPAN, 2 * size + 2)
        size = _sample_size_of_span(span * count / length)
    return float(np.clip(size, 1, count))


def _sample_size_of_span(span: float) -> float:
    """Return the effective sample size of `span` correlation times of AR(1) noise."""
    return span**2 / (2 * (span + math.expm1(-span)))


def thinned_sample_size(steady: SteadyState, count: int) -> float:
    """Estimate the effective sample size of rows from `sample_independent`.

    Successive draws from one of the parallel chains keep a correlation of exp(-steps / tau).
    """
    if steady.has_known_stationary or count <= CHAINS:
        return count
    time = steady.timescale
    if not time.is_resolved:
        return CHAINS
    rounds = math.ceil(count / CHAINS)
    lags, kept = np.arange(1, rounds), math.exp(-thinning_for(time) / max(time.steps, 1e-9))
    return float(count / (1 + 2 * (1 - lags / rounds) @ kept**lags))
