"""How the chain passes between classes or phases, from its matrix or from simulated chains."""

from typing import NamedTuple

import numpy as np

from nelc_jax.analysis import jackknife
from nelc_jax.analysis.markov.chain import LogChain


class Flow(NamedTuple):
    matrix: np.ndarray  # the probability of each next group
    flux: np.ndarray  # the share of all steps that go from each group to each group
    gains: np.ndarray  # variants of the sampling gain
    current_stderr: np.ndarray | None = None  # where they were counted

    @property
    def currents(self) -> np.ndarray:
        return self.flux - self.flux.T


def flow_of_matrix(variants: list[LogChain], groups: np.ndarray, count: int) -> Flow:
    one_hot, chain = np.eye(count)[groups], variants[0]
    gains = np.array([variant.sampling_gain(one_hot).value for variant in variants])
    return Flow(chain.projected(one_hot), one_hot.T @ chain.flux @ one_hot, gains)


def flow_of_paths(paths: np.ndarray, count: int) -> Flow:
    """From the group at each step of independent chains."""
    steps = (paths[:, :-1] * count + paths[:, 1:]).reshape(jackknife.GROUPS, -1)
    counted = np.array([np.bincount(part, minlength=count**2) / len(part) for part in steps])
    fluxes = jackknife.mean_variants(counted).reshape(-1, count, count)
    error = np.sqrt(jackknife.variance(fluxes - fluxes.swapaxes(1, 2)))
    with np.errstate(invalid="ignore"):
        matrix = fluxes[0] / fluxes[0].sum(1, keepdims=True)
    return Flow(matrix, fluxes[0], _gain_variants(paths, count), error)


def _gain_variants(paths: np.ndarray, count: int) -> np.ndarray:
    """The sampling gain from the spread of class frequencies between independent chains."""
    chains, steps = paths.shape
    # Without a taper, the phase of a cycle at the two ends would hide a small variance.
    taper = np.sin(np.pi * (np.arange(steps) + 0.5) / steps)
    taper /= taper.sum()
    frequencies = np.array([np.bincount(path, taper, count) for path in paths])
    means, squares = (jackknife.mean_variants(frequencies**power) for power in (1, 2))
    along_chain = (squares - means**2).sum(1) * chains / (chains - 1) / (taper @ taper)
    along_chain[means.max(1) > 1 - 1e-12] = np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        return (means * (1 - means)).sum(1) / along_chain
