"""One member's posterior: features, the probabilities of missing entries, and joint draws."""

import hashlib
from dataclasses import dataclass, field
from functools import lru_cache

import jax
import numpy as np
from scipy.special import expit

from nelc_jax.analysis.likelihood.by_enumeration import MAX_ENUMERATED_HIDDEN
from nelc_jax.analysis.posterior.methods import ByAnnealing, ByEnumeration, Layer, Means, Method
from nelc_jax.analysis.samples.drawing import decode_states
from nelc_jax.analysis.steady_state import Known, SteadyState
from nelc_jax.coding import MISSING
from nelc_jax.data import distinct_rows
from nelc_jax.models.params import Params
from nelc_jax.parallel.jit import block_size, blocks_of
from nelc_jax.parallel.threads import cached_property


class Posterior:
    """The same question always gets the same answer. An RBM takes only complete rows.

    A row is the last columns of `codes`, which for a recording begin with the row before.
    """

    def __init__(self, steady: SteadyState) -> None:
        self._steady, self.coding = steady, steady.coding
        self._last: tuple[tuple, Means] | None = None

    @property
    def trapped(self) -> bool:
        """An RBM's posterior is its encoder, whatever its chain does."""
        return not self._steady.tied and self._steady.trapped

    @property
    def rests_on_trapped_chains(self) -> bool:
        return not self._steady.has_matrix and self.trapped

    @cached_property
    def _method(self) -> Method:
        is_narrow = self._steady.hidden <= MAX_ENUMERATED_HIDDEN
        return ByEnumeration(self._steady) if is_narrow else ByAnnealing(self._steady)

    def _means(self, codes: np.ndarray, layer: Layer, effort: int) -> Means:
        # So equal rows get equal answers, and the rows' order does not matter.
        kinds, kind_of_row = distinct_rows(codes)
        question, last = (digest_of(kinds), layer, effort), self._last
        if last is None or last[0] != question:
            rng = self._steady.rng("posterior")
            self._last = last = question, self._method.means(kinds, layer, rng, effort)
        values, error = last[1]
        return Means(values[kind_of_row].astype(np.float64).clip(0, 1), error)

    def features(self, codes: np.ndarray, effort: int) -> Means:
        """E[z | the observed entries]."""
        if not self._steady.tied:
            return self._means(codes, "hidden", effort)
        _, _, w_bar, a_bar, center = (np.asarray(of, np.float64) for of in self._steady.params)

        def encode(rows: np.ndarray) -> np.ndarray:
            return expit((self.coding.one_hot(rows) - center) @ w_bar.T + a_bar)

        blocks = blocks_of(codes, block_size(center.size, 1024))
        return Means(np.concatenate(list(map(encode, blocks))), 0.0)

    def probabilities(self, codes: np.ndarray, effort: int) -> Means:
        """The mean of each visible unit, which is 0 or 1 where its entry was observed."""
        rows = codes[:, -self.coding.columns :]
        values, error = self.coding.one_hot(rows).astype(np.float64), 0.0
        if (incomplete := rows.max(1) == MISSING).any():
            means, error = self._means(codes[incomplete], "visible", effort)
            values[self.coding.spread(rows == MISSING)] = means[
                self.coding.spread(rows[incomplete] == MISSING)
            ]
        return Means(values, error)

    def completions(self, codes: np.ndarray, draws: int, effort: int) -> np.ndarray:
        """Independent joint draws of the missing entries, with the shape (draws, rows, columns)."""
        asked, rng = np.tile(codes, (draws, 1)), self._steady.rng("posterior")
        completed = asked[:, -self.coding.columns :]
        if (incomplete := completed.max(1) == MISSING).any():
            rows = completed[incomplete]
            z = self._method.states(asked[incomplete], rng, effort)
            drawn = decode_states(self._steady.params, z, rng)
            completed[incomplete] = np.where(rows == MISSING, drawn, rows)
        return completed.reshape(draws, len(codes), -1)


def digest_of(*arrays: np.ndarray) -> bytes:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.digest()


@dataclass(frozen=True)
class _Model:
    """Equal if the content is, since a file is read afresh and arrays can be edited."""

    identity: tuple
    params: Params = field(compare=False)
    known: Known | None = field(compare=False)


def posterior_of(params: Params, *seed: int, known: Known | None = None) -> Posterior:
    """The chains of the last few models are kept, so that they are simulated once."""
    own = jax.tree.map(np.array, params)
    return _remembered(_Model((digest_of(*own), own.categories), own, known), seed)


@lru_cache(maxsize=2)
def _remembered(model: _Model, seed: tuple[int, ...]) -> Posterior:
    return Posterior(SteadyState(model.params, *seed, known=model.known))
