"""A recording's phases: its few distinct rows, clusters of rows, or sectors of a plane."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.cluster.vq import vq

from nelc_jax.coding import MISSING
from nelc_jax.data import Dataset, column_means, distinct_rows
from nelc_jax.data.how_read import bit_symbols
from nelc_jax.data.pca import Projection
from nelc_jax.data.splits import random_rows
from nelc_jax.data.steps import Steps
from nelc_jax.diagnostics.classes import PHASE_AXES, phase_groups, phase_names
from nelc_jax.diagnostics.counted_cycles import Fluxes
from nelc_jax.diagnostics.turning import Plane, net_turns, turning_plane
from nelc_jax.inference import jackknife

SURE_TURNS = 3  # standard errors
_MOST_STATES = 32
_LONGEST_NAME = 16
_ROWS = 2048
_RAREST = 0.01  # A burst may fill few of a recording's rows, and still be a phase.
_TURNING_AXES = 32
# Clusters stay if they hold this share of the plane's variance, or the second and all its turns.
_SEPARATE = 0.9
_FAIRLY_SEPARATE = 0.75
_SECTORS = np.arange(3, 9)
_CLUMPED = 0.3
_MEAN_ROWS = 2**15


class Phases(NamedTuple):
    """Each row is in the phase of the nearest mean, or for sectors in that of its angle."""

    kind: Literal["states", "clusters", "sectors"]
    names: tuple[str, ...]
    means: np.ndarray  # of each phase and visible unit
    projection: Projection  # on principal axes
    plane: Plane | None = None
    first_angle: float = 0  # of the first sector's middle

    def along(self, steps: Steps) -> np.ndarray:
        """Return the phase of each row of the steps' recording."""
        if self.plane:
            return _sector_of(self.plane.points(steps), self.first_angle, len(self.names))
        if len(self.means) == 1:
            return np.zeros(steps.data.rows, int)
        points, places = (
            self.projection.of_rows(steps.data.bits),
            self.projection.of_means(self.means),
        )
        return vq(points, places, check_finite=False)[0].astype(int)


class Cloud(NamedTuple):
    """A recording's rows without their order."""

    distinct: np.ndarray
    totals: np.ndarray  # the weight of each of those
    centred: np.ndarray  # a sample of the rows, as visible units
    projection: Projection


def cloud_of(data: Dataset) -> Cloud:
    coding, means, _ = column_means(data)
    # Drawn from the sorted rows, so that a reversed recording has the very same clusters.
    centre, (distinct, index) = means.astype(np.float32), distinct_rows(data.bits)
    totals = np.bincount(index, data.weights)
    drawn = np.random.default_rng(0).choice(len(distinct), _ROWS, p=totals / totals.sum())
    centred = coding.centred(distinct[drawn], centre)
    return Cloud(distinct, totals, centred, Projection.fit(coding, centre, centred, _TURNING_AXES))


def recorded_phases(steps: Steps, cloud: Cloud) -> Phases:
    """Take the rows' own states or their clusters, unless those miss how the recording turns."""
    data, (distinct, totals, centred, widest), centre = steps.data, cloud, cloud.projection.centre
    is_whole = (distinct != MISSING).all(1) & (totals > 0)
    is_few = data.columns == 1 or is_whole.sum() <= _MOST_STATES
    if is_few and totals[is_whole].sum() > totals.sum() / 2:
        phases = _states(data, distinct[is_whole], centre)
    else:
        axes = widest._replace(axes=widest.axes[:, :PHASE_AXES], shares=widest.shares[:PHASE_AXES])
        groups = phase_groups(centred @ axes.axes, True, _RAREST)
        rows = [centre] if groups is None else [centre + centred[own].mean(0) for own in groups]
        phases = Phases("clusters", phase_names(len(rows)), np.array(rows), axes)
    numbers = phases.along(steps)
    flux = sum(cycle.flux for cycle in Fluxes.between(steps, numbers, phases.names).sure_cycles())
    if data.columns == 1 or (flux and phases.kind == "states"):
        return phases
    if (plane := turning_plane(steps, widest)) is None:
        return phases
    points = plane.points(steps)
    turns, separation = net_turns(points, steps), _separation(plane, data, numbers)
    error = jackknife.block_stderr(turns)
    has_all_turns = abs(flux - turns[0]) < error and separation > _FAIRLY_SEPARATE
    if (flux and (separation > _SEPARATE or has_all_turns)) or not turns[0] > SURE_TURNS * error:
        return phases
    return _sectors(steps, plane, points, phases.projection)


def _states(data: Dataset, rows: np.ndarray, centre: np.ndarray) -> Phases:
    """Make each of these rows a phase, named by its symbols or by its one column that is on."""
    coding = data._coding
    symbols = data.categories or data.columns * (bit_symbols(data.convention),)
    words = [[own[code] for own, code in zip(symbols, row, strict=True)] for row in rows]
    comma = "," * any(len(word) > 1 for own in words for word in own)
    names = tuple(map(comma.join, words))
    if data.columns > 1 and coding.all_bits and (rows.sum(1) == 1).all():
        rows = rows[np.argsort(rows.argmax(1))]
        titles = data.column_names or [f"column {at + 1}" for at in range(data.columns)]
        names = tuple(titles[at] for at in rows.argmax(1))
    elif data.columns > 1 and max(map(len, names)) > _LONGEST_NAME:
        names = ()
    if len(set(names)) < len(rows):
        names = phase_names(len(rows))
    means = coding.one_hot(rows).astype(np.float32)
    return Phases("states", names, means, Projection.fit(coding, centre, means - centre, len(rows)))


def _separation(plane: Plane, data: Dataset, numbers: np.ndarray) -> float:
    """Return the share of the rows' variance in the plane that lies between their phases."""
    points, counts = plane.projection.of_rows(data.bits), np.bincount(numbers).clip(1)
    between = sum(np.bincount(numbers, axis) ** 2 @ (1 / counts) for axis in points.T)
    return float(between / (points**2).sum())


def _sector_of(points: np.ndarray, first_angle: float, count: int) -> np.ndarray:
    return np.rint((np.angle(points) - first_angle) * count / (2 * np.pi)).astype(int) % count


def _sectors(steps: Steps, plane: Plane, points: np.ndarray, projection: Projection) -> Phases:
    """Cut the plane around evenly spaced clumps of rows, or else as finely as steps are short."""
    rows = random_rows(np.arange(len(points)), _MEAN_ROWS)
    clumps = np.exp(1j * _SECTORS[:, None] * np.angle(points[rows])).mean(1)
    count, first = _SECTORS[best := np.abs(clumps).argmax()], np.angle(clumps[best])
    if abs(clumps[best]) < _CLUMPED:
        moves = np.abs(np.angle(points[steps.later] * points[steps.earlier].conj()))
        count, first = (
            int(np.clip(np.pi / max(np.median(moves), 0.1), _SECTORS[0], _SECTORS[-1])),
            0,
        )
    numbers, coding, centre = _sector_of(points[rows], first / count, count), *projection[:2]
    groups = (steps.data.bits[random_rows(rows[numbers == at], _ROWS)] for at in range(count))
    means = [centre + coding.centred(own, centre).sum(0) / max(len(own), 1) for own in groups]
    return Phases("sectors", phase_names(count), np.array(means), projection, plane, first / count)
