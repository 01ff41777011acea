"""The directions in which a cloud of points spreads most."""

import numpy as np
from scipy.linalg import eigh

_NEGLIGIBLE = 1e-6  # Of the largest variance, since the points come in float32.


def leading_eigenvectors(matrix: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Of a symmetric matrix: falling eigenvalues, and their vectors as columns of fixed sign."""
    values, vectors = eigh(matrix, subset_by_index=(max(len(matrix) - most, 0), len(matrix) - 1))
    signs = np.sign(vectors[np.abs(vectors).argmax(0), np.arange(len(values))])
    return values[::-1], (vectors * signs)[:, ::-1]


def leading_axes(centred: np.ndarray, most: int) -> np.ndarray:
    """As columns; only those along which the points spread by more than rounding."""
    is_wide = centred.shape[1] > len(centred)
    gram = (centred @ centred.T if is_wide else centred.T @ centred).astype(np.float64)
    squares, vectors = leading_eigenvectors(gram, most)
    kept = squares > max(_NEGLIGIBLE * squares[0], 1e-12)
    axes = centred.T @ (vectors[:, kept] / np.sqrt(squares[kept])) if is_wide else vectors[:, kept]
    return axes.astype(centred.dtype)
