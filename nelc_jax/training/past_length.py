"""How many rows `best` remembers: as many as help a quick forecast of held-out steps."""

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data import column_means
from nelc_jax.data.frames import codes_at, frames_of
from nelc_jax.data.pca import leading_axes
from nelc_jax.data.splits import random_rows
from nelc_jax.data.steps import Steps
from nelc_jax.models.past import past_blocks
from nelc_jax.process_settings import one_blas_thread

_PASTS = 4, 8, 16, 32
_FEWEST_STEPS = 100
_MOST_STEPS = 2**15
_MOST_ENTRIES = 2**20
_FAR_MORE = 4
_UNITS = 192
_AXES = 16
_RIDGE = 10.0  # in steps
_LEAST_VARIANCE = 0.01
_SURE = 2  # standard errors
_LEAST_GAIN = 0.005  # nats per step
_ENOUGH = 0.95  # of the largest gain


@one_blas_thread()
def useful_past(steps: Steps) -> int:
    """Return the shortest past with nearly all the gain over one row, or 1 if that is in doubt."""
    most = min(_MOST_STEPS, _MOST_ENTRIES // min(steps.data._coding.units, _UNITS))
    some = steps.take(np.sort(random_rows(np.flatnonzero(steps.weights), most)))
    if len(some) < _FEWEST_STEPS or not some.halves.any():
        return 1
    gains = _gains(_summaries(some), some.halves)
    means = gains.mean(2)
    best = gains[np.unravel_index(means.argmax(), means.shape)]
    if best.mean() < max(_SURE * best.std() / len(best) ** 0.5, _LEAST_GAIN):
        return 1
    if len(steps) > _FAR_MORE * len(some):  # They can teach what is lost in the noise of these few.
        return _PASTS[-1]
    return _PASTS[np.argmax(means.max(1) >= _ENOUGH * means.max())]


def _summaries(steps: Steps) -> np.ndarray:
    """Return the later rows and each block of their past as standard scores: (1 + B, steps, U)."""
    data, frames = steps.data, frames_of(steps.data)
    coding, means, _ = column_means(data)
    units = np.argsort(np.abs(means - 0.5), kind="stable")[:_UNITS]
    cells, means = data.bits.take(coding.column[units], 1), means[units].astype(np.float32)
    before, found = frames.before(frames.places[steps.later], _PASTS[-1]), []
    for rows in (steps.later[:, None], *(before[:, block] for block in past_blocks(_PASTS[-1]))):
        codes = codes_at(cells, rows.T)
        on, seen = (codes == coding.category[units]).sum(0), (codes != MISSING).sum(0)
        found.append((on - means * seen) / len(codes))
    return np.array(found, np.float32) / np.sqrt(means * (1 - means) + 1 / data.rows)


def _gains(summaries: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """Return the nats that each step gains, as if errors were normal: (pasts, forecasts, steps).

    The forecasts use each unit's own past, alone, with the pattern of its last four values, and
    with the past of the principal axes. Each half of the steps is forecast from the other.
    """
    later, last, *older = summaries
    patterns = np.tensordot(2 ** np.arange(4), summaries[1:5] > 0, 1) + 16 * np.arange(
        last.shape[1]
    )
    axes, gains = leading_axes(last, _AXES), np.zeros((len(_PASTS), 3, len(halves)))
    for judged in (halves, ~halves):
        # All is taken beyond what the row before tells, so that a Markov chain gains nothing.
        left, *blocks = (_unexplained(last, block, ~judged) for block in (later, *older))
        scales = 0.5 / ((left[judged] ** 2).mean(0) + _LEAST_VARIANCE)
        for gain, past in zip(gains, _PASTS, strict=True):
            used = np.array(blocks[: len(past_blocks(past)) - 1])
            errors = [_unexplained(used.T, left.T[..., None], ~judged)[..., 0].T]
            counts, sums = (
                np.bincount(patterns[~judged].ravel(), values, patterns.max() + 1)
                for values in (None, errors[0][~judged].ravel())
            )
            errors.append(errors[0] - (sums / (counts + _RIDGE))[patterns])
            errors.append(_unexplained(np.hstack(used @ axes), errors[0], ~judged))
            gain[:, judged] = (left**2 - np.square(errors))[:, judged] @ scales
    return gains


def _unexplained(inputs: np.ndarray, targets: np.ndarray, is_fitted: np.ndarray) -> np.ndarray:
    """Return what a ridge regression on some of the steps leaves of all. Leading axes are free."""
    some = inputs[..., is_fitted, :].swapaxes(-1, -2)
    gram = some @ some.swapaxes(-1, -2) + _RIDGE * np.eye(inputs.shape[-1], dtype=np.float32)
    return targets - inputs @ np.linalg.solve(gram, some @ targets[..., is_fitted, :])
