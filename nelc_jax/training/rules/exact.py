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
    """An unbiased estimate of M whose derivative is an unbiased estimate of M's."""
    states, visible = all_states(params), visible_of(params)
    logits = decoder_logits(params, states)[None]
    x = visible.sample(key, jnp.repeat(stop_gradient(logits), draws, axis=0))
    u = encoder_logits(params, x)
    arrivals = jnp.exp(matmul(u, states.T) - log_normaliser(u)[..., None])
    # The decoder acts through the law of x. This term is zero, with the slope of ln p(x | z).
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
    """The derivative of ln(sum over z of pi(z) p(x | z)), including that of the stationary law.

    M is estimated from `draws` >= 2 fantasies of each state, and no chain is run. Two biases
    remain: pi is not linear in M, which leaves one of order 1 / draws, and a share `mixing` of
    uniform jumps is added to M, which bounds the derivative when the chain has traps.
    """
    states = all_states(params)
    uniform = jnp.full(len(states), 1 / len(states), states.dtype)

    def log_law(params: Params) -> Array:
        matrix = (1 - mixing) * _sampled_matrix(key, params, draws) + mixing / len(states)
        balance = jnp.eye(len(states), dtype=states.dtype) - matrix + 1 / len(states)
        # Rounding can push a tiny probability below the least that the uniform jumps allow.
        floor = max(mixing / len(states) / 2, 1e-12)
        return jnp.log(jnp.maximum(jnp.linalg.solve(balance.T, uniform), floor))

    with jax.default_matmul_precision("highest"):
        log_prior, pull_back = jax.vjp(log_law, params)
        posterior, log_likelihood = explain_batch(params, states, log_prior, batch)
        (through_law,) = pull_back(posterior.sum(0))
    direct = decoder_gradient(params, states, posterior, batch)
    gradient = through_law._replace(
        w=through_law.w + direct[:-1].T,
        a=through_law.a + direct[-1],
        center=jnp.zeros_like(params.center),
    )
    return chains, Estimate(gradient, log_likelihood)
