"""The likelihood by AIS for any number of hidden units: its schedule, its error and its gap.

Forward AIS gives a stochastic lower bound on ln p(x), and reverse AIS an upper bound. Their
difference is the gap (bidirectional Monte Carlo; Grosse, Ghahramani and Adams 2015).
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import starmap
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from nelc_jax.coding import MISSING, are_empty
from nelc_jax.data import Dataset, column_means
from nelc_jax.data.dataset import kish_rows
from nelc_jax.data.splits import random_rows, weighted_rows
from nelc_jax.inference.ais import (
    TILE,
    AisResult,
    RecognitionModel,
    fit_recognition,
    proposal_count,
    run_ais,
)
from nelc_jax.inference.scores import (
    Likelihood,
    Scorer,
    gain_from_doubling,
    tight_gap,
    upper_estimate,
)
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.models.posterior import Recognition
from nelc_jax.parallel.jit import block_size, blocks_of, draw_keys, pad_block
from nelc_jax.parallel.threads import cached_property

_POOL = 2**15
_MOST_ROWS = 1024
CHECKED_ROWS = 128
_RECOGNITION_STEPS = 400
_BLOCKS_AT_ONCE = 32  # Each run returns a float for every unit.
# A row may cost this much, counted in weights swept.
_WORK = 2.8e7
_FEWEST = 96
_MOST = 2048
_SHORTEST = 128
# A shorter schedule is taken if the two directions agree within the smaller of these.
_CLOSE_NATS = 0.6
_CLOSE_SHARE = 0.005
# Models of narrow tables differ by hundredths of a nat, so a small score gets a smaller share.
_SMALL_NATS = 20
_SMALL_SHARE = 0.001
_DOUBTFUL = 0.5  # Convergence is in doubt if the gap is within this share of its limit.

_CHAIN_GROUPS = 8
_ROUGH_ROWS = 192
_ROUGH_TEMPERATURES = 24
_ROUGH_RECOGNITION_STEPS = 100


class Schedule(NamedTuple):
    """A number of temperatures, and the gap that it leaves on the model's own rows."""

    temperatures: int
    gap: float


class Annealer:
    """AIS under one member. Its schedule depends on the model alone, never on the rows."""

    def __init__(
        self, steady: SteadyState, effort: int = 1, recognition_steps: int = _RECOGNITION_STEPS
    ) -> None:
        self._steady, self._params, self._effort = steady, steady.params, effort
        # What is kept has streams of its own, so that finding it or not moves no other draw.
        pool_rng, recognition_rng, pilot_rng, self._rng = steady.rng("likelihood").spawn(4)
        self._pilot_seed = int(pilot_rng.integers(2**32))
        self._fitting = draw_keys(recognition_rng, 1)[0], np.int32(recognition_steps)
        self.block = max(block_size(sum(steady.params.w.shape), _MOST_ROWS), CHECKED_ROWS)
        (pool,) = steady.cached("pool", lambda: [_pool_of(steady.simulation.u, pool_rng)])
        self._pool = pool.astype(self._params.w.dtype)

    @cached_property
    def _recognition(self) -> RecognitionModel:
        def fit() -> list[np.ndarray]:
            key, steps = self._fitting
            return jax.tree.leaves(fit_recognition(self._params, key, self._pool, steps=steps))

        weights, bias, *rest = self._steady.cached("recognition", fit)
        return RecognitionModel(Recognition(weights, bias), *rest)

    def drawing_from(self, rng: np.random.Generator) -> "Annealer":
        annealer = copy(self)
        annealer._rng = rng
        return annealer

    def _run_blocks(
        self,
        rows: np.ndarray,
        temperatures: int,
        directions: int = 1,
        own_key: np.ndarray | None = None,
        stay: int = 0,
        pools: Sequence[np.ndarray] = (),
        q_logits: np.ndarray | None = None,
    ) -> Iterator[AisResult]:
        """Run AIS on each block of the rows; once for each of several pools, if given.

        With `own_key`, the model draws the first CHECKED_ROWS from it. `q_logits` needs one block.
        """
        q = self._recognition if q_logits is None else pad_block(q_logits, self.block)
        blocks = list(enumerate(blocks_of(rows, self.block)))
        work = [(pool, *block) for pool in pools or [self._pool] for block in blocks]

        def job(pool: np.ndarray, number: int, own: np.ndarray) -> tuple:
            is_drawn = own_key is not None and not number
            key = own_key if is_drawn else draw_keys(self._rng, 1)[0]
            sizes = np.array([-(-len(own) // TILE), is_drawn * CHECKED_ROWS], np.int32)
            return pool, key, pad_block(own, self.block), *sizes

        for first in range(0, len(work), _BLOCKS_AT_ONCE):
            some = work[first : first + _BLOCKS_AT_ONCE]
            results = run_ais.map(
                (self._params, q),
                list(starmap(job, some)),
                temperatures=np.int32(temperatures),
                directions=np.int32(directions),
                stay=np.int32(stay),
            )
            for result, (*_, own) in zip(results, some, strict=True):
                yield jax.tree.map(itemgetter(slice(len(own))), result)

    def forwards(self, bits: np.ndarray, temperatures: int) -> np.ndarray:
        """Return for each row the log of an unbiased estimate of p(x)."""
        return _bounds(self._run_blocks(bits, temperatures), bits)[0]

    def forwards_by_group(self, bits: np.ndarray, temperatures: int, groups: int) -> np.ndarray:
        """Run `forwards` once with the pool of each group of chains alone."""
        pools = [np.tile(part, (groups, 1)) for part in np.split(self._pool, groups)]
        results = self._run_blocks(bits, temperatures, pools=pools)
        return _bounds(results, np.tile(bits, (groups, 1)))[0].reshape(groups, -1)

    def to_posterior(self, rows: np.ndarray, temperatures: int, stay: int) -> Iterator[AisResult]:
        """Anneal to the posterior, and `stay` there for some steps to average over it."""
        return self._run_blocks(rows, temperatures, stay=stay)

    def both_ways(
        self, rows: np.ndarray, temperatures: int, q_logits: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimate ln p(x) from below, and from above by a reverse run from the end."""
        return _bounds(self._run_blocks(rows, temperatures, directions=2, q_logits=q_logits), rows)

    def own_rows_both_ways(
        self, key: np.ndarray, temperatures: int, others: Sequence[np.ndarray] = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bound ln p(x) from both sides, for rows that the model draws and then for any others.

        One call shares its proposals, which for a few rows are most of the cost.
        """
        rows = np.vstack([np.zeros((CHECKED_ROWS, self._steady.coding.columns), np.uint8), *others])
        return _bounds(self._run_blocks(rows, temperatures, directions=2, own_key=key), rows)

    def _pilot(self, temperatures: int) -> tuple[np.ndarray, np.ndarray]:
        key = draw_keys(np.random.default_rng([self._pilot_seed, temperatures]), 1)[0]
        run = partial(self.own_rows_both_ways, key, temperatures)
        lower, upper = self._steady.cached(f"pilot-{temperatures}", run)
        return lower, upper - lower

    @property
    def most_temperatures(self) -> int:
        """The longest schedule that a row's budget of work allows."""
        work = self._params.w.size + proposal_count(self._params.a_bar.size) ** 2 / 16
        return int(np.clip(_WORK / work, _FEWEST, _MOST))

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.temperatures, upper_estimate(self._pilot(self.temperatures)[1]))

    @property
    def temperatures(self) -> int:
        """Those of the shortest pilot whose two directions agree, times the effort."""
        most = self.most_temperatures
        shorter = sorted({max(most // part, _SHORTEST) for part in (8, 3)})
        # A pilot costs time too, so it must stand to save a third.
        for temperatures in (count for count in shorter if 3 * count <= 2 * most):
            lower, excess = self._pilot(temperatures)
            size = abs(lower.mean())
            share = _SMALL_SHARE if size < _SMALL_NATS else _CLOSE_SHARE
            if excess.mean() < min(_CLOSE_NATS, share * size):
                return self._effort * temperatures
        if most >= _SHORTEST:
            return self._effort * most
        # A schedule that its cost has cut short is doubled where that decides convergence.
        lower, excess = self._pilot(most)
        is_in_doubt = abs(upper_estimate(excess) / tight_gap(lower.mean()) - 1) < _DOUBTFUL
        return self._effort * (2 if is_in_doubt else 1) * most

    def temperatures_after(self, tried: Schedule, value: float) -> int:
        """Foresee `temperatures` from a shorter schedule's gap, erring towards more."""
        if (most := self.most_temperatures) >= _SHORTEST:
            return self.temperatures
        least_gap = tried.gap * tried.temperatures / most
        return (2 if least_gap < (1 + _DOUBTFUL) * tight_gap(value) else 1) * most


def _pool_of(chains: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Pick the logits of some random steps, chain after chain.

    Half precision keeps the stored pool small, and two fresh steps follow before a state is scored.
    """
    steps = np.resize(rng.permutation(chains.shape[1]), _POOL // len(chains))
    largest = np.finfo(np.float16).max
    return chains[:, steps].reshape(_POOL, -1).clip(-largest, largest).astype(np.float16)


def _bounds(results: Iterable[AisResult], bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper estimates. A row with nothing observed has probability 1."""
    there, back = np.concatenate([result.log_weights for result in results]).T.astype(np.float64)
    is_blank = are_empty(bits)
    return np.where(is_blank, 0, there), np.where(is_blank, 0, -back)


def checked_rows(data: Dataset, count: int = CHECKED_ROWS) -> np.ndarray:
    """Pick the numbers of some random rows, repeated if there are too few."""
    if data.weights is not None:
        return weighted_rows(data.weights, count)
    return np.resize(random_rows(np.arange(data.rows), count), count)


def run_variance(data: Dataset, pairs: np.ndarray) -> float:
    """Estimate the variance of a mean of one run per row, from pairs of runs on some rows."""
    count = data.rows if data.weights is None else kish_rows(data.weights)
    return float(pairs.var(0, ddof=1).mean() / count)


def chain_variance(annealer: Annealer, data: Dataset, temperatures: int) -> float:
    """Estimate the variance that the chains' finite length adds, which all rows share."""
    rows = data.bits[checked_rows(data, TILE)]
    # Few rows have a large error of their own, beside which a rough value of this one will do.
    short = math.ceil(temperatures * min(data.rows / CHECKED_ROWS, 1) / 4)
    runs = annealer.forwards_by_group(rows, max(short, min(temperatures, 8)), _CHAIN_GROUPS)
    # The spread of the groups' means, less the part that the runs' own noise explains.
    means = runs.mean(1)
    noise = (runs - means[:, None]).var(0, ddof=1).sum() / (TILE - 1) / TILE
    return max(float(means.var(ddof=1) - noise), 0.0) / _CHAIN_GROUPS


def _score_and_check_rows(
    annealer: Annealer, data: Dataset, temperatures: int
) -> tuple[np.ndarray, ...]:
    """Return each row's score, pairs of runs on some rows, and the reverse runs' excess."""
    if data.rows <= TILE // 2 and data.weights is None:
        # They fit into one tile several times over, so a single call gives it all.
        lower, upper = annealer.both_ways(data.bits[np.arange(TILE) % data.rows], temperatures)
        pairs = np.array([lower[: -data.rows], lower[data.rows :]])
        return lower[: data.rows], pairs, upper - lower
    rows, checked = annealer.forwards(data.bits, temperatures), checked_rows(data)
    lower, upper = annealer.both_ways(data.bits[checked], temperatures)
    is_few = len(np.unique(checked)) < CHECKED_ROWS // 2
    again = annealer.forwards(data.bits[checked], temperatures) if is_few else rows[checked]
    return rows, np.array([again, lower]), upper - lower


def annealing_scorer(annealer: Annealer) -> Scorer:
    """Return a scorer by AIS, whose gap is the larger of the model's own and the rows'."""

    def score(data: Dataset) -> Likelihood:
        temperatures, gap = annealer.schedule
        rows, pairs, excess = _score_and_check_rows(annealer, data, temperatures)
        # Rows unlike the model's own can be harder, which their reverse runs show.
        gap = max(gap, upper_estimate(excess))
        variance = run_variance(data, pairs) + chain_variance(annealer, data, temperatures)
        return Likelihood(data, rows, variance**0.5, "annealing", gap, gain_from_doubling(pairs))

    return score


def evenly_by_rarity(data: Dataset, most: int) -> Dataset:
    """Take a sample that is stratified by probability under independent columns.

    Its mean score is far nearer to that of all rows than a random sample's would be.
    """
    coding, means, _ = column_means(data)
    log_probs = np.log(coding.by_category(means) + 0.5 / data.rows)
    observed = data.bits != MISSING
    rarity = (log_probs[np.arange(data.columns), data.bits * observed] * observed).sum(1)
    order = np.argsort(rarity, kind="stable")
    ranks = np.cumsum(np.ones(data.rows) if data.weights is None else data.weights[order])
    count = min(most, data.rows) if data.weights is None else most
    picked = np.searchsorted(ranks, (np.arange(count) + 0.5) * ranks[-1] / count, "right")
    return replace(data.take(order[picked]), weights=None)


def rough_annealing(steady: SteadyState, data: Dataset) -> Likelihood:
    """Estimate the log-likelihood from a few rows and a short schedule, for monitoring."""
    annealer = Annealer(steady, recognition_steps=_ROUGH_RECOGNITION_STEPS)
    some = evenly_by_rarity(data, _ROUGH_ROWS)
    checked = checked_rows(some, TILE)
    runs = annealer.forwards(np.vstack([some.bits, some.bits[checked]]), _ROUGH_TEMPERATURES)
    rows, again = np.split(runs, [some.rows])
    error = run_variance(some, np.array([rows[checked], again])) ** 0.5
    return Likelihood(some, rows, error, "annealing", np.nan)
