"""Rough forms of ln p(row), whose drop over a window helps to tell it from its reverse."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nelc_jax.data import column_means
from nelc_jax.data.steps import Steps
from nelc_jax.diagnostics.moments import Scale, most_variable
from nelc_jax.inference.sampling import states_after
from nelc_jax.inference.simulation import mean_visible
from nelc_jax.models.params import Params, without_past

_UNITS = 512
_POOL = 512
_FITTED_ROWS = 8192
_RIDGE = 0.05


def fit_potentials(
    params: Params, steps: Steps, rng: np.random.Generator
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function of rows. It is fitted to both rows of steps, so knows no direction."""
    params = without_past(params)
    ends = np.sort([steps.earlier, steps.later], 0)[:, rng.integers(len(steps), size=_FITTED_ROWS)]
    some = replace(steps.data, sequences=None, weights=None).take(ends)
    coding, all_means, _ = of_rows = column_means(some)
    units = most_variable(of_rows, _UNITS)
    means = all_means[units.numbers].clip(1 / _FITTED_ROWS, 1 - 1 / _FITTED_ROWS).astype("f4")
    is_bit = coding.spread(coding.is_bit)[units.numbers]

    scale = Scale(units, means)
    scores = scale.standardise(some.bits)[0]
    precision = np.linalg.inv(
        scores.T @ scores / len(scores) + _RIDGE * np.eye(len(means), dtype="f4")
    )
    parents = some.bits[rng.integers(some.rows, size=_POOL)]
    decoded = mean_visible(params, states_after(params, parents, rng))
    components = np.vstack([means, decoded[:, units.numbers]]).clip(1e-6, 1 - 1e-6).T
    log_on, log_off = np.log(components), np.log1p(-components) * is_bit[:, None]

    def potentials(codes: np.ndarray) -> np.ndarray:
        """Independent columns, the model's mixture, a Gaussian, and the count of ones twice."""
        on, seen = (flags.astype(np.float32) for flags in units.observe(codes))
        fits, ones = on @ log_on + (seen - on) @ log_off, on @ is_bit
        scores = scale.standardise(codes)[0]
        gaussian = (scores @ precision * scores).sum(1) - (scores**2).sum(1) / (1 + _RIDGE)
        peak = fits[:, 1:].max(1)
        mixture = peak + np.log(np.exp(fits[:, 1:] - peak[:, None]).sum(1))
        return np.column_stack([fits[:, 0], mixture, gaussian, ones, ones**2])

    return potentials
