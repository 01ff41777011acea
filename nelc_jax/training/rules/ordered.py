"""The gradient of a recording's own steps, where a row's parent is the row before it."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.scipy.special import logit
from jaxtyping import Array, Float

from nelc_jax.errors import NelcError
from nelc_jax.models.conditionals import (
    all_states,
    decoder_logits,
    encoder_logits,
    matmul,
    sample_bits,
    with_bias,
)
from nelc_jax.models.decoder import visible_of
from nelc_jax.models.params import Params, one_program
from nelc_jax.models.posterior import as_parents, summed_over_states, swept
from nelc_jax.training.batches import TrainingRows, is_persistent
from nelc_jax.training.presets import ORDERED_BEST
from nelc_jax.training.rules.common import (
    AnyBatch,
    Estimate,
    Rule,
    StepBatch,
    assemble_gradient,
    decoder_gradient,
)
from nelc_jax.training.rules.recipe import FLOAT_BYTES, Memory, Moment, Recipe, Values
from nelc_jax.training.settings import Settings
from nelc_jax.training.sizing import sized_for_steps

_SUMMED_UP_TO = 8
_OCCUPANCY_DECAY = 0.99
_COPYING_WEIGHT = 8.0  # A surer copy would be too saturated to learn.
_NO_CHAIN = "a row's parent is the recorded row before it, so training runs no chain"
_UNUSED = dict.fromkeys(("chain_length", "final_chain_length", "chains"), (1, _NO_CHAIN)) | {
    "echo": (0.0, _NO_CHAIN),
    "memory": (12.0, _NO_CHAIN),
    "sparsity": (0.0, "it belongs to the guided gradient"),
    "initial_power": (1.0, "it belongs to the posterior and guided gradients"),
    "balance": (False, "it would move the encoder away from the recorded steps"),
}


@one_program("sweeps")
def ordered_rule(
    key: Array, params: Params, chains: Any, batch: AnyBatch, *, sweeps: int = 2
) -> tuple[Any, Estimate]:
    """The gradient of ln p(x | x'), where x' is the row before x. It runs no chain.

    With a mean over the posterior p(z | x', x), and over the batch's steps:

        w:      (x - E[x | z]) z                   a:      the same without z
        w_bar:  (z - E[z | x']) (x' - center)      a_bar:  without the last factor

    Up to 8 hidden units all states are summed, and the result is exact. Beyond, z is drawn from
    p(z | x') and given `sweeps` Gibbs sweeps; the log-likelihood is then a loose lower bound.
    Missing entries of x are summed over, and those of x' are taken at `center`.

    >>> import nelc_jax as nelc
    >>> data = nelc.load_data([[0, 1], [1, 0]] * 5, ordered=True)
    >>> key = jax.random.key(0)
    >>> params = nelc.kernels.init_params(key, data, hidden=3)
    >>> batch = nelc.kernels.draw_batch(key, data, 8)
    >>> ordered_rule(key, params, None, batch)[1].gradient.w_bar.shape
    (3, 2)
    """
    if not isinstance(batch, StepBatch):
        raise NelcError(
            "ordered_rule needs each row with the one before it. Give draw_batch a Dataset that "
            "was read with ordered=True."
        )
    parents = as_parents(params, batch.before, batch.seen_before)
    prior = encoder_logits(params, parents)
    if params.a_bar.size <= _SUMMED_UP_TO:
        log_probs, z, decoder = _by_summing(params, prior, batch)
    else:
        log_probs, z, decoder = _by_sweeps(key, params, prior, batch, sweeps)
    surprise = batch.weights[:, None] * (z - jax.nn.sigmoid(prior))
    gradient = assemble_gradient(params, decoder, parents, surprise)
    return chains, Estimate(gradient, matmul(batch.weights, log_probs))


def _by_summing(params: Params, prior: Array, batch: StepBatch) -> tuple[Array, Array, Array]:
    """Each step's log-probability and posterior mean of z, and the decoder's gradient."""
    log_probs, posterior = summed_over_states(params, prior, batch.x, batch.seen)
    states, weighted = all_states(params), batch.weights[:, None] * posterior
    return log_probs, matmul(posterior, states), decoder_gradient(params, states, weighted, batch)


def _by_sweeps(
    key: Array, params: Params, prior: Array, batch: StepBatch, sweeps: int
) -> tuple[Array, Array, Array]:
    def sweep(z: Array, key: Array) -> tuple[Array, Array]:
        return swept(key, params, z, prior, batch.x, batch.seen)

    visible, (first_key, sweep_key) = visible_of(params), jax.random.split(key)
    first = sample_bits(first_key, prior)
    z, probabilities = jax.lax.scan(sweep, first, jax.random.split(sweep_key, sweeps))
    error = visible.observed(batch.x - visible.means(decoder_logits(params, z)), batch.seen)
    bounds = visible.log_probs(decoder_logits(params, first), batch.x, batch.seen)
    return bounds, probabilities[-1], matmul(with_bias(z).T, batch.weights[:, None] * error)


def _step(settings: Settings, now: Moment) -> Rule:
    """All that it keeps is how often each unit was on, for the optimiser."""

    def rule(key: Array, params: Params, occupancy: Array, batch: Any) -> tuple[Array, Estimate]:
        prior = encoder_logits(params, as_parents(params, batch.before, batch.seen_before))
        recent = matmul(batch.weights, jax.nn.sigmoid(prior))
        occupancy = optax.incremental_update(recent, occupancy, 1 - _OCCUPANCY_DECAY)
        return ordered_rule(key, params, occupancy, batch, sweeps=settings.sweeps)

    return rule


def _with_copies(params: Params, data: TrainingRows) -> Params:
    """Each variable that tends to keep its value starts with a hidden unit that copies it.

    Gradient steps alone seldom find these, and end below each column's own Markov chain. If the
    units are too few for all such variables, they do better from a random start.
    """
    assert data.next_means is not None
    visible, (after_off, after_on) = visible_of(params), data.next_means
    wanted = is_persistent(data.next_means)
    copied = wanted & (wanted.sum() <= params.a_bar.size)
    units = jnp.where(copied, jnp.cumsum(copied.astype(jnp.int32)) - 1, -1)
    pairs: Float[Array, "V L"] = jax.nn.one_hot(units, params.a_bar.size, dtype=params.w.dtype)
    a = jnp.where(copied, visible.logits(after_off), params.a)
    gains = jnp.where(copied, logit(after_on) - logit(visible.means(a)), 0)
    thresholds = _COPYING_WEIGHT * matmul(params.center - 0.5, pairs)
    return params._replace(
        w=params.w + gains[:, None] * pairs,
        a=a,
        w_bar=params.w_bar + _COPYING_WEIGHT * pairs.T,
        a_bar=jnp.where(pairs.any(0), thresholds, params.a_bar),
    )


def _defaults(given: Values, preset: Values) -> Values:
    unused = {name: value for name, (value, _) in _UNUSED.items()}
    return unused | {"sweeps": 2} | (ORDERED_BEST if given["preset"] == "best" else {})


RECIPE = Recipe(
    step=_step,
    prepare=_with_copies,
    start=lambda key, params, settings: jax.nn.sigmoid(params.a_bar),
    names=lambda occupancy: {"occupancy": occupancy},
    memory=lambda settings, units: Memory(
        FLOAT_BYTES * settings.hidden, 2 ** min(settings.hidden, _SUMMED_UP_TO)
    ),
    defaults=_defaults,
    sized=sized_for_steps,
    occupancy=lambda occupancy: occupancy,
    unused=_UNUSED,
    sparse_encoder=True,
)
