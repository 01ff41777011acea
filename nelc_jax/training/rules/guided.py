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
from nelc_jax.models.visible import visible_of
from nelc_jax.training.fantasy_pool import FantasyPool, advance_pool, empty_pool
from nelc_jax.training.rules.common import AnyBatch, Estimate, assemble_gradient

_GOLDEN_RATIO = (1 + 5**0.5) / 2
_RECOGNITION_RATE = 0.002
_RUNNING_MEAN_DECAY = 0.99
# Echoes stop short of the limit on memory, since the restarts beyond it cost more than they give.
_ECHO_MEMORY_SHARE = 0.75
# A few echoes help any model, but more bias one whose pool suffices. So their share is at most the
# larger of the first and the second times saturation squared.
_HARMLESS_ECHO, _ECHO_FOR_SATURATION = 0.03, 2.0
# The price on units that are on grows from nothing to its whole between these numbers of them.
_CROWDED = 20.0, 30.0


class Guides(NamedTuple):
    """What this rule keeps between steps, in the place of the other rules' chains."""

    pool: FantasyPool
    recognition: Recognition
    recognition_state: optax.OptState
    occupancy: Float[Array, " L"]  # how often each unit was on in recent rows
    saturation: Float[Array, ""]  # the share that recent rows gave their likeliest pooled parent


def _recognition_optimizer(rate_fraction: float | Array) -> optax.GradientTransformation:
    return optax.rmsprop(_RECOGNITION_RATE * rate_fraction, 0.99, 1e-6, eps_in_sqrt=True)


def init_guides(params: Params, chains: int) -> Guides:
    recognition = blind_recognition(params.a.size, params.a_bar)
    state = _recognition_optimizer(1.0).init(recognition)
    occupancy, saturation = jax.nn.sigmoid(params.a_bar), jnp.zeros((), params.a.dtype)
    return Guides(empty_pool(params, chains), recognition, state, occupancy, saturation)


def guided_rule(
    key: Array,
    params: Params,
    guides: Guides,
    batch: AnyBatch,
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
    - A pool of n fantasies can show at most ln n nats of dependence between x' and z. So as it
      nears that limit, up to a share `echo` of the parents are the row's own echo, x' ~ p(x | z).
      The encoder learns from those only while the chains are fast, since they teach it to stay.
    - Where rows turn many units on, each costs `sparsity` nats in the sweeps.

    The log-likelihood that it reports is the guess's variational bound, a loose one.
    """
    pool_key, guess_key, sweep_key, parent_key, echo_key = jax.random.split(key, 5)
    pool = advance_pool(pool_key, params, guides.pool, step, steps, memory)
    u, normalisers = pool.logits.reshape(params.a_bar.size, -1), pool.normalisers.reshape(1, -1)
    visible = visible_of(params)
    centred = visible.observed(batch.x - params.center[None], batch.seen)
    guess = guess_logits(guides.recognition, centred)

    def with_scores(z: Array) -> tuple[Array, Array, Array]:
        return z, decoder_logits(params, z), matmul(z, u) - normalisers

    z, logits, parenthood = with_scores(sample_bits(guess_key, guess))
    pooled = jnp.isfinite(normalisers).sum().astype(z.dtype)
    log_total = jax.nn.logsumexp(parenthood, axis=1)
    log_prior, largest_share = log_total - jnp.log(pooled), jnp.exp(parenthood.max(1) - log_total)
    bounds = (
        log_prior + visible.log_probs(logits, batch.x, batch.seen) - bernoulli_log_probs(guess, z)
    )

    crowding = (guides.occupancy.sum() - _CROWDED[0]) / (_CROWDED[1] - _CROWDED[0])
    price = sparsity * crowding.clip(0, 1)
    echo_share = (_ECHO_FOR_SATURATION * guides.saturation**2).clip(_HARMLESS_ECHO).clip(max=echo)
    # Evenly spread, since the end of a batch may be padding.
    turns = (np.arange(1, len(z) + 1) * _GOLDEN_RATIO % 1).astype(z.dtype)
    echoed = np.flatnonzero(turns < echo)

    def sweep(carry: tuple, key: Array) -> tuple[tuple, Array]:
        z, logits, parenthood = carry
        pick_key, own_key, flip_key = jax.random.split(key, 3)
        own = encoder_logits(params, visible.sample(own_key, logits[echoed]))
        picked = u[:, draw_indices(pick_key, parenthood)].T
        prior = jnp.where(turns[:, None] < echo_share, picked.at[echoed].set(own), picked) - price
        z, probabilities = visible.sweep_causes(
            flip_key, z, prior, params.w.T, batch.x, logits, power, batch.seen
        )
        return with_scores(z), probabilities

    (z, logits, parenthood), probabilities = jax.lax.scan(
        sweep, (z, logits, parenthood), jax.random.split(sweep_key, sweeps)
    )

    chosen = pool.fantasies.reshape(-1, params.a.size)[draw_indices(parent_key, parenthood)]
    parents = jnp.concatenate([chosen.astype(z.dtype), visible.sample(echo_key, logits)])
    share = jnp.where(pool.remembers_beyond(_ECHO_MEMORY_SHARE * memory), 0, echo_share)
    weights = jnp.concatenate([(1 - share) * batch.weights, share * batch.weights])
    surprise = jnp.tile(z, (2, 1)) - jax.nn.sigmoid(encoder_logits(params, parents))
    error = batch.weights[:, None] * visible.observed(batch.x - visible.means(logits), batch.seen)
    decoder = matmul(with_bias(z).T, error)
    gradient = assemble_gradient(params, decoder, parents, weights[:, None] * surprise)

    slope = recognition_slope(centred, guess, probabilities[-1], batch.weights)
    move, state = _recognition_optimizer(rate_fraction).update(slope, guides.recognition_state)
    running_means = optax.incremental_update(
        (matmul(batch.weights, z), matmul(batch.weights, largest_share)),
        (guides.occupancy, guides.saturation),
        1 - _RUNNING_MEAN_DECAY,
    )
    guides = Guides(pool, optax.apply_updates(guides.recognition, move), state, *running_means)
    return guides, Estimate(gradient, matmul(batch.weights, bounds))
