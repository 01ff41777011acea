"""A block of rows, annealed from their guesses to the posterior and, if asked, back."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt8

from nelc_jax.analysis.device.kernel import kernel
from nelc_jax.analysis.likelihood.annealing import Annealed, Lineage, anneal_block, fresh_lineages
from nelc_jax.analysis.likelihood.guessing import Guesser, guess_states
from nelc_jax.models.noise import as_key
from nelc_jax.models.params import Params
from nelc_jax.models.visible import sample_visible, visible_of


class Trip(NamedTuple):
    log_weights: Float[Array, "N 2"]  # there, and back
    # After a stay: the last states, and the sums of `Annealed`.
    states: UInt8[Array, "N L"] | None
    sums: tuple[Float[Array, "N L"], Float[Array, "N V"]] | None


def made_rows(params: Params, key: Array, pool: Array, count: int) -> tuple[Array, Lineage]:
    """Rows of the model, each with its lineage, which is an exact draw from its posterior."""
    lineage_key, row_key = jax.random.split(as_key(key))
    lineage = fresh_lineages(lineage_key, params, pool, count)
    return visible_of(params).codes(sample_visible(row_key, params, lineage.state)), lineage


@kernel("Annealing rows")
def travel(
    params: Params,
    guesser: Guesser,
    pool: Float[Array, "M L"],
    row_key: Array,
    key: Array,
    codes: UInt8[Array, "N D"],
    tiles: Array,
    *,
    temperatures: Array,
    legs: Array,
    own_rows: Array,
    stay: Array | None,
    has_missing: bool,
) -> Trip:
    """One leg or two. The way back starts where the first leg ended.

    With `own_rows` the rows are `made_rows` instead, and the way back starts from their lineages.
    """
    drawn, made = made_rows(params, row_key, pool, len(codes))
    start_key, guess_key, legs_key = jax.random.split(as_key(key), 3)
    codes = jnp.where(own_rows, drawn, codes)
    guess, z = guess_states(params, guesser, guess_key, codes, has_missing)

    def leg(index: Array, carry: tuple[Annealed, Array]) -> tuple[Annealed, Array]:
        (run, log_weights), back = carry, index > 0
        lineage = jax.tree.map(lambda *pair: jnp.where(own_rows & back, *pair), made, run.lineage)
        start = Annealed(lineage, jnp.zeros_like(run.log_weight), run.sums)
        path = temperatures, back, tiles, stay, has_missing
        key = jax.random.fold_in(legs_key, index)
        run = anneal_block(params, key, pool, codes, guess, start, *path)
        return run, log_weights.at[:, index].set(run.log_weight)

    start = fresh_lineages(start_key, params, pool, len(codes))._replace(state=z)
    sums = None if stay is None else (jnp.zeros_like(guess), jnp.zeros_like(start.parent))
    nothing = jnp.zeros((len(codes), 2), guess.dtype)
    run, log_weights = jax.lax.fori_loop(
        0, legs, leg, (Annealed(start, nothing[:, 0], sums), nothing)
    )
    states = None if stay is None else run.lineage.state.astype(jnp.uint8)
    return Trip(log_weights, states, run.sums)
