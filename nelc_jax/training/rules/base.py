"""What the gradient rules share: their signature, and the pieces of the two conditionals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from nelc_jax.models.conditionals import matmul, with_bias
from nelc_jax.models.decoder import decoder_log_probs, decoder_means, visible_of
from nelc_jax.models.noise import draw_seeds
from nelc_jax.models.params import Params, check_one_member, one_program
from nelc_jax.parallel.devices import on_accelerator
from nelc_jax.training.batches import Batch


class Estimate(NamedTuple):
    """What a gradient rule estimates for one batch.

    Attributes:
        gradient: of the mean log-likelihood. It points uphill, so optax takes its negative.
        log_likelihood: NaN for a rule that has no estimate of it, or under `jax.debug_nans` -inf.
    """

    gradient: Params
    log_likelihood: Float[Array, ""]


class TiedEstimate(Estimate):
    """An RBM's, whose gradient in `w` already counts that the encoder shares those weights."""


# (key, params, persistent chains, batch) -> (persistent chains, estimate)
Rule = Callable[[Array, Params, Any, Batch], tuple[Any, Estimate]]


class GradientRule(NamedTuple):
    """A gradient rule that keeps a state of its own between steps, for `train`.

    Attributes:
        init: makes the first state, a pytree of arrays, from `(key, params)`.
        step: maps `(key, params, state, batch)` to the next state and an `Estimate`.
    """

    init: Callable[[Array, Params], PyTree]
    step: Rule


def explain_batch(
    params: Params, states: Float[Array, "S L"], log_prior: Float[Array, " S"], batch: Batch
) -> tuple[Float[Array, "N S"], Float[Array, ""]]:
    """Return each row's weighted posterior over the states, and the batch's log-likelihood.

    The model is taken to be a mixture of these states, with the weights exp(log_prior).
    """
    log_joint = decoder_log_probs(params, states, batch.x, batch.seen) + log_prior[None]
    peak = log_joint.max(1, keepdims=True)
    scaled = jnp.exp(log_joint - peak)
    total = scaled.sum(1, keepdims=True)
    log_likelihood = (batch.weights * (peak + jnp.log(total))[:, 0]).sum()
    return scaled * (batch.weights[:, None] / total), log_likelihood


def decoder_gradient(
    params: Params, states: Float[Array, "S L"], posterior: Float[Array, "N S"], batch: Batch
) -> Float[Array, "L+1 D"]:
    """Sum posterior times (z, 1) (x - E[x | z]), which gives rows for w and one for a."""
    inputs = with_bias(states)
    means = decoder_means(params, states)
    if on_accelerator():  # The CUDA compiler fails on the narrow product of the cheaper order.
        observed = matmul(inputs.T, matmul(posterior.T, batch.x))
    else:
        observed = matmul(matmul(posterior, inputs).T, batch.x)
    if batch.seen is None:
        return observed - matmul((posterior.sum(0)[:, None] * inputs).T, means)
    uses = visible_of(params).spread(matmul(posterior.T, batch.seen))
    return observed - matmul(inputs.T, uses * means)


def assemble_gradient(
    params: Params,
    decoder: Float[Array, "L+1 D"],
    fantasies: Float[Array, "T D"],
    logit_gradient: Float[Array, "T L"],
) -> Params:
    """Join the decoder's gradient with the encoder's, from that of its logits."""
    a_bar = logit_gradient.sum(0)
    w_bar = matmul(logit_gradient.T, fantasies) - jnp.outer(a_bar, params.center)
    return as_gradient(params, decoder[:-1].T, decoder[-1], w_bar, a_bar)


def as_gradient(params: Params, w: Array, a: Array, w_bar: Array, a_bar: Array) -> Params:
    return params._replace(w=w, a=a, w_bar=w_bar, a_bar=a_bar, center=jnp.zeros_like(params.center))


@one_program("chains")
def fresh_chains(key: Array, params: Params, chains: int) -> Float[Array, "K D"]:
    """Start persistent chains from independent columns whose means are `center`."""
    check_one_member(params)
    means = jnp.broadcast_to(params.center, (chains, params.center.size))
    return visible_of(params).draw(draw_seeds(key, (chains,)), means)
