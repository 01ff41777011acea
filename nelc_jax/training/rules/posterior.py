"""The two-step gradient with a hidden state inferred for each row, for many hidden units."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nelc_jax.models.chain import run_chains
from nelc_jax.models.conditionals import encoder_logits, matmul
from nelc_jax.models.decoder import decoder_log_probs
from nelc_jax.models.noise import draw_seeds, uniforms
from nelc_jax.models.params import Params, one_program
from nelc_jax.models.posterior import fantasy_shares, gibbs_sweep
from nelc_jax.training.batches import Batch
from nelc_jax.training.rules.base import Estimate, assemble_gradient, decoder_gradient


@one_program("steps", "sweeps")
def posterior_rule(
    key: Array,
    params: Params,
    chains: Float[Array, "K D"],
    batch: Batch,
    *,
    steps: int = 1,
    sweeps: int = 1,
    power: float | Array = 1.0,
) -> tuple[Float[Array, "K D"], Estimate]:
    r"""Estimate the two-step gradient at states drawn from the posterior, as in stochastic EM.

    .. math::

        \nabla \ln [\hat\pi(z)\, p(x \mid z)], \qquad
        \hat\pi(z) = \frac{1}{K} \sum_k p(z \mid x'_k)

    The paper's rule can explain a row only with a state that its chain has just visited. Here a
    row picks one of the K chains' states in the same way, and then improves it by Gibbs sweeps,
    which reach any state. The log-likelihood that it reports is a loose lower bound.

    Args:
        key: a JAX random key.
        params: one member's parameters.
        chains: the last row :math:`x'_k` of each persistent chain. It needs many, such as 256.
        batch: the rows to average over.
        steps: the double steps that each chain takes first.
        sweeps: the Gibbs sweeps over each row's state.
        power: of :math:`p(x \mid z)` in the sweeps. Below 1, it weakens a row's pull on its state.

    Example:
        >>> key = jax.random.key(0)
        >>> params = nelc.kernels.init_params(key, jnp.full(8, 0.5), hidden=3)
        >>> batch = nelc.kernels.draw_batch(key, np.eye(8), 16)
        >>> nelc.kernels.posterior_rule(key, params, jnp.zeros((256, 8)), batch)[0].shape
        (256, 8)
    """
    chain_key, pick_key, sweep_key = jax.random.split(key, 3)
    fantasies, trajectories = run_chains(chain_key, params, chains, steps)
    # The starts precede the fantasies: a state drawn from one would be held in place by it.
    starts, u = trajectories.z[:, -1], encoder_logits(params, fantasies)

    log_probs = decoder_log_probs(params, starts, batch.x, batch.seen)
    cumulative = jnp.cumsum(jax.nn.softmax(power * log_probs, axis=1), axis=1)
    levels = uniforms(draw_seeds(pick_key, ()), 0, len(batch.x)).astype(cumulative.dtype)
    z = starts[(cumulative < levels[:, None] * cumulative[:, -1:]).sum(1)]
    z = jax.lax.scan(
        lambda z, key: (gibbs_sweep(key, params, u, batch.x, z, power, batch.seen), None),
        z,
        jax.random.split(sweep_key, sweeps),
    )[0]

    shares = batch.weights[:, None] * fantasy_shares(z, u)
    logit_gradient = matmul(shares.T, z) - shares.sum(0)[:, None] * jax.nn.sigmoid(u)
    decoder = decoder_gradient(params, z, jnp.diag(batch.weights), batch)
    bounds = jax.nn.logsumexp(log_probs, axis=1) - jnp.log(float(len(starts)))
    gradient = assemble_gradient(params, decoder, fantasies, logit_gradient)
    return fantasies, Estimate(gradient, matmul(batch.weights, bounds))
