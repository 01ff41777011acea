"""The two-step gradient for hundreds of hidden units, with a guess to start each row's sweeps."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from nelc_jax.models.conditionals import (
    bernoulli_log_probs,
    decoder_logits,
    encoder_logits,
    matmul,
    sample_bits,
    with_bias,
)
from nelc_jax.models.noise import draw_indices
from nelc_jax.models.params import Params
from nelc_jax.models.recognition import (
    Recognition,
    blind_recognition,
    guess_logits,
    recognition_slope,
)
from nelc_jax.models.sweep import sweep_layer
from nelc_jax.training.fantasy_pool import FantasyPool, advance_pool, empty_pool
from nelc_jax.training.rules.common import Batch, Estimate, assemble_gradient

_RECOGNITION_RATE = 0.002
_OCCUPANCY_DECAY = 0.99
# Echoes stop short of the limit on memory, since the restarts beyond it cost more than they give.
_ECHO_MEMORY_SHARE = 0.75
# The price on units that are on grows from nothing to its whole between these numbers of them.
_CROWDED = 20.0, 30.0


class Guides(NamedTuple):
    """What this rule keeps between steps, in the place of the other rules' chains."""

    pool: FantasyPool
    recognition: Recognition
    recognition_state: optax.OptState
    occupancy: Float[Array, " L"]  # how often each unit was on in recent rows


def _recognition_optimizer(rate_fraction: float | Array) -> optax.GradientTransformation:
    return optax.rmsprop(_RECOGNITION_RATE * rate_fraction, 0.99, 1e-6, eps_in_sqrt=True)


def init_guides(params: Params, chains: int) -> Guides:
    recognition = blind_recognition(params.a.size, params.a_bar)
    state = _recognition_optimizer(1.0).init(recognition)
    return Guides(empty_pool(params, chains), recognition, state, jax.nn.sigmoid(params.a_bar))


def guided_rule(
    key: Array,
    params: Params,
    guides: Guides,
    batch: Batch,
    *,
    step: Array,
    steps: int = 1,
    sweeps: int = 1,
    power: float | Array = 1.0,
    rate_fraction: float | Array = 1.0,
    echo: float = 0.0,
    sparsity: float = 0.0,
    memory: float = math.inf,
) -> tuple[Guides, Estimate]:
    """The gradient of ln(p(z | x') p(x | z)), at a state z and a parent x' drawn for each row x.

    z starts from the recognition net's guess. Each sweep first picks the parent among the pooled
    fantasies, and the net learns to predict the last sweep.

    Two options depart from that gradient, and are there for what they do to likelihood and samples:
    - A pool of n fantasies can show at most ln n nats of dependence between x' and z. So a share
      `echo` of the parents are the row's own echo, x' ~ p(x | z). The encoder learns from those
      only while the chains are fast, since they teach it to stay.
    - Where rows turn many units on, each costs `sparsity` nats in the sweeps.

    The log-likelihood that it reports is the guess's variational bound, a loose one.
    """
    pool_key, guess_key, sweep_key, parent_key, echo_key = jax.random.split(key, 5)
    pool = advance_pool(pool_key, params, guides.pool, step, steps, memory)
    u, normalisers = pool.logits.reshape(params.a_bar.size, -1), pool.normalisers.reshape(1, -1)
    centred = batch.x - params.center[None]
    guess = guess_logits(guides.recognition, centred)

    def with_scores(z: Array) -> tuple[Array, Array, Array]:
        return z, decoder_logits(params, z), matmul(z, u) - normalisers

    z, logits, parenthood = with_scores(sample_bits(guess_key, guess))
    pooled = jnp.isfinite(normalisers).sum().astype(z.dtype)
    log_prior = jax.nn.logsumexp(parenthood, axis=1) - jnp.log(pooled)
    bounds = log_prior + bernoulli_log_probs(logits, batch.x) - bernoulli_log_probs(guess, z)

    crowding = (guides.occupancy.sum() - _CROWDED[0]) / (_CROWDED[1] - _CROWDED[0])
    price = sparsity * crowding.clip(0, 1)
    # Evenly spread, since the end of a batch may be padding.
    is_echoed = np.diff(np.floor(echo * np.arange(len(z) + 1))) > 0
    echoed, others = np.flatnonzero(is_echoed), np.flatnonzero(~is_echoed)

    def sweep(carry: tuple, key: Array) -> tuple[tuple, Array]:
        z, logits, parenthood = carry
        pick_key, own_key, flip_key = jax.random.split(key, 3)
        own = encoder_logits(params, sample_bits(own_key, logits[echoed]))
        picked = u[:, draw_indices(pick_key, parenthood[others])].T
        prior = jnp.zeros_like(z).at[echoed].set(own).at[others].set(picked) - price
        z, probabilities = sweep_layer(flip_key, z, prior, params.w.T, batch.x, logits, power)
        return with_scores(z), probabilities

    (z, logits, parenthood), probabilities = jax.lax.scan(
        sweep, (z, logits, parenthood), jax.random.split(sweep_key, sweeps)
    )

    chosen = pool.fantasies.reshape(-1, params.a.size)[draw_indices(parent_key, parenthood)]
    parents = jnp.concatenate([chosen.astype(z.dtype), sample_bits(echo_key, logits)])
    share = jnp.where(pool.remembers_beyond(_ECHO_MEMORY_SHARE * memory), 0, echo).astype(z.dtype)
    weights = jnp.concatenate([(1 - share) * batch.weights, share * batch.weights])
    surprise = jnp.tile(z, (2, 1)) - jax.nn.sigmoid(encoder_logits(params, parents))
    error = batch.weights[:, None] * (batch.x - jax.nn.sigmoid(logits))
    decoder = matmul(with_bias(z).T, error)
    gradient = assemble_gradient(params, decoder, parents, weights[:, None] * surprise)

    slope = recognition_slope(centred, guess, probabilities[-1], batch.weights)
    move, state = _recognition_optimizer(rate_fraction).update(slope, guides.recognition_state)
    occupancy = optax.incremental_update(
        matmul(batch.weights, z), guides.occupancy, 1 - _OCCUPANCY_DECAY
    )
    guides = Guides(pool, optax.apply_updates(guides.recognition, move), state, occupancy)
    return guides, Estimate(gradient, matmul(batch.weights, bounds))
