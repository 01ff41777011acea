"""The likelihood p(x) = sum over z of pi(z) p(x | z): its five methods, and the choice among them.

`method_for` takes the first that applies:

1. exact: an RBM with few hidden units, by summing over them (`mixture.py`);
2. matrix: pi from the whole transition matrix (`transitions.py`, then `mixture.py`);
3. annealed partition: a wider RBM, whose ln Z comes from AIS (`rbm.py`);
4. enumeration: pi(z) for every state, as the mean of p(z | x') over simulated x' (here);
5. annealing: AIS for each row (`annealer.py` and `ais.py`).
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from nelc_jax.data import Dataset
from nelc_jax.inference import jackknife
from nelc_jax.inference.annealer import Annealer, annealing_scorer, checked_rows, rough_annealing
from nelc_jax.inference.mixture import mixture_log_probs, rbm_log_probs
from nelc_jax.inference.rbm import rbm_scorer, rough_rbm_likelihood
from nelc_jax.inference.sampling import thinning_for
from nelc_jax.inference.scores import (
    Likelihood,
    Reported,
    Scorer,
    gain_from_doubling,
    mean_over,
    tight_gap,
    upper_estimate,
)
from nelc_jax.inference.simulation import CHAINS, STEPS, numbered_states
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.inference.two_level import annealing_for_report
from nelc_jax.parallel.jit import block_size

MAX_ENUMERATED_HIDDEN = 16
_NEGLIGIBLE_GAP = 0.02  # Annealing would seldom show a smaller one.
_SHORT_SCHEDULES = 24, 96
_SUREST = 4.0  # a logit, which leaves AIS room to find what the chains have missed


def enumeration_scorer(steady: SteadyState, effort: int, is_for_report: bool = False) -> Scorer:
    """Return a scorer by enumeration, which turns to AIS to measure a doubtful gap."""
    annealer = cache(lambda: Annealer(steady, effort))
    (fantasies,) = steady.cached("independent-fantasies", lambda: [_independent_fantasies(steady)])

    def score(data: Dataset) -> Likelihood:
        likelihood, best = enumerate_rows(steady, data)
        # With one more independent fantasy, as good for the row as any can be, the mean would be
        # an upper bound.
        surplus = np.logaddexp(0, best - likelihood.rows - np.log(fantasies))
        gap = float(mean_over(data, surplus))
        enough = likelihood.enough_gap if is_for_report else 0
        if gap < max(min(_NEGLIGIBLE_GAP, tight_gap(likelihood.value)), enough):
            return likelihood._replace(gap=gap)
        # Fantasies can all miss what a strange row needs, and then no doubling shows a gain.
        most, checked = effort * annealer().most_temperatures, checked_rows(data)
        q_logits = _posterior_logits(steady, data.bits[checked]) if enough else None
        for temperatures in (count for count in _SHORT_SCHEDULES if enough and 8 * count <= most):
            upper = annealer().both_ways(data.bits[checked], temperatures, q_logits)[1]
            if (gap := upper_estimate(upper - likelihood.rows[checked])) < enough:
                return likelihood._replace(gap=gap)
        for temperatures in (-(-most // 4), most):
            upper = annealer().both_ways(data.bits[checked], temperatures)[1]
            likelihood = likelihood._replace(gap=upper_estimate(upper - likelihood.rows[checked]))
            if likelihood.is_tight:
                return likelihood
        # Enumeration has no use for more effort, so annealing takes over where it falls short.
        return likelihood if effort == 1 else annealing_scorer(annealer())(data)

    return score


def _posterior_logits(steady: SteadyState, bits: np.ndarray) -> np.ndarray:
    """Return each row's posterior as independent units, from which AIS needs few temperatures."""
    log_stationary = np.logaddexp.reduce(enumerated_log_stationary(steady))
    # As many distributions as there are groups, so that the same program serves.
    units = np.resize(numbered_states(steady.hidden).T, (jackknife.GROUPS, len(log_stationary)))
    on, off = (
        mixture_log_probs(steady.params, np.where(units == bit, log_stationary, -np.inf), bits)[0]
        for bit in (1, 0)
    )
    return (on - off)[: steady.hidden].T.clip(-_SUREST, _SUREST).astype(steady.params.w.dtype)


def _enumeration_for_report(steady: SteadyState, sets: Sequence[Reported]) -> list[Likelihood]:
    return list(map(enumeration_scorer(steady, 1, True), (own.whole for own in sets)))


def _independent_fantasies(steady: SteadyState) -> float:
    time = steady.timescale
    return CHAINS * (STEPS / thinning_for(time) if time.is_resolved else 1)


def enumerate_rows(steady: SteadyState, data: Dataset) -> tuple[Likelihood, np.ndarray]:
    """Return the lower bound without its gap, and ln p(x | z) of each row's best state."""
    groups, best = mixture_log_probs(steady.params, enumerated_log_stationary(steady), data.bits)
    replicates = jackknife.log_mean_replicates(groups)
    error = jackknife.stderr(mean_over(data, replicates))
    gain = gain_from_doubling(groups, data.weights)
    return Likelihood(data, replicates[0], error, "enumeration", np.nan, gain), best


def enumerated_log_stationary(steady: SteadyState) -> np.ndarray:
    """Estimate ln pi(z) for all states, once from each group of chains."""
    with np.errstate(divide="ignore"):
        (logs,) = steady.cached(
            "enumerated-stationary", lambda: [np.float32(np.log(_enumerated_stationary(steady)))]
        )
    return logs.astype(np.float64)


def _enumerated_stationary(steady: SteadyState) -> np.ndarray:
    half = steady.hidden // 2
    groups = steady.simulation.u.reshape(jackknife.GROUPS, -1, steady.hidden).astype(np.float64)
    at_once = block_size(groups.shape[1] * 2 ** (steady.hidden - half), jackknife.GROUPS)
    # p(z | x') factorises over the two halves of z, so its mean is one matrix product.
    sums = [
        _state_probs(u[..., half:]) @ _state_probs(u[..., :half]).swapaxes(1, 2)
        for u in np.split(groups, jackknife.GROUPS // at_once)
    ]
    return np.reshape(sums, (len(groups), -1)) / groups.shape[1]


def _state_probs(logits: np.ndarray) -> np.ndarray:
    """Turn logits (groups, fantasies, units) into probabilities (groups, states, fantasies)."""
    groups, fantasies, units = logits.shape
    probs = np.empty((groups, 2**units, fantasies))
    probs[:, 0] = 1
    for at, unit in enumerate(np.ascontiguousarray(np.moveaxis(logits, 2, 0))[:, :, None]):
        off = probs[:, : 2**at]
        np.multiply(off, expit(unit), out=probs[:, 2**at : 2 ** (at + 1)])
        off *= expit(-unit)
    return probs


def _exact(steady: SteadyState, data: Dataset) -> Likelihood:
    return Likelihood(
        data, rbm_log_probs(steady.params, steady.exact_stationary[1], data.bits), 0.0, "exact"
    )


def _by_matrix(steady: SteadyState, data: Dataset) -> Likelihood:
    replicates, _ = mixture_log_probs(steady.params, steady.log_stationary, data.bits)
    return Likelihood(data, replicates[0], jackknife.stderr(mean_over(data, replicates)), "matrix")


class Method(NamedTuple):
    """A way to score rows.

    `without_gap` serves the monitor, and is the whole method if its value has no gap. Otherwise
    `with_gap` makes a scorer from the steady state and the effort. `for_report` finds means no more
    finely than their rows warrant.
    """

    applies: Callable[[SteadyState], bool]
    without_gap: Callable[[SteadyState, Dataset], Likelihood]
    with_gap: Callable[[SteadyState, int], Scorer] | None = None
    for_report: Callable[[SteadyState, Sequence[Reported]], list[Likelihood]] | None = None
    is_slow_for_many_rows: bool = False

    def scorer(self, steady: SteadyState, effort: int) -> Scorer:
        return self.with_gap(steady, effort) if self.with_gap else partial(self.without_gap, steady)

    def means(self, steady: SteadyState, sets: Sequence[Reported], effort: int) -> list[Likelihood]:
        """Measure each set's mean for a report. More effort is spent as `score` spends it."""
        if self.for_report and effort == 1:
            return self.for_report(steady, sets)
        score = self.scorer(steady, effort)
        return [score(part).standing_for(whole) for whole, part in sets]


_METHODS = {
    "exact": Method(applies=lambda steady: steady.has_exact_stationary, without_gap=_exact),
    "matrix": Method(applies=lambda steady: steady.has_matrix, without_gap=_by_matrix),
    "annealed-partition": Method(
        applies=lambda steady: steady.tied, without_gap=rough_rbm_likelihood, with_gap=rbm_scorer
    ),
    "enumeration": Method(
        applies=lambda steady: steady.hidden <= MAX_ENUMERATED_HIDDEN,
        without_gap=lambda steady, data: enumerate_rows(steady, data)[0],
        with_gap=enumeration_scorer,
        for_report=_enumeration_for_report,
    ),
    "annealing": Method(
        applies=lambda _: True,
        without_gap=rough_annealing,
        with_gap=lambda steady, effort: annealing_scorer(Annealer(steady, effort)),
        for_report=annealing_for_report,
        is_slow_for_many_rows=True,
    ),
}


def method_for(steady: SteadyState) -> Method:
    """Return the first method that applies, which is the most accurate."""
    return next(method for method in _METHODS.values() if method.applies(steady))
