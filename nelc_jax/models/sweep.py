"""A Gibbs sweep over one layer of bits, given the layer that it caused and the one that caused it.

The chain's past is a stack of such layers: ... -> z' -> x' -> z -> x. Once a row's parent x' is
chosen, the prior of z is a product, and a sweep costs L D whatever the number of fantasies.

A CPU takes the units one by one. An accelerator gets the same outcome from `sweep_in_windows`.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float, Int

from nelc_jax.models.conditionals import matmul
from nelc_jax.models.noise import logistic_noise
from nelc_jax.parallel.devices import on_accelerator

_Rows = TypeVar("_Rows")

# A row is cut into folds that are combined in registers, and several of them share a logarithm.
_FOLDS = 32
_FOLDS_PER_LOGARITHM = 16
_LANES = 8
# Larger factors could take a mean out of float32's range and back within a sweep.
LARGEST_WEIGHT = 20.0
_SAFE_FOLDS = 4  # A product of so many such factors stays in that range.
_FEW_ROWS = 1024
_OVERFLOWED = -1.0  # In the place of a probability.

# XLA would fuse an exponential with a padding, whose loop is not vectorised, and a transposition
# with a product, which then takes twice as long.
_apart = jax.lax.optimization_barrier

# A wider window saves few turns, and each turn costs as much as this many units.
WINDOW = 40

# From which of a window's units are on, and their weights, to a function of the child's logits:
# by how much its log normaliser grows if each unit alone is flipped.
Growth = Callable[
    [Bool[Array, "W N"], Float[Array, "W V"]], Callable[[Float[Array, "N V"]], Float[Array, "W N"]]
]


def _fold(rows: Float[Array, "N D"], padding: int) -> Float[Array, "N folds width"]:
    """Cut rows into folds, padded so that each fills whole vector registers."""
    width = _LANES * -(-rows.shape[1] // (_FOLDS * _LANES))
    padded = jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % width)), constant_values=padding)
    return padded.reshape(len(rows), -1, width)


class _Units(NamedTuple):
    """What a sweep needs of each unit, along a leading axis."""

    bit: Array
    bias: Array
    movable: Array
    threshold: Array


def sweep_layer(
    key: Array,
    bits: Float[Array, "N L"],
    prior: Float[Array, "N L"],
    weights: Float[Array, "L D"],
    child: Float[Array, "N D"],
    child_logits: Float[Array, "N D"],
    power: float | Array = 1.0,
) -> tuple[Float[Array, "N L"], Float[Array, "N L"]]:
    """Resample each unit in turn under Bernoulli(bits; prior) p(child | bits)^power.

    `child_logits` are those of the given bits, and grow by a unit's weights when it turns on.
    Returns the new bits, and the probability that each had of being on.

    A unit with a weight beyond `LARGEST_WEIGHT` stays as it is, which keeps the distribution
    intact.
    """
    thresholds = logistic_noise(key, *bits.T.shape).astype(bits.dtype)
    units = _Units(bits.T, prior.T, jnp.abs(weights).max(1) <= LARGEST_WEIGHT, thresholds)
    if on_accelerator():
        pulls = units.bias + power * matmul(weights, child.T)
        rest = units.movable, weights, child_logits, power, _growth
        new_bits, probabilities = sweep_in_windows(bits.T, pulls, thresholds, *rest)
        return new_bits.T, probabilities.T
    problem, power = (units, weights, child), jnp.asarray(power, bits.dtype)
    new_bits, probabilities = _sweep_in_means(*problem, child_logits, power)

    def redo(outcome: tuple) -> tuple:
        overflowed, *quick = outcome
        # Unless this depends on the loop's state, XLA hoists it out, and always runs it.
        logits = jnp.where(overflowed[:, None], child_logits, 0)
        pairs = zip(_sweep_in_logs(*problem, logits, power), quick, strict=True)
        return jnp.zeros_like(overflowed), *(jnp.where(overflowed[None], *pair) for pair in pairs)

    # At most one round. Under vmap a `cond` would always pay for it.
    outcome = (probabilities == _OVERFLOWED).any(0), new_bits, probabilities
    _, new_bits, probabilities = jax.lax.while_loop(lambda state: state[0].any(), redo, outcome)
    return _apart(new_bits.T), probabilities.T


def _growth(is_on: Bool[Array, "W N"], weights: Float[Array, "W D"]) -> Callable[[Array], Array]:
    """Return how the child's log normaliser grows if each unit alone flips, given its logits.

    softplus(h + w) - softplus(h) is ln(p(0) + p(1) exp(w)), which no row can overflow.
    """
    up, down = jnp.exp(weights)[:, None], jnp.exp(-weights)[:, None]
    width = weights.shape[1] // _SAFE_FOLDS
    folds = [slice(at * width, (at + 1) * width) for at in range(_SAFE_FOLDS)]

    def at(logits: Float[Array, "N D"]) -> Float[Array, "W N"]:
        def totals(part: slice) -> Array:
            own = logits[None, :, part]
            factors = jnp.where(is_on[..., None], down[..., part], up[..., part])
            return jax.nn.sigmoid(-own) + jax.nn.sigmoid(own) * factors

        parts = reduce(jnp.multiply, map(totals, folds)), totals(slice(_SAFE_FOLDS * width, None))
        return jnp.log(parts[0]).sum(2) + jnp.log(parts[1]).sum(2)

    return at


def _decide_flip(unit: _Units, better_fit: Array) -> tuple[Array, tuple[Array, Array]]:
    """Return whether a unit flips, with its new bit and its probability of being on."""
    sign = 1 - 2 * unit.bit
    gain = sign * unit.bias + better_fit
    gain = jnp.where(unit.movable & jnp.isfinite(gain), gain, -jnp.inf)
    flip = unit.threshold < gain
    return flip, (jnp.where(flip, 1 - unit.bit, unit.bit), jax.nn.sigmoid(sign * gain))


def _sweep_in_logs(
    units: _Units, weights: Array, child: Array, child_logits: Array, power: float | Array
) -> tuple[Array, Array]:
    """Sweep by the plain equations, which are slow and hold for any row."""
    signs = 1 - 2 * child

    def update(against: Array, inputs: tuple[_Units, Array]) -> tuple[Array, tuple[Array, Array]]:
        unit, own = inputs
        moved = against + (1 - 2 * unit.bit)[:, None] * signs * own[None]
        relief = (jax.nn.softplus(against) - jax.nn.softplus(moved)).sum(1)
        flip, outcome = _decide_flip(unit, power * relief)
        return jnp.where(flip[:, None], moved, against), outcome

    return jax.lax.scan(update, signs * child_logits, (units, weights))[1]


@sequential_vmap  # Under plain vmap, each turn of the inner loop would copy all the rows.
def _sweep_in_means(
    units: _Units, weights: Array, child: Array, child_logits: Array, power: Array
) -> tuple[Array, Array]:
    """Sweep with no exponential in the loop. A great change overflows float32.

    Since the sweep began, a column's normaliser has grown by p(0) + p(1) exp(its logit's change).
    """

    def update(carry: tuple, inputs: tuple) -> tuple[tuple, tuple[Array, Array]]:
        (ones, before), (unit, up, down) = carry, inputs
        is_on = unit.bit[:, None] > 0
        factors = [
            zeros[:, at] + ones[:, at] * jnp.where(is_on, down[at][None], up[at][None])
            for at in range(len(up))
        ]
        shares = (
            factors[at : at + _FOLDS_PER_LOGARITHM]
            for at in range(0, len(up), _FOLDS_PER_LOGARITHM)
        )
        logs = reduce(jnp.add, (jnp.log(reduce(jnp.multiply, group)) for group in shares))
        after = matmul(logs, jnp.ones_like(logs[0]))  # A wide sum would be a call to a library.
        flip, (bit, probability) = _decide_flip(unit, power * (before - after))
        ones = change_rows(
            flip, lambda row, own: own * jnp.where(is_on[row, 0], down, up)[None], ones, axis=0
        )
        outcome = bit, jnp.where(unit.movable & ~jnp.isfinite(after), _OVERFLOWED, probability)
        return (ones, jnp.where(flip, after, before)), outcome

    means = jax.nn.sigmoid(child_logits), jax.nn.sigmoid(-child_logits)
    ones, zeros = map(_fold, _apart(means), (0, 1))
    pulled = units._replace(bias=units.bias + power * _apart(matmul(child, weights.T)).T)
    ups = jnp.exp(_apart(_fold(weights, 0)))
    return jax.lax.scan(update, (ones, jnp.zeros_like(child[:, 0])), (pulled, ups, 1 / ups))[1]


def change_rows(
    chosen: Bool[Array, " N"], change: Callable[[Array, _Rows], _Rows], rows: _Rows, axis: int
) -> _Rows:
    """`change(number, row)` for each chosen row. Few flip, so a CPU saves a pass over them all."""
    numbers = jnp.arange(len(chosen), dtype=jnp.int32)

    # Among many rows, a search after each would take quadratic time.
    listed = None
    if len(chosen) > _FEW_ROWS:
        places = jnp.where(chosen, numbers, len(chosen))
        listed = jax.lax.cummin(jnp.pad(places, (0, 1), constant_values=len(chosen)), reverse=True)

    def following(number: Array | int) -> Array:
        if listed is not None:
            return listed[number + 1]
        return jnp.where(chosen & (numbers > number), numbers, len(chosen)).min()

    def change_one(now: tuple[Array, _Rows]) -> tuple[Array, _Rows]:
        number, rows = now
        row = jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, number, 1, axis), rows)
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=number, axis=axis)
        changed = jax.lax.optimization_barrier(change(number, row))
        return following(number), jax.tree.map(put, rows, changed)

    start = following(-1), rows
    return jax.lax.while_loop(lambda now: now[0] < len(chosen), change_one, start)[1]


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
    """Sweep in a few large steps, and return the new bits and their probabilities.

    Most units stay as they are, and until one flips, the next is judged in the same state. So a
    whole window of them is judged at once against its thresholds, and each row goes on from its
    first flip. Turning a unit on gains its pull, less the growth of the normaliser.
    """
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
