"""The clusters of rows that are balanced, and the features that tell a row's cluster."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nelc_jax.coding import Coding
from nelc_jax.data import Dataset, column_means
from nelc_jax.data.pca import cluster_centres, leading_axes

_ROWS_PER_CLUSTER = 100
_MOST_CLUSTERS = 48
_MOST_AXES = 14
_MOST_SIZES = 16
_FITTED_ROWS = 8192
_FITTED_WIDE_ROWS = 2048
_UNITS_AT_ONCE = 2**25
_LEAST_VARIANCE = 1e-3  # A rarer cluster counts as if it had this share.
_CLUSTERS_PER_AXIS = 3
_COMPLETED_ROWS = 1024
_BORNE_OUT = 0.8  # the share of an axis's variance


class Clusters(NamedTuple):
    """k-means clusters of *points*: a row's size and principal components, in standard scores."""

    axes: Any  # (units, coordinates), for rows less their mean
    cluster_weights: Any  # (coordinates, cells). A point is in the cluster where this is highest.
    cluster_offsets: Any
    size_bounds: Any
    whitening: Any  # (raw features, features)


def features(clusters: Clusters, points: Any) -> Any:
    """Return a point's cluster, the rank of its size and the point itself, whitened on the data.

    `points` is a table of NumPy's or of JAX's.
    """
    xp = points.__array_namespace__()
    cluster = xp.argmax(points @ clusters.cluster_weights + clusters.cluster_offsets[None], axis=1)
    flags = cluster[:, None] == xp.arange(len(clusters.cluster_offsets), dtype=cluster.dtype)[None]
    flags = xp.concat([flags, points[:, :1] > clusters.size_bounds[None]], axis=1)
    return xp.concat([xp.astype(flags, points.dtype), points], axis=1) @ clusters.whitening


def _counted_units(coding: Coding, means: np.ndarray) -> np.ndarray:
    """Mark the units that count towards a row's size: ones, and all but common categories."""
    commonest = coding.spread(coding.by_category(means[None])[0].argmax(1))
    return coding.spread(coding.is_bit) | (coding.category != commonest)


def _real_axes(centred: np.ndarray, most: int) -> np.ndarray:
    """Return as many leading axes as are borne out by rows that did not help to find them."""
    fitted, held = centred[::2], centred[len(centred) > 1 :: 2]
    trial = leading_axes(fitted, most)
    kept = np.mean((held @ trial) ** 2, 0) / np.mean((fitted @ trial) ** 2, 0) > _BORNE_OUT
    return leading_axes(centred, max(int(np.cumprod(kept).sum()), 2))


def find_clusters(data: Dataset) -> Clusters | None:
    """Cluster the rows, more coarsely if they are few. It returns None if all are alike."""
    (coding, means, _), rng = column_means(data), np.random.default_rng(0)
    count = _FITTED_ROWS if coding.units <= _FITTED_WIDE_ROWS else _FITTED_WIDE_ROWS
    count = min(count, max(_UNITS_AT_ONCE // coding.units, _ROWS_PER_CLUSTER))
    if data.weights is None:
        chosen = rng.permutation(data.rows)[:count]
    else:
        chosen = rng.choice(data.rows, count, p=data.weights / data.weights.sum())
    rows = coding.centred(data.bits[chosen], means.astype(np.float32))
    cluster_count = int(np.clip(data.effective_rows // _ROWS_PER_CLUSTER, 3, _MOST_CLUSTERS))
    leading = _real_axes(rows - rows.mean(0), min(cluster_count - 1, _MOST_AXES))
    if not leading.size:
        return None
    axes = np.column_stack([_counted_units(coding, means), leading]).astype(np.float32)
    places = rows @ axes
    scales = np.maximum(places.std(0), np.r_[1, np.zeros(leading.shape[1])])

    # Finer clusters would remove the rows between clusters, by which the chain crosses.
    centres = cluster_centres(
        places[:, 1:], min(cluster_count, _CLUSTERS_PER_AXIS * len(scales)), rng
    )
    slopes = np.vstack([np.zeros(len(centres)), centres.T]) * scales[:, None]
    # Sizes are whole numbers, so a bound between two is safe from rounding.
    shift, steps = means @ axes[:, 0], min(cluster_count // 2, _MOST_SIZES)
    levels = np.r_[np.arange(1, steps), steps - 0.5, steps - 0.25] / steps
    sizes = np.unique(np.quantile(places[:, 0] + shift, levels).round())
    bounds = (sizes + 0.5 - shift) / scales[0]
    unmixed = np.eye(len(centres) + len(bounds) + len(scales))
    clusters = Clusters(axes / scales, slopes, -(centres**2).sum(1) / 2, bounds, unmixed)
    variances, directions = np.linalg.eigh(np.cov(features(clusters, places / scales).T))
    clusters = clusters._replace(whitening=directions / np.sqrt(variances + _LEAST_VARIANCE))
    return Clusters(*(np.asarray(array, np.float32) for array in clusters))


class Target(NamedTuple):
    means: np.ndarray  # of the features
    noise: float  # the squared distance from the true means that the choice of rows leaves


def target_of(
    clusters: Clusters,
    data: Dataset,
    center: np.ndarray,
    drawn: np.ndarray,
    complete: Callable[[np.ndarray], np.ndarray],
) -> Target:
    """Return the data's mean features, from row numbers that were drawn by weight.

    `complete` draws the rows' missing entries.
    """
    coding = data._coding

    def features_of(codes: np.ndarray) -> np.ndarray:
        parts = np.array_split(codes, -(-len(codes) * coding.units * 8 // _UNITS_AT_ONCE))
        points = [coding.centred(part, center) @ clusters.axes for part in parts]
        return features(clusters, np.concatenate(points)).astype(np.float64)

    distinct, counts = np.unique(drawn, return_counts=True)
    values = features_of(data.bits[distinct])
    mean = counts @ values / len(drawn)
    noise = counts @ ((values - mean) ** 2).sum(1) / len(drawn)
    noise *= 1 / data.effective_rows + 1 / len(drawn)
    if data.missing:
        # What is missing may depend on the row, so only the model can tell such a row's cluster.
        some = data.bits[drawn[:_COMPLETED_ROWS]]
        changes = features_of(complete(some)) - features_of(some)
        mean, noise = mean + changes.mean(0), noise + changes.var(0).sum() / len(some)
    return Target(mean.astype(np.float32), float(noise))
