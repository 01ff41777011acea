"""How many independent rows a sample is worth."""

import math

import numpy as np
from scipy.optimize import brentq

from nelc_jax.analysis.samples.drawing import decode_states, thinning_for
from nelc_jax.analysis.steady_state import CHAINS, SteadyState

_AXES = 6
_SHORTEST_SPAN = 0.1  # Chains that forget less than this may be stuck for good.


def worth_of_a_chain(steady: SteadyState, count: int) -> float:
    """The independent rows whose mean is as precise, along the worst of the leading axes."""
    chart, paths = steady.chart, steady.paths[..., :_AXES].astype(np.float64)
    if not paths.shape[2]:
        return count
    rows = decode_states(steady.params, chart.states, steady.rng("decoding"))
    drawn = (steady.coding.one_hot(rows) - chart.centre) @ chart.axes[:, :_AXES]
    noise = (drawn - chart.coordinates(chart.states)[:, :_AXES]).var(0)
    length = min(count, paths.shape[1])
    stretches = paths[:, : paths.shape[1] // length * length].reshape(-1, length, paths.shape[2])
    of_means = stretches.mean(1).var(0) + noise / length
    worth = ((paths.var((0, 1)) + noise) / np.maximum(of_means, 1e-30)).min()
    if count > length and worth > _worth_of_span(_SHORTEST_SPAN):
        # Beyond the chains' length, as for an exponential memory that would give the same worth.
        span = brentq(lambda span: _worth_of_span(span) - worth, _SHORTEST_SPAN, 2 * worth + 2)
        worth = _worth_of_span(span * count / length)
    return float(np.clip(worth, 1, count))


def _worth_of_span(span: float) -> float:
    """Of a stretch over which a correlation falls by this many factors of e."""
    return span**2 / (2 * (span + math.expm1(-span)))


def worth_of_separate_draws(steady: SteadyState, count: int) -> float:
    """Successive draws from one of the parallel chains keep a correlation of exp(-steps / tau)."""
    if steady.has_known_law or count <= CHAINS:
        return count
    time = steady.timescale
    if not time.is_resolved:
        return CHAINS
    rounds = math.ceil(count / CHAINS)
    lags, kept = np.arange(1, rounds), math.exp(-thinning_for(time) / max(time.steps, 1e-9))
    return float(count / (1 + 2 * (1 - lags / rounds) @ kept**lags))
