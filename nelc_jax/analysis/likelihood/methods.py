"""The log-likelihood of rows of data, by the best method that the model's size allows."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from nelc_jax.analysis import jackknife
from nelc_jax.analysis.likelihood.annealing import (
    ROW_BLOCK,
    affordable_sweeps,
    anneal_rows,
    can_anneal,
)
from nelc_jax.analysis.likelihood.mixture import mixture_log_probs, rbm_log_probs
from nelc_jax.analysis.row_blocks import numbered_states, random_rows
from nelc_jax.analysis.steady_state import SteadyState

MAX_ENUMERATED_HIDDEN, _TRIAL_ROWS = 16, 128
# Annealing a sample of very many rows slowly is quicker, and nats tighter, than all of them fast.
_THINNED_BEYOND, _THINNED_ROWS = 10_000, 2500
# A bound has converged if doubling the sample raised it by less than the larger of these.
_SETTLED_NATS, _SETTLED_SHARE = 0.01, 0.001


class Likelihood(NamedTuple):
    """The mean of ln p(x) over some rows, in nats."""

    rows: np.ndarray
    stderr: float  # from the estimator's own randomness, for these very rows
    method: str
    last_gain: float | None = None  # for a lower bound: its rise when the sample last doubled
    skipped_rows: int = 0  # if `rows` is a random part of the data, which `stderr` then allows for

    @property
    def value(self) -> float:
        return float(self.rows.mean())

    @property
    def row_stderr(self) -> float:
        """The standard error from the rows being a sample of all possible data."""
        count = len(self.rows)
        return (
            float(self.rows.std(ddof=1) / np.sqrt(count + self.skipped_rows))
            if count > 1
            else np.nan
        )

    @property
    def settled(self) -> bool:
        allowed = max(_SETTLED_NATS, _SETTLED_SHARE * abs(self.value))
        return self.last_gain is None or self.last_gain < allowed


def log_likelihood(steady: SteadyState, bits: np.ndarray, may_thin: bool = False) -> Likelihood:
    """ln p(x) = ln of the sum over z of pi(z) p(x | z), for each row.

    `may_thin` is for callers who need the mean alone.
    """
    params = steady.params
    if steady.has_exact_law:
        return Likelihood(rbm_log_probs(params, steady.exact_law[1], bits), 0.0, "exact")
    if steady.has_matrix:
        log_laws = np.array([chain.log_law for chain in steady.chain_variants])
        variants = mixture_log_probs(params, numbered_states(steady.hidden), log_laws, bits)
        return Likelihood(variants[0], jackknife.stderr(variants.mean(1)), "matrix")
    if steady.hidden <= MAX_ENUMERATED_HIDDEN:
        return _lower_bound(_by_enumeration(steady, bits), "enumeration")
    if steady.may_anneal and can_anneal(steady):
        some = (
            random_rows(bits, _THINNED_ROWS) if may_thin and len(bits) > _THINNED_BEYOND else bits
        )
        # Both are lower bounds, so the higher is the better. Fresh draws follow the choice.
        rng, sweeps = steady.rng("likelihood"), affordable_sweeps(steady, len(some))
        trial = random_rows(bits, _TRIAL_ROWS)
        annealed = _by_annealing(steady, trial, sweeps, rng, runs=2)
        if annealed.value > _lower_bound(_by_visits(steady, trial), "visits").value:
            # Few rows get more runs, so that there are enough independent pieces for an error.
            pairs = math.ceil(jackknife.GROUPS / 2 / math.ceil(len(some) / ROW_BLOCK))
            return _standing_for(len(bits), _by_annealing(steady, some, sweeps, rng, 2 * pairs))
    return _lower_bound(_by_visits(steady, bits), "visits")


def _standing_for(total_rows: int, part: Likelihood) -> Likelihood:
    skipped = total_rows - len(part.rows)
    if not skipped:
        return part
    error = np.hypot(part.stderr, part.row_stderr * np.sqrt(skipped / total_rows))
    return part._replace(stderr=float(error), skipped_rows=skipped)


def _lower_bound(groups: np.ndarray, method: str) -> Likelihood:
    """From the logs of independent unbiased estimates of p(x), with shape (groups, rows)."""
    variants = jackknife.log_mean_variants(groups)
    shares = np.exp(groups - variants[0]).reshape(2, len(groups) // 2, -1)
    gain = -float(np.log(np.maximum(shares.mean(1), 1e-300)).mean())
    return Likelihood(variants[0], jackknife.stderr(variants.mean(1)), method, gain)


def _by_annealing(
    steady: SteadyState, bits: np.ndarray, sweeps: int, rng: np.random.Generator, runs: int
) -> Likelihood:
    edges = range(ROW_BLOCK, len(bits), ROW_BLOCK)
    estimates = np.array([anneal_rows(steady, bits, sweeps, rng)[1] for _ in range(runs)], float)
    # Two runs say little about their own error, but the independent blocks of rows add up.
    blocks = np.split(jackknife.log_mean_variants(estimates), edges, axis=1)
    error = np.linalg.norm([jackknife.stderr(block.sum(1)) for block in blocks]) / len(bits)
    return _lower_bound(estimates, "annealing")._replace(stderr=float(error))


def _by_visits(steady: SteadyState, bits: np.ndarray) -> np.ndarray:
    """pi(z) is the share of steps spent in z."""
    with np.errstate(divide="ignore"):
        log_frequencies = np.log(steady.visit_frequencies())
    return mixture_log_probs(steady.params, steady.visited[0], log_frequencies, bits)


def _by_enumeration(steady: SteadyState, bits: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        log_laws = np.log(enumerated_laws(steady))
    return mixture_log_probs(steady.params, numbered_states(steady.hidden), log_laws, bits)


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
