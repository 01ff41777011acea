"""The whole latent transition matrix M of a model with few hidden units."""

import numpy as np
import scipy.linalg

from nelc_jax.analysis import jackknife
from nelc_jax.analysis.entropy.tilt import Entries
from nelc_jax.analysis.markov.chain import (
    LogChain,
    irreducible_log_stationary,
    normalise_rows,
    poisson_solution,
)
from nelc_jax.analysis.states import numbered_states
from nelc_jax.models.params import Params

MAX_MATRIX_HIDDEN = 8
# Draws are doubled until sigma and the stationary law have these standard errors.
_SIGMA_RELATIVE, _SIGMA_ABSOLUTE, _LAW_ERROR = 0.004, 0.002, 0.005
_FIRST_BATCHES, _DOUBLINGS = 512, 5


def estimate_chain(params: Params, rng: np.random.Generator) -> list[LogChain]:
    """The jackknife variants of M and its stationary law."""
    states = numbered_states(params.a_bar.size)
    size = len(states)
    entries = Entries(params, np.repeat(states, size, 0), np.tile(states, (size, 1)), rng)
    chain = _chains(entries.variants()[:1], size)[0]
    for doubling in range(_DOUBLINGS + 1):
        entries.refine(_influence(chain).ravel(), _FIRST_BATCHES << max(doubling - 1, 0))
        variants = _chains(entries.variants(), size)
        chain = variants[0]
        if _precise_enough(variants):
            break
    return variants


def _chains(log_entries: np.ndarray, size: int) -> list[LogChain]:
    log_matrices = normalise_rows(log_entries.reshape(-1, size, size))
    return list(map(LogChain, log_matrices, irreducible_log_stationary(log_matrices)))


def _precise_enough(variants: list[LogChain]) -> bool:
    sigma = np.array([chain.entropy_production() for chain in variants])
    laws = np.array([chain.law for chain in variants])
    law_error = np.linalg.norm([jackknife.stderr(column) for column in laws.T])
    allowed = max(_SIGMA_RELATIVE * sigma[0], _SIGMA_ABSOLUTE)
    return bool(jackknife.stderr(sigma) <= allowed and law_error <= _LAW_ERROR)


def _influence(chain: LogChain) -> np.ndarray:
    """Roughly how much each ln M_ij moves sigma, the stationary law and tau, in relative terms."""
    affinity = chain.log_matrix - chain.log_matrix.T
    local = (chain.matrix * affinity).sum(1, keepdims=True)
    sigma = max(chain.entropy_production(), 1)
    on_sigma = (chain.flux.T + chain.flux * np.abs(affinity - local)) / sigma
    # A tiny sigma can rest on rare steps, and its error is only right if they are drawn enough.
    if chain.entropy_production() < 1:
        carried = np.abs(chain.currents() * (chain.log_flux - chain.log_flux.T))
        on_sigma += 0.1 * carried / max(carried.sum(), 1e-300)

    # A rare step matters to the law in proportion to how long its effect lasts.
    future = poisson_solution(chain.log_matrix, chain.log_law, np.eye(len(local)))[0]
    lasting = [np.abs(future - row @ future).sum(1) for row in chain.matrix]
    on_law = np.minimum(chain.flux * np.array(lasting), 1)

    eigenvalues, left, right = scipy.linalg.eig(chain.matrix, left=True)
    second = np.argsort(np.abs(eigenvalues))[-2]
    value, left, right = eigenvalues[second], left[:, second], right[:, second]
    shift = np.abs(left[:, None] * chain.matrix * (right - value * right[:, None]))
    on_tau = np.minimum(shift / max(abs(left.conj() @ right) * (1 - abs(value)), 1e-12), 1)
    return on_sigma + 0.3 * on_law + 0.05 * on_tau


def trapped_share(chain: LogChain, doublings: int = 17) -> float:
    """How far the expected occupancy of 2^17 steps can be from the stationary law.

    The total variation distance, from the worst starting state.
    """
    power, occupancy = chain.matrix, np.eye(len(chain.law))
    for _ in range(doublings):
        occupancy = (occupancy + occupancy @ power) / 2
        power = power @ power
    return float(np.abs(occupancy - chain.law).sum(1).max() / 2)
