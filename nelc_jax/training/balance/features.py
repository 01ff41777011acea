"""The kinds of row that are balanced, and the features that tell a row's kind."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nelc_jax.coding import Coding
from nelc_jax.data import Dataset, column_means
from nelc_jax.data.pca import cell_centres, leading_axes

_ROWS_A_CELL, _MOST_CELLS, _MOST_AXES, _MOST_SIZES = 100, 48, 14, 16
_FITTED_ROWS, _FITTED_WIDE_ROWS, _UNITS_AT_ONCE = 8192, 2048, 2**25
_LEAST_VARIANCE = 1e-3  # A rarer kind counts as if it had this share.
_CELLS_AN_AXIS, _COMPLETED_ROWS = 3, 1024
_BORNE_OUT = 0.8  # the share of an axis's variance


class Kinds(NamedTuple):
    """A row's *point* is its size and its leading principal components, in standard deviations."""

    axes: Any  # (units, coordinates), for rows less their mean
    cell_slopes: Any  # (coordinates, cells). A point is in the cell where this is highest.
    cell_offsets: Any
    size_bounds: Any
    whitening: Any  # (raw features, features)


def features(kinds: Kinds, points: Any) -> Any:
    """The cell, the size's rank and the point itself, mixed to be uncorrelated in the data.

    `points` is a table of NumPy's or of JAX's.
    """
    xp = points.__array_namespace__()
    cell = xp.argmax(points @ kinds.cell_slopes + kinds.cell_offsets[None], axis=1)
    flags = cell[:, None] == xp.arange(len(kinds.cell_offsets), dtype=cell.dtype)[None]
    flags = xp.concat([flags, points[:, :1] > kinds.size_bounds[None]], axis=1)
    return xp.concat([xp.astype(flags, points.dtype), points], axis=1) @ kinds.whitening


def _counted_units(coding: Coding, means: np.ndarray) -> np.ndarray:
    """A row's size is its number of ones, and of categories other than the commonest."""
    commonest = coding.spread(coding.by_category(means[None])[0].argmax(1))
    return coding.spread(coding.is_bit) | (coding.category != commonest)


def _real_axes(centred: np.ndarray, most: int) -> np.ndarray:
    """The leading axes, as many as are borne out by rows that did not help to find them."""
    fitted, held = centred[::2], centred[len(centred) > 1 :: 2]
    trial = leading_axes(fitted, most)
    kept = np.mean((held @ trial) ** 2, 0) / np.mean((fitted @ trial) ** 2, 0) > _BORNE_OUT
    return leading_axes(centred, max(int(np.cumprod(kept).sum()), 2))


def find_kinds(data: Dataset) -> Kinds | None:
    """Fewer rows get fewer kinds. None if all rows are alike."""
    (coding, means, _), rng = column_means(data), np.random.default_rng(0)
    count = _FITTED_ROWS if coding.units <= _FITTED_WIDE_ROWS else _FITTED_WIDE_ROWS
    count = min(count, max(_UNITS_AT_ONCE // coding.units, _ROWS_A_CELL))
    if data.weights is None:
        chosen = rng.permutation(data.rows)[:count]
    else:
        chosen = rng.choice(data.rows, count, p=data.weights / data.weights.sum())
    rows = coding.centred(data.bits[chosen], means.astype(np.float32))
    cells = int(np.clip(data.effective_rows // _ROWS_A_CELL, 3, _MOST_CELLS))
    leading = _real_axes(rows - rows.mean(0), min(cells - 1, _MOST_AXES))
    if not leading.size:
        return None
    axes = np.column_stack([_counted_units(coding, means), leading]).astype(np.float32)
    places = rows @ axes
    scales = np.maximum(places.std(0), np.r_[1, np.zeros(leading.shape[1])])

    # Finer cells would remove the rows between clusters, by which the chain crosses.
    centres = cell_centres(places[:, 1:], min(cells, _CELLS_AN_AXIS * len(scales)), rng)
    slopes = np.vstack([np.zeros(len(centres)), centres.T]) * scales[:, None]
    # Sizes are whole numbers, so a bound between two is safe from rounding.
    shift, steps = means @ axes[:, 0], min(cells // 2, _MOST_SIZES)
    levels = np.r_[np.arange(1, steps), steps - 0.5, steps - 0.25] / steps
    sizes = np.unique(np.quantile(places[:, 0] + shift, levels).round())
    bounds = (sizes + 0.5 - shift) / scales[0]
    unmixed = np.eye(len(centres) + len(bounds) + len(scales))
    kinds = Kinds(axes / scales, slopes, -(centres**2).sum(1) / 2, bounds, unmixed)
    variances, directions = np.linalg.eigh(np.cov(features(kinds, places / scales).T))
    kinds = kinds._replace(whitening=directions / np.sqrt(variances + _LEAST_VARIANCE))
    return Kinds(*(np.asarray(array, np.float32) for array in kinds))


class Target(NamedTuple):
    means: np.ndarray  # of the features
    noise: float  # the squared distance from the true means that the choice of rows leaves


def target_of(
    kinds: Kinds,
    data: Dataset,
    center: np.ndarray,
    drawn: np.ndarray,
    complete: Callable[[np.ndarray], np.ndarray],
) -> Target:
    """From row numbers that were drawn by weight. `complete` draws the rows' missing entries."""
    coding = data._coding

    def of(codes: np.ndarray) -> np.ndarray:
        parts = np.array_split(codes, -(-len(codes) * coding.units * 8 // _UNITS_AT_ONCE))
        points = [coding.centred(part, center) @ kinds.axes for part in parts]
        return features(kinds, np.concatenate(points)).astype(np.float64)

    distinct, counts = np.unique(drawn, return_counts=True)
    values = of(data.bits[distinct])
    mean = counts @ values / len(drawn)
    noise = counts @ ((values - mean) ** 2).sum(1) / len(drawn)
    noise *= 1 / data.effective_rows + 1 / len(drawn)
    if data.missing:
        # Holes may depend on the row, so only the model can say what kind of row has them.
        some = data.bits[drawn[:_COMPLETED_ROWS]]
        changes = of(complete(some)) - of(some)
        mean, noise = mean + changes.mean(0), noise + changes.var(0).sum() / len(some)
    return Target(mean.astype(np.float32), float(noise))
