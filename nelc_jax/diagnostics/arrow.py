"""The arrow of time of held-out steps, with its bound and the tests of irreversibility.

The arrow is ln p(row | its past) along a path, less the same along the reversed path. It changes
sign with the direction, so a reversible recording gives it a mean of 0 under any model that has not
seen those steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nelc_jax.data.dataset import kish_rows
from nelc_jax.data.frames import LOST, Windows
from nelc_jax.data.steps import Steps
from nelc_jax.diagnostics.bound import LENGTHS, contrasts_of
from nelc_jax.diagnostics.lagged_products import PART, LaggedProducts, Words
from nelc_jax.diagnostics.potentials import fit_potentials
from nelc_jax.inference import jackknife
from nelc_jax.inference.steps import Schedule, StepScorer
from nelc_jax.parallel.threads import cached_property, thread_map

FEWEST_STEPS = 20
FALSE_ALARMS = 0.01
# Of each of two tests, which leaves some of that rate to the cycles and the leads.
_TEST_RATE = 0.004
MOST_LABELS = 32
_CONTRADICTING_ERRORS = 2
_FAR_ABOVE = 1.5


class Measured(NamedTuple):
    value: float
    stderr: float


class Condition(NamedTuple):
    """The steps of one label."""

    label: str
    steps: int
    arrow: Measured | None
    bound: Measured | None
    blocks: float = 0  # that its errors rest on


class Arrow(NamedTuple):
    """What held-out steps show."""

    values: np.ndarray  # of each step
    size: Measured
    sign: int  # 1 or -1 if the size stands out, and otherwise 0
    products_tell: bool  # whether the lagged products alone show irreversibility
    bound: Measured | None  # None if the arrow contradicts it
    by_windows: Measured  # the bound, before it is held against the arrow
    conditions: list[Condition]


@dataclass(frozen=True, eq=False)
class Fold:
    """Held-out steps, with those that may be learned from, if they are known."""

    steps: Steps
    known: Steps | None

    @cached_property
    def products(self) -> LaggedProducts | None:
        return LaggedProducts.fit(self.known, LENGTHS[-1] - 1) if self.known else None


def can_be_tested(steps: Steps) -> bool:
    return len(steps) >= FEWEST_STEPS and steps.blocks.max() + 1 >= jackknife.FEWEST_BLOCKS


class Judge:
    """A model, with a fold that it has not seen. `scored` has ln p of windows that were scored."""

    def __init__(
        self,
        scorer: StepScorer,
        schedule: Schedule,
        fold: Fold,
        rng: np.random.Generator,
        scored: tuple[Windows, np.ndarray] | None = None,
    ) -> None:
        self.fold, self.past = fold, scorer.params.past
        self._scorer, self._schedule, self._scored = scorer, schedule, scored
        self._potentials = fit_potentials(scorer.params, fold.steps, rng)

    def arrows(self, steps: Steps) -> np.ndarray:
        data = steps.data
        there, back = (own.paths(self.past) for own in (steps, steps.reversed()))
        # Missing entries and weights may have a trend, so then each step sees as much either way.
        is_uneven = data.missing or data.weights is not None
        forwards = Windows(data.bits, there, back if is_uneven else None)
        backwards = Windows(data.bits, back, there if is_uneven else None)
        # With one row of past, a step that changes nothing is its own reverse.
        moves = np.flatnonzero(np.not_equal(*steps.rows).any(1) | (self.past > 1))
        values = np.zeros(len(steps))
        if len(moves):
            values[moves] = self._log_probs(forwards.take(moves))
            values[moves] -= self._scorer.log_probs(backwards.take(moves), self._schedule)
        return values

    def _log_probs(self, windows: Windows) -> np.ndarray:
        values, is_new = np.zeros(len(windows.rows)), np.ones(len(windows.rows), bool)
        if self._scored and windows.mirror is None:
            (_, rows, _), known = self._scored
            places = np.zeros(len(windows.codes), int)
            places[rows[:, 0]] = np.arange(len(rows))
            places = places[windows.rows[:, 0]]
            values, is_new = known[places], (rows[places] != windows.rows).any(1)
        if is_new.any():
            values[is_new] = self._scorer.log_probs(windows.take(is_new), self._schedule)
        return values

    def features(self, rows: np.ndarray, arrows: np.ndarray) -> np.ndarray:
        """Return what tells these windows from their reverses, the lagged products last.

        `arrows` has each step's at its later row.
        """
        data, known, length = self.fold.steps.data, self.fold.known, rows.shape[1]
        windows = Windows(data.bits, rows, rows[:, ::-1] if data.missing else None)
        if self.past == 1:
            of_model = arrows[rows[:, :-1]].sum(1, keepdims=True)
        else:  # The arrows have seen rows outside the window.
            of_model = self._forecasts(windows) - self._forecasts(windows.take(np.s_[:, ::-1]))
        counted = [Words.fit(known, length), self.fold.products] if known else []

        def of_rows(part: Windows) -> np.ndarray:
            drops = np.diff(part.take(np.s_[:, :: length - 1]).apply(self._potentials), axis=1)
            return np.hstack([drops[:, 0], *(own.features(part) for own in counted if own)])

        return np.hstack([of_model, np.vstack(thread_map(of_rows, windows.parts(PART)))])

    def _forecasts(self, windows: Windows) -> np.ndarray:
        """Score each row but the earliest from those before it in its window."""
        length = windows.rows.shape[1]
        places = np.arange(length - 1)[:, None] + np.arange(LENGTHS[-1])

        def shifted(rows: np.ndarray) -> np.ndarray:
            return np.concatenate(np.where(places < length, rows[:, places % length], LOST))

        mirror = None if windows.mirror is None else shifted(windows.mirror)
        values = self._scorer.rough_log_probs(Windows(windows.codes, shifted(windows.rows), mirror))
        return values.reshape(-1, length - 1)


def measure_arrow(steps: Steps, judges: Sequence[Judge], may_be_reversed: bool = True) -> Arrow:
    """Measure the arrow and the bound of steps, each of which is in the fold of one judge."""
    data = steps.data
    owners, arrows = np.zeros(data.rows, int), np.zeros(data.rows)
    paths = np.zeros((data.rows, LENGTHS[-1]), np.int32)
    for number, judge in enumerate(judges):
        own = judge.fold.steps
        owners[own.later], arrows[own.later] = number, judge.arrows(own)
        paths[own.later] = own.paths(LENGTHS[-1] - 1)
    # Each fold's model has learned the others' noise, so each pair of folds counts twice.
    widening = 2**0.5 if len(judges) > 1 else 1

    def estimate(replicates: np.ndarray) -> Measured:
        return Measured(float(replicates[0]), widening * float(jackknife.block_stderr(replicates)))

    def mean(values: np.ndarray, steps: Steps) -> Measured:
        return estimate(jackknife.block_replicates(values, steps.even_weights, steps.blocks))

    def features_of(ends: np.ndarray, length: int) -> np.ndarray:
        later = steps.later[ends]
        parts = (later[owners[later] == number] for number in range(len(judges)))
        found = np.vstack(
            [
                judge.features(paths[rows, :length], arrows)
                for judge, rows in zip(judges, parts, strict=True)
                if len(rows)
            ]
        )[np.argsort(np.argsort(owners[later], kind="stable"))]
        by_length[length] = found
        return found

    by_length: dict[int, np.ndarray] = {}
    contrasts = contrasts_of(steps, paths[steps.later], features_of)
    values, by_windows = arrows[steps.later], estimate(contrasts.replicates(steps))
    needed = float(jackknife.errors_needed(jackknife.effective_blocks(steps), _TEST_RATE))
    size, products = mean(values, steps), mean(by_length[2][:, -1], steps)
    sign = int(np.sign(size.value)) if abs(size.value) > needed * size.stderr + 1e-9 else 0
    sign = sign if may_be_reversed else max(sign, 0)
    products_tell = bool(judges[0].fold.known) and products.value > needed * products.stderr + 1e-9

    past, conditions = judges[0].past, []
    labelled = _by_label(steps)
    within = {name: contrasts.within(own) for name, own in labelled.items() if can_be_tested(own)}
    within = {name: own for name, own in within.items() if len(own.ends) >= FEWEST_STEPS}
    # A bound rises with the cap that its steps allow, so all labels have that of the rarest.
    fewest = min((kish_rows(own.weights) for own in within.values()), default=0)
    if within and past > 1 and sum(map(len, labelled.values())) < len(steps):
        for judge in judges:  # No path may run on under another label.
            if len(own := _unchanged(judge.fold.steps)):
                arrows[own.later] = judge.arrows(own)
    for name, own in labelled.items():
        conditions.append(Condition(name, len(own), None, None))
        if name in within:
            arrow = mean(arrows[own.later], own)
            bound = _beside(estimate(within[name].replicates(own, fewest)), arrow, past, sign)
            conditions[-1] = Condition(
                name, len(own), arrow, bound, jackknife.effective_blocks(own)
            )
    bound = _beside(by_windows, size, past, sign)
    return Arrow(values, size, sign, products_tell, bound, by_windows, conditions)


def _beside(bound: Measured, arrow: Measured, past: int, sign: int) -> Measured | None:
    """Hold a bound against the arrow over paths.

    Under inertia, short windows are far more irreversible per step than long paths, and bound
    nothing. Otherwise the model has learned too little, and the bound is lowered to its arrow.
    """
    sure = bound.value - _CONTRADICTING_ERRORS * np.hypot(bound.stderr, arrow.stderr)
    size = -arrow.value if sign < 0 else arrow.value
    if not sure > max(size, 0):
        return bound
    return None if past > 1 and sure > _FAR_ABOVE * size else Measured(size, arrow.stderr)


def _unchanged(steps: Steps) -> Steps:
    labels = np.asarray(steps.data.labels)
    return steps.take(labels[steps.earlier] == labels[steps.later])


def _by_label(steps: Steps) -> dict[str, Steps]:
    """Split the steps whose rows have one label, unless the labels are too many."""
    if (labels := steps.data.labels) is None:
        return {}
    steps = _unchanged(steps)
    present = np.unique(labels[steps.later])
    if len(present) > MOST_LABELS:
        return {}
    return {steps.data.class_names[own]: steps.take(labels[steps.later] == own) for own in present}
