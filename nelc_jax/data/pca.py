"""The shape of a cloud of points: its PCA projection, and its k-means clusters."""

from typing import NamedTuple, Self

import numpy as np
from scipy.cluster.vq import kmeans, kmeans2
from scipy.linalg import eigh

from nelc_jax.coding import Coding

_UNITS_AT_ONCE = 2**22

_NEGLIGIBLE = 1e-6  # Of the largest variance, since the points come in float32.
_SETTLED = 1e-4  # The change of the mean distance, in units of the largest coordinate.


class Projection(NamedTuple):
    """A PCA projection of the visible units."""

    coding: Coding
    centre: np.ndarray
    axes: np.ndarray  # (visible units, components); no components if nothing varies
    shares: np.ndarray  # of the variance, on each axis

    @classmethod
    def fit(cls, coding: Coding, centre: np.ndarray, centred: np.ndarray, most: int) -> Self:
        """Find up to `most` leading axes of points from which `centre` has been subtracted."""
        axes = leading_axes(centred, most)
        shares = ((centred @ axes) ** 2).sum(0) / max((centred**2).sum(), 1e-30)
        return cls(coding, centre, axes, shares)

    def of_means(self, means: np.ndarray) -> np.ndarray:
        """Project means of the visible units."""
        return (means - self.centre) @ self.axes

    def of_rows(self, codes: np.ndarray) -> np.ndarray:
        """Project rows of data. A missing entry is taken to be at the centre."""
        parts = np.array_split(codes, -(-len(codes) * len(self.centre) // _UNITS_AT_ONCE))
        return np.vstack([self.coding.centred(part, self.centre) @ self.axes for part in parts])


def leading_eigenvectors(matrix: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a symmetric matrix's largest eigenvalues, and their vectors of fixed sign."""
    values, vectors = eigh(matrix, subset_by_index=(max(len(matrix) - most, 0), len(matrix) - 1))
    signs = np.sign(vectors[np.abs(vectors).argmax(0), np.arange(len(values))])
    return values[::-1], (vectors * signs)[:, ::-1]


def leading_axes(centred: np.ndarray, most: int) -> np.ndarray:
    """Return as columns the principal axes along which points spread by more than rounding."""
    is_wide = centred.shape[1] > len(centred)
    gram = (centred @ centred.T if is_wide else centred.T @ centred).astype(np.float64)
    squares, vectors = leading_eigenvectors(gram, most)
    kept = squares > max(_NEGLIGIBLE * squares[0], 1e-12)
    axes = centred.T @ (vectors[:, kept] / np.sqrt(squares[kept])) if is_wide else vectors[:, kept]
    return axes.astype(centred.dtype)


def cluster_centres(points: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """Find up to `most` centres by k-means, started by k-means++."""
    points = points.astype(np.float64) / (scale := float(np.abs(points).max()) or 1)
    count = min(most, len(np.unique(points.round(5) + 0.0, axis=0)))
    if count == 1:
        return scale * points.mean(0, keepdims=True)
    # Only kmeans2 can start by k-means++, and only kmeans drops a cell that empties.
    start = kmeans2(points, count, 1, minit="++", seed=rng)[0]
    return scale * kmeans(points, start, thresh=_SETTLED)[0]
