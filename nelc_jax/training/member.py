"""From settings to the pure functions of one member: `init_member` and `advance_member`.

The settings are split in two. A `Structure` fixes shapes and code, and is compiled in. The
`Hyperparameters` are traced, so runs that differ only in those share one program.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PyTree, UInt32

from nelc_jax.models.decoder import visible_of
from nelc_jax.models.noise import KEY_KIND, as_key
from nelc_jax.models.params import Params, random_params, tie_weights, with_categories
from nelc_jax.models.past import recentred, with_past
from nelc_jax.training.batches import TrainingRows
from nelc_jax.training.custom import Custom
from nelc_jax.training.optimizer import (
    Hyperparameters,
    observations,
    penalty,
    rate_fraction_at,
    rmsprop,
    smoothed_means,
    with_centring,
    with_encoder_rate,
    with_penalty,
)
from nelc_jax.training.rules.base import GradientRule, fresh_chains
from nelc_jax.training.rules.exact import exact_rule
from nelc_jax.training.rules.guided import guided_rule, init_guides
from nelc_jax.training.rules.ordered import (
    init_ordered,
    tracking_ordered_rule,
    with_copying_units,
)
from nelc_jax.training.rules.posterior import posterior_rule
from nelc_jax.training.rules.rbm import cd_rule, pcd_rule, rbm_exact_rule
from nelc_jax.training.rules.two_step import two_step_rule
from nelc_jax.training.settings import Settings
from nelc_jax.training.step import TrainState, train_step

_FULLY_TEMPERED_ROWS = 20_000
# No step has such numbers, so their keys are free.
_WEIGHTING_STEP = 2**31
FIRST_BALANCING_STEP = 2**31 + 1


class Structure(NamedTuple):
    """The settings that decide a training program's shapes and code."""

    model: str
    gradient: str
    hidden: int
    chains: int
    sweeps: int
    echo: float  # fixes how many of a batch's rows are decoded
    steps_per_epoch: int
    bootstrap: bool
    bias_from_data: bool
    chain_length: int
    batch_capacity: int
    is_penalised: bool
    has_offset: bool
    past: int
    models: int | None  # if any of the ensemble beyond these leave out a fold
    custom: Custom | None  # if it has an optimiser or a rule


class Member(NamedTuple):
    """One member of a run. `epoch_total` sums the batch log-likelihoods of the current epoch."""

    state: TrainState
    key: UInt32[Array, " 2"]
    epoch_total: Float[Array, ""]
    fold: Int[Array, ""] | None = None  # the one that it leaves out; negative for none
    varied: dict[str, Array] | None = None  # its own values of some hyperparameters


def structure_of(settings: Settings, epoch: int = 0, custom: Custom | None = None) -> Structure:
    """Return the structure in an epoch. Only the chain's length changes during a run."""
    derived: dict[str, Any] = {
        "chain_length": chain_length_at(settings, epoch),
        "batch_capacity": max(settings.batch_size, settings.final_batch_size),
        "is_penalised": settings.penalty > 0,
        "has_offset": settings.hidden_offset > 0,
        "models": settings.models if settings.folds else None,
        "custom": custom if custom and custom.has_code else None,
    }
    values = vars(settings) | derived
    return Structure(*(values[name] for name in Structure._fields))


def hyperparameters_of(settings: Settings) -> Hyperparameters:
    values = [getattr(settings, name) for name in Hyperparameters._fields]
    return Hyperparameters(*np.minimum(values, np.finfo(np.float32).max).astype(np.float32))


def batch_size_at(settings: Settings, epoch: int) -> int:
    """Return the batch size in an epoch, counted from 0."""
    progress = min(epoch / max(settings.schedule_epochs - 1, 1), 1)
    return round(settings.batch_size + progress * (settings.final_batch_size - settings.batch_size))


def chain_length_at(settings: Settings, epoch: int) -> int:
    """Return the chain length in an epoch, counted from 0."""
    first_half = 2 * epoch < settings.schedule_epochs
    return settings.chain_length if first_half else settings.final_chain_length


def _progress(structure: Structure, hyper: Hyperparameters, step: Array) -> Array:
    """Return the share of the schedule that is over."""
    scheduled = hyper.schedule_epochs * structure.steps_per_epoch
    return jnp.minimum(step.astype(jnp.float32) / scheduled, 1)


def rule_at(
    structure: Structure, hyper: Hyperparameters, data: TrainingRows, step: Array
) -> GradientRule:
    """Return the run's gradient rule, with its arguments at this step."""
    usual = _usual_rule(structure, hyper, data, step)
    return structure.custom.in_place_of(usual, step) if structure.custom else usual


def _usual_rule(
    structure: Structure, hyper: Hyperparameters, data: TrainingRows, step: Array
) -> GradientRule:
    progress = _progress(structure, hyper, step)
    # The power is 1 from halfway on. With few rows, a low power would let the penalty kill units.
    tempering = min(data.effective_rows / _FULLY_TEMPERED_ROWS, 1) * (1 - 2 * progress).clip(0)
    power = hyper.initial_power**tempering
    chains = partial(fresh_chains, chains=structure.chains)
    steps, sweeps = structure.chain_length, structure.sweeps
    match structure.model, structure.gradient:
        case "nelc", "two-step":
            return GradientRule(chains, partial(two_step_rule, steps=steps))
        case "nelc", "exact":
            return GradientRule(chains, partial(exact_rule, draws=structure.chains))
        case "nelc", "posterior":
            rule = partial(posterior_rule, steps=steps, sweeps=sweeps, power=power)
            return GradientRule(chains, rule)
        case "nelc", "guided":
            guided = partial(
                guided_rule,
                step=step,
                steps=steps,
                sweeps=sweeps,
                power=power,
                rate_fraction=rate_fraction_at(hyper, progress),
                echo=structure.echo,
                sparsity=hyper.sparsity,
                memory=hyper.memory,
            )
            return GradientRule(partial(init_guides, chains=structure.chains), guided)
        case "nelc", "ordered":
            return GradientRule(init_ordered, partial(tracking_ordered_rule, sweeps=sweeps))
        case "rbm", "cd":
            return GradientRule(chains, partial(cd_rule, steps=steps))
        case "rbm", "pcd":
            return GradientRule(chains, partial(pcd_rule, steps=steps))
        case "rbm", "exact":
            return GradientRule(chains, rbm_exact_rule)
    raise ValueError(f"{structure.model} has no rule {structure.gradient}.")


def optimizer_at(
    structure: Structure, hyper: Hyperparameters, data: TrainingRows, step: Array, rule_state: Any
) -> optax.GradientTransformation:
    """Return the run's optimiser at this step. For the paper's settings it is plain RMSprop."""
    progress = _progress(structure, hyper, step)
    own = structure.custom.optimizer if structure.custom else None
    optimizer = rmsprop(hyper, progress) if own is None else own
    # The guided and ordered rules track the mean of z, and the decoder is centred on it.
    if structure.has_offset or hasattr(rule_state, "occupancy"):
        occupancy = getattr(rule_state, "occupancy", jnp.zeros(structure.hidden, jnp.float32))
        optimizer = with_centring(optimizer, hyper.hidden_offset + occupancy)
    if structure.is_penalised:
        is_sparse = structure.gradient == "ordered"
        cost = partial(penalty, rows=data.effective_rows, seen=data.seen, sparse_encoder=is_sparse)
        optimizer = with_penalty(optimizer, cost, hyper.penalty, progress)
    return with_encoder_rate(optimizer, hyper.encoder_rate_fraction)


def init_member(
    structure: Structure,
    hyper: Hyperparameters,
    data: TrainingRows,
    seed: Array,
    index: Array,
    varied: dict[str, Array] | None = None,
    init: Params | None = None,
) -> Member:
    """Return a member before training. Its randomness depends on the seed and its index alone."""
    hyper = hyper._replace(**varied or {})
    key = jax.random.fold_in(jax.random.key(seed, impl=KEY_KIND), index)
    params_key, rule_key, steps_key = jax.random.split(key, 3)
    params = random_params(params_key, data.center, structure.hidden, hyper.init_scale)
    params = with_categories(params, data.categories)
    params = params._replace(a_bar=params.a_bar + hyper.hidden_bias)
    if structure.bias_from_data:
        means = smoothed_means(data.center, observations(data.effective_rows, data.seen))
        params = params._replace(a=visible_of(params).logits(means))
    if structure.model == "rbm":
        params = tie_weights(params)
    if data.next_means is not None:
        params = with_copying_units(params, data.next_means)
        params = with_past(jax.random.fold_in(params_key, 0), params, structure.past)
    fold = None if structure.models is None else index - structure.models
    if init is not None:
        # A given start may have seen every fold, so the folds' models keep their random one.
        is_member = fold is None or fold < 0
        params = jax.tree.map(partial(jnp.where, is_member), recentred(init, data.center), params)
    first = jnp.int32(0)
    rule_state = rule_at(structure, hyper, data, first).init(rule_key, params)
    optimizer = optimizer_at(structure, hyper, data, first, rule_state)
    state = TrainState(params, optimizer.init(params), rule_state)
    return Member(state, jax.random.key_data(steps_key), jnp.zeros((), jnp.float32), fold, varied)


def advance_member(
    structure: Structure,
    hyper: Hyperparameters,
    data: TrainingRows,
    batch_sizes: Int[Array, " epochs"],
    first: Array,
    stop: Array,
    member: Member,
) -> tuple[Member, Float[Array, " epochs"]]:
    """Take steps `first` to `stop - 1`, and sum the batch log-likelihoods of each epoch among them.

    The bounds are traced, so a run can pause anywhere for a checkpoint without a new compilation
    and without changing a bit of the result.
    """
    hyper = hyper._replace(**member.varied or {})
    key, per_epoch = as_key(member.key), structure.steps_per_epoch
    weighting = weighting_key(key) if structure.bootstrap else None

    def epoch_of(index: Array) -> Array:
        return index // per_epoch - first // per_epoch

    def step(index: Array, carry: tuple[TrainState, Array]) -> tuple[TrainState, Array]:
        state, totals = carry
        batch_key, rule_key = jax.random.split(jax.random.fold_in(key, index))
        size = batch_sizes[epoch_of(index)]
        batch = data.draw(batch_key, structure.batch_capacity, size, weighting, member.fold)
        rule = rule_at(structure, hyper, data, index)
        optimizer = optimizer_at(structure, hyper, data, index, rule_state=state.chains)
        state, log_likelihood = train_step(
            rule_key, state, batch, rule.step, optimizer, tied=structure.model == "rbm"
        )
        return state, totals.at[epoch_of(index)].add(log_likelihood)

    begun = jnp.where(first % per_epoch == 0, 0, member.epoch_total)
    totals = jnp.zeros(len(batch_sizes), begun.dtype).at[0].set(begun)
    state, totals = jax.lax.fori_loop(first, stop, step, (member.state, totals))
    return member._replace(state=state, epoch_total=totals[epoch_of(stop - 1)]), totals


def weighting_key(key: Array) -> Array:
    """Derive from a member's key the one that fixes its bootstrap."""
    return jax.random.fold_in(key, _WEIGHTING_STEP)


def named_leaves(tree: PyTree) -> dict[str, Any]:
    """Name each leaf by its path, such as "params.w"."""
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in pairs}


def named_arrays(member: Member, custom: Custom | None = None) -> dict[str, Any]:
    """Name every leaf of a member as a checkpoint does. Released names cannot change."""
    params, optimizer_state, rule_state = member.state
    parts = {"params": params, "key": member.key, "epoch_total": member.epoch_total}
    if custom and custom.optimizer is not None:
        parts["optimizer"] = jax.tree.leaves(optimizer_state)
    else:
        parts["mean_square"] = optax.tree.get(optimizer_state, "nu")
    if custom and custom.rule is not None:
        parts["rule"] = jax.tree.leaves(rule_state)
    else:
        parts |= rule_state._asdict() if hasattr(rule_state, "_asdict") else {"chains": rule_state}
    return named_leaves(parts | {"fold": member.fold})
