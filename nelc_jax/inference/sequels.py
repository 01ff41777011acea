"""Drawing the rows that follow a past, for a model that remembers any number of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt8

from nelc_jax.coding import MISSING
from nelc_jax.inference.steady_state import BURN_IN
from nelc_jax.models.conditionals import sample_bits
from nelc_jax.models.decoder import coding_of, visible_of
from nelc_jax.models.noise import as_key
from nelc_jax.models.params import Params, without_past
from nelc_jax.models.past import given_codes
from nelc_jax.parallel.jit import member_jit

_STEPS = 64
_PATHS = 32


class Paths(NamedTuple):
    rows: np.ndarray  # (paths, steps, columns)
    states: np.ndarray  # that they were drawn from


@member_jit("Drawing sequels", static=["steps"])
def continue_paths(
    params: Params, key: Array, before: UInt8[Array, "N past D"], *, steps: int
) -> tuple[Array, Array, Array]:
    """Return the past after so many steps, and the rows and the states of those."""
    plain, visible = without_past(params), visible_of(params)

    def step(before: Array, key: Array) -> tuple[Array, tuple]:
        given, (state_key, row_key) = given_codes(params, before), jax.random.split(key)
        z = sample_bits(state_key, given.prior)
        row = visible.codes(visible.sample(row_key, given.logits(plain, z)))
        return jnp.concatenate([row[:, None], before[:, :-1]], 1), (row, z.astype(jnp.uint8))

    before, (rows, states) = jax.lax.scan(step, before, jax.random.split(as_key(key), steps))
    return before, rows.swapaxes(0, 1), states.swapaxes(0, 1)


def sequels(
    params: Params,
    rng: np.random.Generator,
    before: np.ndarray,
    count: int,
    skipped: int = 0,
    apart: int = 1,
) -> Paths:
    """Go on from each past, whose latest row is first. Keep `count` rows after the `skipped`."""
    size, parts = 1 if len(before) == 1 else _PATHS, []
    wanted = skipped + apart * np.arange(count)
    for first in range(0, wanted[-1] + 1, _STEPS):
        before, *paths = continue_paths.in_blocks(size, (params,), before, rng=rng, steps=_STEPS)
        kept = wanted[slice(*np.searchsorted(wanted, [first, first + _STEPS]))] - first
        parts.append([path[:, kept] for path in paths])
    return Paths(*(np.concatenate(own, 1) for own in zip(*parts, strict=True)))


def free_paths(
    params: Params, rng: np.random.Generator, paths: int, count: int, apart: int = 1
) -> Paths:
    """Draw paths that have forgotten their start, which is a past of the columns' means."""
    blank = np.full((paths, params.past, coding_of(params).columns), MISSING, np.uint8)
    return sequels(params, rng, blank, count, BURN_IN, apart)
