"""A few numbers for each state, which tell what it decodes to.

A state acts on the future only through the row that it draws. So states with close coordinates
are treated alike, and a unit that the decoder ignores counts for nothing.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from nelc_jax.analysis.device.kernel import block_size, kernel
from nelc_jax.analysis.samples.simulation import mean_visible
from nelc_jax.data import distinct_rows
from nelc_jax.data.principal_axes import leading_axes
from nelc_jax.models.conditionals import matmul
from nelc_jax.models.params import Params
from nelc_jax.models.visible import decoder_means

AXES = 32


class Chart(NamedTuple):
    """The principal axes of the decoder's means, from a sample of stationary states."""

    params: Params
    centre: np.ndarray
    axes: np.ndarray  # (visible units, up to AXES); none if all states decode alike
    states: np.ndarray  # the sample

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        padded = np.pad(self.axes, ((0, 0), (0, AXES - self.axes.shape[1])))
        size = block_size(len(self.centre), min(1024, 2 ** states.shape[1]))
        shared = self.params, self.centre, padded
        return _project.in_blocks(size, shared, states)[:, : self.axes.shape[1]]


@kernel("Placing states")
def _project(params: Params, centre: Array, axes: Array, z: Array) -> Array:
    return matmul(decoder_means(params, z.astype(params.w.dtype)) - centre[None], axes)


def chart_of(params: Params, states: np.ndarray) -> Chart:
    distinct, index = distinct_rows(states)
    means, shares = mean_visible(params, distinct), np.bincount(index) / len(index)
    centre = (shares @ means).astype(means.dtype)
    weighted = np.sqrt(shares, dtype=means.dtype)[:, None] * (means - centre)
    return Chart(params, centre, leading_axes(weighted, AXES), states)
