"""Inferring the hidden state behind a row of data.

The encoder is not this posterior: it gives the chain's next state. The posterior is
pi(z) p(x | z), where pi is estimated from fantasies x'_k with encoder logits u_k, as
pi_hat(z) = the mean over k of p(z | x'_k). In a recording, p(z | the row before) replaces pi.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nelc_jax.models.conditionals import all_states, decoder_logits, log_normaliser, matmul
from nelc_jax.models.decoder import decoder_log_probs, decoder_means, visible_of
from nelc_jax.models.layers import Seen
from nelc_jax.models.noise import logistic_noise
from nelc_jax.models.params import Params
from nelc_jax.models.past import Given
from nelc_jax.models.sweep import LARGEST_WEIGHT

# A sweep multiplies factors up to exp(|w|) or exp(|u|); it is exact up to their largest values.
LARGEST_LOGIT = 30.0


def fantasy_shares(z: Float[Array, "N L"], u: Float[Array, "K L"]) -> Float[Array, "N K"]:
    """Each fantasy's share of pi_hat(z)."""
    return jax.nn.softmax(matmul(z, u.T) - log_normaliser(u)[None], axis=1)


def gibbs_sweep(
    key: Array,
    params: Params,
    u: Float[Array, "K L"],
    x: Float[Array, "N D"],
    z: Float[Array, "N L"],
    power: float | Array = 1.0,
    seen: Seen = None,
) -> Float[Array, "N L"]:
    """Resample each unit of each row's z in turn, under pi_hat(z) p(x | z)^power.

    A flip rescales the decoder's means and the fantasies' shares, so no exponential of an
    N x D or N x K array is taken inside the loop.
    """
    w = params.w.T.clip(-LARGEST_WEIGHT, LARGEST_WEIGHT)
    u = u.clip(-LARGEST_LOGIT, LARGEST_LOGIT)

    def update(carry: tuple, unit: tuple) -> tuple[tuple, Array]:
        means, shares = carry
        bit, overlap, w_up, w_down, u_up, u_down, threshold = unit
        flipped, growth = means.flipped(bit > 0, w_up, w_down)
        new_shares = shares * jnp.where(bit[:, None] > 0, u_down[None], u_up[None])
        prior_ratio = new_shares.sum(1, keepdims=True)
        gain = (1 - 2 * bit) * overlap - growth
        flip = threshold < power * gain + jnp.log(prior_ratio[:, 0])
        shares = jnp.where(flip[:, None], new_shares / prior_ratio, shares)
        return (flipped.where(flip, means), shares), jnp.where(flip, 1 - bit, bit)

    visible = visible_of(params)
    start = visible.running_means(decoder_logits(params, z), seen), fantasy_shares(z, u)
    thresholds = logistic_noise(key, len(w), len(x)).astype(z.dtype)
    factors = visible.factors(w), visible.factors(-w), jnp.exp(u.T), jnp.exp(-u.T)
    return jax.lax.scan(update, start, (z.T, matmul(x, w.T).T, *factors, thresholds))[1].T


class Recognition(NamedTuple):
    """A recognition network, which says where sweeps start. It is no part of the model.

    Its bits are independent, with the logits (x - center) weights + bias.
    """

    weights: Float[Array, "D L"]
    bias: Float[Array, " L"]


def init_recognition(visible: int, bias: Float[Array, " L"]) -> Recognition:
    return Recognition(jnp.zeros((visible, bias.size), bias.dtype), bias)


def recognition_logits(net: Recognition, centred: Float[Array, "N D"]) -> Float[Array, "N L"]:
    return matmul(centred, net.weights) + net.bias[None]


def recognition_gradient(
    centred: Float[Array, "N D"],
    logits: Float[Array, "N L"],
    targets: Float[Array, "N L"],
    row_weights: Float[Array, " N"],
) -> Recognition:
    """Return the gradient of the cross-entropy from the targets to these logits."""
    error = row_weights[:, None] * (jax.nn.sigmoid(logits) - targets)
    return Recognition(matmul(centred.T, error), error.sum(0))


def sum_over_states(
    params: Params, given: Given, x: Float[Array, "N V"], seen: Seen
) -> tuple[Float[Array, " N"], Float[Array, "N 2**L"]]:
    """Return ln p(x | its past), and every state's posterior."""
    states = all_states(params)
    if given.offsets is None:
        fits = decoder_log_probs(params, states, x, seen)
    else:
        logits = logits_by_state(params, given.offsets)
        fits = visible_of(params).log_probs(logits, x[:, None], by_state(seen))
    joint = matmul(given.prior, states.T) + fits
    return jax.nn.logsumexp(joint, 1) - log_normaliser(given.prior), jax.nn.softmax(joint, 1)


def logits_by_state(params: Params, offsets: Float[Array, "N V"]) -> Float[Array, "N 2**L V"]:
    return decoder_logits(params, all_states(params))[None] + offsets[:, None]


def by_state(seen: Seen) -> Seen:
    return None if seen is None else seen[:, None]


def posterior_means(
    params: Params, given: Given, posterior: Float[Array, "N 2**L"]
) -> Float[Array, "N V"]:
    """Average the decoder's means over each row's posterior."""
    if given.offsets is None:
        return matmul(posterior, decoder_means(params, all_states(params)))
    means = visible_of(params).means(logits_by_state(params, given.offsets))
    return (posterior[..., None] * means).sum(1)


def sweep_states(
    key: Array,
    params: Params,
    z: Float[Array, "N L"],
    given: Given,
    x: Float[Array, "N V"],
    seen: Seen,
    power: float | Array = 1.0,
) -> tuple[Float[Array, "N L"], Float[Array, "N L"]]:
    """Take a Gibbs sweep of the states behind x. Also return each unit's probability in it."""
    logits = given.logits(params, z)
    return visible_of(params).sweep_causes(key, z, given.prior, params.w.T, x, logits, power, seen)
