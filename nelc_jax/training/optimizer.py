"""RMSprop, with the penalty, centring and encoder rate that the `best` preset adds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from nelc_jax.models.conditionals import matmul
from nelc_jax.models.params import Params
from nelc_jax.training.presets import PRESETS

_KNEE = 4.0  # The decoder's penalty flattens beyond this many standard errors of a weight.
_ENCODER_RIDGE = 1.5
_PAST_RIDGE = 0.5
_OWN_RIDGE = 0.5
_HIDDEN_SPREAD = 0.25  # A typical hidden unit's standard deviation, given the row before it.
_PENALTY_RAMP = 0.2  # The share of the run over which the penalty is phased in.


class Hyperparameters(NamedTuple):
    """The settings that are plain numbers. They are traced, so a new value compiles nothing."""

    learning_rate: Array
    final_rate_fraction: Array
    warmup: Array
    encoder_rate_fraction: Array
    rms_decay: Array
    rms_eps: Array
    penalty: Array
    hidden_offset: Array
    init_scale: Array
    hidden_bias: Array
    initial_power: Array
    sparsity: Array
    memory: Array
    schedule_epochs: Array


def rate_fraction_at(hyper: Hyperparameters, progress: Array) -> Array:
    """Return the learning rate over its largest value: a linear warm-up times a cosine decay."""
    decay = optax.cosine_decay_schedule(1.0, 1, hyper.final_rate_fraction)(progress)
    return decay * jnp.where(progress < hyper.warmup, progress / hyper.warmup, 1)


def paper_optimizer(
    learning_rate: optax.ScalarOrSchedule = PRESETS["paper"]["learning_rate"],
    decay: Any = PRESETS["paper"]["rms_decay"],
    eps: Any = PRESETS["paper"]["rms_eps"],
) -> optax.GradientTransformation:
    r"""Make RMSprop with the constants that give the paper's results.

    .. math::

        \nu \leftarrow \gamma \nu + (1 - \gamma)\, g^2 \qquad
        \theta \leftarrow \theta - \eta\, g / \sqrt{\nu + \epsilon}

    Args:
        learning_rate: the rate, or an optax schedule.
        decay: that of the mean square, which starts from zero.
        eps: added to the mean square, inside the root.

    Example:
        >>> optimizer = optax.chain(optax.clip(1.0), nelc.kernels.paper_optimizer(0.03))
        >>> run = nelc.train("mnist-012", nelc.Settings(models=2, epochs=5), optimizer=optimizer)
    """
    return optax.rmsprop(learning_rate, decay, eps, eps_in_sqrt=True)


def rmsprop(hyper: Hyperparameters, progress: Array) -> optax.GradientTransformation:
    """Return RMSprop at this share of the schedule. Its only state is the mean square."""
    rate = hyper.learning_rate * rate_fraction_at(hyper, progress)
    return paper_optimizer(rate, hyper.rms_decay, hyper.rms_eps)


def with_encoder_rate(
    optimizer: optax.GradientTransformation, fraction: Array
) -> optax.GradientTransformation:
    """Scale the encoder's updates by `fraction`."""

    def scale(update: Params, _: Params) -> Params:
        names = (name for name in ("w_bar", "a_bar", "w_past") if name in update._fields)
        return update._replace(**{name: fraction * getattr(update, name) for name in names})

    return optax.chain(optimizer, optax.stateless(scale))


def with_centring(
    optimizer: optax.GradientTransformation, offsets: Float[Array, " L"]
) -> optax.GradientTransformation:
    """Apply the centring trick (Montavon and Müller 2012) to the decoder.

    The optimiser works on w and b, where the decoder's logits are w (z - offsets) + b.
    """

    def centre(gradient: Params, _: Params) -> Params:
        return gradient._replace(w=gradient.w - offsets[None] * gradient.a[:, None])

    def uncentre(update: Params, _: Params) -> Params:
        return update._replace(a=update.a - matmul(update.w, offsets))

    return optax.chain(optax.stateless(centre), optimizer, optax.stateless(uncentre))


def with_penalty(
    optimizer: optax.GradientTransformation,
    penalty_of: Callable[[Params], Array],
    strength: Array,
    progress: Array,
) -> optax.GradientTransformation:
    """Add a penalty's gradient, phased in so that it kills no unit before the unit can learn."""

    def add(gradient: Params, params: Params) -> Params:
        ramp = jnp.minimum(progress / _PENALTY_RAMP, 1)
        return optax.tree.add_scale(gradient, strength * ramp, jax.grad(penalty_of)(params))

    return optax.chain(optax.stateless(add), optimizer)


def penalty(
    params: Params,
    rows: float,
    seen: Float[Array, " D"] | None = None,
    sparse_encoder: bool = False,
) -> Float[Array, ""]:
    """Return a log penalty that removes weights which `rows` rows cannot tell from zero.

    It is in nats per row. Near zero it is a lasso, as strong as the sampling noise of a weight's
    gradient. The encoder gets a ridge, or with `sparse_encoder` the same lasso. `seen` is the
    share of the rows in which each unit is observed.
    """
    counts = observations(rows, seen)
    means = smoothed_means(jax.lax.stop_gradient(params.center), counts)

    def lasso(weights: Float[Array, "D L"]) -> Array:
        significance = jnp.abs(weights) * jnp.sqrt(counts * means * (1 - means))[:, None]
        return _KNEE * jnp.log1p(significance / _KNEE).sum()

    total = lasso(params.w)
    if params.past > 1:
        # These weights are many and small. Their ridge grows with the inputs that a logit sums, and
        # with the weights that a row must pay for.
        ridge = (means * (1 - means)).sum() * (_PAST_RIDGE + params.w_past.size / rows)
        total += ridge * (params.w_past**2).sum()
        total += _OWN_RIDGE * (params.w_own**2).sum()
    if sparse_encoder:
        return (total + lasso(_HIDDEN_SPREAD * params.w_bar.T)) / rows
    return (total + _ENCODER_RIDGE * (params.w_bar**2).sum()) / rows


def smoothed_means(center: Float[Array, " D"], rows: float | Array) -> Float[Array, " D"]:
    """Add half a count each way to column means, so that a constant column has finite log-odds."""
    return (center * rows + 0.5) / (rows + 1)


def observations(rows: float, seen: Float[Array, " D"] | None) -> float | Array:
    """Count the rows in which each unit is observed."""
    return rows if seen is None else rows * seen
