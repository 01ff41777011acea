"""The posterior mean of the hidden bits behind each row, as features."""

import numpy as np
from scipy.special import softmax

from nelc_jax.analysis.likelihood.annealer import Annealer
from nelc_jax.analysis.likelihood.by_enumeration import MAX_ENUMERATED_HIDDEN, enumerated_laws
from nelc_jax.analysis.likelihood.mixture import mixture_log_probs
from nelc_jax.analysis.row_blocks import numbered_states
from nelc_jax.analysis.steady_state import SteadyState

_RUNS, _TEMPERATURES = 4, 16


def posterior_means(steady: SteadyState, bits: np.ndarray) -> np.ndarray:
    """E[z | x] under pi(z) p(x | z). Beyond 16 units it is approximate."""
    if steady.hidden > MAX_ENUMERATED_HIDDEN:
        annealer = Annealer(steady)
        runs = [annealer.forwards(bits, _TEMPERATURES) for _ in range(_RUNS)]
        log_weights, probabilities = map(np.array, zip(*runs, strict=True))
        return (softmax(log_weights, axis=0)[..., None] * probabilities).sum(0)
    states = numbered_states(steady.hidden)
    law = steady.chain_variants[0].law if steady.has_matrix else enumerated_laws(steady).mean(0)
    with np.errstate(divide="ignore"):
        log_weights = np.log(np.vstack([law, law * states.T]))
    total, *with_unit_on = mixture_log_probs(steady.params, states, log_weights, bits)
    return np.exp(np.minimum(with_unit_on - total, 0)).T
