"""Estimates of chosen entries of the latent transition matrix, refined where it matters."""

import numpy as np

from nelc_jax.analysis.device.kernel import block_size
from nelc_jax.analysis.entropy.tilt import DRAWS_PER_GROUP, draw_entries, find_tilts
from nelc_jax.analysis.jackknife import GROUPS, log_mean_variants
from nelc_jax.models.params import Params

_MAX_BLOCK = 32


class Entries:
    """ln M(source, target) for each pair of rows, starting with one batch of draws each."""

    def __init__(
        self, params: Params, sources: np.ndarray, targets: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._params, self._sources, self._targets, self._rng = params, sources, targets, rng
        block = block_size(params.a.size, _MAX_BLOCK)
        self._tilts = find_tilts.in_blocks(block, (params,), sources, targets)
        self._log_sums = self._draw(np.arange(len(sources)))
        self._batches = np.ones(len(sources))

    def _draw(self, entries: np.ndarray) -> np.ndarray:
        arrays = self._sources, self._targets, self._tilts.t, self._tilts.log_mgf
        block = block_size(GROUPS * DRAWS_PER_GROUP * self._params.a.size, _MAX_BLOCK)
        chosen = (array[entries] for array in arrays)
        draws = draw_entries.in_blocks(block, (self._params,), *chosen, rng=self._rng)
        return draws.astype(np.float64)

    def log_groups(self) -> np.ndarray:
        """Each group's own estimate, with shape (groups, entries)."""
        return self._log_sums.T - np.log(self._batches)

    def variants(self) -> np.ndarray:
        """The jackknife variants, with shape (1 + groups, entries)."""
        return log_mean_variants(self.log_groups())

    def refine(self, influence: np.ndarray, batches: int) -> None:
        """Share further batches of draws so as to minimise the error of a result.

        `influence` is the size of the result's derivative with respect to each entry's log.
        """
        # A weight's relative variance is at most bound / mean - 1. Unlike the observed variance,
        # that is not fooled by draws that have missed the large weights.
        slack = np.clip(self._tilts.log_bound - self.variants()[0], 1e-3, 10)
        worth = influence * np.sqrt(np.expm1(slack))
        if not worth.any():
            return
        # The ideal total is proportional to the worth, and some entries have theirs already.
        ideal = worth / worth.sum() * (batches + self._batches[self._batches > 1].sum())
        wanted = np.cumsum(np.maximum(ideal - self._batches + 1, 0) * (worth > 0))
        chosen = np.searchsorted(wanted, (np.arange(batches) + 0.5) / batches * wanted[-1])
        np.logaddexp.at(self._log_sums, chosen, self._draw(chosen))
        np.add.at(self._batches, chosen, 1)
