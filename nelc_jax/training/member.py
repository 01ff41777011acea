"""From settings to the pure functions of one member: its start and its steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, UInt32

from nelc_jax.models.decoder import visible_of
from nelc_jax.models.noise import KEY_KIND, as_key
from nelc_jax.models.params import random_params, tie_weights, with_categories
from nelc_jax.training.batches import TrainingRows
from nelc_jax.training.optimizer import make_optimizer, observations, rate_at, smoothed_means
from nelc_jax.training.rules.recipe import Moment, named_fields
from nelc_jax.training.settings import Settings, recipe_of
from nelc_jax.training.step import TrainState, train_step

_FULLY_TEMPERED_ROWS = 20_000
# No step has such numbers, so their keys are free.
_WEIGHTING_STEP, FIRST_BALANCING_STEP = 2**31, 2**31 + 1


class Member(NamedTuple):
    """One member of a run. `epoch_total` sums the batch log-likelihoods of the current epoch."""

    state: TrainState
    key: UInt32[Array, " 2"]
    epoch_total: Float[Array, ""]


def weighting_key(key: Array) -> Array:
    """From a member's key, the one that fixes its bootstrap."""
    return jax.random.fold_in(key, _WEIGHTING_STEP)


def named_arrays(settings: Settings, member: Member) -> dict[str, Any]:
    """Every leaf of a member under its name in a checkpoint."""
    params, optimizer_state, chains = member.state
    return (
        named_fields("params", params)
        | named_fields("mean_square", optax.tree.get(optimizer_state, "nu"))
        | recipe_of(settings).names(chains)
        | {"key": member.key, "epoch_total": member.epoch_total}
    )


def batch_size_at(settings: Settings, epoch: int) -> int:
    """The batch size in an epoch, counted from 0."""
    progress = min(epoch / max(settings.schedule_epochs - 1, 1), 1)
    return round(settings.batch_size + progress * (settings.final_batch_size - settings.batch_size))


def chain_length_at(settings: Settings, epoch: int) -> int:
    """The chain length in an epoch, counted from 0."""
    first_half = 2 * epoch < settings.schedule_epochs
    return settings.chain_length if first_half else settings.final_chain_length


def _moment(
    settings: Settings, chain_length: int, rows: float, step: Array, progress: Array
) -> Moment:
    # The power is 1 from halfway on. With few rows, a low power would let the penalty kill units.
    strength = min(rows / _FULLY_TEMPERED_ROWS, 1) * jnp.maximum(1 - 2 * progress, 0)
    rate_fraction = rate_at(settings, progress) / settings.learning_rate
    return Moment(step, chain_length, rate_fraction, settings.initial_power**strength)


def init_member(settings: Settings, data: TrainingRows, seed: Array, index: Array) -> Member:
    """A member before training. Its randomness depends on the seed and its index alone."""
    key = jax.random.fold_in(jax.random.key(seed, impl=KEY_KIND), index)
    params_key, chains_key, steps_key = jax.random.split(key, 3)
    params = random_params(params_key, data.center, settings.hidden, settings.init_scale)
    params, rows = with_categories(params, data.categories), data.effective_rows
    params = params._replace(a_bar=params.a_bar + settings.hidden_bias)
    if settings.bias_from_data:
        means = smoothed_means(data.center, observations(rows, data.seen))
        params = params._replace(a=visible_of(params).logits(means))
    if settings.model == "rbm":
        params = tie_weights(params)
    recipe = recipe_of(settings)
    params = recipe.prepare(params, data)
    chains = recipe.start(chains_key, params, settings)
    optimizer = make_optimizer(settings, rows, jnp.float32(0), recipe.occupancy(chains))
    state = TrainState(params, optimizer.init(params), chains)
    return Member(state, jax.random.key_data(steps_key), jnp.zeros((), jnp.float32))


def advance_member(
    settings: Settings,
    chain_length: int,
    data: TrainingRows,
    batch_sizes: Int[Array, " epochs"],
    first: Array,
    stop: Array,
    member: Member,
) -> tuple[Member, Float[Array, " epochs"]]:
    """Take steps `first` to `stop - 1`, and sum the batch log-likelihoods of each epoch among them.

    The bounds are traced, so a run can be cut anywhere for a checkpoint without a new compilation
    and without changing a bit of the result.
    """
    capacity = max(settings.batch_size, settings.final_batch_size)
    scheduled, tied = settings.schedule_epochs * settings.steps_per_epoch, settings.model == "rbm"
    key, recipe = as_key(member.key), recipe_of(settings)
    weighting = weighting_key(key) if settings.bootstrap else None

    def epoch_of(index: Array) -> Array:
        return index // settings.steps_per_epoch - first // settings.steps_per_epoch

    def step(index: Array, carry: tuple[TrainState, Array]) -> tuple[TrainState, Array]:
        state, totals = carry
        batch_key, rule_key = jax.random.split(jax.random.fold_in(key, index))
        batch = data.draw(batch_key, capacity, batch_sizes[epoch_of(index)], weighting)
        progress = jnp.minimum(index.astype(jnp.float32) / scheduled, 1)
        now = _moment(settings, chain_length, data.effective_rows, index, progress)
        rule, occupancy = recipe.step(settings, now), recipe.occupancy(state.chains)
        optimizer = make_optimizer(settings, data.effective_rows, progress, occupancy, data.seen)
        state, log_likelihood = train_step(rule_key, state, batch, rule, optimizer, tied=tied)
        return state, totals.at[epoch_of(index)].add(log_likelihood)

    begun = jnp.where(first % settings.steps_per_epoch == 0, 0, member.epoch_total)
    totals = jnp.zeros(len(batch_sizes), begun.dtype).at[0].set(begun)
    state, totals = jax.lax.fori_loop(first, stop, step, (member.state, totals))
    return Member(state, member.key, totals[epoch_of(stop - 1)]), totals
