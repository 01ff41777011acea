"""p(x) by annealed importance sampling (Neal 2001), when no sample of states can cover 2^L."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nelc_jax.analysis.row_blocks import as_key, draw_keys, in_blocks
from nelc_jax.analysis.steady_state import SteadyState
from nelc_jax.models.conditionals import decoder_logits, log_normaliser, sample_bits
from nelc_jax.models.params import Params
from nelc_jax.models.posterior import LARGEST_LOGIT, LARGEST_WEIGHT, gibbs_sweep

ROW_BLOCK = 32
_FANTASIES = 1024
_FEWEST_SWEEPS, _MOST_SWEEPS = 24, 128
# Rows x runs x sweeps x L x (D + fantasies): beyond this, the sweeps are cut.
_WORK = 1e11


@jax.jit
def anneal_block(
    params: Params, key: Array, u: Array, x: Array, sweeps: Array
) -> tuple[Array, Array]:
    """For each row, its last state and the log of an unbiased estimate of p(x) under pi_hat."""
    x = x.astype(params.w.dtype)
    pick_key, start_key, sweep_key = jax.random.split(as_key(key), 3)
    z = sample_bits(start_key, u[jax.random.randint(pick_key, (len(x),), 0, len(u))])

    def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        z, log_weight = carry
        before, power = (((index + ahead) / sweeps).astype(x.dtype) ** 2 for ahead in (0, 1))
        logits = decoder_logits(params, z)
        log_weight += (power - before) * ((x * logits).sum(1) - log_normaliser(logits))
        return gibbs_sweep(jax.random.fold_in(sweep_key, index), params, u, x, z, power), log_weight

    return jax.lax.fori_loop(0, sweeps, step, (z, jnp.zeros_like(x[:, 0])))


def can_anneal(steady: SteadyState) -> bool:
    """Whether the model is within the range where Gibbs sweeps are exact."""
    saturated = (np.abs(steady.simulation.u) > LARGEST_LOGIT).mean()
    return bool(np.abs(steady.params.w).max() <= LARGEST_WEIGHT and saturated < 1e-3)


def affordable_sweeps(steady: SteadyState, rows: int) -> int:
    work = 2 * rows * steady.hidden * (steady.params.a.size + _FANTASIES)
    return int(np.clip(_WORK / work, _FEWEST_SWEEPS, _MOST_SWEEPS))


def anneal_rows(
    steady: SteadyState, bits: np.ndarray, sweeps: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """One run of `anneal_block`. Each block has its own fantasies, so all are independent."""
    logits = steady.simulation.u.reshape(-1, steady.hidden)

    def anneal(x: np.ndarray) -> tuple[Array, Array]:
        u = logits[rng.integers(len(logits), size=_FANTASIES)]
        return anneal_block(steady.params, draw_keys(rng, 1)[0], u, x, np.int32(sweeps))

    return in_blocks(anneal, ROW_BLOCK, bits)
