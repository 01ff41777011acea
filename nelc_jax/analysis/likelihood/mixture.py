"""Log-probabilities of rows under weighted sums of decoded states, and under an RBM."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nelc_jax.analysis.row_blocks import block_size, in_blocks
from nelc_jax.coding import has_missing
from nelc_jax.models.conditionals import (
    decoder_logits,
    decoder_overlaps,
    matmul,
    states_from_codes,
    with_bias,
)
from nelc_jax.models.params import Params
from nelc_jax.models.rbm import hidden_log_weights, visible_log_weights
from nelc_jax.models.visible import decoder_log_probs, visible_of

_ROW_BLOCK, _STATE_BLOCK = 512, 2048


@jax.jit
def _overlaps(params: Params, x: Array) -> Array:
    return decoder_overlaps(params, visible_of(params).one_hot(x, params.w.dtype))


@jax.jit
def _normalisers(params: Params, z: Array) -> Array:
    return visible_of(params).log_normaliser(decoder_logits(params, z.astype(params.w.dtype)))


@jax.jit
def mix_block(z: Array, offsets: Array, shares: Array, overlaps: Array) -> Array:
    """ln of the sum over states of shares exp(overlaps . (z, 1) + offsets), for each column."""
    return _mix(matmul(overlaps, with_bias(z.astype(overlaps.dtype)).T) + offsets[None], shares)


@jax.jit
def mix_incomplete_block(
    params: Params, z: Array, scale: Array, shares: Array, codes: Array
) -> Array:
    """As `mix_block`, where each row has its own normalisers: those of its observed columns."""
    x, seen = visible_of(params).observe(codes, params.w.dtype, True)
    return _mix(decoder_log_probs(params, z.astype(x.dtype), x, seen) + scale[None], shares)


def _mix(log_joint: Array, shares: Array) -> Array:
    peak = log_joint.max(1, keepdims=True)
    # The floor keeps a column finite when it has none of the states that explain a row.
    return peak + jnp.log(jnp.maximum(matmul(jnp.exp(log_joint - peak), shares), 1e-35))


def mixture_log_probs(
    params: Params, states: np.ndarray, log_weights: np.ndarray, bits: np.ndarray
) -> np.ndarray:
    """ln of the sum of weight p(x | z), with shape (laws, rows), for weights (laws, states)."""
    scale = log_weights.max(0)
    used = np.isfinite(scale)
    states, scale, log_weights = states[used], scale[used], log_weights[:, used]
    size = min(_STATE_BLOCK, 2 ** states.shape[1])
    row_block, state_block = (block_size(params.a.size, most) for most in (_ROW_BLOCK, size))
    mix: Callable[..., Array]
    if has_missing(bits):
        mix, rows, size, offsets = partial(mix_incomplete_block, params), bits, state_block, scale
    else:
        rows = in_blocks(partial(_overlaps, params), row_block, bits)
        offsets = scale - in_blocks(partial(_normalisers, params), state_block, states)
        mix, row_block = mix_block, _ROW_BLOCK

    padding = -len(states) % size
    states = np.pad(states, ((0, padding), (0, 0)))
    offsets = np.pad(offsets, (0, padding), constant_values=-np.inf).astype(np.float32)
    shares = np.pad(np.exp(log_weights - scale).T, ((0, padding), (0, 0))).astype(np.float32)
    total = np.full((len(bits), len(log_weights)), -np.inf)
    for start in range(0, len(states), size):
        block = (array[start : start + size] for array in (states, offsets, shares))
        total = np.logaddexp(total, in_blocks(partial(mix, *block), row_block, rows))
    return total.T


@jax.jit
def rbm_hidden_block(params: Params, codes: Array) -> Array:
    states = states_from_codes(codes, params.a_bar.size)
    return hidden_log_weights(params, states.astype(params.w.dtype))


@jax.jit
def _rbm_visible_block(params: Params, x: Array) -> Array:
    return visible_log_weights(params, visible_of(params).one_hot(x, params.w.dtype))


def rbm_log_law(params: Params) -> tuple[np.ndarray, float]:
    """An RBM's exact ln p(z) for every state number, and ln Z."""
    codes = np.arange(2**params.a_bar.size, dtype=np.int32)
    size = block_size(params.a.size, min(len(codes), _STATE_BLOCK))
    log_weights = in_blocks(partial(rbm_hidden_block, params), size, codes)
    peak = float(log_weights.max())
    log_partition = peak + float(np.log(np.exp(log_weights - peak).sum(dtype=np.float64)))
    return log_weights - log_partition, log_partition


def rbm_log_probs(params: Params, log_partition: float, bits: np.ndarray) -> np.ndarray:
    """An RBM's exact ln p(x) for each row."""
    size = block_size(params.a.size, _ROW_BLOCK)
    return in_blocks(partial(_rbm_visible_block, params), size, bits) - np.float64(log_partition)
