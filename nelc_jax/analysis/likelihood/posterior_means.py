"""The posterior mean of the hidden bits behind each row, as features."""

from functools import partial

import numpy as np

from nelc_jax.analysis.likelihood.annealing import anneal_rows, can_anneal
from nelc_jax.analysis.likelihood.methods import MAX_ENUMERATED_HIDDEN, enumerated_laws
from nelc_jax.analysis.likelihood.mixture import mixture_log_probs
from nelc_jax.analysis.row_blocks import numbered_states
from nelc_jax.analysis.steady_state import SteadyState

_RUNS, _SWEEPS = 4, 12


def posterior_means(steady: SteadyState, bits: np.ndarray) -> np.ndarray:
    """E[z | x] under pi(z) p(x | z). Beyond 16 units it is approximate."""
    if steady.has_matrix:
        states, law = numbered_states(steady.hidden), steady.chain_variants[0].law
    elif steady.hidden <= MAX_ENUMERATED_HIDDEN:
        states, law = numbered_states(steady.hidden), enumerated_laws(steady).mean(0)
    elif can_anneal(steady):
        anneal = partial(anneal_rows, steady, bits, _SWEEPS, steady.rng("likelihood"))
        return np.array([anneal()[0] for _ in range(_RUNS)], np.float64).mean(0)
    else:
        states, law = steady.visited[0], steady.visit_frequencies().mean(0)
    with np.errstate(divide="ignore"):
        log_weights = np.log(np.vstack([law, law * states.T]))
    total, *with_unit_on = mixture_log_probs(steady.params, states, log_weights, bits)
    return np.exp(np.minimum(with_unit_on - total, 0)).T
