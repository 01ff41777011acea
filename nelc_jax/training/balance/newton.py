"""One member's round of balancing, as a pure function: a walk, and a damped Gauss-Newton step.

An *update* adds, to each hidden unit's logit, a linear function of the row's point. How the
stationary features respond to it is measured along chains, by the likelihood-ratio method.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from nelc_jax.models.conditionals import encoder_logits, matmul, with_bias
from nelc_jax.models.decoder import decoder_means, visible_of
from nelc_jax.models.noise import as_key, draw_bits, draw_seeds
from nelc_jax.models.params import Params
from nelc_jax.parallel.devices import on_accelerator
from nelc_jax.training.balance.features import Clusters, features

_LEAK = 1e-3  # of each step's forecast, so that a trapped chain's sum of them stays finite
_FISHER_THINNING = 4
_MOST_STRIDES = 6

Update = Float[Array, "L inputs"]

CHAINS = 256
STEPS = 64
LAGS = 4, 10
_DISCOUNT = 0.6
_RIDGE = 1e-3
_QUICK_STEPS = 4
_MOST_FEATURES = 90
_MOST_COST = 0.05  # of one step, in nats


def apply_update(params: Params, clusters: Clusters, update: Update) -> Params:
    jacobian = matmul(update[:, :-1], clusters.axes.T)
    return params._replace(w_bar=params.w_bar + jacobian, a_bar=params.a_bar + update[:, -1])


def strides_of(clusters: Clusters) -> int:
    return min(clusters.axes.shape[1], _MOST_STRIDES)


class Walk(NamedTuple):
    """z[t] was drawn, with the given means, from the row that has points[t] and features[t].

    The last features are *strides*: the squared length of the step to that row, along an axis.
    """

    points: Float[Array, "T chains coordinates"]
    features: Float[Array, "T chains F"]
    z: Float[Array, "T chains L"]
    means: Float[Array, "T chains L"]


def walk(
    key: Array, params: Params, clusters: Clusters, x: Float[Array, "chains V"], steps: int
) -> tuple[Float[Array, "chains V"], Walk]:
    """Run chains, keeping each row's features but not the row, so that wide rows cost no memory."""

    def step(x: Array, seeds: Array) -> tuple[Array, Any]:
        means = jax.nn.sigmoid(encoder_logits(params, x))
        z, points = draw_bits(seeds[0], means), matmul(x - params.center[None], clusters.axes)
        return visible_of(params).draw(seeds[1], decoder_means(params, z)), (points, z, means)

    x, (points, z, means) = jax.lax.scan(step, x, draw_seeds(key, (1 + steps, 2, len(x))))
    strides = jnp.diff(points[..., : strides_of(clusters)], axis=0) ** 2
    of_rows = features(clusters, _flat(points[1:])).reshape(steps, len(x), -1)
    return x, Walk(points[1:], jnp.concatenate([of_rows, strides], axis=2), z[1:], means[1:])


def _flat(along: Float[Array, "T chains n"]) -> Float[Array, "rows n"]:
    return along.reshape(-1, along.shape[-1])


def lagged_covariance(path: Walk, lag: int) -> Float[Array, "F F"]:
    centred = path.features - path.features.mean((0, 1), keepdims=True)
    early, late = _flat(centred[: len(centred) - lag]), _flat(centred[lag:])
    return matmul(early.T, late) / len(early)


def innovations(path: Walk) -> Float[Array, "T-1 chains F"]:
    """Return how much each step changes a linear forecast of the sum of all future features.

    Their sum telescopes to that of the features, whatever the forecast, but is far less noisy.
    """
    now, then = (lagged_covariance(path, lag) for lag in (0, 1))
    now = (1 + _LEAK) * now + _RIDGE * jnp.eye(len(now), dtype=now.dtype)
    centred = path.features - path.features.mean((0, 1), keepdims=True)
    # With the forecast B of one step, this solve is 1 + B + B² + ...
    return centred[:-1] + matmul(centred[1:] - centred[:-1], jnp.linalg.solve(now - then, now))


class Response(NamedTuple):
    jacobian: Float[
        Array, "L inputs F"
    ]  # of the features' stationary means, in each entry of an update
    fisher: Float[
        Array, "L inputs inputs"
    ]  # Half its square form is an update's cost in nats per step.


def response(path: Walk, news: Float[Array, "T-1 chains F"], discount: float) -> Response:
    """Estimate the response, as the covariance of each step's score with later `innovations`.

    A discount of 1 is exact. A smaller one is less noisy, and exact as far as the forecast is.
    """

    def add(later: Array, own: Array) -> tuple[Array, Array]:
        return (total := own + discount * later), total

    future = _flat(jax.lax.scan(add, jnp.zeros_like(news[0]), news, reverse=True)[1])
    inputs, z, means = (
        with_bias(_flat(path.points[:-1])),
        _flat(path.z[:-1]),
        _flat(path.means[:-1]),
    )
    residual = (z - means).T / len(z)
    jacobian = jax.lax.map(lambda one: matmul(residual, one[:, None] * future), inputs.T)
    some, variances = inputs[::_FISHER_THINNING], (means * (1 - means))[::_FISHER_THINNING]
    products = (some[:, :, None] * some[:, None]).reshape(len(some), -1)
    fisher = matmul(variances.T, products).reshape(-1, *2 * some.shape[1:]) / len(some)
    return Response(jacobian.swapaxes(0, 1), fisher)


class Problem(NamedTuple):
    params: Params
    key: UInt32[Array, " 2"]
    target: Float[Array, " F"]
    damping: Float[Array, " F"]


class Search(NamedTuple):
    update: Update
    chains: Float[Array, "chains V"]
    response: Response


class Round(NamedTuple):
    """What a round does. All members share it, so that under vmap needless work is skipped."""

    number: ArrayLike
    restarts: ArrayLike  # with fresh chains
    gain: Any  # the share of the Newton step that is taken
    renewal: Any  # the share of the response that is measured anew


class RoundStatistics(NamedTuple):
    """What a round measured before its step."""

    gaps: Float[Array, "chains F"]  # each chain's mean features less their target
    covariance: Float[Array, "F F"]
    lagged: Float[Array, "F F lags"]


def walk_bytes(hidden: int, units: int) -> int:
    """Estimate the memory of a member's round: a few copies of its walk, and of its chains."""
    return 4 * 4 * CHAINS * (STEPS * (hidden + _MOST_FEATURES) + units)


def init_search(clusters: Clusters, params: Params) -> Search:
    (units, hidden), inputs = params.w.shape, clusters.axes.shape[1] + 1
    zeros = partial(jnp.zeros, dtype=jnp.float32)
    estimate = Response(
        *(
            zeros((hidden, inputs, last))
            for last in (len(clusters.whitening) + strides_of(clusters), inputs)
        )
    )
    return Search(zeros((hidden, inputs)), zeros((CHAINS, units)), estimate)


def _solve_ridge(matrix: Array, ridge: float | Array, right: Array) -> Array:
    """Solve with a ridge, by Cholesky's factor, which compiles sooner than a general solve."""
    factor = jnp.linalg.cholesky(matrix + jnp.diag(jnp.full(len(matrix), ridge, matrix.dtype)))
    solve = partial(jax.lax.linalg.triangular_solve, factor, left_side=True, lower=True)
    return solve(solve(right), transpose_a=True)


def hold_strides(
    problem: Problem, strides: int, statistics: RoundStatistics, times: np.ndarray
) -> Problem:
    """Add the present strides to all members' targets.

    Left free, an update would mend the shares by making the chain linger.
    """
    is_stride = np.arange(problem.target.shape[1]) >= problem.target.shape[1] - strides
    variances = np.maximum(np.diagonal(statistics.covariance, axis1=1, axis2=2), _RIDGE)
    # A quick chain's strides only tell the variances, which may have to change.
    slack = np.float32(np.maximum(_QUICK_STEPS / times[:, None], 1) ** 4)
    return problem._replace(
        target=problem.target + is_stride * np.mean(statistics.gaps, 1),
        damping=problem.damping * np.where(is_stride, slack * variances, np.float32(1)),
    )


def _newton_step(
    estimate: Response, update: Update, gap: Array, damping: Array, gain: float
) -> Update:
    """Step towards the update with the least sum of squared gap and damping times cost."""
    # For a stack of matrices, a CPU's thread waits for the others. If all do so, the run hangs.
    at_once = len(update) if on_accelerator() else None
    cheapest = jax.lax.map(
        lambda unit: _solve_ridge(unit.fisher, _RIDGE, unit.jacobian), estimate, batch_size=at_once
    )
    reach = jnp.einsum("lif,lig->fg", estimate.jacobian, cheapest)
    wanted = jnp.einsum("lif,li->f", estimate.jacobian, update) - gap
    step = (cheapest @ _solve_ridge(reach, damping, wanted[:, None]))[..., 0] - update
    cost = (jnp.einsum("li,lij,lj", step, estimate.fisher, step) + _RIDGE * (step**2).sum()) / 2
    return update + jnp.minimum(gain, jnp.sqrt(_MOST_COST / cost)) * step


@jax.default_matmul_precision("highest")
def balance_round(
    clusters: Clusters, now: Round, member: tuple[Problem, Search]
) -> tuple[Search, RoundStatistics]:
    """Walk the updated model, renew the estimate of its response, and take a step."""
    problem, (update, chains, estimate) = member
    key, params = jax.random.fold_in(as_key(problem.key), now.number), problem.params
    chains = jnp.where(now.restarts, params.center[None], chains)
    chains, path = walk(key, apply_update(params, clusters, update), clusters, chains, STEPS)
    news = innovations(path)

    def renewed() -> Response:
        latest = response(path, news, _DISCOUNT)
        return jax.tree.map(lambda old, new: old + now.renewal * (new - old), estimate, latest)

    estimate = jax.lax.cond(now.renewal > 0, renewed, lambda: estimate)
    gaps = path.features.mean(0) - problem.target[None]
    # The innovations tell where chains that still lag behind the last step are heading.
    gap = gaps.mean(0) + news.mean((0, 1))
    update = jnp.where(
        now.gain > 0, _newton_step(estimate, update, gap, problem.damping, now.gain), update
    )
    lagged = jnp.stack([lagged_covariance(path, lag) for lag in LAGS], axis=2)
    return Search(update, chains, estimate), RoundStatistics(
        gaps, lagged_covariance(path, 0), lagged
    )
