"""Tiny models' exact distributions, by summing over every row and state."""

from collections.abc import Sequence

import jax
import numpy as np
from scipy.special import log_expit, logsumexp

import nelc_jax as nelc


def all_rows(width: int) -> np.ndarray:
    """Column l is bit l of a row's number, as for the library's states."""
    return np.arange(2**width)[:, None] >> np.arange(width) & 1


def log_conditionals(params: nelc.Params) -> tuple[np.ndarray, np.ndarray]:
    """ln p(x | z) as (states, rows), and ln p(z | x) as (rows, states)."""

    def log_probs(logits: np.ndarray, bits: np.ndarray) -> np.ndarray:
        return log_expit(logits) @ bits.T + log_expit(-logits) @ (1 - bits).T

    w, a, w_bar, a_bar, center = (np.asarray(field, np.float64) for field in params)
    x, z = map(all_rows, w.shape)
    return log_probs(z @ w.T + a, x), log_probs((x - center) @ w_bar.T + a_bar, z)


def log_matrix(decode: np.ndarray, encode: np.ndarray) -> np.ndarray:
    return logsumexp(decode[:, :, None] + encode, 1)


def visible_distribution(params: nelc.Params) -> np.ndarray:
    """p(x) for each of `all_rows`."""
    decode, encode = log_conditionals(params)
    return nelc.markov.stationary_distribution(np.exp(log_matrix(decode, encode))) @ np.exp(decode)


def stacked(models: Sequence[nelc.Params]) -> nelc.Params:
    return jax.tree.map(lambda *fields: np.stack(fields), *models)
