"""Many parallel chains of one model, recorded without their visible bits."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nelc_jax.analysis.row_blocks import as_key, block_size, draw_keys, in_blocks
from nelc_jax.models.chain import run_chains
from nelc_jax.models.conditionals import matmul
from nelc_jax.models.params import Params
from nelc_jax.models.visible import decoder_means, sample_visible

SEGMENT = 32


class Simulation(NamedTuple):
    """Arrays with leading axes (chains, steps)."""

    z: np.ndarray  # the hidden bits
    u: np.ndarray  # the encoder logits that they were drawn from
    dissipation: np.ndarray  # its stationary mean is the whole chain's entropy production


@partial(jax.jit, static_argnames="steps")
def run_segment(params: Params, keys: Array, z: Array, steps: int) -> tuple[Array, Array, Array]:
    """The fields of a `Simulation` for the `steps` steps that follow the states z."""
    z = z.astype(params.w.dtype)
    first_key, chain_key = jax.random.split(as_key(keys[0]))
    _, path = run_chains(chain_key, params, sample_visible(first_key, params, z), steps)
    before = jnp.concatenate([z[:, None], path.z[:, :-1]], axis=1)
    # ln of the probability of z -> x -> z' over its reverse is (z' - z) . (w_bar - w^T) x, plus
    # terms that cancel along a stationary path. z' is replaced by its mean given x.
    asymmetry = params.w_bar.T - params.w
    force = matmul(path.x, asymmetry) - matmul(params.center, asymmetry)[None, None]
    dissipation = ((jax.nn.sigmoid(path.u) - before) * force).sum(-1)
    return path.z.astype(jnp.uint8), path.u, dissipation


def simulate(
    params: Params, starts: np.ndarray, steps: int, rng: np.random.Generator, burn_in: int = 0
) -> Simulation:
    """Record `steps` double steps of a chain from each start, after at least `burn_in` more."""
    length = min(steps, SEGMENT) if not burn_in else SEGMENT
    if len(starts) == 1:
        # A lone chain needs long segments to outweigh the cost of a call.
        length = block_size(params.a.size, 512)
    kernel = partial(run_segment, params, steps=length)
    block = block_size(length * params.a.size, min(len(starts), 1024))
    skipped, segments = -(-burn_in // length), []
    for index in range(skipped + -(-steps // length)):
        segment = in_blocks(kernel, block, draw_keys(rng, len(starts)), starts)
        starts = segment[0][:, -1]
        if index >= skipped:
            segments.append(segment)
    return Simulation(
        *(np.concatenate(parts, 1)[:, :steps] for parts in zip(*segments, strict=True))
    )


def uniform_states(hidden: int, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.integers(0, 2, (count, hidden), np.uint8)


@jax.jit
def _decode(params: Params, z: Array) -> Array:
    return decoder_means(params, z.astype(params.w.dtype))


def mean_visible(params: Params, states: np.ndarray) -> np.ndarray:
    """The means of the visible units given each state."""
    return in_blocks(partial(_decode, params), block_size(params.a.size, 256), states)
