"""The states behind a row of a recording, given it and the row before."""

import numpy as np

from nelc_jax.analysis.posterior.methods import Layer, Means, Method
from nelc_jax.analysis.posterior.posterior import Posterior
from nelc_jax.analysis.recording.likelihood import StepScorer
from nelc_jax.coding import MISSING
from nelc_jax.data import Dataset
from nelc_jax.data.steps import steps_of
from nelc_jax.models.params import Params
from nelc_jax.models.visible import coding_of
from nelc_jax.parallel.threads import cached_property


def with_rows_before(data: Dataset) -> np.ndarray:
    """Each row after the one before it, which is all missing where there is none."""
    steps, before = steps_of(data), np.full_like(data.bits, MISSING)
    before[steps.later] = data.bits[steps.earlier]
    return np.hstack([before, data.bits])


class _BySteps:
    def __init__(self, params: Params) -> None:
        self._params = params

    def means(
        self, codes: np.ndarray, layer: Layer, rng: np.random.Generator, effort: int
    ) -> Means:
        scorer, (before, after) = StepScorer(self._params, rng, effort), np.hsplit(codes, 2)
        schedule = scorer.schedule_for(before, after)
        one = getattr(scorer.explained(before, after, schedule), layer)
        if scorer.is_exact:
            return Means(one, 0.0)
        other = getattr(scorer.explained(before, after, schedule), layer)
        asked = coding_of(self._params).spread(after == MISSING) if layer == "visible" else ...
        return Means((one + other) / 2, float(np.mean((one - other)[asked] ** 2)) ** 0.5 / 2)

    def states(self, codes: np.ndarray, rng: np.random.Generator, effort: int) -> np.ndarray:
        scorer, (before, after) = StepScorer(self._params, rng, effort), np.hsplit(codes, 2)
        return np.asarray(scorer.explained(before, after, scorer.schedule_for(before, after)).state)


class StepPosterior(Posterior):
    """Takes rows from `with_rows_before`. It needs no chain, so traps do not matter."""

    trapped = False

    @cached_property
    def _method(self) -> Method:
        return _BySteps(self._steady.params)

    def features(self, codes: np.ndarray, effort: int) -> Means:
        return self._means(codes, "hidden", effort)
