"""Annealing rows under one model: how slowly, and how far from the truth that leaves them."""

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import jax
import numpy as np

from nelc_jax.analysis.device.kernel import block_size, blocks_of, filled
from nelc_jax.analysis.device.keys import draw_keys
from nelc_jax.analysis.lazy import cached_property
from nelc_jax.analysis.likelihood.annealing import TILE, rival_count
from nelc_jax.analysis.likelihood.estimate import upper_estimate
from nelc_jax.analysis.likelihood.guessing import fit_recognition
from nelc_jax.analysis.likelihood.round_trip import Trip, travel
from nelc_jax.analysis.steady_state import SteadyState
from nelc_jax.coding import MISSING, has_missing
from nelc_jax.models.visible import coding_of

_POOL, _MOST_ROWS, CHECKED_ROWS = 2**15, 1024, 128
_GUESS_STEPS = 400
# A row may cost this much, counted in weights swept. Each rival costs as much as 16.
_WORK, _RIVAL_WORK = 2.8e7, 16
_FEWEST, _MOST, _SHORTEST = 96, 2048, 64
# A shorter schedule is taken if the two directions agree within the smaller of these.
_CLOSE_NATS, _CLOSE_SHARE = 0.6, 0.005
# Models of narrow tables differ by hundredths of a nat, so a small score gets a smaller share.
_SMALL_NATS, _SMALL_SHARE = 20, 0.001


class Schedule(NamedTuple):
    """A number of temperatures, and the gap that it leaves on the model's own rows."""

    temperatures: int
    gap: float


class Annealer:
    """The schedule depends on the model alone, so no row's score depends on the other rows."""

    def __init__(
        self, steady: SteadyState, effort: int = 1, guess_steps: int = _GUESS_STEPS
    ) -> None:
        self._params, self._effort, self._rng = steady.params, effort, steady.rng("likelihood")
        self._logits = steady.simulation.u
        self._pool = self._pool_of(self._logits)
        self.block = max(block_size(sum(steady.params.w.shape), _MOST_ROWS), CHECKED_ROWS)
        steps = np.int32(guess_steps)
        self._guesser = fit_recognition(self._params, self._key(), self._pool, steps=steps)

    def _pool_of(self, chains: np.ndarray) -> np.ndarray:
        logits = chains.reshape(-1, chains.shape[2])
        return logits[np.resize(self._rng.permutation(len(logits)), _POOL)]

    def drawing_from(self, rng: np.random.Generator) -> "Annealer":
        annealer = copy(self)
        annealer._rng = rng
        return annealer

    def _key(self) -> np.ndarray:
        return draw_keys(self._rng, 1)[0]

    def _travel(
        self,
        rows: np.ndarray,
        temperatures: int,
        legs: int = 1,
        row_key: np.ndarray | None = None,
        stay: int | None = None,
        pools: Sequence[np.ndarray] = (),
    ) -> Any:
        """The `Trip` of all the rows, on the host; once for each of several pools, if given."""
        blocks = blocks_of(rows, self.block)
        work = [(pool, block) for pool in pools or [self._pool] for block in blocks]
        making = np.zeros(2, np.uint32) if row_key is None else row_key

        def job(pool: np.ndarray, own: np.ndarray) -> tuple:
            codes, tiles = filled(own, self.block), np.int32(-(-len(own) // TILE))
            return self._params, self._guesser, pool, making, self._key(), codes, tiles

        trips: list[Trip] = travel.each(
            [job(pool, own) for pool, own in work],
            temperatures=np.int32(temperatures),
            legs=np.int32(legs),
            own_rows=np.bool_(row_key is not None),
            stay=None if stay is None else np.int32(stay),
            has_missing=has_missing(rows),
        )

        def joined(*parts: np.ndarray) -> np.ndarray:
            used = zip(parts, work, strict=True)
            return np.concatenate([part[: len(own)] for part, (_, own) in used])

        return jax.tree.map(joined, *trips)

    def forwards(self, bits: np.ndarray, temperatures: int) -> np.ndarray:
        """For each row the log of an unbiased estimate of p(x)."""
        return _scores(self._travel(bits, temperatures), bits)[0]

    def forwards_by_group(self, bits: np.ndarray, temperatures: int, groups: int) -> np.ndarray:
        """`forwards` with the stationary law as each group of the chains alone knows it."""
        pools = list(map(self._pool_of, np.split(self._logits, groups)))
        return _scores(self._travel(bits, temperatures, pools=pools), bits)

    def to_posterior(self, rows: np.ndarray, temperatures: int, stay: int) -> Trip:
        """The rows `stay` for some steps once they have arrived."""
        return self._travel(rows, temperatures, stay=stay)

    def both_ways(self, rows: np.ndarray, temperatures: int) -> tuple[np.ndarray, np.ndarray]:
        """ln p(x) from below, and from above by a run back from where the first ended."""
        return _bounds(self._travel(rows, temperatures, legs=2))

    def own_rows_both_ways(
        self, key: np.ndarray, temperatures: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """True bounds for rows that the model draws (Grosse, Ghahramani and Adams 2015)."""
        blank = np.zeros((CHECKED_ROWS, coding_of(self._params).columns), np.uint8)
        return _bounds(self._travel(blank, temperatures, legs=2, row_key=key))

    def _pilot(self, temperatures: int) -> tuple[Schedule, bool]:
        lower, upper = self.own_rows_both_ways(self._key(), temperatures)
        size = abs(lower.mean())
        share = _SMALL_SHARE if size < _SMALL_NATS else _CLOSE_SHARE
        is_close = (upper - lower).mean() < min(_CLOSE_NATS, share * size)
        return Schedule(temperatures, upper_estimate(upper - lower)), is_close

    @property
    def most_temperatures(self) -> int:
        """What a row may cost."""
        work = self._params.w.size + _RIVAL_WORK * rival_count(self._params.a_bar.size)
        return int(np.clip(_WORK / work, _FEWEST, _MOST))

    @cached_property
    def schedule(self) -> Schedule:
        most = self.most_temperatures
        shorter = (count for count in (most // 8, most // 3) if count >= _SHORTEST)
        for temperatures in (*shorter, most):
            schedule, is_close = self._pilot(temperatures)
            if is_close:
                break
        return schedule if self._effort == 1 else self._pilot(self._effort * temperatures)[0]


def _bounds(trip: Any) -> tuple[np.ndarray, np.ndarray]:
    there, back = trip.log_weights.T.astype(np.float64)
    return there, -back


def _scores(trip: Any, bits: np.ndarray) -> np.ndarray:
    """With shape (pools, rows)."""
    return np.where(bits.min(1) == MISSING, 0, _bounds(trip)[0].reshape(-1, len(bits)))
