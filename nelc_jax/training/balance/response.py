"""How the steady state's features respond to the encoder, measured along chains.

A *move* adds, to each hidden unit's logit, a linear function of the row's point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nelc_jax.models.conditionals import encoder_logits, matmul, with_bias
from nelc_jax.models.noise import draw_bits, draw_seeds
from nelc_jax.models.params import Params
from nelc_jax.models.visible import decoder_means, visible_of
from nelc_jax.training.balance.kinds import Kinds, features

_RIDGE = 1e-3
_LEAK = 1e-3  # of each step's forecast, so that a trapped chain's sum of them stays finite
_FISHER_THINNING, _MOST_STRIDES = 4, 6

Move = Float[Array, "L inputs"]


def moved(params: Params, kinds: Kinds, move: Move) -> Params:
    slopes = matmul(move[:, :-1], kinds.axes.T)
    return params._replace(w_bar=params.w_bar + slopes, a_bar=params.a_bar + move[:, -1])


def strides_of(kinds: Kinds) -> int:
    return min(kinds.axes.shape[1], _MOST_STRIDES)


class Walk(NamedTuple):
    """z[t] was drawn, with the given means, from the row that has points[t] and features[t].

    The last features are *strides*: the squared length of the step to that row, along an axis.
    """

    points: Float[Array, "T chains coordinates"]
    features: Float[Array, "T chains F"]
    z: Float[Array, "T chains L"]
    means: Float[Array, "T chains L"]


def walk(
    key: Array, params: Params, kinds: Kinds, x: Float[Array, "chains V"], steps: int
) -> tuple[Float[Array, "chains V"], Walk]:
    """Unlike `run_chains` it keeps no row, so its memory does not grow with their width."""

    def step(x: Array, seeds: Array) -> tuple[Array, Any]:
        means = jax.nn.sigmoid(encoder_logits(params, x))
        z, points = draw_bits(seeds[0], means), matmul(x - params.center[None], kinds.axes)
        return visible_of(params).draw(seeds[1], decoder_means(params, z)), (points, z, means)

    x, (points, z, means) = jax.lax.scan(step, x, draw_seeds(key, (1 + steps, 2, len(x))))
    strides = jnp.diff(points[..., : strides_of(kinds)], axis=0) ** 2
    of_rows = features(kinds, _flat(points[1:])).reshape(steps, len(x), -1)
    return x, Walk(points[1:], jnp.concatenate([of_rows, strides], axis=2), z[1:], means[1:])


def _flat(along: Float[Array, "T chains n"]) -> Float[Array, "rows n"]:
    return along.reshape(-1, along.shape[-1])


def lagged_covariance(path: Walk, lag: int) -> Float[Array, "F F"]:
    centred = path.features - path.features.mean((0, 1), keepdims=True)
    early, late = _flat(centred[: len(centred) - lag]), _flat(centred[lag:])
    return matmul(early.T, late) / len(early)


def innovations(path: Walk) -> Float[Array, "T-1 chains F"]:
    """How much each step changes a linear forecast of the sum of all the features to come.

    Their sum telescopes to that of the features, whatever the forecast, but is far less noisy.
    """
    now, then = (lagged_covariance(path, lag) for lag in (0, 1))
    now = (1 + _LEAK) * now + _RIDGE * jnp.eye(len(now), dtype=now.dtype)
    centred = path.features - path.features.mean((0, 1), keepdims=True)
    # With the forecast B of one step, this solve is 1 + B + B² + ...
    return centred[:-1] + matmul(centred[1:] - centred[:-1], jnp.linalg.solve(now - then, now))


class Response(NamedTuple):
    slopes: Float[Array, "L inputs F"]  # of the features' stationary means, in each entry of a move
    fisher: Float[Array, "L inputs inputs"]  # Half its square form is a move's cost in nats a step.


def response(path: Walk, news: Float[Array, "T-1 chains F"], discount: float) -> Response:
    """The covariance of each step's score with the `innovations` from then on.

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
    surprise = (z - means).T / len(z)
    slopes = jax.lax.map(lambda one: matmul(surprise, one[:, None] * future), inputs.T)
    some, variances = inputs[::_FISHER_THINNING], (means * (1 - means))[::_FISHER_THINNING]
    products = (some[:, :, None] * some[:, None]).reshape(len(some), -1)
    fisher = matmul(variances.T, products).reshape(-1, *2 * some.shape[1:]) / len(some)
    return Response(slopes.swapaxes(0, 1), fisher)
