"""Annealing rows under one model: how slowly, and how far from the truth that leaves them."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from nelc_jax.analysis.likelihood.annealing import (
    TILE,
    Annealed,
    Lineage,
    anneal_block,
    draw_rows,
    rival_count,
)
from nelc_jax.analysis.likelihood.estimate import upper_estimate
from nelc_jax.analysis.likelihood.guessing import fit_recognition, guess_states
from nelc_jax.analysis.row_blocks import block_size, draw_keys
from nelc_jax.analysis.steady_state import SteadyState
from nelc_jax.coding import MISSING, has_missing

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
        self._guesser = fit_recognition(
            self._params, self._key(), self._pool, np.int32(guess_steps)
        )

    def _pool_of(self, chains: np.ndarray) -> jax.Array:
        logits = chains.reshape(-1, chains.shape[2])
        return jax.device_put(logits[np.resize(self._rng.permutation(len(logits)), _POOL)])

    def with_some_chains(self, groups: int) -> Iterator["Annealer"]:
        """Annealers that each know the stationary law from one group of the chains alone."""
        for chains in np.split(self._logits, groups):
            annealer = copy(self)
            annealer._pool = self._pool_of(chains)
            yield annealer

    def drawing_from(self, rng: np.random.Generator) -> "Annealer":
        annealer = copy(self)
        annealer._rng = rng
        return annealer

    def _key(self) -> np.ndarray:
        return draw_keys(self._rng, 1)[0]

    def _draw(self) -> tuple[jax.Array, Lineage]:
        return draw_rows(self._params, self._key(), self._pool, self.block)

    def _run(
        self,
        rows: np.ndarray,
        temperatures: int,
        posterior: Lineage | None,
        stay: int | None = None,
    ) -> Annealed:
        """One block: forwards, or backwards from a draw of its posterior."""
        x, holes = np.resize(rows, (self.block, rows.shape[1])), has_missing(rows)
        guess, z = guess_states(self._params, self._guesser, self._key(), x, holes)
        start = self._draw()[1]._replace(state=z) if posterior is None else posterior
        counts = np.int32(temperatures), posterior is not None, np.int32(-(-len(rows) // TILE))
        steps = None if stay is None else np.int32(stay)
        return anneal_block(
            self._params, self._key(), self._pool, x, guess, start, *counts, steps, holes
        )

    def forwards(self, bits: np.ndarray, temperatures: int) -> np.ndarray:
        """For each row the log of an unbiased estimate of p(x)."""
        blocks = (bits[first : first + self.block] for first in range(0, len(bits), self.block))
        runs = [np.asarray(self._run(rows, temperatures, None).log_weight) for rows in blocks]
        log_weights = np.concatenate(runs, dtype=np.float64)[: len(bits)]
        return np.where(bits.min(1) == MISSING, 0, log_weights)

    def to_posterior(self, rows: np.ndarray, temperatures: int, stay: int) -> Annealed:
        """Up to `block` rows, which `stay` for some steps once they have arrived. On the host."""
        run = jax.device_get(self._run(rows, temperatures, None, stay))
        return jax.tree.map(lambda field: field[: len(rows)], run)

    def both_ways(
        self, rows: np.ndarray, temperatures: int, posterior: Lineage | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """ln p(x) from below and from above, for up to 128 rows.

        The second is a true bound given an exact posterior draw (Grosse, Ghahramani and Adams
        2015). Otherwise it starts where the first run ended.
        """
        there = self._run(rows, temperatures, None)
        back = self._run(rows, temperatures, there.lineage if posterior is None else posterior)
        lower, upper = (
            np.asarray(run.log_weight, np.float64)[: len(rows)] for run in (there, back)
        )
        return lower, -upper

    def _pilot(self, temperatures: int) -> tuple[Schedule, bool]:
        rows, posterior = self._draw()
        lower, upper = self.both_ways(np.asarray(rows)[:CHECKED_ROWS], temperatures, posterior)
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
