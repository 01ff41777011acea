"""Many parallel chains of one model, recorded without their visible units."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nelc_jax.models.chain import run_chains
from nelc_jax.models.conditionals import matmul, states_from_numbers
from nelc_jax.models.decoder import decoder_means, sample_visible
from nelc_jax.models.noise import as_key
from nelc_jax.models.params import Params
from nelc_jax.parallel.jit import block_size, member_jit

SEGMENT = 32
_STEPS_PER_CALL = 2048
# The simulation of a member's steady state has this size.
CHAINS = 128
STEPS = 1024
_MANY_WEIGHTS = 2**13
_FEW_UNITS = 32


class Simulation(NamedTuple):
    """Arrays with leading axes (chains, steps)."""

    z: np.ndarray  # the hidden bits
    u: np.ndarray  # the encoder logits that they were drawn from
    # If asked for. Its stationary mean is the whole chain's entropy production.
    dissipation: Any = None


def _segment(
    key: Array, params: Params, z: Array, steps: int, dissipation: bool
) -> tuple[Array, ...]:
    """Return the fields of a `Simulation` for the `steps` steps that follow the states z."""
    z = z.astype(params.w.dtype)
    first_key, chain_key = jax.random.split(key)
    _, path = run_chains(chain_key, params, sample_visible(first_key, params, z), steps)
    if not dissipation:
        return path.z.astype(jnp.uint8), path.u
    before = jnp.concatenate([z[:, None], path.z[:, :-1]], axis=1)
    # ln of the probability of z -> x -> z' over its reverse is (z' - z) . (w_bar - w^T) x, plus
    # terms that cancel along a stationary path. z' is replaced by its mean given x.
    asymmetry = params.w_bar.T - params.w
    force = matmul(path.x, asymmetry) - matmul(params.center, asymmetry)[None, None]
    return path.z.astype(jnp.uint8), path.u, ((jax.nn.sigmoid(path.u) - before) * force).sum(-1)


@member_jit("Running chains", static=["room", "length", "dissipation"])
def run_segments(
    params: Params,
    key: Array,
    z: Array,
    *,
    skipped: Array,
    kept: Array,
    room: int,
    length: int,
    dissipation: bool,
) -> tuple[Array, ...]:
    """Run chains for `skipped` segments, and record `kept` more in `room` for so many.

    Only one segment's visible units are held at a time.
    """

    def extend(index: Array, carry: tuple) -> tuple:
        z, record = carry
        segment = _segment(jax.random.fold_in(as_key(key), index), params, z, length, dissipation)
        at = jnp.maximum(index - skipped, 0) * length
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=at, axis=1)
        return segment[0][:, -1], jax.tree.map(put, record, segment)

    logits = jnp.zeros((len(z), room * length, z.shape[1]), params.w.dtype)
    blank = (logits.astype(jnp.uint8), logits, logits[..., 0])[: 2 + dissipation]
    return jax.lax.fori_loop(0, skipped + kept, extend, (z.astype(jnp.uint8), blank))[1]


def simulate(
    params: Params,
    starts: np.ndarray,
    steps: int,
    rng: np.random.Generator,
    burn_in: int = 0,
    dissipation: bool = False,
) -> Simulation:
    """Record `steps` double steps of a chain from each start, after at least `burn_in` more."""
    length = min(steps, SEGMENT) if not burn_in else SEGMENT
    if len(starts) == 1:
        # A lone chain needs long segments to outweigh their set-up.
        length = block_size(params.a.size, 512)
    block = block_size(length * params.a.size, min(len(starts), 1024))
    skipped, kept = -(-burn_in // length), -(-min(steps, _STEPS_PER_CALL) // length)
    options: dict[str, Any] = {"room": kept, "length": length, "dissipation": dissipation}
    is_small = params.w.size < _MANY_WEIGHTS and params.a_bar.size <= _FEW_UNITS
    if is_small and 1 < len(starts) <= CHAINS and steps <= STEPS:
        # Compiling takes far longer than running, so the steady state's program serves for all.
        block, length, kept = (
            block_size(SEGMENT * params.a.size, CHAINS),
            SEGMENT,
            -(-steps // SEGMENT),
        )
        options = {"room": STEPS // SEGMENT, "length": length, "dissipation": True}
    run, parts = partial(run_segments.in_blocks, block, (params,), rng=rng, **options), []
    for _ in range(-(-steps // (kept * length))):
        parts.append(run(starts, skipped=np.int32(skipped), kept=np.int32(kept)))
        starts, skipped = parts[-1][0][:, kept * length - 1], 0
    fields = (
        np.concatenate(pieces, 1) if len(pieces) > 1 else pieces[0]
        for pieces in zip(*parts, strict=True)
    )
    return Simulation(*(field[:, :steps] for field in fields))


def uniform_states(hidden: int, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.integers(0, 2, (count, hidden), np.uint8)


@member_jit("Decoding states")
def _decode(params: Params, z: Array) -> Array:
    return decoder_means(params, z.astype(params.w.dtype))


def mean_visible(params: Params, states: np.ndarray) -> np.ndarray:
    """Return the means of the visible units given each state."""
    return _decode.in_blocks(block_size(params.a.size, 256), (params,), states)


def numbered_states(hidden: int, numbers: np.ndarray | None = None) -> np.ndarray:
    """Return the states with these numbers, by default all 2^L. Unit l is bit l."""
    numbers = np.arange(2**hidden) if numbers is None else numbers
    return states_from_numbers(numbers, hidden).astype(np.uint8)
