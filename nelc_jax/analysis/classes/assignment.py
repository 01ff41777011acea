"""Assigning hidden states to the data's classes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import rel_entr

from nelc_jax.data import Dataset, column_means
from nelc_jax.models.conditionals import matmul
from nelc_jax.models.params import Params
from nelc_jax.models.visible import decoder_means
from nelc_jax.parallel.jit import block_size, member_jit

# Class matrices and graphs grow with the square of this.
MAX_CLASSES = 256


class Classes(NamedTuple):
    """The classes that occur in a data set."""

    names: tuple[str, ...]
    frequencies: np.ndarray
    means: np.ndarray  # of each class and visible unit
    origin: float = 0.0  # The mean bit at which the data's own symbols are 0: a half for spins.

    @property
    def overlap_tells_apart(self) -> bool:
        """Not if a class's own mean overlaps as much with another's, as one of little ink does."""
        overlaps = (self.means - self.origin) @ (self.means - self.origin).T
        return bool(((overlaps >= overlaps.diagonal()[:, None]).sum(1) == 1).all())


def data_classes(data: Dataset | None) -> Classes | None:
    """None if there are no labels, or more than MAX_CLASSES different ones."""
    if data is None or data.labels is None:
        return None
    totals = np.bincount(data.labels, data.weights)
    present = np.flatnonzero(totals)
    if len(present) > MAX_CLASSES:
        return None
    # Where nothing of a class was observed, it is taken to be like the others.
    overall = column_means(data).means if data.missing else 0
    parts = (column_means(data.take(data.labels == label)) for label in present)
    means = [np.where(coding.spread(seen) > 0, own, overall) for coding, own, seen in parts]
    names = tuple(data.class_names[label] for label in present)
    origin = 0.5 if data.convention == "spin" and not data.categories else 0.0
    return Classes(names, totals[present] / totals.sum(), np.array(means, np.float32), origin)


@member_jit("Classifying states")
def classify_block(
    params: Params, class_means: Array, origin: Array, z: Array
) -> tuple[Array, Array]:
    class_means = class_means - origin
    overlaps = matmul(decoder_means(params, z.astype(params.w.dtype)) - origin, class_means.T)
    closeness = overlaps - (class_means**2).sum(1)[None] / 2
    return jnp.argmax(overlaps, 1), jnp.argmax(closeness, 1)


def classify(params: Params, classes: Classes, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state's class by largest overlap (the paper's map) and by nearest class mean.

    Where the overlap cannot tell the classes apart, both are by the nearest mean.
    """
    size = block_size(params.a.size, min(1024, 2 ** states.shape[1]))
    shared = params, classes.means, np.asarray(classes.origin, classes.means.dtype)
    by_overlap, nearest = classify_block.in_blocks(size, shared, states)
    return by_overlap if classes.overlap_tells_apart else nearest, nearest


def kl_divergence(data_frequencies: np.ndarray, model_frequencies: np.ndarray) -> np.ndarray:
    """KL(data || model) over the last axis; infinite if the model never produces a class."""
    return np.maximum(rel_entr(data_frequencies, model_frequencies).sum(-1), 0)
