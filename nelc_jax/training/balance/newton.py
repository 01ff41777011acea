"""One member's round of balancing, as a pure function: a walk, and a damped Newton step."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from nelc_jax.models.noise import as_key
from nelc_jax.models.params import Params
from nelc_jax.parallel.devices import on_accelerator
from nelc_jax.training.balance.kinds import Kinds
from nelc_jax.training.balance.response import (
    Move,
    Response,
    innovations,
    lagged_covariance,
    moved,
    response,
    strides_of,
    walk,
)

CHAINS, STEPS, LAGS = 256, 64, (4, 10)
_DISCOUNT, _RIDGE, _QUICK_STEPS = 0.6, 1e-3, 4
_MOST_FEATURES = 90
_MOST_COST = 0.05  # of one step, in nats


class Problem(NamedTuple):
    params: Params
    key: UInt32[Array, " 2"]
    target: Float[Array, " F"]
    damping: Float[Array, " F"]


class Search(NamedTuple):
    move: Move
    chains: Float[Array, "chains V"]
    response: Response


class Round(NamedTuple):
    """The same for all members, so that under vmap a round skips the work that it does not need."""

    number: ArrayLike
    restarts: ArrayLike  # with fresh chains
    gain: Any  # the share of the Newton step that is taken
    renewal: Any  # the share of the response that is measured anew


class Sight(NamedTuple):
    """What a round saw before its step."""

    gaps: Float[Array, "chains F"]  # each chain's mean features less their target
    covariance: Float[Array, "F F"]
    lagged: Float[Array, "F F lags"]


def walk_bytes(hidden: int, units: int) -> int:
    """Roughly what a member's round needs: a few copies of its walk, and of its chains."""
    return 4 * 4 * CHAINS * (STEPS * (hidden + _MOST_FEATURES) + units)


def no_move(kinds: Kinds, params: Params) -> Search:
    (units, hidden), inputs = params.w.shape, kinds.axes.shape[1] + 1
    zeros = partial(jnp.zeros, dtype=jnp.float32)
    known = Response(
        *(
            zeros((hidden, inputs, last))
            for last in (len(kinds.whitening) + strides_of(kinds), inputs)
        )
    )
    return Search(zeros((hidden, inputs)), zeros((CHAINS, units)), known)


def _solved(matrix: Array, ridge: float | Array, right: Array) -> Array:
    """By Cholesky's factor, which compiles sooner than a general solve."""
    factor = jnp.linalg.cholesky(matrix + jnp.diag(jnp.full(len(matrix), ridge, matrix.dtype)))
    solve = partial(jax.lax.linalg.triangular_solve, factor, left_side=True, lower=True)
    return solve(solve(right), transpose_a=True)


def holding_strides(problem: Problem, strides: int, sight: Sight, times: np.ndarray) -> Problem:
    """For all members. Left free, a move would mend the shares by making the chain linger."""
    is_stride = np.arange(problem.target.shape[1]) >= problem.target.shape[1] - strides
    variances = np.maximum(np.diagonal(sight.covariance, axis1=1, axis2=2), _RIDGE)
    # A quick chain's strides only tell the variances, which may have to change.
    slack = np.float32(np.maximum(_QUICK_STEPS / times[:, None], 1) ** 4)
    return problem._replace(
        target=problem.target + is_stride * np.mean(sight.gaps, 1),
        damping=problem.damping * np.where(is_stride, slack * variances, np.float32(1)),
    )


def _newton_step(known: Response, move: Move, gap: Array, damping: Array, gain: float) -> Move:
    """Towards the move with the least sum of squared gap and damping times cost."""
    # For a stack of matrices, a CPU's thread waits for the others. If all do so, the run hangs.
    at_once = len(move) if on_accelerator() else None
    cheapest = jax.lax.map(
        lambda of: _solved(of.fisher, _RIDGE, of.slopes), known, batch_size=at_once
    )
    reach = jnp.einsum("lif,lig->fg", known.slopes, cheapest)
    wanted = jnp.einsum("lif,li->f", known.slopes, move) - gap
    step = (cheapest @ _solved(reach, damping, wanted[:, None]))[..., 0] - move
    cost = (jnp.einsum("li,lij,lj", step, known.fisher, step) + _RIDGE * (step**2).sum()) / 2
    return move + jnp.minimum(gain, jnp.sqrt(_MOST_COST / cost)) * step


@jax.default_matmul_precision("highest")
def balance_round(kinds: Kinds, now: Round, member: tuple[Problem, Search]) -> tuple[Search, Sight]:
    problem, (move, chains, known) = member
    key, params = jax.random.fold_in(as_key(problem.key), now.number), problem.params
    chains = jnp.where(now.restarts, params.center[None], chains)
    chains, path = walk(key, moved(params, kinds, move), kinds, chains, STEPS)
    news = innovations(path)

    def renewed() -> Response:
        latest = response(path, news, _DISCOUNT)
        return jax.tree.map(lambda old, new: old + now.renewal * (new - old), known, latest)

    known = jax.lax.cond(now.renewal > 0, renewed, lambda: known)
    gaps = path.features.mean(0) - problem.target[None]
    # The innovations tell where chains that still lag behind the last step are heading.
    gap = gaps.mean(0) + news.mean((0, 1))
    move = jnp.where(now.gain > 0, _newton_step(known, move, gap, problem.damping, now.gain), move)
    lagged = jnp.stack([lagged_covariance(path, lag) for lag in LAGS], axis=2)
    return Search(move, chains, known), Sight(gaps, lagged_covariance(path, 0), lagged)
