"""The Gibbs sweep as an accelerator takes it: in a few large steps, and not one for each unit.

Most units stay as they are, and until one flips, the next is judged in the same state. So a whole
window of them is judged at once against its thresholds, and each row goes on from its first flip.
The outcome is that of taking the units one by one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# A wider window saves few turns, and each turn costs as much as this many units.
WINDOW = 40

# From which of a window's units are on, and their weights, to a function of the child's logits:
# by how much its log normaliser grows if each unit alone is flipped.
Growth = Callable[
    [Bool[Array, "W N"], Float[Array, "W V"]], Callable[[Float[Array, "N V"]], Float[Array, "W N"]]
]


class _Progress(NamedTuple):
    places: Int[Array, " N"]  # each row's first unit that is still to be judged
    gains: Float[Array, "W N"]  # the log-odds of each unit's flip, when it was last judged
    logits: Float[Array, "N V"]


def sweep_in_windows(
    bits: Float[Array, "L N"],
    pulls: Float[Array, "L N"],
    thresholds: Float[Array, "L N"],
    movable: Bool[Array, " L"],
    weights: Float[Array, "L V"],
    logits: Float[Array, "N V"],
    power: float | Array,
    growth: Growth,
) -> tuple[Float[Array, "L N"], Float[Array, "L N"]]:
    """The new bits and their probabilities. Turning a unit on gains its pull, less the growth."""
    count, signs = -(-len(bits) // WINDOW), 1 - 2 * bits
    width = -(-len(bits) // count)
    units = jnp.arange(width, dtype=jnp.int32)[:, None]

    def in_windows(array: Array, filler: float = 0) -> Array:
        padded = jnp.pad(array, ((0, count * width - len(array)), (0, 0)), constant_values=filler)
        return padded.reshape(count, width, -1)

    def through(logits: Array, window: tuple[Array, Array]) -> tuple[Array, Array]:
        (sign, push, threshold), own = window
        growth_at = growth(sign < 0, own)
        # What a flip adds to the logits: each unit on and then off, and last no flip at all.
        changes = jax.lax.collapse(jnp.stack([own, -own], 1), 0, 2)
        changes, choices = jnp.pad(changes, ((0, 1), (0, 0))), 2 * units + jnp.where(sign < 0, 1, 0)

        def turn(now: _Progress) -> _Progress:
            gains, is_due = push - power * growth_at(now.logits), units >= now.places[None]
            first = jnp.where(is_due & (threshold < gains), choices, 2 * width).min(0)
            change = changes.at[first].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return _Progress(
                (first >> 1) + 1, jnp.where(is_due, gains, now.gains), now.logits + change
            )

        # Two turns between checks, since a check costs as many kernels as a turn.
        start = _Progress(jnp.zeros(sign.shape[1], jnp.int32), push, logits)
        end = jax.lax.while_loop(
            lambda now: (now.places < width).any(), lambda now: turn(turn(now)), start
        )
        return end.logits, end.gains

    pushes = jnp.where(movable[:, None] & jnp.isfinite(pulls), signs * pulls, -jnp.inf)
    table = jnp.stack([in_windows(signs), in_windows(pushes, -jnp.inf), in_windows(thresholds)], 1)
    windows = table, in_windows(jnp.where(movable[:, None], weights, 0))
    gains = jax.lax.collapse(jax.lax.scan(through, logits, windows)[1], 0, 2)[: len(bits)]
    gains = jnp.where(jnp.isnan(gains), -jnp.inf, gains)
    return jnp.where(thresholds < gains, 1 - bits, bits), jax.nn.sigmoid(signs * gains)
