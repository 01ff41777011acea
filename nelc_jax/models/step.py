"""One step of a recording, p(x' | x) = sum over z of p(z | x) p(x' | z)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nelc_jax.models.conditionals import all_states, decoder_logits, log_normaliser, matmul
from nelc_jax.models.params import Params
from nelc_jax.models.visible import decoder_log_probs, visible_of
from nelc_jax.models.visible.kind import Seen


def as_parents(params: Params, x: Float[Array, "N V"], seen: Seen) -> Float[Array, "N V"]:
    """With each missing entry at its mean, where it has no effect on the encoder."""
    if seen is None:
        return x
    return jnp.where(visible_of(params).spread(seen) > 0, x, params.center[None])


def summed_over_states(
    params: Params, prior: Float[Array, "N L"], x: Float[Array, "N V"], seen: Seen
) -> tuple[Float[Array, " N"], Float[Array, "N 2**L"]]:
    """ln p(x | its parent) and the posterior of every state. `prior` is the parent's logits."""
    states = all_states(params)
    joint = matmul(prior, states.T) + decoder_log_probs(params, states, x, seen)
    return jax.nn.logsumexp(joint, 1) - log_normaliser(prior), jax.nn.softmax(joint, 1)


def swept(
    key: Array,
    params: Params,
    z: Float[Array, "N L"],
    prior: Float[Array, "N L"],
    x: Float[Array, "N V"],
    seen: Seen,
    power: float | Array = 1.0,
) -> tuple[Float[Array, "N L"], Float[Array, "N L"]]:
    """The states behind x after one Gibbs sweep, and each unit's probability in it."""
    logits = decoder_logits(params, z)
    return visible_of(params).sweep_causes(key, z, prior, params.w.T, x, logits, power, seen)
