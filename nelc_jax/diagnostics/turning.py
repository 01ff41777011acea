"""The plane in which a recording turns, for rows that fall into no clear states.

The area that a path sweeps out changes sign with its direction. Between a row and the sum of those
before it, the leading singular pair of that area is a plane. A long sum favours the slowest turning
over its harmonics.
"""

from typing import NamedTuple

import numpy as np

from nelc_jax.data.frames import LOST
from nelc_jax.data.pca import Projection
from nelc_jax.data.steps import BLOCKS, Steps
from nelc_jax.inference import jackknife

_FEWEST_STEPS = 200
_SUMS = 4  # Of 1, 4, 16 and 64 rows.
_SMOOTHINGS = 0, 1, 4, 16
_FALSE_FINDS = 0.0005
_NEARLY_AS_SURE = 0.5
_ALIKE = 0.5  # of the summed squared correlations between two planes' axes, which is at most 2
_RAYS = (np.arange(12) + 0.3) / 12
_OPEN = 3  # standard errors
_HALF_TURN = 3.14  # It has no direction.


class Plane(NamedTuple):
    """Two axes, on which the rows spread evenly and turn anticlockwise."""

    projection: Projection
    smoothing: int  # rounds of averaging each row with its neighbours in time

    def points(self, steps: Steps) -> np.ndarray:
        """Return each row's place, as a complex number."""
        return _smoothed(self.projection.of_rows(steps.data.bits) @ [1, 1j], steps, self.smoothing)


class _Candidate(NamedTuple):
    sureness: float  # its area, in standard errors
    axes: np.ndarray
    smoothing: int


def _smoothed(points: np.ndarray, steps: Steps, rounds: int) -> np.ndarray:
    """Noise can carry a row past the centre, which loses turns. A mean over time does so less."""
    counts = np.ones(len(points))
    counts[steps.later] += 1
    counts[steps.earlier] += 1
    for _ in range(rounds):
        sums = points.copy()
        sums[steps.later] += points[steps.earlier]
        sums[steps.earlier] += points[steps.later]
        points = sums / counts
    return points


def _moves(points: np.ndarray, steps: Steps) -> np.ndarray:
    return points[steps.later] * points[steps.earlier].conj()


def _angles(moves: np.ndarray) -> np.ndarray:
    """Return each move's share of a turn."""
    return np.where(np.abs(angles := np.angle(moves)) < _HALF_TURN, angles / (2 * np.pi), 0)


def _turns(moves: np.ndarray, steps: Steps) -> np.ndarray:
    return jackknife.block_replicates(_angles(moves), steps.even_weights, steps.blocks)


def net_turns(points: np.ndarray, steps: Steps) -> np.ndarray:
    """Return the jackknife replicates of the turns per step around the centre.

    Sequences that relax along an arc sweep an angle too, but never close it. So if clearly fewer
    steps cross some ray from the centre, those are the turns. Noise alone joins the ends of some
    arcs, so under a half counts as none.
    """
    moves = _moves(points, steps)
    starts, turns = np.angle(points[steps.earlier]) / (2 * np.pi), _turns(moves, steps)
    ends, weights = starts + _angles(moves), steps.even_weights
    crossings = (np.floor(ends - ray) - np.floor(starts - ray) for ray in _RAYS)
    by_ray = (jackknife.block_replicates(own, weights, steps.blocks) for own in crossings)
    weakest = min(by_ray, key=lambda own: own[0])
    error = np.hypot(*(jackknife.block_stderr(own) for own in (turns, weakest)))
    if not turns[0] - weakest[0] > _OPEN * error:
        return turns
    return weakest * (2 * weakest[0] > turns[0])


def turning_plane(steps: Steps, projection: Projection) -> Plane | None:
    """Find the plane among these axes. Each half of the steps must turn in that of the other."""
    if (
        projection.axes.shape[1] < 2
        or len(steps) < _FEWEST_STEPS
        or not (halves := steps.halves).any()
    ):
        return None
    # Blocks must be longer than a smoothing is wide, or their errors would be too small.
    smoothings = [own for own in _SMOOTHINGS if 2 * own < len(steps) / BLOCKS]
    scores = projection.of_rows(steps.data.bits)
    spreads = scores.std(0) + np.float32(1e-9)
    scores = np.vstack([scores / spreads, np.zeros_like(spreads)])
    previous = np.full(len(scores), LOST)
    previous[steps.later] = steps.earlier
    weights, sums = steps.even_weights.astype(np.float32)[:, None], scores[previous]
    later = [scores[steps.later[half]] * weights[half] for half in (halves, ~halves)]

    def areas_of(sums: np.ndarray) -> np.ndarray:
        pairs = zip((halves, ~halves), later, strict=True)
        products = np.array([sums[steps.later[half]].T @ own for half, own in pairs], float)
        return products - products.swapaxes(1, 2)

    def axes_of(areas: np.ndarray, first: np.ndarray) -> np.ndarray:
        axes = np.linalg.svd(areas)[0][:, :2]
        variances, turn = np.linalg.eigh(axes.T @ covariance @ axes)
        axes = axes @ turn / np.sqrt(variances.clip(1e-9))
        return (axes if axes[:, 0] @ first @ axes[:, 1] > 0 else axes[:, ::-1]).astype(np.float32)

    covariance, first, found = scores.T @ scores / len(scores), areas_of(sums), []
    for _ in range(_SUMS):
        areas, sureness, turns = areas_of(sums), [], []
        points = [scores @ axes_of(*own) @ [1, 1j] for own in zip(areas, first, strict=True)]
        for rounds in np.diff(smoothings, prepend=0).tolist():
            points = [_smoothed(own, steps, rounds) for own in points]
            moves = np.where(halves, _moves(points[1], steps), _moves(points[0], steps))
            area = jackknife.block_replicates(moves.imag, steps.even_weights, steps.blocks)
            # The halves' dependence doubles the variance.
            sureness.append(area[0] / (2**0.5 * jackknife.block_stderr(area) + 1e-9))
            turns.append(_turns(moves, steps)[0])
        axes, smoothing = axes_of(areas.sum(0), first.sum(0)), _SMOOTHINGS[np.argmax(turns)]
        found.append(_Candidate(np.nan_to_num(sureness).max(), axes, smoothing))
        for _ in range(2):
            sums, previous = sums + sums[previous], previous[previous]
    rate = _FALSE_FINDS / (_SUMS * len(_SMOOTHINGS))
    needed = float(jackknife.errors_needed(jackknife.effective_blocks(steps), rate))
    needed = max(needed, _NEARLY_AS_SURE * max(own.sureness for own in found))
    if not (sure := [own for own in found if own.sureness >= needed]):
        return None
    # The longest sum says which turning it is, and a shorter one may find its plane more exactly.
    alike = (own for own in sure if np.sum((own.axes.T @ covariance @ sure[-1].axes) ** 2) > _ALIKE)
    _, axes, smoothing = max(alike, key=lambda own: own.sureness)
    return Plane(projection._replace(axes=projection.axes / spreads @ axes), smoothing)
