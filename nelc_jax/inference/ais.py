"""Annealed importance sampling (AIS, Neal 2001) of p(x), forwards and in reverse.

The sampled variables are a row's state z and the chain's two steps before it, of which x' is the
fantasy that z followed. With q the distribution that a recognition network gives for the row, the
path of distributions is

    p(x') q(z)^(1 - beta) [p(z | x') p(x | z)]^beta.

At beta = 0 it is normalised and can be drawn. At beta = 1 its sum is p(x). The network is fitted
to the model's own samples, so the parameters alone suffice to score a row.

The model's steady state enters through `logit_pool`, the encoder's logits at many stationary steps
of its chains. A history is drawn by taking two fresh steps from one of them.
"""

from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax.scipy.special import logit
from jaxtyping import Array, Float, UInt8

from nelc_jax.models.conditionals import (
    bernoulli_log_probs,
    decoder_logits,
    encoder_logits,
    log_normaliser,
    matmul,
    sample_bits,
)
from nelc_jax.models.decoder import sample_visible, visible_of
from nelc_jax.models.noise import as_light_key, draw_indices
from nelc_jax.models.params import Params
from nelc_jax.models.posterior import (
    Recognition,
    init_recognition,
    recognition_gradient,
    recognition_logits,
)
from nelc_jax.parallel.jit import member_jit, update_first

_Tree = TypeVar("_Tree")

# Rows that move together, few enough to stay in a core's cache.
TILE = 64
_JUMPS = 128
_SWEEP_THE_PAST_EVERY = 4
_SCHEDULE_POWER = 1.5
_JUMP_SCALES = 1.0, 0.3, 0.1

_BATCH = 256
_RATE = 0.01
# On a row unlike the model's own, q could be wrong beyond repair. So its logits are bounded,
# both outright and in their distance from the usual ones.
_SUREST = 7.0
_BOLDEST = 3.0


class History(NamedTuple):
    """The steps that lead to a state: earlier_logits -> earlier -> parent -> logits -> state."""

    earlier_logits: Float[Array, "N L"]
    earlier: Float[Array, "N L"]
    parent: Float[Array, "N D"]
    logits: Float[Array, "N L"]
    state: Float[Array, "N L"]


def proposal_count(hidden: int) -> int:
    """Return how many parents are proposed at a temperature. Only wide models repay many."""
    return 1024 if hidden > 192 else 256


def path_fraction(index: Array, temperatures: Array, backwards: Array, like: Array) -> Array:
    """Return how far along the path a step is, from 0 at the base to 1 at the model."""
    done = jnp.where(backwards, temperatures - index, index)
    return done.astype(like.dtype) / temperatures.astype(like.dtype)


def draw_logits(key: Array, logit_pool: Array, count: int) -> Array:
    return logit_pool[jax.random.randint(key, (count,), 0, len(logit_pool), jnp.int32)]


def draw_histories(key: Array, params: Params, logit_pool: Array, count: int) -> History:
    """Draw histories from the chain. Each begins at stationary encoder logits from `logit_pool`."""
    pool_key, earlier_key, parent_key, state_key = jax.random.split(key, 4)
    earlier_logits = draw_logits(pool_key, logit_pool, count)
    earlier = sample_bits(earlier_key, earlier_logits)
    parent = sample_visible(parent_key, params, earlier)
    logits = encoder_logits(params, parent)
    return History(earlier_logits, earlier, parent, logits, sample_bits(state_key, logits))


def split_histories(histories: History, at: int) -> tuple[History, History]:
    """Split one draw into two sets, which saves compiling the draw twice."""
    return History(*(rows[:at] for rows in histories)), History(*(rows[at:] for rows in histories))


def _draw_jumps(key: Array, jumps: History) -> History:
    """Redraw the last step under softened logits, so that rare states are proposed too."""
    scale_key, state_key = jax.random.split(key)
    chosen = jax.random.randint(scale_key, (_JUMPS, 1), 0, len(_JUMP_SCALES), jnp.int32)
    scales = jnp.array(_JUMP_SCALES, jumps.logits.dtype)[chosen]
    return jumps._replace(state=sample_bits(state_key, scales * jumps.logits))


def _prior_and_chance(history: History) -> tuple[Float[Array, " N"], Float[Array, " N"]]:
    """Return ln p(z | x') and, up to a constant, ln of the chance of z in `_draw_jumps`."""
    each = [bernoulli_log_probs(scale * history.logits, history.state) for scale in _JUMP_SCALES]
    return each[0], jax.nn.logsumexp(jnp.stack(each), 0)


class _Bernoullis(NamedTuple):
    """K distributions of independent bits, prepared for scoring many rows."""

    logits: Float[Array, "n K"]
    normalisers: Float[Array, "1 K"]

    @classmethod
    def from_logits(cls, logits: Float[Array, "K n"]) -> "_Bernoullis":
        return cls(logits.T, log_normaliser(logits)[None])

    def log_probs(self, bits: Float[Array, "N n"]) -> Float[Array, "N K"]:
        return matmul(bits, self.logits) - self.normalisers


def _sums_over(seen: Float[Array, "N C"], terms: Float[Array, "K C"]) -> Float[Array, "N K"]:
    """Sum the terms over the columns that each row has. Complete rows need no product."""
    totals = jnp.broadcast_to(terms.sum(1)[None], (len(seen), len(terms)))
    return jax.lax.cond(seen.all(), lambda: totals, lambda: matmul(seen, terms.T))


def _own_first(own: Float[Array, " N"], proposals: Float[Array, "N K"]) -> Float[Array, "N 1+K"]:
    return jnp.concatenate([own[:, None], proposals], axis=1)


def _resample(key: Array, scores: Float[Array, "N 1+K"], own: _Tree, proposals: _Tree) -> _Tree:
    """Let each row keep its own value or take a proposal, with probability softmax(scores).

    With fresh proposals this is iterated sampling importance resampling, an exact Markov move.
    """
    winner = draw_indices(key, scores)
    return jax.tree.map(
        lambda kept, new: jnp.where(winner[:, None] == 0, kept, new[winner - 1]), own, proposals
    )


def _sweep_the_past(
    key: Array, params: Params, logit_pool: Array, beta: Array, own: History
) -> History:
    """Gibbs-sample the steps before z.

    Proposals alone would find only parents that explain z by about ln(their number) nats.
    """
    pool_key, resample_key, earlier_key, parent_key = jax.random.split(key, 4)
    proposals = draw_logits(pool_key, logit_pool, _JUMPS)
    scores = _own_first(
        bernoulli_log_probs(own.earlier_logits, own.earlier),
        _Bernoullis.from_logits(proposals).log_probs(own.earlier),
    )
    prior = _resample(resample_key, scores, own.earlier_logits, proposals)
    decoded = decoder_logits(params, own.earlier)
    visible = visible_of(params)
    earlier, _ = visible.sweep_causes(
        earlier_key, own.earlier, prior, params.w.T, own.parent, decoded
    )
    decoded = decoder_logits(params, earlier)
    parent = visible.sweep(
        parent_key, own.parent, decoded, params.w_bar.T, own.state, own.logits, beta
    )
    return History(prior, earlier, parent, encoder_logits(params, parent), own.state)


class AisState(NamedTuple):
    """The state of each row's run."""

    history: History
    log_weight: Float[Array, " N"]
    # Over the steps that stay at beta = 1, sums of the hidden and the visible units' means.
    sums: tuple[Float[Array, "N L"], Float[Array, "N V"]]


class AnnealingPath(NamedTuple):
    """A run's schedule. A forward run may `stay` at beta = 1 for some steps, to average there."""

    temperatures: Array
    backwards: Array
    stay: Array

    def beta(self, index: Array, like: Array) -> Array:
        index = jnp.minimum(index, self.temperatures)
        return path_fraction(index, self.temperatures, self.backwards, like) ** _SCHEDULE_POWER


class _Proposals(NamedTuple):
    """Fresh draws from the chain, which all rows share at one temperature."""

    parents: History
    parent_priors: _Bernoullis  # p(z | x') for each of their x'
    jumps: History  # with whole new states
    jump_logits: Float[Array, "J V"]  # the decoder's
    jump_normalisers: Float[Array, "J D"]
    jump_priors: Float[Array, " J"]  # ln p(z | x')
    jump_chances: Float[Array, " J"]  # ln of the chance of being proposed


def _draw_proposals(keys: Array, params: Params, logit_pool: Array) -> _Proposals:
    fresh = draw_histories(keys[0], params, logit_pool, _JUMPS + proposal_count(params.a_bar.size))
    jumps, parents = split_histories(fresh, _JUMPS)
    jumps = _draw_jumps(keys[1], jumps)
    logits = decoder_logits(params, jumps.state)
    normalisers = visible_of(params).column_normalisers(logits)
    priors = _Bernoullis.from_logits(parents.logits)
    return _Proposals(parents, priors, jumps, logits, normalisers, *_prior_and_chance(jumps))


def _resample_parent(
    key: Array, proposals: _Proposals, history: History, before: Array, beta: Array
) -> tuple[History, Float[Array, " N"]]:
    """Give each state a new parent, and return the parents' share of the log weight's gain.

    The weight sums over the choice of parent, which takes the noise of that choice out of it.
    """
    z = history.state
    priors = _own_first(
        bernoulli_log_probs(history.logits, z), proposals.parent_priors.log_probs(z)
    )
    gain = jax.nn.logsumexp(beta * priors, 1) - jax.nn.logsumexp(before * priors, 1)
    return _resample(key, beta * priors, history, proposals.parents)._replace(state=z), gain


class _Tile(NamedTuple):
    """Some rows, and how their present states explain them."""

    x: Float[Array, "N V"]
    seen: Any
    q_logits: Float[Array, "N L"]
    decoded: Float[Array, "N V"]  # the decoder's logits
    fit: Float[Array, " N"]  # ln p(x | z)
    log_q: Float[Array, " N"]


def _jump(
    key: Array, proposals: _Proposals, tile: _Tile, history: History, beta: Array
) -> tuple[History, Float[Array, "N V"]]:
    """Offer whole new states, which cross the barriers that stop a saturated model's sweeps."""
    prior, chance = _prior_and_chance(history)
    fits = matmul(tile.x, proposals.jump_logits.T)
    fits -= _sums_over(tile.seen, proposals.jump_normalisers)
    joints = _own_first(tile.fit + prior, fits + proposals.jump_priors[None])
    log_qs = _own_first(
        tile.log_q, _Bernoullis.from_logits(tile.q_logits).log_probs(proposals.jumps.state).T
    )
    chances = _own_first(chance, jnp.broadcast_to(proposals.jump_chances, (TILE, _JUMPS)))
    scores = beta * joints + (1 - beta) * log_qs - chances
    offered = proposals.jumps, proposals.jump_logits
    return _resample(key, scores, (history, tile.decoded), offered)


def anneal_block(
    params: Params,
    key: Array,
    logit_pool: Float[Array, "M L"],
    rows: tuple[UInt8[Array, "N D"], Float[Array, "N L"]],
    start: AisState,
    path: AnnealingPath,
    tiles_in_use: Array,
) -> AisState:
    """Run AIS in one direction on the first tiles of rows, which come with the logits of q.

    At each temperature the weight is updated, and then four Markov moves keep the tempered
    distribution: a new parent, a jump to a new state, a sweep of the past, and a sweep of z.
    The weights are unbiased for p(x), or backwards for 1 / p(x), if the start is an exact draw.
    """
    visible = visible_of(params)

    def step(index: Array, runs: AisState) -> AisState:
        keys = jax.random.split(jax.random.fold_in(key, index), 3)
        before, beta = path.beta(index, logit_pool), path.beta(index + 1, logit_pool)
        proposals = _draw_proposals(keys, params, logit_pool)

        def update(run: AisState, number: Array, codes: Array, q_logits: Array) -> AisState:
            tile_key = jax.random.fold_in(keys[2], number)
            parent_key, jump_key, past_key, sweep_key = jax.random.split(tile_key, 4)
            # One program serves rows with and without missing entries.
            x, seen = visible.observe(codes, logit_pool.dtype, has_missing=True)
            decoded = decoder_logits(params, run.history.state)
            fit = visible.log_probs(decoded, x, seen)
            log_q = bernoulli_log_probs(q_logits, run.history.state)

            history, gain = _resample_parent(parent_key, proposals, run.history, before, beta)
            log_weight = run.log_weight + ((beta - before) * (fit - log_q) + gain)
            tile = _Tile(x, seen, q_logits, decoded, fit, log_q)
            history, decoded = _jump(jump_key, proposals, tile, history, beta)
            sweep = partial(_sweep_the_past, past_key, params, logit_pool, beta)
            is_due = index % _SWEEP_THE_PAST_EVERY == 0
            history = jax.lax.cond(is_due, sweep, lambda same: same, history)
            prior = beta * history.logits + (1 - beta) * q_logits
            z, probabilities = visible.sweep_causes(
                sweep_key, history.state, prior, params.w.T, x, decoded, beta, seen
            )

            sums = jax.tree.map(
                lambda total, means: total + jnp.where(index < path.temperatures, 0, means),
                run.sums,
                (probabilities, visible.means(decoded)),
            )
            return AisState(history._replace(state=z), log_weight, sums)

        return update_first(
            update, tiles_in_use, runs, jnp.arange(len(rows[0]) // TILE), *tiled_rows
        )

    runs, tiled_rows = jax.tree.map(
        lambda array: array.reshape(-1, TILE, *array.shape[1:]), (start, rows)
    )
    runs = jax.lax.fori_loop(0, path.temperatures + path.stay, step, runs)
    return jax.tree.map(lambda tiled: jax.lax.collapse(tiled, 0, 2), runs)


class RecognitionModel(NamedTuple):
    """The network that gives q(z) for a row, with what its inputs and outputs are near."""

    net: Recognition
    center: Float[Array, " D"]
    usual_logits: Float[Array, " L"]


@member_jit("Fitting the recognition network")
def fit_recognition(
    params: Params, key: Array, logit_pool: Float[Array, "M L"], *, steps: Array
) -> RecognitionModel:
    """Fit the recognition network by the sleep phase of wake-sleep (Hinton et al. 1995).

    It learns to predict states from the rows that they draw. `logit_pool` holds stationary encoder
    logits.
    """

    def draw(index: Array) -> tuple[Array, Array]:
        pool_key, state_key, row_key = jax.random.split(
            jax.random.fold_in(as_light_key(key), index), 3
        )
        z = sample_bits(state_key, draw_logits(pool_key, logit_pool, _BATCH))
        return z, sample_visible(row_key, params, z)

    def optimizer(progress: Array) -> optax.GradientTransformation:
        return optax.rmsprop(_RATE * (1 - progress), momentum=0.8)

    def step(index: Array, carry: tuple) -> tuple:
        net, state = carry
        z, x = draw(index)
        centred, weights = x - center[None], jnp.full(_BATCH, 1 / _BATCH, x.dtype)
        gradient = recognition_gradient(centred, recognition_logits(net, centred), z, weights)
        progress = index.astype(x.dtype) / steps.astype(x.dtype)
        update, state = optimizer(progress).update(gradient, state)
        return optax.apply_updates(net, update), state

    center = draw(steps)[1].mean(0)
    usual = logit(jax.nn.sigmoid(logit_pool).mean(0)).clip(-_SUREST, _SUREST)
    net = init_recognition(center.size, usual)
    start = net, optimizer(jnp.zeros(())).init(net)
    return RecognitionModel(jax.lax.fori_loop(0, steps, step, start)[0], center, usual)


def recognise_states(
    params: Params, recognition: RecognitionModel | Float[Array, "N L"], key: Array, codes: Array
) -> tuple[Float[Array, "N L"], Float[Array, "N L"]]:
    """Return the logits of q for each row, which may be given, and a draw from them."""
    if not isinstance(recognition, RecognitionModel):
        return recognition, sample_bits(key, recognition)
    net, center, usual = recognition
    visible = visible_of(params)
    x, seen = visible.observe(codes, center.dtype, has_missing=True)
    logits = recognition_logits(net, visible.observed(x - center[None], seen))
    logits = logits.clip(usual[None] - _BOLDEST, usual[None] + _BOLDEST).clip(-_SUREST, _SUREST)
    return logits, sample_bits(key, logits)


class AisResult(NamedTuple):
    log_weights: Float[Array, "N 2"]  # forward, and reverse
    states: UInt8[Array, "N L"]  # the last
    sums: tuple[Float[Array, "N L"], Float[Array, "N V"]]  # those of `AisState`


def draw_own_rows(
    params: Params, key: Array, logit_pool: Array, count: int
) -> tuple[Array, History, History]:
    """Draw rows from the model, with their histories and as many unrelated ones.

    A row's own history is an exact draw from its posterior.
    """
    history_key, row_key = jax.random.split(jax.random.fold_in(as_light_key(key), 1))
    own, others = split_histories(draw_histories(history_key, params, logit_pool, 2 * count), count)
    return visible_of(params).codes(sample_visible(row_key, params, own.state)), own, others


@member_jit("Annealing rows")
def run_ais(
    params: Params,
    recognition: RecognitionModel | Float[Array, "N L"],
    logit_pool: Float[Array, "M L"],
    key: Array,
    codes: UInt8[Array, "N D"],
    tiles_in_use: Array,
    own_rows: Array,
    *,
    temperatures: Array,
    directions: Array,
    stay: Array,
) -> AisResult:
    """Run forward AIS on a block of rows, and with two `directions` reverse AIS after it.

    The reverse run starts where the forward run ended. The model draws the first `own_rows` rows
    itself, and their reverse runs start from their true histories, which makes them true upper
    bounds. Rows are drawn in either case, so that one program serves both.

    Only the first `tiles_in_use` tiles of the block are worked on. `stay` is as in `AnnealingPath`.
    """
    drawn, true_histories, start = draw_own_rows(params, key, logit_pool, len(codes))
    q_key, directions_key = jax.random.split(jax.random.fold_in(as_light_key(key), 2))
    is_own = jnp.arange(len(codes), dtype=jnp.int32)[:, None] < own_rows
    codes = jnp.where(is_own, drawn, codes)
    q_logits, z = recognise_states(params, recognition, q_key, codes)

    def direction(index: Array, carry: tuple[AisState, Array]) -> tuple[AisState, Array]:
        (run, log_weights), back = carry, index > 0
        history = jax.tree.map(
            lambda *pair: jnp.where(is_own & back, *pair), true_histories, run.history
        )
        start = AisState(history, jnp.zeros_like(run.log_weight), run.sums)
        path = AnnealingPath(temperatures, back, stay)
        key = jax.random.fold_in(directions_key, index)
        run = anneal_block(params, key, logit_pool, (codes, q_logits), start, path, tiles_in_use)
        return run, log_weights.at[:, index].set(run.log_weight)

    start, sums = start._replace(state=z), (jnp.zeros_like(q_logits), jnp.zeros_like(start.parent))
    nothing = jnp.zeros((len(codes), 2), q_logits.dtype)
    run, log_weights = jax.lax.fori_loop(
        0, directions, direction, (AisState(start, nothing[:, 0], sums), nothing)
    )
    return AisResult(log_weights, run.history.state.astype(jnp.uint8), run.sums)
