"""Latent entropy production without a table of states.

Along a stationary trajectory, sigma is the mean of ln M(z, z') - ln M(z', z): the stationary
law's own terms cancel. Only the pairs that occur, and their reverses, have to be estimated.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from nelc_jax.analysis import jackknife
from nelc_jax.analysis.entropy.tilt import Entries
from nelc_jax.data import distinct_rows
from nelc_jax.models.params import Params


class TrajectoryEntropy(NamedTuple):
    """`unresolved_share` is the share of steps whose reverse rests on one group of draws."""

    value: float
    stderr: float
    unresolved_share: float


def trajectory_entropy_production(
    params: Params, z: np.ndarray, rng: np.random.Generator, extra_batches: float
) -> TrajectoryEntropy:
    """From independent stationary chains z of shape (chains, steps, L).

    `extra_batches` is the number of further batches of draws, per distinct pair on average.
    """
    chains, _, hidden = z.shape
    before, after = z[:, :-1].reshape(-1, hidden), z[:, 1:].reshape(-1, hidden)
    pairs, index = distinct_rows(np.block([[before, after], [after, before]]))
    forward, backward = np.split(index, 2)
    entries = Entries(params, pairs[:, :hidden], pairs[:, hidden:], rng)
    net = np.bincount(index, np.repeat([1.0, -1.0], len(forward))) / len(forward)
    if extra_batches:
        entries.refine(np.abs(net), int(extra_batches * max(len(pairs), 256)))

    log_entries = entries.variants()
    by_chain = (log_entries[0, forward] - log_entries[0, backward]).reshape(chains, -1).mean(1)
    # The chains are independent, so the spread of their means includes all autocorrelation.
    sampling_error = by_chain.std(ddof=1) / np.sqrt(chains)
    variants = log_entries @ net
    # The log of a mean of draws is too low. The correction is itself uncertain, so it also
    # counts towards the error.
    bias = jackknife.bias(variants)
    error = np.linalg.norm([sampling_error, jackknife.stderr(variants), bias])

    groups = entries.log_groups()
    dominated = groups.max(0) - logsumexp(groups, axis=0) > np.log(0.9)
    return TrajectoryEntropy(
        max(float(variants[0] - bias), 0.0), float(error), float(dominated[backward].mean())
    )
