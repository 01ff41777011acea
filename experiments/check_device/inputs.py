"""A recording and a table of categories, both made from the bundled digits."""

import math

import numpy as np

import nelc_jax as nelc

_FORWARDS, _BACKWARDS = 0.8, 0.1
RECORDED_ENTROPY_PRODUCTION = (_FORWARDS - _BACKWARDS) * math.log(_FORWARDS / _BACKWARDS)


def recording(rows: int) -> np.ndarray:
    """A Markov chain around the digits 0, 1 and 2, each step seen as a new image of 14 x 14."""
    rng, digits = np.random.default_rng(0), nelc.load_data("mnist")
    moves = rng.choice([1, -1, 0], rows, p=[_FORWARDS, _BACKWARDS, 1 - _FORWARDS - _BACKWARDS])
    states, images = np.cumsum(moves) % 3, np.zeros(rows, int)
    for state in range(3):
        choices = np.flatnonzero(digits.labels == state)
        images[states == state] = rng.choice(choices, (states == state).sum(), replace=False)
    return digits.bits[images].reshape(rows, 28, 28)[:, ::2, ::2].reshape(rows, -1)


def categories(rows: int, missing: float = 0.1) -> np.ndarray:
    """The ink in each of 5 x 5 patches of a digit, as one of five levels, or NaN."""
    rng = np.random.default_rng(0)
    images = rng.permutation(nelc.load_data("mnist-5k").bits)[:rows].reshape(rows, 28, 28)
    ink = images[:, 4:24, 4:24].reshape(rows, 5, 4, 5, 4).sum((2, 4)).reshape(rows, -1)
    return np.where(rng.random(ink.shape) < missing, np.nan, np.ceil(ink / 4))
