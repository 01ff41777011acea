"""Which method gives ln p(x) = ln of the sum over z of pi(z) p(x | z), for which model."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from nelc_jax.analysis import jackknife
from nelc_jax.analysis.likelihood.annealer import Annealer
from nelc_jax.analysis.likelihood.by_annealing import annealing_scorer, rough_annealing
from nelc_jax.analysis.likelihood.by_enumeration import (
    MAX_ENUMERATED_HIDDEN,
    enumerate_rows,
    enumeration_scorer,
)
from nelc_jax.analysis.likelihood.estimate import Likelihood, Scorer, mean_over
from nelc_jax.analysis.likelihood.mixture import mixture_log_probs, rbm_log_probs
from nelc_jax.analysis.likelihood.rbm_partition import rbm_scorer, rough_rbm_likelihood
from nelc_jax.analysis.steady_state import SteadyState
from nelc_jax.data import Dataset


def _exact(steady: SteadyState, data: Dataset) -> Likelihood:
    return Likelihood(
        data, rbm_log_probs(steady.params, steady.exact_law[1], data.bits), 0.0, "exact"
    )


def _by_matrix(steady: SteadyState, data: Dataset) -> Likelihood:
    variants, _ = mixture_log_probs(steady.params, steady.log_laws, data.bits)
    return Likelihood(data, variants[0], jackknife.stderr(mean_over(data, variants)), "matrix")


class Method(NamedTuple):
    applies: Callable[[SteadyState], bool]
    # For monitoring, or all that is needed where the result has no gap to measure.
    quick: Callable[[SteadyState, Dataset], Likelihood]
    # From the model and the effort.
    careful: Callable[[SteadyState, int], Scorer] | None = None
    is_slow_for_many_rows: bool = False

    def scorer(self, steady: SteadyState, effort: int) -> Scorer:
        return self.careful(steady, effort) if self.careful else partial(self.quick, steady)


_METHODS = (
    Method(lambda steady: steady.has_exact_law, _exact),
    Method(lambda steady: steady.has_matrix, _by_matrix),
    Method(lambda steady: steady.tied, rough_rbm_likelihood, rbm_scorer),
    Method(
        lambda steady: steady.hidden <= MAX_ENUMERATED_HIDDEN,
        lambda steady, data: enumerate_rows(steady, data)[0],
        enumeration_scorer,
    ),
    Method(
        lambda _: True,
        rough_annealing,
        lambda steady, effort: annealing_scorer(Annealer(steady, effort)),
        is_slow_for_many_rows=True,
    ),
)


def method_for(steady: SteadyState) -> Method:
    """The first that applies, which is the most accurate."""
    return next(method for method in _METHODS if method.applies(steady))
