"""Whether the samples have each kind of row, and each class, as often as the real rows do."""

import math
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import vq
from scipy.special import ndtri

from nelc_jax.analysis.classes.assignment import Classes
from nelc_jax.analysis.jackknife import GROUPS, kept_rows
from nelc_jax.analysis.quality.measure import surprise
from nelc_jax.analysis.quality.moments import Units
from nelc_jax.analysis.row_choice import drawn_rows, room_for, with_holes_of
from nelc_jax.coding import MISSING, Coding
from nelc_jax.data import Dataset
from nelc_jax.data.points import cell_centres, leading_axes

_KINDS, _AXES, _ROWS_A_KIND, _FITTED_ROWS = 12, 10, 25, 500
_FALSE_ALARMS, _CLASSIFIED_ROWS, _UNITS_AT_ONCE = 0.01, 100_000, 2**23


def kinds_for(rows: int) -> int:
    return int(np.clip(rows // _ROWS_A_KIND, 2, _KINDS))


def kind_error(
    real: np.ndarray, others: np.ndarray, units: Units, kinds: int, rng: np.random.Generator
) -> np.ndarray:
    """Jackknife variants of the total variation between two equally large sets' shares of cells.

    The cells are fitted to both sets, so they favour neither, and are not those of training.
    """
    on, seen = units.of(np.concatenate([real, others]))
    centre = on.sum(0) / np.maximum(seen.sum(0), 1)
    centred = np.where(seen, on - centre.astype(np.float32), np.float32(0))
    fitted = np.concatenate([part[:_FITTED_ROWS] for part in np.split(centred, 2)])
    points = centred @ leading_axes(fitted, _AXES)
    if not points.size:
        return np.zeros(GROUPS + 1)
    cells = np.eye(kinds)[vq(points, cell_centres(points, kinds, rng))[0]]
    differences = np.subtract(*np.split(cells, 2))
    kept = kept_rows(len(real))
    return np.abs(kept @ differences).sum(1) / kept.sum(1) / 2


class ClassShare(NamedTuple):
    """The class whose share of the samples is most surely wrong."""

    name: str
    of_samples: float
    of_real: float
    stderr: float  # of their difference
    is_off: bool


def most_misdrawn(
    classes: Classes, real: Dataset, samples: np.ndarray, rng: np.random.Generator
) -> ClassShare:
    """Real rows too go to the nearest class mean, so that its mistakes count against no model."""
    rows = real.bits[drawn_rows(real, min(room_for(real), _CLASSIFIED_ROWS), rng)]
    sets = with_holes_of(samples, rows, rng), rows
    made, usual = (_class_shares(of, classes.means, real._coding) for of in sets)
    excess = np.abs(surprise(made, len(samples), usual, len(rows)))
    at = int(excess.argmax())
    variance = made[at] * (1 - made[at]) / len(samples) + usual[at] * (1 - usual[at]) / len(rows)
    is_off = bool(excess[at] > -ndtri(_FALSE_ALARMS / 2 / len(excess)))
    return ClassShare(classes.names[at], made[at], usual[at], math.sqrt(variance), is_off)


def _class_shares(codes: np.ndarray, means: np.ndarray, coding: Coding) -> np.ndarray:
    counts = np.zeros(len(means))
    for part in np.array_split(codes, -(-len(codes) * coding.units // _UNITS_AT_ONCE)):
        on, seen = (np.float32(of) for of in (coding.one_hot(part), coding.spread(part != MISSING)))
        nearest = (on @ means.T - seen @ (means**2).T / 2).argmax(1)
        counts += np.bincount(nearest, minlength=len(means))
    return counts / len(codes)
