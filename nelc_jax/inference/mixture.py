"""Exact sums over all hidden states: ln p(x) for a given pi(z), and for an RBM."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8

from nelc_jax.coding import has_missing
from nelc_jax.inference.simulation import numbered_states
from nelc_jax.models.conditionals import (
    decoder_logits,
    decoder_overlaps,
    matmul,
    states_from_numbers,
    with_bias,
)
from nelc_jax.models.decoder import (
    decoder_log_probs,
    hidden_log_weights,
    visible_log_weights,
    visible_of,
)
from nelc_jax.models.params import Params
from nelc_jax.parallel.jit import block_size, member_jit

_ROW_BLOCK = 512
_STATE_BLOCK = 2048
# Stands for ln 0, without the NaN that infinities would make.
IMPOSSIBLE = -1e30


@member_jit("Decoding states")
def _normalisers(params: Params, z: Array) -> Array:
    return visible_of(params).log_normaliser(decoder_logits(params, z.astype(params.w.dtype)))


@member_jit("Scoring rows", static=["has_missing"])
def mix_block(
    params: Params,
    states: UInt8[Array, "blocks S L"],
    normalisers: Float[Array, "blocks S"],
    offsets: Float[Array, "blocks S"],
    shares: Float[Array, "blocks S K"],
    codes: UInt8[Array, "N D"],
    *,
    has_missing: bool,
) -> tuple[Float[Array, "N K"], Float[Array, " N"]]:
    """Return ln of the sum of pi_k(z) p(x | z) for each of K distributions, and ln max p(x | z).

    There is a pi_k for each replicate or group of chains, given as shares[z, k] exp(offsets[z]).
    Only complete rows share the states' `normalisers`.
    """
    x, seen = visible_of(params).observe(codes, params.w.dtype, has_missing)
    overlaps = decoder_overlaps(params, x)

    def add_block(carry: tuple[Array, Array], block: tuple) -> tuple[tuple[Array, Array], None]:
        (total, best), (z, normalisers, offsets, shares) = carry, block
        if has_missing:
            fits = decoder_log_probs(params, z.astype(x.dtype), x, seen)
        else:
            fits = matmul(overlaps, with_bias(z.astype(x.dtype)).T) - normalisers[None]
        log_joint = fits + offsets[None]
        peak = log_joint.max(1, keepdims=True)
        # The floor keeps a distribution finite when it has none of the states that explain a row.
        mixed = jnp.maximum(matmul(jnp.exp(log_joint - peak), shares), 1e-35)
        return (jnp.logaddexp(total, peak + jnp.log(mixed)), jnp.maximum(best, fits.max(1))), None

    nothing = jnp.full((len(x), shares.shape[2]), -jnp.inf, x.dtype)
    tables = states, normalisers, offsets, shares
    return jax.lax.scan(add_block, (nothing, nothing[:, 0]), tables)[0]


def mixture_log_probs(
    params: Params, log_distributions: np.ndarray, bits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return ln of the sum of pi(z) p(x | z) for each pi and row, and of max p(x | z)."""
    states, is_incomplete = numbered_states(params.a_bar.size), has_missing(bits)
    offsets = np.maximum(log_distributions.max(0), IMPOSSIBLE)
    shares = np.exp(log_distributions - offsets).T
    size = min(_STATE_BLOCK, len(states))
    if is_incomplete:
        size, normalisers = block_size(params.a.size, size), np.zeros_like(offsets)
    else:
        normalisers = _normalisers.in_blocks(block_size(params.a.size, size), (params,), states)
    tables = states, *(table.astype(params.w.dtype) for table in (normalisers, offsets, shares))
    shared = params, *(table.reshape(-1, size, *table.shape[1:]) for table in tables)
    rows, best = mix_block.in_blocks(
        block_size(params.a.size, _ROW_BLOCK), shared, bits, has_missing=is_incomplete
    )
    return np.ascontiguousarray(rows.T, np.float64), best


@member_jit("Summing over states")
def rbm_hidden_block(params: Params, numbers: Array) -> Array:
    states = states_from_numbers(numbers, params.a_bar.size)
    return hidden_log_weights(params, states.astype(params.w.dtype))


@member_jit("Scoring rows")
def _rbm_visible_block(params: Params, x: Array) -> Array:
    return visible_log_weights(params, visible_of(params).one_hot(x, params.w.dtype))


def rbm_log_stationary(params: Params) -> tuple[np.ndarray, float]:
    """Return an RBM's exact ln p(z) for every state number, and ln Z."""
    numbers = np.arange(2**params.a_bar.size, dtype=np.int32)
    size = block_size(params.a.size, min(len(numbers), _STATE_BLOCK))
    log_weights = rbm_hidden_block.in_blocks(size, (params,), numbers)
    peak = float(log_weights.max())
    log_partition = peak + float(np.log(np.exp(log_weights - peak).sum(dtype=np.float64)))
    return log_weights - log_partition, log_partition


def rbm_log_probs(params: Params, log_partition: float, bits: np.ndarray) -> np.ndarray:
    """Return an RBM's ln p(x) for each row, given ln Z."""
    size = block_size(params.a.size, _ROW_BLOCK)
    return _rbm_visible_block.in_blocks(size, (params,), bits) - np.float64(log_partition)
