"""The gradient of a recording's own steps, where a row's parent is the row before it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.scipy.special import logit
from jaxtyping import Array, Float

from nelc_jax.data.steps import is_persistent
from nelc_jax.errors import NelcError
from nelc_jax.models.conditionals import (
    all_states,
    matmul,
    sample_bits,
    with_bias,
)
from nelc_jax.models.decoder import visible_of
from nelc_jax.models.params import Params, check_one_member, one_program, without_past
from nelc_jax.models.past import Given, given_past, summarise
from nelc_jax.models.posterior import (
    by_state,
    logits_by_state,
    posterior_means,
    sum_over_states,
    sweep_states,
)
from nelc_jax.training.batches import Batch
from nelc_jax.training.rules.base import Estimate, as_gradient, decoder_gradient

SUMMED_UP_TO = 8
_OCCUPANCY_DECAY = 0.99
_COPYING_WEIGHT = 8.0  # A surer copy would be too saturated to learn.


@one_program("sweeps")
def ordered_rule(
    key: Array, params: Params, chains: Any, batch: Batch, *, sweeps: int = 2
) -> tuple[Any, Estimate]:
    r"""Estimate the gradient of :math:`\ln p(x \mid x')`, where x' is the row before x.

    With a mean over the posterior :math:`p(z \mid x', x)`,

    .. math::

        \nabla_w = (x - E[x \mid z])\, z^T \qquad
        \nabla_{\bar w} = (z - E[z \mid x'])\, (x' - c)^T

    Up to 8 hidden units all states are summed, and the result is exact. Missing entries of x are
    summed over, and those of x' are taken at `center`.

    Args:
        key: a JAX random key.
        params: one member's parameters.
        chains: returned unchanged, since no chain is run.
        batch: drawn from a recording, so that it has the rows before.
        sweeps: beyond 8 units, the Gibbs sweeps that draw z. The log-likelihood is then a loose
            lower bound.

    Example:
        >>> data = nelc.load_data([[0, 1], [1, 0]] * 5, ordered=True)
        >>> key = jax.random.key(0)
        >>> params = nelc.kernels.init_params(key, data, hidden=3)
        >>> batch = nelc.kernels.draw_batch(key, data, 8)
        >>> nelc.kernels.ordered_rule(key, params, None, batch)[1].gradient.w_bar.shape
        (3, 2)
    """
    return chains, _estimate(key, params, batch, sweeps)[0]


def _estimate(key: Array, params: Params, batch: Batch, sweeps: int) -> tuple[Estimate, Array]:
    """Return the estimate, and the mean of the encoder's probabilities over the batch."""
    summary = _summary(params, batch)
    given, plain = given_past(params, summary), without_past(params)
    if params.a_bar.size <= SUMMED_UP_TO:
        log_probs, z, errors, decoder = _by_summing(plain, given, batch)
    else:
        log_probs, z, errors, decoder = _by_sweeps(key, plain, given, batch, sweeps)
    expected = jax.nn.sigmoid(given.prior)
    residual = batch.weights[:, None] * (z - expected)
    encoder = [matmul(residual.T, block) for block in summary]
    gradient = as_gradient(params, decoder[:-1].T, decoder[-1], encoder[0], residual.sum(0))
    if params.past > 1:
        w_own = [matmul(jnp.ones_like(batch.weights), block * errors) for block in summary]
        of_the_past = {"w_past": jnp.stack(encoder[1:]), "w_own": jnp.stack(w_own)}
        gradient = gradient._replace(**of_the_past)
    return Estimate(gradient, matmul(batch.weights, log_probs)), matmul(batch.weights, expected)


def _summary(params: Params, batch: Batch) -> Float[Array, "B N V"]:
    if batch.before is None:
        raise NelcError(
            "ordered_rule needs each row with the one before it. Give draw_batch a Dataset that "
            "was read with ordered=True."
        )
    if batch.before.ndim == 3:
        return summarise(params, batch.before, batch.seen_before)
    check_one_member(params)
    return summarise(params, batch.before[:, None], by_state(batch.seen_before))


def _errors(params: Params, means: Float[Array, "N V"], batch: Batch) -> Float[Array, "N V"]:
    return batch.weights[:, None] * visible_of(params).observed(batch.x - means, batch.seen)


def _by_summing(params: Params, given: Given, batch: Batch) -> tuple[Array, Array, Array, Array]:
    """Return each step's log-probability, mean of z and error of x, and the decoder's gradient."""
    log_probs, posterior = sum_over_states(params, given, batch.x, batch.seen)
    states, weighted = all_states(params), batch.weights[:, None] * posterior
    if given.offsets is None:
        decoder = decoder_gradient(params, states, weighted, batch)
    else:
        visible = visible_of(params)
        misses = batch.x[:, None] - visible.means(logits_by_state(params, given.offsets))
        misses = weighted[..., None] * visible.observed(misses, by_state(batch.seen))
        decoder = matmul(with_bias(states).T, misses.sum(0))
    errors = _errors(params, posterior_means(params, given, posterior), batch)
    return log_probs, matmul(posterior, states), errors, decoder


def _by_sweeps(
    key: Array, params: Params, given: Given, batch: Batch, sweeps: int
) -> tuple[Array, Array, Array, Array]:
    """Return the same from Gibbs sweeps, with a lower bound for the log-probability."""

    def sweep(z: Array, key: Array) -> tuple[Array, Array]:
        return sweep_states(key, params, z, given, batch.x, batch.seen)

    visible, (first_key, sweep_key) = visible_of(params), jax.random.split(key)
    first = sample_bits(first_key, given.prior)
    z, probabilities = jax.lax.scan(sweep, first, jax.random.split(sweep_key, sweeps))
    errors = _errors(params, visible.means(given.logits(params, z)), batch)
    bounds = visible.log_probs(given.logits(params, first), batch.x, batch.seen)
    return bounds, probabilities[-1], errors, matmul(with_bias(z).T, errors)


class OrderedState(NamedTuple):
    """How often each unit was on in recent rows. The optimiser centres the decoder on it."""

    occupancy: Float[Array, " L"]


def init_ordered(key: Array, params: Params) -> OrderedState:
    return OrderedState(jax.nn.sigmoid(params.a_bar))


def tracking_ordered_rule(
    key: Array, params: Params, state: OrderedState, batch: Batch, *, sweeps: int
) -> tuple[OrderedState, Estimate]:
    """Apply `ordered_rule`, and update the running occupancy."""
    estimate, recent = _estimate(key, params, batch, sweeps)
    return optax.incremental_update(OrderedState(recent), state, 1 - _OCCUPANCY_DECAY), estimate


def with_copying_units(params: Params, next_means: Float[Array, "2 V"]) -> Params:
    """Start each variable that tends to keep its value with a hidden unit that copies it.

    Gradient steps alone seldom find these, and end below each column's own Markov chain. If the
    units are too few for all such variables, they do better from a random start.
    """
    visible, (after_off, after_on) = visible_of(params), next_means
    wanted = is_persistent(next_means)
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
