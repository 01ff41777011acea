"""The posterior of a recording's rows, in which each row's past takes the place of pi.

A row that follows a lost frame has no step. The model draws the lost frames from the rows before
them, and its answer is the mean over such draws.
"""

from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from nelc_jax.coding import MISSING, are_empty
from nelc_jax.data import Dataset
from nelc_jax.data.frames import LOST, Windows, codes_at, frames_of
from nelc_jax.inference.posterior import Layer, Means, Posterior
from nelc_jax.inference.sequels import continue_paths
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.inference.steps import StepScorer

_STEPS = 4
_GAPS = 64
_WAVES = 64
_FEWEST_DRAWS = 8
_MOST_DRAWS = 512
_WANTED_ERROR = 0.025


class StepPosterior(Posterior):
    """Its questions are the numbers of the recording's rows."""

    trapped = False

    def __init__(self, steady: SteadyState, data: Dataset) -> None:
        super().__init__(steady)
        self._params, self._frames, self._bits = steady.params, frames_of(data), data.bits
        rows, ages, _, lag = self._frames
        is_lost = (rows == LOST) | are_empty(data.bits)[rows]
        # The lost frames get rows of their own to be drawn into, after the recording's.
        self._lost = np.flatnonzero(is_lost)
        self._filled = self._frames._replace(rows=rows.copy())
        self._filled.rows[is_lost] = data.rows + np.arange(len(self._lost))
        self._is_after_loss = np.roll(is_lost, lag) & (ages >= lag)

    def rows_of(self, questions: np.ndarray) -> np.ndarray:
        return self._bits[questions]

    def _fillings(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield the recording's rows again and again, followed by a fresh draw of those lost."""
        frames, first = self._filled, len(self._bits)
        codes = np.vstack([self._bits, np.empty((len(self._lost), self._bits.shape[1]), np.uint8)])
        # One step beyond the last frame lies no lost one.
        goes_on = np.append(
            self._is_after_loss & (frames.rows >= first), np.zeros(frames.lag, bool)
        )
        while True:
            codes[first:], places = MISSING, self._lost[~self._is_after_loss[self._lost]]
            while len(places):  # All gaps at once, a few frames at a time.
                before = codes_at(codes, frames.before(places, self._params.past))
                shared = (self._params,)
                drawn = continue_paths.in_blocks(_GAPS, shared, before, rng=rng, steps=_STEPS)[1]
                for step in range(_STEPS):
                    codes[frames.rows[places]] = drawn[:, step]
                    is_open = goes_on[places + frames.lag]
                    places, drawn = places[is_open] + frames.lag, drawn[is_open]
            yield codes

    def _means(self, codes: np.ndarray, layer: Layer, effort: int) -> Means:
        rng = self._steady.rng("posterior")
        scorer = StepScorer(self._params, rng, effort)
        windows = self._frames.windows(self._bits, codes, self._params.past)
        schedule = scorer.schedule_for(windows)
        values = np.zeros(
            (len(codes), self.coding.units if layer == "visible" else self._steady.hidden)
        )
        asked = np.ones_like(values, bool)
        if layer == "visible":
            asked = self.coding.spread(self._bits[codes] == MISSING)

        def average(which: np.ndarray, draws: Iterator[Windows], fewest: int) -> float:
            """Set these rows' means, and return the sum of their squared errors."""
            total, squares, variance, wanted = 0.0, 0.0, 0.0, asked[which]
            for number, own in zip(count(1), draws, strict=False):
                means = getattr(scorer.explain(own, schedule), layer).astype(float)
                total, squares = total + means, squares + (means[wanted] ** 2).sum()
                values[which] = total / number
                variance = (squares / number - (values[which][wanted] ** 2).sum()) / max(
                    number - 1, 1
                )
                if number >= fewest and variance < wanted.sum() * _WANTED_ERROR**2 / effort:
                    break
            return max(variance, 0)

        is_after_loss, variance = self._is_after_loss[self._frames.places[codes]], 0.0
        if (is_step := ~is_after_loss).any():
            runs = 1 if scorer.is_exact else 2
            variance += average(is_step, iter(runs * [windows.take(is_step)]), runs)
        if is_after_loss.any():
            later = self._filled.windows(self._bits, codes[is_after_loss], self._params.past)
            draws = (later._replace(codes=filled) for filled in self._fillings(rng))
            variance += average(is_after_loss, islice(draws, effort * _MOST_DRAWS), _FEWEST_DRAWS)
        return Means(values.clip(0, 1), (variance / asked.sum()) ** 0.5)

    def features(self, codes: np.ndarray, effort: int) -> Means:
        return self._means(codes, "hidden", effort)

    def completions(self, codes: np.ndarray, draws: int, effort: int) -> np.ndarray:
        rng, frames = self._steady.rng("posterior"), self._filled
        scorer, own = StepScorer(self._params, rng, effort), frames.rows[frames.places[codes]]
        is_open = (self._bits[codes] == MISSING).any(1) & (own < len(self._bits))
        rows = np.unique(own[is_open])
        windows = frames.windows(self._bits, rows, self._params.past)
        completed: list[np.ndarray] = []
        waves = _waves(frames.places[rows], frames.lag)
        for filled in islice(self._fillings(rng), draws):
            if len(rows) and not completed:
                schedule = scorer.schedule_for(windows._replace(codes=filled))
            # In time order, so that each row follows what was drawn for those before it.
            for wave in (waves == number for number in np.unique(waves)):
                drawn = scorer.explain(windows.take(wave)._replace(codes=filled), schedule).row
                filled[rows[wave]] = np.where(
                    filled[rows[wave]] == MISSING, drawn, filled[rows[wave]]
                )
            completed.append(filled[own])
            filled[rows] = self._bits[rows]
        return np.array(completed)


def _waves(places: np.ndarray, lag: int) -> np.ndarray:
    """Number these frames within each unbroken run of them. A long run starts again and again."""
    order = np.lexsort((places, places % lag))
    numbers, waves = np.arange(len(places)), np.empty_like(places)
    is_first = np.diff(places[order], prepend=-2 * lag) != lag
    waves[order] = (numbers - np.maximum.accumulate(numbers * is_first)) % _WAVES
    return waves
