"""A lower bound from an estimate of the stationary law at each of the 2^L states."""

import numpy as np
from scipy.special import expit

from nelc_jax.analysis import jackknife
from nelc_jax.analysis.likelihood.annealer import Annealer
from nelc_jax.analysis.likelihood.by_annealing import annealing_scorer, checked_rows
from nelc_jax.analysis.likelihood.estimate import (
    Likelihood,
    Scorer,
    gain_from_doubling,
    mean_over,
    upper_estimate,
)
from nelc_jax.analysis.likelihood.mixture import mixture_log_probs
from nelc_jax.analysis.row_blocks import numbered_states
from nelc_jax.analysis.steady_state import SteadyState
from nelc_jax.data import Dataset

MAX_ENUMERATED_HIDDEN = 16


def enumeration_scorer(steady: SteadyState, effort: int) -> Scorer:
    annealer = Annealer(steady, effort)

    def score(data: Dataset) -> Likelihood:
        # Fantasies can all miss what a strange row needs, and then no doubling shows a gain.
        likelihood, checked = enumerate_rows(steady, data), checked_rows(data)
        upper = annealer.both_ways(data.bits[checked], annealer.schedule.temperatures)[1]
        likelihood = likelihood._replace(gap=upper_estimate(upper - likelihood.rows[checked]))
        # Enumeration has no use for more effort, so annealing takes over where it falls short.
        return (
            likelihood if likelihood.is_tight or effort == 1 else annealing_scorer(annealer)(data)
        )

    return score


def enumerate_rows(steady: SteadyState, data: Dataset) -> Likelihood:
    """The bound without its gap."""
    with np.errstate(divide="ignore"):
        log_laws = np.log(enumerated_laws(steady))
    groups = mixture_log_probs(steady.params, numbered_states(steady.hidden), log_laws, data.bits)
    variants = jackknife.log_mean_variants(groups)
    error = jackknife.stderr(mean_over(data, variants))
    gain = gain_from_doubling(groups, data.weights)
    return Likelihood(data, variants[0], error, "enumeration", np.nan, gain)


def enumerated_laws(steady: SteadyState) -> np.ndarray:
    """For each group, pi(z) as the mean of p(z | x') over its fantasies x', for all 2^L states."""
    half = steady.hidden // 2
    groups = steady.simulation.u.reshape(jackknife.GROUPS, -1, steady.hidden).astype(np.float64)
    # p(z | x') factorises over the two halves of z, so its mean is one matrix product.
    laws = [_state_probs(u[:, half:]).T @ _state_probs(u[:, :half]) / len(u) for u in groups]
    return np.reshape(laws, (len(groups), -1))


def _state_probs(logits: np.ndarray) -> np.ndarray:
    """For each row of logits, the probability of every state of those units."""
    probs = np.ones((len(logits), 1))
    for unit in logits.T[:, :, None]:
        probs = np.concatenate([probs * expit(-unit), probs * expit(unit)], axis=1)
    return probs
