"""Inferring the hidden state behind a row of data.

The encoder is not this posterior: it gives the chain's next state. The posterior is
pi(z) p(x | z), where the stationary law is estimated from fantasies x'_k with encoder logits u_k
as pi_hat(z) = the mean over k of p(z | x'_k).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nelc_jax.models.conditionals import decoder_logits, log_normaliser, matmul, sum_of_logs
from nelc_jax.models.noise import logistic_noise
from nelc_jax.models.params import Params

# A sweep multiplies factors up to exp(|w|) or exp(|u|); it is exact within these ranges.
LARGEST_WEIGHT, LARGEST_LOGIT = 20.0, 30.0
_FOLDS = 4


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
) -> Float[Array, "N L"]:
    """Resample each unit of each row's z in turn, under pi_hat(z) p(x | z)^power.

    A flip rescales the decoder's means and the fantasies' shares, so no exponential of an
    N x D or N x K array is taken inside the loop.
    """
    w = params.w.T.clip(-LARGEST_WEIGHT, LARGEST_WEIGHT)
    u = u.clip(-LARGEST_LOGIT, LARGEST_LOGIT)

    def update(carry: tuple, unit: tuple) -> tuple[tuple, Array]:
        # Both p(x = 1) and p(x = 0) are kept, since 1 - p loses the small one.
        ones, zeros, shares = carry
        bit, overlap, w_up, w_down, u_up, u_down, threshold = unit
        is_on = bit[:, None] > 0
        new_ones = ones * jnp.where(is_on, w_down[None], w_up[None])
        new_shares = shares * jnp.where(is_on, u_down[None], u_up[None])
        totals, prior_ratio = new_ones + zeros, new_shares.sum(1, keepdims=True)
        gain = (1 - 2 * bit) * overlap - sum_of_logs(totals, _FOLDS)
        flip = (threshold < power * gain + jnp.log(prior_ratio[:, 0]))[:, None]
        carry = (
            jnp.where(flip, new_ones / totals, ones),
            jnp.where(flip, zeros / totals, zeros),
            jnp.where(flip, new_shares / prior_ratio, shares),
        )
        return carry, jnp.where(flip[:, 0], 1 - bit, bit)

    logits = decoder_logits(params, z)
    start = jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits), fantasy_shares(z, u)
    thresholds = logistic_noise(key, len(w), len(x)).astype(z.dtype)
    factors = jnp.exp(w), jnp.exp(-w), jnp.exp(u.T), jnp.exp(-u.T)
    return jax.lax.scan(update, start, (z.T, matmul(x, w.T).T, *factors, thresholds))[1].T
