"""The whole gradient of the stationary log-likelihood, for few hidden units."""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from nelc_jax.models.conditionals import (
    all_states,
    decoder_logits,
    encoder_logits,
    log_normaliser,
    matmul,
)
from nelc_jax.models.decoder import visible_of
from nelc_jax.models.params import Params, one_program
from nelc_jax.training.batches import Batch
from nelc_jax.training.rules.base import Estimate, decoder_gradient, explain_batch


def _sampled_matrix(key: Array, params: Params, draws: int) -> Float[Array, "S S"]:
    """Estimate M without bias, so that autodiff gives the score-function gradient of M."""
    states, visible = all_states(params), visible_of(params)
    logits = decoder_logits(params, states)[None]
    x = visible.sample(key, jnp.repeat(stop_gradient(logits), draws, axis=0))
    u = encoder_logits(params, x)
    arrivals = jnp.exp(matmul(u, states.T) - log_normaliser(u)[..., None])
    # The decoder acts through the draws of x. This term is 0, with the gradient of ln p(x | z).
    score = ((x - stop_gradient(visible.means(logits))) * (logits - stop_gradient(logits))).sum(-1)
    # The other draws are each draw's baseline.
    advantage = stop_gradient(arrivals - arrivals.mean(0, keepdims=True)) * draws / (draws - 1)
    return (arrivals + score[..., None] * advantage).mean(0)


@one_program("draws", "mixing")
def exact_rule(
    key: Array,
    params: Params,
    chains: Float[Array, "K D"],
    batch: Batch,
    *,
    draws: int = 2,
    mixing: float = 1e-3,
) -> tuple[Float[Array, "K D"], Estimate]:
    r"""Estimate the whole gradient, by differentiating through the stationary distribution.

    .. math:: \nabla \ln \sum_z \pi(z)\, p(x \mid z), \qquad \pi = \pi M

    It sums over all :math:`2^L` states, and runs no chain. Two small biases remain: :math:`\pi` is
    not linear in the estimate of M, which leaves one of order 1 / `draws`, and `mixing` changes M.

    Args:
        key: a JAX random key.
        params: one member's parameters.
        chains: returned unchanged.
        batch: the rows to average over.
        draws: the fantasies of each state from which M is estimated; at least 2.
        mixing: the share of uniform jumps added to M, which bounds the gradient if there are traps.

    Example:
        >>> key = jax.random.key(0)
        >>> params = nelc.kernels.init_params(key, jnp.full(8, 0.5), hidden=3)
        >>> batch = nelc.kernels.draw_batch(key, np.eye(8), 16)
        >>> nelc.kernels.exact_rule(key, params, None, batch)[1].gradient.w.shape
        (8, 3)
    """
    states = all_states(params)
    uniform = jnp.full(len(states), 1 / len(states), states.dtype)

    def log_stationary(params: Params) -> Array:
        matrix = (1 - mixing) * _sampled_matrix(key, params, draws) + mixing / len(states)
        balance = jnp.eye(len(states), dtype=states.dtype) - matrix + 1 / len(states)
        # Rounding can push a tiny probability below the least that the uniform jumps allow.
        floor = max(mixing / len(states) / 2, 1e-12)
        return jnp.log(jnp.maximum(jnp.linalg.solve(balance.T, uniform), floor))

    with jax.default_matmul_precision("highest"):
        log_prior, pull_back = jax.vjp(log_stationary, params)
        posterior, log_likelihood = explain_batch(params, states, log_prior, batch)
        (through_stationary,) = pull_back(posterior.sum(0))
    direct = decoder_gradient(params, states, posterior, batch)
    gradient = through_stationary._replace(
        w=through_stationary.w + direct[:-1].T,
        a=through_stationary.a + direct[-1],
        center=jnp.zeros_like(params.center),
    )
    return chains, Estimate(gradient, log_likelihood)
