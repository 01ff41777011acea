"""The arrow of time of held-out steps, and a lower bound on their irreversibility.

Both rest on a function f of a step that changes sign when the step is reversed. A reversible
recording gives it a mean of 0. For any recording, the KL divergence of its steps from their
reverses is at least E[f + 1 - exp(-f)] (Nguyen, Wainwright and Jordan 2010), and for a Markov chain
that divergence is sigma. Neither needs f to come from a right model.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logsumexp

from nelc_jax.coding import MISSING
from nelc_jax.data import column_means
from nelc_jax.data.dataset import kish_rows
from nelc_jax.data.steps import Steps
from nelc_jax.diagnostics.moments import Scale, most_variable
from nelc_jax.inference import jackknife
from nelc_jax.inference.sampling import states_after
from nelc_jax.inference.simulation import mean_visible
from nelc_jax.models.params import Params
from nelc_jax.parallel.jit import blocks_of

FEWEST_STEPS = 20
FALSE_ALARMS = 0.01
# exp(-f) has a heavy tail, whose rare terms a sample would miss. So f is capped where the largest
# term moves the mean by only one part in this many.
_CAP_STEPS = 50
_UNITS = 512
_POOL = 512
_FITTED_ROWS = 8192
_RIDGE = 0.05
_PART = 4096
_SCALES = np.linspace(0.05, 1.2, 24)


def is_significant(value: float, stderr: float, steps: Steps) -> bool:
    """Test an arrow against 0, at half the stated rate since blocks are not independent."""
    return bool(
        value
        > jackknife.errors_needed(jackknife.effective_blocks(steps), FALSE_ALARMS / 2) * stderr
        + 1e-9
    )


def with_common_missing(steps: Steps) -> tuple[np.ndarray, np.ndarray]:
    """Return both rows of each step, without the entries that either of them lacks.

    Otherwise the pattern of missing entries could make an arrow.
    """
    before, after = steps.rows
    absent = (before == MISSING) | (after == MISSING)
    before[absent] = after[absent] = MISSING
    return before, after


def bound_terms(
    params: Params, steps: Steps, arrows: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return f + 1 - exp(-f) for each step, with f fitted to the other half of the blocks."""
    features = np.column_stack([arrows, _potential_drops(params, steps, rng)])
    features /= np.maximum(np.sqrt((features**2).mean(0)), 1e-9)
    weights, terms = steps.even_weights, np.zeros(len(steps))
    cap = math.log(max(kish_rows(weights) / _CAP_STEPS, 2))

    def term(f: np.ndarray) -> np.ndarray:
        return f.clip(-cap, cap) - np.expm1(-f.clip(-cap, cap))

    # Not alternate blocks: what a potential gains in one of those, it loses in the next.
    is_early = 2 * steps.blocks <= steps.blocks.max()
    for judged in (is_early, ~is_early):
        fitted, shares = features[~judged], weights[~judged] / weights[~judged].sum()
        direction = _telling_direction(fitted, shares)
        tried = np.array([term(scale * fitted @ direction) for scale in _SCALES])
        values = tried @ shares - np.sqrt(tried**2 @ shares**2)  # Less one error.
        terms[judged] = term(_SCALES[np.argmax(values)] * features[judged] @ direction)
    return terms


def _telling_direction(features: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Fit the logistic regression that tells steps from their reverses."""
    ridge = 1 / kish_rows(shares)

    def loss(direction: np.ndarray) -> tuple[float, np.ndarray]:
        f = features @ direction
        value = shares @ np.logaddexp(0, -f) + ridge * direction @ direction / 2
        return value, ridge * direction - (shares * expit(-f)) @ features

    return minimize(loss, np.zeros(features.shape[1]), jac=True).x


def _potential_drops(params: Params, steps: Steps, rng: np.random.Generator) -> np.ndarray:
    """Return g(earlier row) - g(later row), for some rough forms g of ln p(row).

    The best f is the arrow plus that drop of the true ln p. Every g is made from both rows of the
    steps alike, and so knows nothing of their direction.
    """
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
        return np.column_stack([fits[:, 0], logsumexp(fits[:, 1:], 1), gaussian, ones, ones**2])

    before, after = (blocks_of(rows, _PART) for rows in with_common_missing(steps))
    return np.vstack(
        [potentials(one) - potentials(two) for one, two in zip(before, after, strict=True)]
    )
