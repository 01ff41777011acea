"""Whether a recording's rows change over its length, which makes an arrow without any cycle."""

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data import Dataset
from nelc_jax.data.pca import Projection
from nelc_jax.data.steps import steps_of
from nelc_jax.inference import jackknife

_FALSE_ALARMS = 0.005
_DRIFT_AXES = 4
_BINS = 16


def drifts(data: Dataset, projection: Projection) -> bool:
    """Look for a trend along the sequences, or for their ending otherwise than they begin."""
    assert data.sequences is not None
    seen = data.bits != MISSING
    level = ((data.bits > 0) & seen).sum(1) / np.maximum(seen.sum(1), 1)
    level = (level - level[seen.any(1)].mean()) * seen.any(1) if seen.any() else level
    values = np.vstack([level, projection.of_rows(data.bits)[:, :_DRIFT_AXES].T])
    rate, steps = _FALSE_ALARMS / (4 * len(values)), steps_of(data, 1)
    weights, numbers = steps.even_weights, steps.blocks
    if not weights.any():
        return False
    order = np.argsort(data.sequences, kind="stable")
    sequences = data.sequences[order]
    first, stop = (np.searchsorted(sequences, sequences, side) for side in ("left", "right"))
    bins = np.empty(data.rows, int)
    bins[order] = (np.arange(data.rows) - first + 0.5) / (stop - first) * _BINS
    for row in values:
        change = jackknife.block_replicates(row[steps.later] - row[steps.earlier], weights, numbers)
        needed = jackknife.errors_needed(jackknife.effective_blocks(steps), rate)
        if abs(change[0]) > needed * jackknife.block_stderr(change) + 1e-9 or _has_trend(
            row, bins, rate
        ):
            return True
    return False


def _has_trend(values: np.ndarray, bins: np.ndarray, rate: float) -> bool:
    """Apply Student's test to the slope of a line through the bins' means."""
    counts = np.bincount(bins)
    places = np.flatnonzero(counts)
    means = np.bincount(bins, values)[places] / counts[places]
    if len(places) < jackknife.FEWEST_BLOCKS or np.ptp(means) < 1e-6:
        return False
    r = np.corrcoef(places, means)[0, 1]
    return bool(
        r**2 * (len(places) - 2) > jackknife.errors_needed(len(places) - 1, rate) ** 2 * (1 - r**2)
    )
