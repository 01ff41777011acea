"""Estimates of chosen entries of the latent transition matrix, refined where it matters."""

from functools import partial

import numpy as np

from nelc_jax.analysis.entropy.tilt import draw_entries, find_tilts
from nelc_jax.analysis.jackknife import log_mean_variants
from nelc_jax.analysis.row_blocks import block_size, draw_keys, in_blocks
from nelc_jax.models.params import Params

_MAX_BLOCK = 64


class Entries:
    """ln M(source, target) for each pair of rows, starting with one batch of draws each."""

    def __init__(
        self, params: Params, sources: np.ndarray, targets: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._params, self._sources, self._targets, self._rng = params, sources, targets, rng
        self._block = block_size(params.a.size, _MAX_BLOCK)
        self._tilts = in_blocks(partial(find_tilts, params), self._block, sources, targets)
        self._log_sums = self._draw(np.arange(len(sources)))
        self._batches = np.ones(len(sources))

    def _draw(self, entries: np.ndarray) -> np.ndarray:
        arrays = self._sources, self._targets, self._tilts.t, self._tilts.log_mgf
        keys = draw_keys(self._rng, len(entries))
        kernel = partial(draw_entries, self._params)
        draws = in_blocks(kernel, self._block, keys, *(array[entries] for array in arrays))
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
