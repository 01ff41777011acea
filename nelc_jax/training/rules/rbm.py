"""The rules of the centred RBM: the data's statistics minus the model's."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nelc_jax.errors import NelcError
from nelc_jax.models.chain import run_chains
from nelc_jax.models.conditionals import all_states, encoder_logits, matmul
from nelc_jax.models.decoder import decoder_means, hidden_log_weights, visible_log_weights
from nelc_jax.models.params import Params, one_program
from nelc_jax.training.batches import Batch
from nelc_jax.training.rules.base import Estimate, TiedEstimate, as_gradient


def statistics(params: Params, x: Array, z: Array, weights: Array) -> Params:
    """Return the weighted means of the energy's derivatives."""
    weighted = weights[:, None] * z
    a_bar = weighted.sum(0)
    w_bar = matmul(weighted.T, x) - jnp.outer(a_bar, params.center)
    return as_gradient(params, w_bar.T, matmul(weights, x), w_bar, a_bar)


def row_statistics(params: Params, rows: Batch) -> Params:
    if rows.seen is not None and rows.unchecked is None:
        raise NelcError(
            "An RBM takes no missing entries, since its encoder needs whole rows. two_step_rule, "
            "exact_rule and posterior_rule sum over them."
        )
    z = jax.nn.sigmoid(encoder_logits(params, rows.x))
    if rows.seen is not None:  # A traced table cannot be refused.
        z = jnp.where(rows.seen.all(1, keepdims=True), z, jnp.nan)
    return statistics(params, rows.x, z, rows.weights)


def contrast(params: Params, batch: Batch, fantasies: Batch) -> Estimate:
    gradient = jax.tree.map(
        jnp.subtract, row_statistics(params, batch), row_statistics(params, fantasies)
    )
    # A NaN would stop a user who is looking for real ones.
    unknown = -jnp.inf if jax.config.values["jax_debug_nans"] else jnp.nan
    return TiedEstimate(gradient, jnp.full((), unknown, params.w.dtype))


@one_program("steps")
def cd_rule(
    key: Array, params: Params, chains: Float[Array, "K D"], batch: Batch, *, steps: int = 10
) -> tuple[Float[Array, "K D"], Estimate]:
    r"""Estimate an RBM's gradient by contrastive divergence (Hinton 2002).

    .. math:: \nabla_w = \langle (x - c) z^T \rangle_\text{data} - \langle (x - c) z^T \rangle_k

    The second mean is over rows that are k Gibbs steps away from the batch's.

    Args:
        key: a JAX random key.
        params: one member's parameters.
        chains: returned unchanged.
        batch: complete rows.
        steps: the k of CD-k.

    Example:
        >>> key = jax.random.key(0)
        >>> params = nelc.kernels.init_params(key, jnp.full(8, 0.5), hidden=3)
        >>> params = nelc.kernels.tie_weights(params)
        >>> batch = nelc.kernels.draw_batch(key, np.eye(8), 16)
        >>> nelc.kernels.cd_rule(key, params, None, batch)[1].gradient.w.shape
        (8, 3)
    """
    fantasies, _ = run_chains(key, params, batch.x, steps)
    return chains, contrast(params, batch, Batch(fantasies, batch.weights))


@one_program("steps")
def pcd_rule(
    key: Array, params: Params, chains: Float[Array, "K D"], batch: Batch, *, steps: int = 1
) -> tuple[Float[Array, "K D"], Estimate]:
    r"""Estimate an RBM's gradient by persistent contrastive divergence (Tieleman 2008).

    .. math::

        \nabla_w = \langle (x - c) z^T \rangle_\text{data}
        - \langle (x - c) z^T \rangle_\text{chains}

    Args:
        key: a JAX random key.
        params: one member's parameters.
        chains: the last row of each persistent chain. It needs about as many as the batch has rows.
        batch: complete rows.
        steps: the Gibbs steps that each chain takes first.

    Example:
        >>> key = jax.random.key(0)
        >>> params = nelc.kernels.init_params(key, jnp.full(8, 0.5), hidden=3)
        >>> params = nelc.kernels.tie_weights(params)
        >>> batch = nelc.kernels.draw_batch(key, np.eye(8), 16)
        >>> nelc.kernels.pcd_rule(key, params, jnp.zeros((16, 8)), batch)[0].shape
        (16, 8)
    """
    chains, _ = run_chains(key, params, chains, steps)
    weights = jnp.full(len(chains), 1 / len(chains), chains.dtype)
    return chains, contrast(params, batch, Batch(chains, weights))


@one_program()
def rbm_exact_rule(
    key: Array, params: Params, chains: Float[Array, "K D"], batch: Batch
) -> tuple[Float[Array, "K D"], Estimate]:
    r"""Compute an RBM's exact gradient and log-likelihood, by a sum over all hidden states.

    .. math::

        \nabla_w = \langle (x - c) z^T \rangle_\text{data} - \sum_z p(z)\, (E[x \mid z] - c)\, z^T

    Args:
        key: unused.
        params: one member's parameters.
        chains: returned unchanged.
        batch: complete rows.

    Example:
        >>> key = jax.random.key(0)
        >>> params = nelc.kernels.init_params(key, jnp.full(8, 0.5), hidden=3)
        >>> params = nelc.kernels.tie_weights(params)
        >>> batch = nelc.kernels.draw_batch(key, np.eye(8), 16)
        >>> bool(nelc.kernels.rbm_exact_rule(key, params, None, batch)[1].log_likelihood < 0)
        True
    """
    del key
    states = all_states(params)
    log_weights = hidden_log_weights(params, states)
    log_partition = jax.nn.logsumexp(log_weights)
    means = decoder_means(params, states)
    model = statistics(params, means, states, jnp.exp(log_weights - log_partition))
    gradient = jax.tree.map(jnp.subtract, row_statistics(params, batch), model)
    log_likelihood = matmul(batch.weights, visible_log_weights(params, batch.x)) - log_partition
    return chains, TiedEstimate(gradient, log_likelihood)
