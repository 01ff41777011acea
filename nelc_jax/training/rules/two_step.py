"""The paper's gradient, which follows the parameters through the chain's last two steps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nelc_jax.models.chain import Trajectory, run_chains, worth_tabulating
from nelc_jax.models.conditionals import all_states, state_numbers
from nelc_jax.models.params import Params, one_program
from nelc_jax.training.batches import Batch
from nelc_jax.training.rules.base import (
    Estimate,
    assemble_gradient,
    decoder_gradient,
    explain_batch,
)


def two_step_estimate(params: Params, trajectory: Trajectory, batch: Batch) -> Estimate:
    """Compute the gradient of `two_step_rule` for a given trajectory.

    `posterior[n, s]` is row n's weight in the batch times its r_t, summed over the steps in state
    s. `step_weights[t]` is the batch's mean of r_t. Both are formed in logs, which replaces the
    paper's rescaling factor Q.
    """
    steps, hidden = trajectory.z.shape
    if worth_tabulating(hidden, steps):
        # Steps in one state have one weight, so each state is decoded once.
        states, index = all_states(params), state_numbers(trajectory.z)
        visits = jax.nn.one_hot(index, len(states), dtype=states.dtype).sum(0)
    else:
        states, index = trajectory.z, jnp.arange(steps)
        visits = jnp.ones(steps, states.dtype)
    posterior, log_likelihood = explain_batch(params, states, jnp.log(visits / steps), batch)
    step_weights = posterior.sum(0)[index] / visits[index]
    residual = trajectory.z - jax.nn.sigmoid(trajectory.u)
    decoder = decoder_gradient(params, states, posterior, batch)
    gradient = assemble_gradient(params, decoder, trajectory.x, step_weights[:, None] * residual)
    return Estimate(gradient, log_likelihood)


@one_program("steps")
def two_step_rule(
    key: Array, params: Params, chains: Float[Array, "K D"], batch: Batch, *, steps: int = 40
) -> tuple[Float[Array, "K D"], Estimate]:
    r"""Estimate the paper's gradient, which goes through the chain's last two steps.

    The chains give pairs of a fantasy :math:`x'_t` and the state :math:`z_t` drawn from it. A row x
    weighs each pair by :math:`r_t \propto p(x \mid z_t)`, with :math:`\sum_t r_t = 1`, and then

    .. math::

        \nabla_w = \sum_t r_t\, (x - E[x \mid z_t])\, z_t^T \qquad
        \nabla_{\bar w} = \sum_t r_t\, (z_t - E[z \mid x'_t])\, (x'_t - c)^T

    The biases get the same sums without the last factor. All are averaged over the batch.

    Args:
        key: a JAX random key.
        params: one member's parameters.
        chains: the last row of each persistent chain.
        batch: the rows to average over.
        steps: the double steps that each chain takes, T.

    Returns:
        The chains after those steps, and the estimate.

    Example:
        >>> key = jax.random.key(0)
        >>> params = nelc.kernels.init_params(key, jnp.full(8, 0.5), hidden=3)
        >>> batch = nelc.kernels.draw_batch(key, np.eye(8), 16)
        >>> chains, estimate = nelc.kernels.two_step_rule(key, params, jnp.zeros((1, 8)), batch)
        >>> estimate.gradient.w.shape
        (8, 3)
    """
    chains, trajectories = run_chains(key, params, chains, steps)
    pooled = jax.tree.map(lambda field: field.reshape(-1, field.shape[-1]), trajectories)
    return chains, two_step_estimate(params, pooled, batch)
