"""Cutting a cloud of points into k-means cells, which stand for kinds of row."""

import numpy as np
from scipy.cluster.vq import kmeans, kmeans2

_SETTLED = 1e-4  # The change of the mean distance, in units of the largest coordinate.


def cell_centres(points: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """Fewer than `most` if the points have fewer different places."""
    points = points.astype(np.float64) / (scale := float(np.abs(points).max()) or 1)
    count = min(most, len(np.unique(points.round(5) + 0.0, axis=0)))
    if count == 1:
        return scale * points.mean(0, keepdims=True)
    # Only kmeans2 can start by k-means++, and only kmeans drops a cell that empties.
    start = kmeans2(points, count, 1, minit="++", seed=rng)[0]
    return scale * kmeans(points, start, thresh=_SETTLED)[0]
