"""The currents and the cycles that are counted among a recording's phases, or its labels."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from nelc_jax.data.steps import Steps
from nelc_jax.diagnostics.classes import count_fluxes
from nelc_jax.diagnostics.results import CountedCycle
from nelc_jax.inference import jackknife
from nelc_jax.markov.chain import peel_cycles

_FALSE_FINDS = 0.0005  # The chance that a reversible recording shows any cycle here.
_SURE_CURRENT = 2  # standard errors
_FAINTEST = 1e-3
# A cycle with this share of all flux is listed even if one of its currents is unsure.
_NOTABLE = 0.02


class Fluxes(NamedTuple):
    """The share of the steps from each group of rows to each, as jackknife replicates."""

    replicates: np.ndarray
    names: Sequence[str]
    blocks: float  # that the errors rest on

    @classmethod
    def between(cls, steps: Steps, groups: np.ndarray, names: Sequence[str]) -> Self:
        ends = groups[steps.earlier].astype(int), groups[steps.later].astype(int)
        replicates = count_fluxes(*ends, steps.blocks, len(names), steps.even_weights)
        return cls(replicates, names, jackknife.effective_blocks(steps))

    @property
    def currents(self) -> np.ndarray:
        return self.replicates - self.replicates.swapaxes(1, 2)

    def cycle(self, route: Sequence[int], flux: float, stderr: float) -> CountedCycle:
        edges = np.array(route), np.roll(route, -1)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = self.replicates[:, *edges] / self.replicates[:, *edges[::-1]]
            affinity = np.log(ratios).sum(1)
        names, error = tuple(self.names[at] for at in route), jackknife.block_stderr(affinity)
        return CountedCycle(None, names, flux, float(affinity[0]), float(stderr), float(error))

    def sure_cycles(self) -> list[CountedCycle]:
        """Split the currents into cycles. List the clear ones, if one stands out from chance."""
        currents, found, stands_out = self.currents, [], False
        errors = jackknife.block_stderr(currents)
        if not (is_sure := currents[0] > _SURE_CURRENT * errors + 1e-12).any():
            return []
        with np.errstate(divide="ignore"):
            cycles = peel_cycles(np.log(self.replicates[0]), leave=_FAINTEST)
        faintest = _NOTABLE * sum(cycle.flux for cycle in cycles)
        for route, flux, _ in cycles:
            edges = np.array(route), np.roll(route, -1)
            around = currents[:, *edges].mean(1)
            rates = _FALSE_FINDS * np.array([1, self._share(*edges)])
            needed = jackknife.errors_needed(self.blocks, rates) * jackknife.block_stderr(around)
            stands_out |= is_sure[edges].all() and around[0] > needed[1]
            if around[0] > needed[0] and (is_sure[edges].all() or flux > faintest):
                found.append(self.cycle(route, flux, errors[edges][currents[0][edges].argmin()]))
        return found if stands_out else []

    def _share(self, starts: np.ndarray, ends: np.ndarray) -> float:
        """Return a route's share of the false finds, which over all routes is at most 1.

        It is the chance that a walk takes it, if that neither stays nor turns back, and follows the
        traffic both ways. So it knows no direction, and on a ring each way round has a half.
        """
        traffic = self.replicates[0] + self.replicates[0].T
        np.fill_diagonal(traffic, 0)
        ahead = traffic[starts, ends]
        choices = traffic[starts].sum(1) - np.roll(ahead, 1)
        return max(float(np.prod(ahead / choices) * choices.sum() / traffic.sum()), 1e-200)
