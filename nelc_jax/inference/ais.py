"""Annealed importance sampling (Neal 2001) over a row's state z and the chain's steps before it.

With x' the fantasy that z followed, and q the recognition net's guess, the path of laws is

    p(x') q(z)^(1 - beta) [p(z | x') p(x | z)]^beta.

At beta = 0 it is normalised and can be drawn. At beta = 1 its sum is p(x).
"""

from functools import partial
from typing import NamedTuple, TypeVar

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
    blind_recognition,
    guess_logits,
    recognition_slope,
)
from nelc_jax.parallel.jit import member_jit, update_first

_Tree = TypeVar("_Tree")

# Rows that move together, few enough to stay in a core's cache.
TILE = 64
_JUMPS, _SWEEP_THE_PAST_EVERY, _SCHEDULE_POWER = 128, 4, 1.5
_JUMP_SCALES = 1.0, 0.3, 0.1

_BATCH, _RATE = 256, 0.01
# On a row unlike the model's own, a guess could be wrong beyond repair. So its logits are bounded,
# both outright and in their distance from the usual ones.
_SUREST, _BOLDEST = 7.0, 3.0


class Lineage(NamedTuple):
    """The steps that lead to a state: earlier_logits -> earlier -> parent -> logits -> state."""

    earlier_logits: Float[Array, "N L"]
    earlier: Float[Array, "N L"]
    parent: Float[Array, "N D"]
    logits: Float[Array, "N L"]
    state: Float[Array, "N L"]


def rival_count(hidden: int) -> int:
    """Fresh fantasies at each temperature. Only the widest models repay the cost of many."""
    return 1024 if hidden > 192 else 256


def share_of_path(index: Array, temperatures: Array, backwards: Array, like: Array) -> Array:
    """From 0 at the law that can be drawn to 1 at the model, in the type of `like`."""
    done = jnp.where(backwards, temperatures - index, index)
    return done.astype(like.dtype) / temperatures.astype(like.dtype)


def fresh_logits(key: Array, pool: Array, count: int) -> Array:
    return pool[jax.random.randint(key, (count,), 0, len(pool), jnp.int32)]


def fresh_lineages(key: Array, params: Params, pool: Array, count: int) -> Lineage:
    """`pool` holds encoder logits from stationary chains, where every lineage begins."""
    pool_key, earlier_key, parent_key, state_key = jax.random.split(key, 4)
    earlier_logits = fresh_logits(pool_key, pool, count)
    earlier = sample_bits(earlier_key, earlier_logits)
    parent = sample_visible(parent_key, params, earlier)
    logits = encoder_logits(params, parent)
    return Lineage(earlier_logits, earlier, parent, logits, sample_bits(state_key, logits))


def split_lineages(lineages: Lineage, at: int) -> tuple[Lineage, Lineage]:
    """Drawing two sets as one saves compiling the draw twice."""
    return Lineage(*(of[:at] for of in lineages)), Lineage(*(of[at:] for of in lineages))


def _softened(key: Array, jumps: Lineage) -> Lineage:
    """With the last step taken under softened logits, to offer rare states too."""
    scale_key, state_key = jax.random.split(key)
    chosen = jax.random.randint(scale_key, (_JUMPS, 1), 0, len(_JUMP_SCALES), jnp.int32)
    scales = jnp.array(_JUMP_SCALES, jumps.logits.dtype)[chosen]
    return jumps._replace(state=sample_bits(state_key, scales * jumps.logits))


def _link_and_chance(lineage: Lineage) -> tuple[Float[Array, " N"], Float[Array, " N"]]:
    """ln p(z | x'), and but for a constant the log-probability that `_softened` offers z."""
    each = [bernoulli_log_probs(scale * lineage.logits, lineage.state) for scale in _JUMP_SCALES]
    return each[0], jax.nn.logsumexp(jnp.stack(each), 0)


class _Laws(NamedTuple):
    """K product laws, prepared for scoring many rows of bits."""

    logits: Float[Array, "n K"]
    normalisers: Float[Array, "1 K"]

    @classmethod
    def of(cls, logits: Float[Array, "K n"]) -> "_Laws":
        return cls(logits.T, log_normaliser(logits)[None])

    def log_probs(self, bits: Float[Array, "N n"]) -> Float[Array, "N K"]:
        return matmul(bits, self.logits) - self.normalisers


def _sums_over(seen: Float[Array, "N C"], terms: Float[Array, "K C"]) -> Float[Array, "N K"]:
    """Over the columns that each row has. Complete rows need no product."""
    totals = jnp.broadcast_to(terms.sum(1)[None], (len(seen), len(terms)))
    return jax.lax.cond(seen.all(), lambda: totals, lambda: matmul(seen, terms.T))


def _beside(own: Float[Array, " N"], rivals: Float[Array, "N K"]) -> Float[Array, "N 1+K"]:
    return jnp.concatenate([own[:, None], rivals], axis=1)


def _contest(key: Array, scores: Float[Array, "N 1+K"], own: _Tree, rivals: _Tree) -> _Tree:
    """Each row keeps its own or takes a rival's. That is a Gibbs move if the rivals are fresh."""
    winner = draw_indices(key, scores)
    return jax.tree.map(
        lambda kept, new: jnp.where(winner[:, None] == 0, kept, new[winner - 1]), own, rivals
    )


def _sweep_the_past(key: Array, params: Params, pool: Array, beta: Array, own: Lineage) -> Lineage:
    """Rivals alone would find only parents that explain z by about ln(their number) nats."""
    pool_key, contest_key, earlier_key, parent_key = jax.random.split(key, 4)
    rivals = fresh_logits(pool_key, pool, _JUMPS)
    scores = _beside(
        bernoulli_log_probs(own.earlier_logits, own.earlier),
        _Laws.of(rivals).log_probs(own.earlier),
    )
    prior = _contest(contest_key, scores, own.earlier_logits, rivals)
    decoded = decoder_logits(params, own.earlier)
    visible = visible_of(params)
    earlier, _ = visible.sweep_causes(
        earlier_key, own.earlier, prior, params.w.T, own.parent, decoded
    )
    decoded = decoder_logits(params, earlier)
    parent = visible.sweep(
        parent_key, own.parent, decoded, params.w_bar.T, own.state, own.logits, beta
    )
    return Lineage(prior, earlier, parent, encoder_logits(params, parent), own.state)


class Annealed(NamedTuple):
    """Where each row's run has got to."""

    lineage: Lineage
    log_weight: Float[Array, " N"]
    # Over the steps that stay at beta = 1, sums of the hidden and the visible units' means.
    sums: tuple[Float[Array, "N L"], Float[Array, "N V"]]


def anneal_block(
    params: Params,
    key: Array,
    pool: Float[Array, "M L"],
    codes: UInt8[Array, "N D"],
    guess: Float[Array, "N L"],
    start: Annealed,
    temperatures: Array,
    backwards: Array,
    tiles: Array,
    stay: Array,
) -> Annealed:
    """Anneal the first `tiles` tiles of rows, from beta = 0 to 1 or back.

    The weights are unbiased for p(x), or backwards for 1 / p(x), if the start is an exact draw.
    A forward run may `stay` at the posterior for some more steps, to average over it.
    One program serves rows with and without missing entries.
    """
    visible = visible_of(params)

    def beta_at(index: Array) -> Array:
        index = jnp.minimum(index, temperatures)
        return share_of_path(index, temperatures, backwards, guess) ** _SCHEDULE_POWER

    def step(index: Array, runs: Annealed) -> Annealed:
        keys = jax.random.split(jax.random.fold_in(key, index), 3)
        before, beta = beta_at(index), beta_at(index + 1)
        fresh = fresh_lineages(keys[0], params, pool, _JUMPS + rival_count(guess.shape[1]))
        jumps, rivals = split_lineages(fresh, _JUMPS)
        jumps, rival_laws = _softened(keys[1], jumps), _Laws.of(rivals.logits)
        jump_logits = decoder_logits(params, jumps.state)
        jump_normalisers = visible.column_normalisers(jump_logits)
        jump_links, jump_chances = _link_and_chance(jumps)

        def move(run: Annealed, tile: Array, codes: Array, guess: Array) -> Annealed:
            tile_key = jax.random.fold_in(keys[2], tile)
            parent_key, jump_key, past_key, sweep_key = jax.random.split(tile_key, 4)
            x, seen = visible.observe(codes, guess.dtype, has_missing=True)
            own, z = run.lineage, run.lineage.state
            decoded = decoder_logits(params, z)
            fit = visible.log_probs(decoded, x, seen)
            guessed = bernoulli_log_probs(guess, z)
            # The choice of parent is summed over, which takes its noise out of the weight.
            parents = _beside(bernoulli_log_probs(own.logits, z), rival_laws.log_probs(z))
            gain = (beta - before) * (fit - guessed)
            gain += jax.nn.logsumexp(beta * parents, 1) - jax.nn.logsumexp(before * parents, 1)
            own = _contest(parent_key, beta * parents, own, rivals)._replace(state=z)

            # Whole new states cross the barriers that stop a saturated model's sweeps.
            link, chance = _link_and_chance(own)
            jump_fits = matmul(x, jump_logits.T) - _sums_over(seen, jump_normalisers)  # type: ignore[arg-type]
            fits = _beside(fit + link, jump_fits + jump_links[None])
            guesses = _beside(guessed, _Laws.of(guess).log_probs(jumps.state).T)
            chances = _beside(chance, jnp.broadcast_to(jump_chances, (TILE, _JUMPS)))
            scores = beta * fits + (1 - beta) * guesses - chances
            own, decoded = _contest(jump_key, scores, (own, decoded), (jumps, jump_logits))

            sweep = partial(_sweep_the_past, past_key, params, pool, beta)
            own = jax.lax.cond(index % _SWEEP_THE_PAST_EVERY == 0, sweep, lambda own: own, own)
            prior = beta * own.logits + (1 - beta) * guess
            z, probabilities = visible.sweep_causes(
                sweep_key, own.state, prior, params.w.T, x, decoded, beta, seen
            )
            sums = jax.tree.map(
                lambda total, means: total + jnp.where(index < temperatures, 0, means),
                run.sums,
                (probabilities, visible.means(decoded)),
            )
            return Annealed(own._replace(state=z), run.log_weight + gain, sums)

        return update_first(move, tiles, runs, jnp.arange(len(codes) // TILE), *tiled_rows)

    runs, *tiled_rows = jax.tree.map(
        lambda rows: rows.reshape(-1, TILE, *rows.shape[1:]), (start, codes, guess)
    )
    runs = jax.lax.fori_loop(0, temperatures + stay, step, runs)
    return jax.tree.map(lambda tiled: jax.lax.collapse(tiled, 0, 2), runs)


class Guesser(NamedTuple):
    net: Recognition
    center: Float[Array, " D"]
    usual_logits: Float[Array, " L"]


@member_jit("Learning to guess states")
def fit_recognition(
    params: Params, key: Array, pool: Float[Array, "M L"], *, steps: Array
) -> Guesser:
    """`pool` holds stationary encoder logits."""

    def draw(index: Array) -> tuple[Array, Array]:
        pool_key, state_key, row_key = jax.random.split(
            jax.random.fold_in(as_light_key(key), index), 3
        )
        z = sample_bits(state_key, fresh_logits(pool_key, pool, _BATCH))
        return z, sample_visible(row_key, params, z)

    def optimizer(progress: Array) -> optax.GradientTransformation:
        return optax.rmsprop(_RATE * (1 - progress), momentum=0.8)

    def step(index: Array, carry: tuple) -> tuple:
        net, state = carry
        z, x = draw(index)
        centred, weights = x - center[None], jnp.full(_BATCH, 1 / _BATCH, x.dtype)
        slope = recognition_slope(centred, guess_logits(net, centred), z, weights)
        progress = index.astype(x.dtype) / steps.astype(x.dtype)
        move, state = optimizer(progress).update(slope, state)
        return optax.apply_updates(net, move), state

    center = draw(steps)[1].mean(0)
    usual = logit(jax.nn.sigmoid(pool).mean(0)).clip(-_SUREST, _SUREST)
    net = blind_recognition(center.size, usual)
    start = net, optimizer(jnp.zeros(())).init(net)
    return Guesser(jax.lax.fori_loop(0, steps, step, start)[0], center, usual)


def guess_states(
    params: Params, guesser: Guesser, key: Array, codes: Array
) -> tuple[Float[Array, "N L"], Float[Array, "N L"]]:
    """Each row's logits, and a draw from them."""
    net, center, usual = guesser
    visible = visible_of(params)
    x, seen = visible.observe(codes, center.dtype, has_missing=True)
    logits = guess_logits(net, visible.observed(x - center[None], seen))
    logits = logits.clip(usual[None] - _BOLDEST, usual[None] + _BOLDEST).clip(-_SUREST, _SUREST)
    return logits, sample_bits(key, logits)


class Trip(NamedTuple):
    log_weights: Float[Array, "N 2"]  # there, and back
    states: UInt8[Array, "N L"]  # the last
    sums: tuple[Float[Array, "N L"], Float[Array, "N V"]]  # those of `Annealed`


def made_rows(
    params: Params, key: Array, pool: Array, count: int
) -> tuple[Array, Lineage, Lineage]:
    """Rows of the model; their lineages, which are exact draws from the posterior; and others."""
    lineage_key, row_key = jax.random.split(jax.random.fold_in(as_light_key(key), 1))
    own, others = split_lineages(fresh_lineages(lineage_key, params, pool, 2 * count), count)
    return visible_of(params).codes(sample_visible(row_key, params, own.state)), own, others


@member_jit("Annealing rows")
def travel(
    params: Params,
    guesser: Guesser,
    pool: Float[Array, "M L"],
    key: Array,
    codes: UInt8[Array, "N D"],
    tiles: Array,
    *,
    temperatures: Array,
    legs: Array,
    own_rows: Array,
    stay: Array,
) -> Trip:
    """One leg or two. The way back starts where the first leg ended.

    With `own_rows` the rows are `made_rows` instead, and the way back starts from their lineages.
    """
    drawn, made, start = made_rows(params, key, pool, len(codes))
    guess_key, legs_key = jax.random.split(jax.random.fold_in(as_light_key(key), 2))
    codes = jnp.where(own_rows, drawn, codes)
    guess, z = guess_states(params, guesser, guess_key, codes)

    def leg(index: Array, carry: tuple[Annealed, Array]) -> tuple[Annealed, Array]:
        (run, log_weights), back = carry, index > 0
        lineage = jax.tree.map(lambda *pair: jnp.where(own_rows & back, *pair), made, run.lineage)
        start = Annealed(lineage, jnp.zeros_like(run.log_weight), run.sums)
        path = temperatures, back, tiles, stay
        key = jax.random.fold_in(legs_key, index)
        run = anneal_block(params, key, pool, codes, guess, start, *path)
        return run, log_weights.at[:, index].set(run.log_weight)

    start, sums = start._replace(state=z), (jnp.zeros_like(guess), jnp.zeros_like(start.parent))
    nothing = jnp.zeros((len(codes), 2), guess.dtype)
    run, log_weights = jax.lax.fori_loop(
        0, legs, leg, (Annealed(start, nothing[:, 0], sums), nothing)
    )
    return Trip(log_weights, run.lineage.state.astype(jnp.uint8), run.sums)
