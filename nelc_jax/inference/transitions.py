"""The latent transition matrix M, by importance sampling with exponential tilting.

M(z, z') is the mean of prod sigmoid((2 z' - 1) u(x)) over x ~ p(x | z), with u the encoder's
logits. Drawing x with logits h + t w_bar instead of h keeps the columns independent and gives
the weight exp(K(t) - t . u), with K(t) = ln E exp(t . u) in closed form. For t = z' - q and any q
in (0, 1)^L, each weighted term is at most exp(F(q)), where F(q) = K(t) - entropy(q). F is convex,
and the q that minimises it makes typical the rare x that cause the transition.

`Entries` estimates chosen entries, however small, and `estimate_matrix` the whole matrix.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.special import entr, logit
from jaxtyping import Array, Float

from nelc_jax.inference import jackknife
from nelc_jax.inference.jackknife import GROUPS, log_mean_replicates
from nelc_jax.inference.simulation import numbered_states
from nelc_jax.markov.chain import (
    LogChain,
    irreducible_log_stationary,
    normalise_rows,
    poisson_solution,
)
from nelc_jax.models.conditionals import decoder_logits, encoder_bias, matmul
from nelc_jax.models.decoder import visible_of
from nelc_jax.models.noise import as_key, draw_seeds, rotate_levels, uniforms
from nelc_jax.models.params import Params
from nelc_jax.parallel.jit import block_size, member_jit, update_first

DRAWS_PER_GROUP = 8
FEW_DRAWS = 2
_NEWTON_STEPS = 12
_CONJUGATE_STEPS = 4
# A Newton step that promises to lower the bound by less than half this is not taken.
_SETTLED = 0.01
_MARGIN = 1e-6
_MAX_BLOCK = 32

MAX_MATRIX_HIDDEN = 8
# Draws are doubled until sigma and the stationary distribution have these standard errors.
_SIGMA_RELATIVE = 0.004
_SIGMA_ABSOLUTE = 0.002
_STATIONARY_ERROR = 0.005
_FIRST_BATCHES = 512
_DOUBLINGS = 5


class Tilt(NamedTuple):
    """The tilt t of an entry, K(t), and F, which bounds the entry's logarithm from above."""

    t: Float[Array, " L"]
    log_mgf: Float[Array, ""]
    log_bound: Float[Array, ""]


class _Point(NamedTuple):
    p: Float[Array, " L"]
    tilt: Tilt
    update: Float[Array, " L"]
    promise: Float[Array, ""]


def _conjugate_gradients(apply: Callable[[Array], Array], target: Array, diagonal: Array) -> Array:
    """Take a few preconditioned steps towards apply(y) = target, with no L x L matrix."""

    def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        y, residual, direction, size = carry
        image = apply(direction)
        length = size / jnp.maximum((direction * image).sum(), 1e-30)
        residual = residual - length * image
        new_size = (residual**2 / diagonal).sum()
        turned = residual / diagonal + new_size / jnp.maximum(size, 1e-30) * direction
        return y + length * direction, residual, turned, new_size

    start = jnp.zeros_like(target), target, target / diagonal, (target**2 / diagonal).sum()
    return jax.lax.fori_loop(0, min(-(-len(target) // 2), _CONJUGATE_STEPS), step, start)[0]


def _find_tilt(params: Params, source: Array, target: Array) -> Tilt:
    """Minimise F by damped Newton steps in p = |t|. A poor minimum costs variance, never bias."""
    logits, bias = decoder_logits(params, source), encoder_bias(params)
    signs, visible = 2 * target - 1, visible_of(params)
    untilted = visible.log_normaliser(logits)

    def evaluate(p: Array) -> _Point:
        t = signs * p
        tilted = logits + matmul(t, params.w_bar)
        log_mgf = visible.log_normaliser(tilted) - untilted + (t * bias).sum()
        bound = log_mgf - (entr(p) + entr(1 - p)).sum()
        means = visible.means(tilted)
        variances = means * (1 - means)
        # Scaled so that the entropy's curvature is the identity.
        scale = jnp.sqrt(p * (1 - p))
        gradient = scale * (signs * (matmul(means, params.w_bar.T) + bias) + logit(p))
        diagonal = 1 + scale**2 * matmul(variances, params.w_bar.T**2)

        def curvature(y: Array) -> Array:
            spread = visible.covariance_times(means, matmul(signs * scale * y, params.w_bar))
            return y + signs * scale * matmul(spread, params.w_bar.T)

        update = _conjugate_gradients(curvature, gradient, diagonal)
        return _Point(p, Tilt(t, log_mgf, bound), -scale * update, (gradient * update).sum())

    def step(carry: tuple[Array, _Point, Array]) -> tuple[Array, _Point, Array]:
        steps, point, damping = carry
        p = jnp.clip(point.p + damping * point.update, point.p / 8, 1 - (1 - point.p) / 8)
        trial = evaluate(p.clip(_MARGIN, 1 - _MARGIN))
        point, damping = jax.tree.map(
            partial(jnp.where, trial.tilt.log_bound < point.tilt.log_bound),
            (trial, jnp.minimum(2 * damping, 1)),
            (point, damping / 4),
        )
        return steps + 1, point, damping

    def should_step(carry: tuple[Array, _Point, Array]) -> Array:
        return (carry[0] < _NEWTON_STEPS) & (carry[1].promise > _SETTLED)

    zero, nothing = jnp.zeros((), logits.dtype), jnp.zeros_like(target)
    start = _Point(nothing + 0.1, Tilt(nothing, zero, zero + jnp.inf), nothing, zero + jnp.inf)
    return jax.lax.while_loop(should_step, step, (jnp.int32(0), start, zero + 1))[1].tilt


@member_jit("Aiming at rare steps")
def find_tilts(params: Params, sources: Array, targets: Array) -> Tilt:
    """Find the best tilt for each entry M(source, target)."""
    sources, targets = sources.astype(params.w.dtype), targets.astype(params.w.dtype)
    return jax.vmap(partial(_find_tilt, params))(sources, targets)


@member_jit("Estimating steps", static=["per_group"])
def draw_entries(
    params: Params,
    key: Array,
    sources: Array,
    targets: Array,
    t: Array,
    log_mgf: Array,
    *,
    per_group: int,
) -> Float[Array, "entries GROUPS"]:
    """Return for each entry and group the log of an unbiased estimate of that entry."""
    sources, targets = sources.astype(params.w.dtype), targets.astype(params.w.dtype)
    visible = visible_of(params)
    means = visible.means(decoder_logits(params, sources) + matmul(t, params.w_bar))
    # Noise is most of a draw's cost. Entries that each turn the same noise are uncorrelated.
    draws, columns = GROUPS * per_group, visible.columns_of(params.a.size)
    noise = uniforms(draw_seeds(as_key(key), (draws + len(t),)), 0, columns).astype(t.dtype)
    levels, turns = jax.lax.optimization_barrier((noise[:draws], noise[draws:]))

    def encode(_: Array, turns: Array, means: Array) -> Array:
        x = visible.at_levels(rotate_levels(levels[None], turns), means)
        return matmul(jax.lax.collapse(x, 0, 2), params.w_bar.T)

    # Entries with few draws share a product, which is slow for few rows.
    tiles = len(t) * per_group // DRAWS_PER_GROUP
    tiled = (array.reshape(tiles, -1, 1, array.shape[1]) for array in (turns, means))
    blank = jnp.zeros((tiles, GROUPS * DRAWS_PER_GROUP, t.shape[1]), t.dtype)
    u = update_first(encode, tiles, blank, *tiled).reshape(len(t), draws, -1)
    u += encoder_bias(params)[None, None]
    # With the draws last, the logarithms fill whole vector registers however few the units are.
    u = jax.lax.optimization_barrier(u.swapaxes(1, 2))
    terms = jax.nn.log_sigmoid((2 * targets - 1)[..., None] * u) - t[..., None] * u
    grouped = terms.sum(1).reshape(len(t), GROUPS, per_group)
    return log_mgf[:, None] + jax.nn.logsumexp(grouped, -1) - jnp.log(float(per_group))


class Entries:
    """Estimates of ln M(source, target) for pairs of states, at first from one batch of draws."""

    def __init__(
        self,
        params: Params,
        sources: np.ndarray,
        targets: np.ndarray,
        rng: np.random.Generator,
        per_group: int = DRAWS_PER_GROUP,
    ) -> None:
        self._params, self._sources, self._targets, self._rng = params, sources, targets, rng
        block = block_size(params.a.size, _MAX_BLOCK)
        self._tilts = find_tilts.in_blocks(block, (params,), sources, targets)
        self.start_again(per_group)

    def start_again(self, per_group: int) -> None:
        """Drop the draws but keep the tilts, and take batches of this size from now on."""
        self._per_group, self._batches = per_group, np.ones(len(self._sources))
        self._log_sums = self._draw(np.arange(len(self._sources)))

    def _draw(self, entries: np.ndarray) -> np.ndarray:
        arrays = self._sources, self._targets, self._tilts.t, self._tilts.log_mgf
        tiles = block_size(GROUPS * DRAWS_PER_GROUP * self._params.a.size, _MAX_BLOCK)
        block = tiles * DRAWS_PER_GROUP // self._per_group
        chosen = (array[entries] for array in arrays)
        draws = draw_entries.in_blocks(
            block, (self._params,), *chosen, rng=self._rng, per_group=self._per_group
        )
        return draws.astype(np.float64)

    def log_groups(self) -> np.ndarray:
        """Return each group's own estimate, with shape (groups, entries)."""
        return self._log_sums.T - np.log(self._batches)

    def replicates(self) -> np.ndarray:
        """Return the jackknife replicates, with shape (1 + groups, entries)."""
        return log_mean_replicates(self.log_groups())

    def refine(self, influence: np.ndarray, batches: int) -> None:
        """Share further batches of draws by Neyman allocation, to minimise a result's error.

        `influence` is the size of the result's derivative with respect to each entry's log.
        """
        # A weight's relative variance is at most bound / mean - 1. Unlike the observed variance,
        # that is not fooled by draws that have missed the large weights.
        slack = np.clip(self._tilts.log_bound - self.replicates()[0], 1e-3, 10)
        priority = influence * np.sqrt(np.expm1(slack))
        if not priority.any():
            return
        # The ideal total is proportional to the priority, and some entries have theirs already.
        ideal = priority / priority.sum() * (batches + self._batches[self._batches > 1].sum())
        wanted = np.cumsum(np.maximum(ideal - self._batches + 1, 0) * (priority > 0))
        chosen = np.searchsorted(wanted, (np.arange(batches) + 0.5) / batches * wanted[-1])
        np.logaddexp.at(self._log_sums, chosen, self._draw(chosen))
        np.add.at(self._batches, chosen, 1)


def estimate_matrix(params: Params, rng: np.random.Generator) -> list[LogChain]:
    """Estimate all of M with its stationary distribution, as jackknife replicates."""
    states = numbered_states(params.a_bar.size)
    size = len(states)
    entries = Entries(params, np.repeat(states, size, 0), np.tile(states, (size, 1)), rng)
    chain = _log_chains(entries.replicates()[:1], size)[0]
    for doubling in range(_DOUBLINGS + 1):
        entries.refine(_influence(chain).ravel(), _FIRST_BATCHES << max(doubling - 1, 0))
        replicates = _log_chains(entries.replicates(), size)
        chain = replicates[0]
        if _precise_enough(replicates):
            break
    return replicates


def _log_chains(log_entries: np.ndarray, size: int) -> list[LogChain]:
    log_matrices = normalise_rows(log_entries.reshape(-1, size, size))
    return list(map(LogChain, log_matrices, irreducible_log_stationary(log_matrices)))


def _precise_enough(replicates: list[LogChain]) -> bool:
    sigma = np.array([chain.entropy_production() for chain in replicates])
    distributions = np.array([chain.stationary for chain in replicates])
    stationary_error = np.linalg.norm([jackknife.stderr(column) for column in distributions.T])
    allowed = max(_SIGMA_RELATIVE * sigma[0], _SIGMA_ABSOLUTE)
    return bool(jackknife.stderr(sigma) <= allowed and stationary_error <= _STATIONARY_ERROR)


def _influence(chain: LogChain) -> np.ndarray:
    """Estimate roughly how much each ln M_ij moves sigma, pi and tau, in relative terms."""
    affinity = chain.log_matrix - chain.log_matrix.T
    local = (chain.matrix * affinity).sum(1, keepdims=True)
    sigma = max(chain.entropy_production(), 1)
    on_sigma = (chain.flux.T + chain.flux * np.abs(affinity - local)) / sigma
    # A tiny sigma can rest on rare steps, and its error is only right if they are drawn enough.
    if chain.entropy_production() < 1:
        carried = np.abs(chain.currents() * (chain.log_flux - chain.log_flux.T))
        on_sigma += 0.1 * carried / max(carried.sum(), 1e-300)

    # A rare step matters to the distribution in proportion to how long its effect lasts.
    future = poisson_solution(chain.log_matrix, chain.log_stationary, np.eye(len(local)))[0]
    lasting = [np.abs(future - row @ future).sum(1) for row in chain.matrix]
    on_stationary = np.minimum(chain.flux * np.array(lasting), 1)

    eigenvalues, left, right = scipy.linalg.eig(chain.matrix, left=True)
    second = np.argsort(np.abs(eigenvalues))[-2]
    value, left, right = eigenvalues[second], left[:, second], right[:, second]
    shift = np.abs(left[:, None] * chain.matrix * (right - value * right[:, None]))
    on_tau = np.minimum(shift / max(abs(left.conj() @ right) * (1 - abs(value)), 1e-12), 1)
    return on_sigma + 0.3 * on_stationary + 0.05 * on_tau


def trapped_share(chain: LogChain, doublings: int = 17) -> float:
    """Return the total variation between pi and the occupancy of 2^17 steps, at its worst."""
    power, occupancy = chain.matrix, np.eye(len(chain.stationary))
    for _ in range(doublings):
        occupancy = (occupancy + occupancy @ power) / 2
        power = power @ power
    return float(np.abs(occupancy - chain.stationary).sum(1).max() / 2)
