"""How wide, how long and how fine a run of `best` is: as much as its data can teach."""

import math
from collections.abc import Callable
from dataclasses import asdict
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from nelc_jax.coding import MISSING
from nelc_jax.data import Dataset, column_means
from nelc_jax.data.steps import checked_steps, is_persistent, next_means
from nelc_jax.models.past import past_blocks
from nelc_jax.process_settings import one_blas_thread
from nelc_jax.training.past_length import useful_past
from nelc_jax.training.presets import GUIDED_BEST, ORDERED_BEST
from nelc_jax.training.settings import Settings, named_values, stored_settings

_MOST_FACTORED_UNITS = 128
_MOST_FACTORED_ROWS = 8192
_SURE = 5  # standard errors
_FACTORS_PER_TRIPLE = 5
_WIDEST = 256
_MOST_WEIGHTS = 2**20
_UNITS_PER_FACTOR = 3.5
_ROWS_PER_UNIT = 125
_FEWEST_UNITS = 12
_FEWEST_EPOCHS = 100
_EPOCHS_PER_FACTOR = 25
_MONITORINGS = 5
_WIDEST_FOR_STEPS = 128
_MOST_WEIGHTS_FOR_STEPS = 2**18
_WIDEST_WITH_COPIES = 512
_SPARE_UNITS = 8
_UNITS_FOR_A_PAST = 32, 64  # Even one column's past has many patterns.
# With a past of more weights than this, later epochs cost much and gain little.
_DEAR_WEIGHTS = 2**16
_DEAR_EPOCHS = 120
# With few steps for each column, a long run learns them by heart and fits new ones worse.
_EPOCHS_PER_STEP_AND_COLUMN = 12
_FEWEST_EPOCHS_FOR_STEPS = 30

# Three recipes, between which a run passes smoothly. Where a row holds little information,
# hundredths of a nat count, and need a finer run. Many rows can bear what would starve a few.
_BLENDED = "epochs", "sweeps", "echo", "sparsity", "memory"
_FOR_NARROW_ROWS = np.array([600, 3, 0.03, 0, 12])
_FOR_FEW_ROWS = np.array([250, 1, 0.1, 0, 12])
_FOR_MANY_ROWS = np.array([300, 2, 0.5, 1, 16])


class DataSize(NamedTuple):
    rows: float  # allowing for their weights
    columns: int  # the visible units, of which a categorical column has several
    bits: float  # the summed entropy of the columns, which is far below their number if sparse
    persistent: int = 0  # of a recording: the units that tend to keep their value over a step
    factors: Callable[[], float] = lambda: math.inf  # Only one rule needs them counted.
    past: Callable[[], int] = lambda: 1  # of a recording: the rows that are worth remembering


def size_of(data: Dataset) -> DataSize:
    coding, means, _ = column_means(data)
    bits, persistent = float(coding.entropies(means).sum()) / math.log(2), 0
    if data.sequences is not None:
        persistent = int(is_persistent(next_means(checked_steps(data))).sum())
    counted = cache(lambda: factors_in(data)), cache(lambda: useful_past(checked_steps(data)))
    return DataSize(data.effective_rows, coding.units, bits, persistent, *counted)


@one_blas_thread()
def factors_in(data: Dataset) -> float:
    """Count the common factors that stand out from chance; infinite if the rows are too wide.

    With each column scaled by the spread that the others leave unexplained (Harris 1962), noise
    gives variances up to the edge of the Marchenko-Pastur distribution.
    """
    if data._coding.units > _MOST_FACTORED_UNITS:
        return math.inf
    coding, means, _ = column_means(data)
    counts = np.ones(data.rows) if data.weights is None else data.weights
    counts = counts * (data.effective_rows / counts.sum())
    some = np.random.default_rng(0).permutation(np.flatnonzero(counts))[:_MOST_FACTORED_ROWS]
    codes, counts, rows = data.bits[some], counts[some], counts[some].sum()
    centred = (coding.one_hot(codes) - means) * coding.spread(codes != MISSING)
    # As if one more row were spread evenly, which keeps constant columns from being singular.
    spread = centred.T @ (counts[:, None] * centred) + np.eye(coding.units) / 4
    precision = np.linalg.inv(spread / rows + 1e-9 * np.eye(coding.units))
    unexplained = precision * (coding.column[:, None] == coding.column)
    variances = scipy.linalg.eigh(unexplained, precision, eigvals_only=True)
    linear = int((variances > (1 + math.sqrt(coding.units / rows)) ** 2).sum())
    return linear + _FACTORS_PER_TRIPLE * _bound_triples(centred @ precision, counts, coding.column)


def _bound_triples(residuals: np.ndarray, counts: np.ndarray, columns: np.ndarray) -> int:
    """Count the triples of columns that are bound, as by parity, although no pair is."""
    found = 0
    for first, own in enumerate(residuals.T):
        later = columns > columns[first]
        others = residuals[:, later]
        sums, squares = ((counts * own**at * others.T**at) @ others**at for at in (1, 2))
        is_pair = columns[later, None] < columns[later]
        found += int((is_pair & (sums**2 > _SURE**2 * squares)).sum())
    return found


def _useful_units(size: DataSize) -> float:
    return min(2 * size.columns, 3 * size.bits, 2.5 * math.sqrt(size.rows))


def _round_up(count: float, step: int) -> int:
    return step * max(math.ceil(count / step), 1)


def _ramp(value: float, start: float, end: float) -> float:
    """Rise from 0 at `start` to 1 at `end`, evenly in the logarithm."""
    return min(max(math.log(max(value, 1e-9) / start) / math.log(end / start), 0), 1)


def _hidden_for_rows(size: DataSize) -> int:
    affordable = min(max(_MOST_WEIGHTS / size.columns, 64), _WIDEST)
    most = _round_up(min(_useful_units(size), affordable), 32)
    unseen = size.rows / _ROWS_PER_UNIT  # Many rows can also teach what no factor shows.
    seen = _UNITS_PER_FACTOR * size.factors() * (size.rows / 1000) ** 0.25
    needed = min(max(seen, unseen), most)
    # Scoring sums over all states of up to 16 units, so there a few units fewer save much.
    return _FEWEST_UNITS if needed <= _FEWEST_UNITS else _round_up(needed, 16)


def sizes_for_rows(given: dict[str, Any], size: DataSize) -> dict[str, Any]:
    """Choose the guided rule's settings from the data's size."""
    hidden = given.get("hidden") or _hidden_for_rows(size)
    many, cheap = _ramp(size.rows, 10_000, 20_000), _ramp(size.columns * hidden, 2**17, 2**15)
    narrow = _ramp(size.bits, 128, 64) * max(many, cheap)
    wide = (1 - many) * _FOR_FEW_ROWS + many * _FOR_MANY_ROWS
    blend = dict(zip(_BLENDED, (wide + narrow * (_FOR_NARROW_ROWS - wide)).tolist(), strict=True))
    needed = max(math.sqrt(size.rows * hidden), _EPOCHS_PER_FACTOR * size.factors(), _FEWEST_EPOCHS)
    scheduled = _MONITORINGS * round(min(blend["epochs"], needed) / _MONITORINGS)
    # A longer run does better at a lower rate.
    rate = GUIDED_BEST["learning_rate"] * min(200 / scheduled, 1) ** (narrow / 2)
    # A unit that sees many columns soon finds a use, even from a start where it is rarely on.
    rarity = min(1.6 * math.log(size.columns / 16), math.log(2 * hidden))
    epochs = given.get("epochs", scheduled)
    return {name: round(value, 2) for name, value in blend.items()} | {
        "hidden": hidden,
        "hidden_bias": -round(max(rarity, 1.0), 1),
        "epochs": epochs,
        "schedule_epochs": epochs,
        "monitor_every": -(-epochs // _MONITORINGS),
        "learning_rate": round(rate, 3),
        "sweeps": round(max(blend["sweeps"], 1 + 2 * cheap)),
        "chains": 32 if hidden <= 16 else 64,
    }


def sizes_for_steps(given: dict[str, Any], size: DataSize) -> dict[str, Any]:
    """Choose the ordered rule's settings from the recording's size."""
    past, affordable = given.get("past") or size.past(), _MOST_WEIGHTS_FOR_STEPS / size.columns
    hidden = min(_useful_units(size), max(affordable, 32), _WIDEST_FOR_STEPS)
    hidden = hidden if past == 1 else max(hidden, np.clip(16 * size.columns, *_UNITS_FOR_A_PAST))
    if size.persistent + _SPARE_UNITS <= min(_WIDEST_WITH_COPIES, 2 * affordable):
        hidden = max(hidden, size.persistent + _SPARE_UNITS)
    # A few steps are learned by heart in a long run, or at a high rate.
    rate = min(max(0.01 * (size.rows / 2000) ** 0.25, 0.01), ORDERED_BEST["learning_rate"])
    needed = round(min(max(2 * math.sqrt(size.rows), 50), ORDERED_BEST["epochs"]))
    if past > 1 and hidden * size.columns * len(past_blocks(past)) > _DEAR_WEIGHTS:
        needed = min(needed, _DEAR_EPOCHS)
    bearable = round(_EPOCHS_PER_STEP_AND_COLUMN * size.rows / size.columns)
    needed = min(needed, max(bearable, _FEWEST_EPOCHS_FOR_STEPS))
    epochs, is_sparse = given.get("epochs", needed), size.bits < size.columns / 2
    return {
        "past": past,
        "hidden": _round_up(hidden, 16),
        "hidden_bias": -3.0 if is_sparse else -1.5,
        "learning_rate": round(rate, 3),
        "epochs": epochs,
        "schedule_epochs": epochs,
    }


def for_data(settings: Settings, size: DataSize, folds: int = 0) -> Settings:
    """Fill in the folds, and what `best` takes from the data's size, unless they were named."""
    given = named_values(settings)
    sizing = {"guided": sizes_for_rows, "ordered": sizes_for_steps}.get(settings.gradient)
    sized = sizing(given, size) if sizing and settings.preset == "best" else {}
    return stored_settings(asdict(settings) | sized | {"folds": folds} | given, given)
