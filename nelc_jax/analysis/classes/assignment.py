"""Assigning hidden states to the data's classes."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import rel_entr

from nelc_jax.analysis.row_blocks import block_size, in_blocks
from nelc_jax.data import Dataset
from nelc_jax.models.conditionals import decoder_logits, matmul
from nelc_jax.models.params import Params

# Class matrices and graphs grow with the square of this.
MAX_CLASSES = 256


class Classes(NamedTuple):
    """The classes that occur in a data set."""

    names: tuple[str, ...]
    frequencies: np.ndarray
    means: np.ndarray  # (classes, D)


def data_classes(data: Dataset | None) -> Classes | None:
    """None if there are no labels, or more than MAX_CLASSES different ones."""
    if data is None or data.labels is None:
        return None
    present, counts = np.unique(data.labels, return_counts=True)
    if len(present) > MAX_CLASSES:
        return None
    means = np.array([data.bits[data.labels == label].mean(0) for label in present], np.float32)
    return Classes(tuple(data.class_names[label] for label in present), counts / data.rows, means)


@jax.jit
def classify_block(params: Params, class_means: Array, z: Array) -> tuple[Array, Array]:
    means = jax.nn.sigmoid(decoder_logits(params, z.astype(params.w.dtype)))
    overlaps = matmul(means, class_means.T)
    closeness = overlaps - (class_means**2).sum(1)[None] / 2
    return jnp.argmax(overlaps, 1), jnp.argmax(closeness, 1)


def classify(params: Params, classes: Classes, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state's class by largest overlap (the paper's map) and by nearest class mean."""
    size = block_size(params.a.size, min(1024, 2 ** states.shape[1]))
    return in_blocks(partial(classify_block, params, classes.means), size, states)


def kl_divergence(data_frequencies: np.ndarray, model_frequencies: np.ndarray) -> np.ndarray:
    """KL(data || model) over the last axis; infinite if the model never produces a class."""
    return np.maximum(rel_entr(data_frequencies, model_frequencies).sum(-1), 0)
