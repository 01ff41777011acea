"""The paper's gradient, which follows the parameters through the chain's last two steps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nelc_jax.models.chain import Trajectory, run_chains, worth_tabulating
from nelc_jax.models.conditionals import all_states, state_codes
from nelc_jax.models.params import Params, one_program
from nelc_jax.training.batches import Batch
from nelc_jax.training.rules.base import (
    Estimate,
    assemble_gradient,
    decoder_gradient,
    explain_batch,
)


def two_step_estimate(params: Params, trajectory: Trajectory, batch: Batch) -> Estimate:
    """The four gradients for a given trajectory (x'_t, z_t).

    With r_t the softmax over t of ln p(x | z_t), and a mean over the batch's rows x:

        w:      sum_t r_t (x - E[x | z_t]) z_t                   a:      the same without z_t
        w_bar:  sum_t r_t (z_t - E[z | x'_t]) (x'_t - center)    a_bar:  without the last factor

    The softmax is the paper's ratio A / <A>. It is formed in logs, so needs no factor Q.
    """
    steps, hidden = trajectory.z.shape
    if worth_tabulating(hidden, steps):
        # Steps in one state have one weight, so each state is decoded once.
        states, index = all_states(params), state_codes(trajectory.z)
        visits = jax.nn.one_hot(index, len(states), dtype=states.dtype).sum(0)
    else:
        states, index = trajectory.z, jnp.arange(steps)
        visits = jnp.ones(steps, states.dtype)
    posterior, log_likelihood = explain_batch(params, states, jnp.log(visits / steps), batch)
    step_weights = posterior.sum(0)[index] / visits[index]
    surprise = trajectory.z - jax.nn.sigmoid(trajectory.u)
    decoder = decoder_gradient(params, states, posterior, batch)
    gradient = assemble_gradient(params, decoder, trajectory.x, step_weights[:, None] * surprise)
    return Estimate(gradient, log_likelihood)


@one_program("steps")
def two_step_rule(
    key: Array, params: Params, chains: Float[Array, "K D"], batch: Batch, *, steps: int = 40
) -> tuple[Float[Array, "K D"], Estimate]:
    """Advance each persistent chain by `steps` double steps and explain the batch with them."""
    chains, trajectories = run_chains(key, params, chains, steps)
    pooled = jax.tree.map(lambda field: field.reshape(-1, field.shape[-1]), trajectories)
    return chains, two_step_estimate(params, pooled, batch)
