"""The two-step gradient for hundreds of hidden units, with a recognition network to start sweeps.

It keeps a pool of the recent fantasies of parallel chains. Such chains can explain clustered data
while each stays at home, and the model then ends up trapped. So while the chains are slow, they
all restart from one of them every few steps and the older fantasies are dropped: one chain's
descendants must explain every row, as in the paper. That costs likelihood, so it stops whenever
the chains are fast.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, UInt8

from nelc_jax.errors import NelcError
from nelc_jax.models.conditionals import (
    bernoulli_log_probs,
    decoder_logits,
    encoder_logits,
    log_normaliser,
    matmul,
    sample_bits,
    with_bias,
)
from nelc_jax.models.decoder import sample_visible, visible_of
from nelc_jax.models.noise import draw_indices, draw_seeds, uniforms
from nelc_jax.models.params import Params, check_one_member, one_program
from nelc_jax.models.posterior import (
    Recognition,
    init_recognition,
    recognition_gradient,
    recognition_logits,
)
from nelc_jax.training.batches import Batch
from nelc_jax.training.rules.base import Estimate, assemble_gradient

KEPT_STEPS = 32
_RESTART_EVERY = 8
_MEASURE_EVERY = 16
_LAG = _RESTART_EVERY // 2
_AXES = 8
_JITTER = 0.1
# Restarted chains look slower than they are, so one unlucky judgement must not start restarts.
_MEASUREMENT_WEIGHT = 0.3

_GOLDEN_RATIO = (1 + 5**0.5) / 2
_RECOGNITION_RATE = 0.002
_RUNNING_MEAN_DECAY = 0.99
# Echoes stop short of the limit on memory, since the restarts beyond it cost more than they give.
_ECHO_MEMORY_SHARE = 0.75
# A few echoes help any model, but more bias one whose pool suffices. So their share is at most the
# larger of the first and the second times saturation squared.
_HARMLESS_ECHO = 0.03
_ECHO_FOR_SATURATION = 2.0
# The price on units that are on grows from nothing to its whole between these numbers of them.
_CROWDED = 20.0, 30.0


class FantasyPool(NamedTuple):
    """The chains' states, and rings of S steps. An empty slot has an infinite normaliser."""

    states: Float[Array, "K L"]
    fantasies: UInt8[Array, "S K D"]
    logits: Float[Array, "L S K"]  # units first, which spares every product a transposition
    normalisers: Float[Array, "S K"]
    correlation: Float[Array, ""]  # a running mean of `lasting_correlation`

    def remembers_beyond(self, steps: float | Array) -> Bool[Array, ""]:
        return self.correlation > jnp.exp(-_LAG / steps)


def empty_pool(params: Params, chains: int) -> FantasyPool:
    (visible, hidden), dtype = params.w.shape, params.w.dtype
    return FantasyPool(
        jnp.zeros((chains, hidden), dtype),
        jnp.zeros((KEPT_STEPS, chains, visible), jnp.uint8),
        jnp.zeros((hidden, KEPT_STEPS, chains), dtype),
        jnp.full((KEPT_STEPS, chains), jnp.inf, dtype),
        jnp.zeros((), dtype),
    )


def lasting_correlation(key: Array, paths: Float[Array, "steps K D"]) -> Float[Array, ""]:
    """The largest canonical correlation of the leading axes with themselves `_LAG` steps later.

    The paths are centred, and may restart every `_RESTART_EVERY` steps.
    """
    _, chains, visible = paths.shape
    axes_key, jitter_key = jax.random.split(key)
    # Without the jitter, a rare column that never fires would pass for a perfect memory.
    rows = paths.reshape(-1, visible)
    rows += _JITTER * (uniforms(draw_seeds(jitter_key, (len(rows),)), 0, visible) - 0.5)
    # Few chains would show chance correlations among many axes.
    count = min(_AXES, visible, max(chains // _AXES, 1))
    axes = jax.random.normal(axes_key, (visible, count), rows.dtype)
    for _ in range(2):
        axes = jnp.linalg.qr(matmul(rows.T, matmul(rows, axes)))[0]
    whitened = jnp.linalg.qr(matmul(rows, axes))[0].reshape(-1, 2, _LAG * chains, count)
    earlier, later = (whitened[:, half].reshape(-1, count) for half in (0, 1))
    # Each half holds half of the unit variance.
    correlations = 2 * matmul(earlier.T, later)
    return jnp.sqrt(jnp.linalg.eigvalsh(matmul(correlations.T, correlations))[-1])


def advance_pool(
    key: Array,
    params: Params,
    pool: FantasyPool,
    step: Array,
    double_steps: int,
    memory: float | Array,
) -> FantasyPool:
    """Advance the chains for training step number `step`, and keep their last fantasies.

    The chains are slow if they remember for more than `memory` steps.
    """
    memory_key, chain_key = jax.random.split(key)

    def measure_memory() -> Array:
        first = (step - _MEASURE_EVERY) % KEPT_STEPS
        recent = jax.lax.dynamic_slice_in_dim(pool.fantasies, first, _MEASURE_EVERY)
        centred = recent.astype(params.w.dtype) - params.center[None, None]
        now = lasting_correlation(memory_key, centred)
        return optax.incremental_update(now, pool.correlation, _MEASUREMENT_WEIGHT)

    def double_step(carry: tuple, key: Array) -> tuple[tuple, None]:
        visible_key, hidden_key = jax.random.split(key)
        x = sample_visible(visible_key, params, carry[0])
        u = encoder_logits(params, x)
        return (sample_bits(hidden_key, u), x.astype(jnp.uint8), u), None

    is_due = (step % _MEASURE_EVERY == 0) & (step > 0)
    pool = pool._replace(correlation=jax.lax.cond(is_due, measure_memory, lambda: pool.correlation))
    restart = pool.remembers_beyond(memory) & (step % _RESTART_EVERY == 0)
    start = jnp.where(restart, pool.states[:1], pool.states), pool.fantasies[0], pool.states
    (states, x, u), _ = jax.lax.scan(double_step, start, jax.random.split(chain_key, double_steps))
    slot = step % KEPT_STEPS
    normalisers = jnp.where(restart, jnp.inf, pool.normalisers).at[slot].set(log_normaliser(u))
    fantasies, logits = pool.fantasies.at[slot].set(x), pool.logits.at[:, slot].set(u.T)
    return FantasyPool(states, fantasies, logits, normalisers, pool.correlation)


class Guides(NamedTuple):
    """What this rule keeps between steps, in the place of the other rules' chains."""

    pool: FantasyPool
    recognition: Recognition
    recognition_mean_square: Recognition  # RMSprop's state
    occupancy: Float[Array, " L"]  # how often each unit was on in recent rows
    saturation: Float[Array, ""]  # the share that recent rows gave their likeliest pooled parent


def init_guides(key: Array, params: Params, chains: int = 64) -> Guides:
    """Make the first state of `guided_rule`: an empty pool, and an untrained recognition network.

    Args:
        key: unused, since nothing in it is random.
        params: one member's parameters.
        chains: the number of parallel chains. The pool holds their last 32 fantasies.

    Example:
        >>> key = jax.random.key(0)
        >>> params = nelc.kernels.init_params(key, jnp.full(8, 0.5), hidden=3)
        >>> nelc.kernels.init_guides(key, params).occupancy.shape
        (3,)
    """
    check_one_member(params)
    recognition = init_recognition(params.a.size, params.a_bar)
    state = optax.tree.zeros_like(recognition)
    occupancy, saturation = jax.nn.sigmoid(params.a_bar), jnp.zeros((), params.a.dtype)
    return Guides(empty_pool(params, chains), recognition, state, occupancy, saturation)


@one_program("steps", "sweeps", "echo")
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
    sparsity: float | Array = 0.0,
    memory: float | Array = math.inf,
) -> tuple[Guides, Estimate]:
    r"""Estimate the gradient as the preset `best` does, at a state z and a parent x' for each row.

    .. math:: \nabla \ln \big[ p(z \mid x')\, p(x \mid z) \big]

    z starts from the recognition network's draw. Each sweep first picks the parent among the pooled
    fantasies, and the network learns to predict the last sweep.

    Its log-likelihood is the network's variational bound, a loose one. `echo` and `sparsity` depart
    from that gradient, and are there for what they do to likelihood and samples.

    Args:
        key: a JAX random key.
        params: one member's parameters.
        guides: from `init_guides`, or from the last step.
        batch: from `draw_batch`.
        step: the number of training steps so far, by which the pool is filled.
        steps: double steps of each chain.
        sweeps: Gibbs sweeps over each row's state.
        power: that of p(x | z) in the sweeps.
        rate_fraction: multiplies the recognition network's learning rate.
        echo: a pool of n fantasies can show at most ln n nats of dependence between x' and z. So as
            it nears that limit, up to this share of the parents are drawn from the row's own z.
            The encoder learns from those only while the chains are fast, as they teach it to stay.
        sparsity: where rows turn many units on, each costs so many nats in the sweeps.
        memory: the chains restart from one of them while they remember for more steps than this.

    Example:
        >>> key = jax.random.key(0)
        >>> params = nelc.kernels.init_params(key, jnp.full(8, 0.5), hidden=3)
        >>> guides = nelc.kernels.init_guides(key, params)
        >>> batch = nelc.kernels.draw_batch(key, np.eye(8), 16)
        >>> guides, estimate = nelc.kernels.guided_rule(key, params, guides, batch, step=0)
    """
    check_one_member(params)
    if not isinstance(guides, Guides):
        raise NelcError("guided_rule keeps a state of its own, which init_guides makes.")
    pool_key, q_key, sweep_key, parent_key, echo_key = jax.random.split(key, 5)
    pool = advance_pool(pool_key, params, guides.pool, step, steps, memory)
    parents = _parents_in(pool)
    centred = visible_of(params).observed(batch.x - params.center[None], batch.seen)
    q_logits = recognition_logits(guides.recognition, centred)
    first = _explanation(params, parents, sample_bits(q_key, q_logits))
    bounds, largest_share = _bound_and_saturation(params, parents, batch, q_logits, first)

    echoes = _Echoes(echo, _echo_share(guides.saturation, echo))
    price = _price_of_a_unit(guides.occupancy, sparsity)
    # Both matrices are transposed once here, or XLA would do so in every sweep.
    w, w_bar = jax.lax.optimization_barrier((params.w.T, params.w_bar.T))

    def sweep(now: _Explanation, key: Array) -> tuple[_Explanation, Array]:
        model = params._replace(w=w.T, w_bar=w_bar.T)
        return _sweep(model, parents, batch, echoes, price, power, now, key)

    last, probabilities = jax.lax.scan(sweep, first, jax.random.split(sweep_key, sweeps))

    taught = jnp.where(pool.remembers_beyond(_ECHO_MEMORY_SHARE * memory), 0, echoes.share)
    gradient = _gradient(parent_key, echo_key, params, parents, batch, last, taught)
    network_gradient = recognition_gradient(centred, q_logits, probabilities[-1], batch.weights)
    recent = matmul(batch.weights, last.z), matmul(batch.weights, largest_share)
    guides = _update_guides(guides._replace(pool=pool), network_gradient, rate_fraction, recent)
    return guides, Estimate(gradient, matmul(batch.weights, bounds))


class _Explanation(NamedTuple):
    """A state for each row, with what the next sweep needs of it."""

    z: Float[Array, "N L"]
    logits: Float[Array, "N V"]  # the decoder's
    parenthood: Float[Array, "N pooled"]  # ln p(z | x') of each pooled fantasy


class _Echoes(NamedTuple):
    most: float  # a constant, so that only so many rows are decoded
    share: Array


class _Parents(NamedTuple):
    """The pool's fantasies in one list."""

    x: UInt8[Array, "pooled V"]
    logits: Float[Array, "L pooled"]
    normalisers: Float[Array, "1 pooled"]


def _parents_in(pool: FantasyPool) -> _Parents:
    logits = pool.logits.reshape(len(pool.logits), -1)
    return _Parents(jax.lax.collapse(pool.fantasies, 0, 2), logits, pool.normalisers.reshape(1, -1))


def _explanation(params: Params, parents: _Parents, z: Array) -> _Explanation:
    parenthood = matmul(z, parents.logits) - parents.normalisers
    return _Explanation(z, decoder_logits(params, z), parenthood)


def _bound_and_saturation(
    params: Params, parents: _Parents, batch: Batch, q_logits: Array, drawn: _Explanation
) -> tuple[Float[Array, " N"], Float[Array, " N"]]:
    """Return each row's variational bound, and the share of its likeliest parent."""
    pooled = jnp.isfinite(parents.normalisers).sum().astype(q_logits.dtype)
    log_total = jax.nn.logsumexp(drawn.parenthood, axis=1)
    fit = visible_of(params).log_probs(drawn.logits, batch.x, batch.seen)
    bounds = log_total - jnp.log(pooled) + fit - bernoulli_log_probs(q_logits, drawn.z)
    return bounds, jnp.exp(drawn.parenthood.max(1) - log_total)


def _echo_share(saturation: Array, most: float) -> Array:
    return (_ECHO_FOR_SATURATION * saturation**2).clip(_HARMLESS_ECHO).clip(max=most)


def _price_of_a_unit(occupancy: Float[Array, " L"], sparsity: float | Array) -> Array:
    crowding = (occupancy.sum() - _CROWDED[0]) / (_CROWDED[1] - _CROWDED[0])
    return sparsity * crowding.clip(0, 1)


def _sweep(
    params: Params,
    parents: _Parents,
    batch: Batch,
    echoes: _Echoes,
    price: Array,
    power: float | Array,
    now: _Explanation,
    key: Array,
) -> tuple[_Explanation, Float[Array, "N L"]]:
    """Pick each row's parent, and resample its state. Also returns each unit's probability."""
    visible = visible_of(params)
    pick_key, own_key, flip_key = jax.random.split(key, 3)
    # Evenly spread, since the end of a batch may be padding.
    turns = (np.arange(1, len(now.z) + 1) * _GOLDEN_RATIO % 1).astype(now.z.dtype)
    echoed = np.flatnonzero(turns < echoes.most)
    own = encoder_logits(params, visible.sample(own_key, now.logits[echoed]))
    picked = parents.logits[:, draw_indices(pick_key, now.parenthood)].T
    prior = jnp.where(turns[:, None] < echoes.share, picked.at[echoed].set(own), picked) - price
    z, probabilities = visible.sweep_causes(
        flip_key, now.z, prior, params.w.T, batch.x, now.logits, power, batch.seen
    )
    return _explanation(params, parents, z), probabilities


def _gradient(
    parent_key: Array,
    echo_key: Array,
    params: Params,
    parents: _Parents,
    batch: Batch,
    found: _Explanation,
    echo_share: Array,
) -> Params:
    """Form the two outer products. The encoder learns from a pooled parent and an echo per row."""
    visible, (z, logits, parenthood) = visible_of(params), found
    chosen = parents.x[draw_indices(parent_key, parenthood)]
    x = jnp.concatenate([chosen.astype(z.dtype), visible.sample(echo_key, logits)])
    weights = jnp.concatenate([(1 - echo_share) * batch.weights, echo_share * batch.weights])
    residual = jnp.tile(z, (2, 1)) - jax.nn.sigmoid(encoder_logits(params, x))
    error = batch.weights[:, None] * visible.observed(batch.x - visible.means(logits), batch.seen)
    decoder = matmul(with_bias(z).T, error)
    return assemble_gradient(params, decoder, x, weights[:, None] * residual)


def _update_guides(
    guides: Guides, gradient: Recognition, rate_fraction: float | Array, recent: tuple[Array, Array]
) -> Guides:
    """Take a step of the recognition network, and of the running occupancy and saturation."""
    rms = optax.ScaleByRmsState(guides.recognition_mean_square)
    scaled, rms = optax.scale_by_rms(0.99, 1e-6, eps_in_sqrt=True).update(gradient, rms)
    network = optax.tree.add_scale(guides.recognition, -_RECOGNITION_RATE * rate_fraction, scaled)
    running = guides.occupancy, guides.saturation
    running = optax.incremental_update(recent, running, 1 - _RUNNING_MEAN_DECAY)
    return Guides(guides.pool, network, rms.nu, *running)
