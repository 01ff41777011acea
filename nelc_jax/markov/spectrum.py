"""How fast a chain forgets its start: the rate -ln |lambda_2|, with its rounding error.

The eigenvalues of a biased chain can be so sensitive that an eigensolver returns noise. Scaling
entry [i, j] by s_i / s_j leaves them unchanged and can cure that: with s the root of the stationary
distribution, any reversible chain becomes symmetric. What sensitivity remains is measured.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.special import logsumexp

from nelc_jax.markov.chain import irreducible_log_stationary, normalise_rows

# A rate is resolved if noise of many times the solver's own moves it by less than this share.
_NOISE = 30 * np.finfo(float).eps
_NOISY_TRIALS = 2
_RESOLVED = 1e-3
# A smaller modulus is a rounded zero.
_SMALLEST_MODULUS = 1e-12
_NEWTON_STEPS = 200


class Decay(NamedTuple):
    """A rate in inverse steps, and how far noise in the matrix moved it."""

    rate: float
    error: float

    @property
    def resolved(self) -> bool:
        return self.error <= _RESOLVED * self.rate

    @property
    def time(self) -> float:
        return 1 / self.rate if self.rate > 0 else math.inf


def slowest_decay(log_matrix: np.ndarray) -> Decay:
    """Find the decay of a chain with one closed part, from its communicating parts."""
    possible = np.isfinite(log_matrix)
    count, part = connected_components(possible, connection="strong")
    decays = []
    for inside in (part == index for index in range(count)):
        block = log_matrix[np.ix_(inside, inside)]
        leaks = np.exp(log_matrix[np.ix_(inside, ~inside)]).sum(1)
        closed = not possible[np.ix_(inside, ~inside)].any()
        if len(block) == 1:
            decays.append(Decay(math.inf if closed else -float(block[0, 0]), 0.0))
        elif closed and _is_periodic(np.isfinite(block)):
            return Decay(0.0, 0.0)
        else:
            log_stationary = irreducible_log_stationary(normalise_rows(block))
            decays.append(irreducible_decay(block, log_stationary, None if closed else leaks))
    slowest = min(decays)
    close = (decay for decay in decays if decay.error and decay.rate - decay.error < slowest.rate)
    return Decay(slowest.rate, max((decay.error for decay in close), default=0.0))


def _is_periodic(possible: np.ndarray) -> bool:
    depth = shortest_path(csr_array(possible), unweighted=True, indices=0).astype(int)
    sources, targets = np.nonzero(possible)
    return bool(np.gcd.reduce(depth[sources] + 1 - depth[targets]) > 1)


def irreducible_decay(
    log_matrix: np.ndarray, log_stationary: np.ndarray, leaks: np.ndarray | None = None
) -> Decay:
    """Find the decay among states that all communicate, and leave them at `leaks`."""
    moves = np.where(np.eye(len(log_matrix), dtype=bool), -np.inf, log_matrix)
    # M - 1 is formed without subtracting, which keeps the digits of a slow chain.
    exits = np.exp(moves).sum(1) + (0 if leaks is None else leaks)

    def decay(log_scales: np.ndarray) -> Decay:
        generator = np.exp(_rescale(moves, log_scales)) - np.diag(exits)
        return _decay_with_error(generator, closed=leaks is None)

    first = decay(log_stationary / 2)
    if first.resolved:
        return first
    return min(
        first, decay(_balancing_scales(moves, log_stationary / 2)), key=lambda found: found.error
    )


def _rescale(log_entries: np.ndarray, log_scales: np.ndarray) -> np.ndarray:
    return log_entries + (log_scales[:, None] - log_scales)


def _balancing_scales(moves: np.ndarray, log_scales: np.ndarray) -> np.ndarray:
    """Find the scales that bring the matrix nearest to normal (Osborne's balancing)."""

    def size(log_scales: np.ndarray) -> float:
        return float(logsumexp(2 * _rescale(moves, log_scales)))

    for _ in range(_NEWTON_STEPS):
        before = size(log_scales)
        squares = np.exp(2 * _rescale(moves, log_scales) - before)
        links = squares + squares.T
        curvature = np.diag(links.sum(1) * (1 + 1e-12) + 1e-30) - links
        move = np.linalg.solve(curvature, squares.sum(0) - squares.sum(1)) / 2
        trials = (log_scales + move / 2**halvings for halvings in range(30))
        better = next((trial for trial in trials if size(trial) < before - 1e-13), None)
        if better is None:
            break
        log_scales = better
    return log_scales


def _decay_with_error(generator: np.ndarray, closed: bool) -> Decay:
    noise = _NOISE * np.abs(generator).max()
    rng = np.random.default_rng(0)
    rate = _slowest_rate(generator, closed)
    shaken = [
        _slowest_rate(generator + noise * rng.normal(size=generator.shape), closed)
        for _ in range(_NOISY_TRIALS)
    ]
    moved = max(0 if other == rate else abs(other - rate) for other in shaken)
    # A rate that underflows is not known to be zero.
    return Decay(rate, float(max(moved, noise, np.finfo(float).tiny)))


def _slowest_rate(generator: np.ndarray, closed: bool) -> float:
    shifts = np.linalg.eigvals(generator)  # lambda - 1
    if closed:
        shifts = np.delete(shifts, np.abs(shifts).argmin())
    modulus = np.abs(1 + shifts).max()
    if modulus < 0.5:
        return -math.log(modulus) if modulus > _SMALLEST_MODULUS else math.inf
    return max(-math.log1p((2 * shifts.real + np.abs(shifts) ** 2).max()) / 2, 0.0)
