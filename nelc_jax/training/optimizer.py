"""RMSprop, with the optional penalty, centring and encoder rate of the `best` preset."""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from nelc_jax.models.conditionals import matmul
from nelc_jax.models.params import Params
from nelc_jax.training.settings import Settings, recipe_of

# The decoder's penalty flattens beyond this many standard errors of a weight.
_KNEE, _ENCODER_RIDGE = 4.0, 1.5
_HIDDEN_SPREAD = 0.25  # A typical hidden unit's standard deviation, given the row before it.
# The penalty is phased in over this share of the run, or it would kill units before they learn.
_PENALTY_RAMP = 0.2


def smoothed_means(center: Float[Array, " D"], rows: float | Array) -> Float[Array, " D"]:
    """Column means with half a count each way, so that a constant column has finite log-odds."""
    return (center * rows + 0.5) / (rows + 1)


def observations(rows: float, seen: Float[Array, " D"] | None) -> float | Array:
    """In how many rows each unit is observed."""
    return rows if seen is None else rows * seen


def penalty(
    params: Params,
    rows: float,
    seen: Float[Array, " D"] | None = None,
    sparse_encoder: bool = False,
) -> Float[Array, ""]:
    """In nats a row. It removes weights that `rows` rows cannot tell from zero.

    Near zero it is a lasso as strong as the sampling noise of a weight's gradient.
    """
    counts = observations(rows, seen)
    means = smoothed_means(jax.lax.stop_gradient(params.center), counts)

    def lasso(weights: Float[Array, "D L"]) -> Array:
        significance = jnp.abs(weights) * jnp.sqrt(counts * means * (1 - means))[:, None]
        return _KNEE * jnp.log1p(significance / _KNEE).sum()

    if sparse_encoder:
        return (lasso(params.w) + lasso(_HIDDEN_SPREAD * params.w_bar.T)) / rows
    return (lasso(params.w) + _ENCODER_RIDGE * (params.w_bar**2).sum()) / rows


def rate_at(settings: Settings, progress: Array) -> Array:
    """The learning rate at this share of the schedule."""
    schedule = optax.cosine_decay_schedule(settings.learning_rate, 1, settings.final_rate_fraction)
    rate = jnp.asarray(schedule(progress), jnp.float32)
    return rate * jnp.minimum(progress / settings.warmup, 1) if settings.warmup else rate


def make_optimizer(
    settings: Settings,
    rows: float,
    progress: Array,
    occupancy: Float[Array, " L"] | None = None,
    seen: Float[Array, " D"] | None = None,
) -> optax.GradientTransformation:
    """The optimiser at this share of the schedule. Its only state is RMSprop's mean square.

    `occupancy`, the mean of z, adds to the offset on which the decoder is centred. `seen` is the
    share of the rows in which each unit is observed.
    """
    rate = rate_at(settings, progress)
    offset, encoder = settings.hidden_offset, settings.encoder_rate_fraction
    centred = offset or occupancy is not None

    def add_penalty(slope: Params, params: Params) -> Params:
        strength = settings.penalty * jnp.minimum(progress / _PENALTY_RAMP, 1)
        own = jax.grad(penalty)(params, rows, seen, recipe_of(settings).sparse_encoder)
        return optax.tree.add_scale(slope, strength, own)

    # RMSprop works on w and b, where the decoder's logits are w (z - offset) + b.
    def centre(slope: Params, _: Params) -> Params:
        offsets = offset if occupancy is None else offset + occupancy[None]
        return slope._replace(w=slope.w - offsets * slope.a[:, None])

    def uncentre(move: Params, _: Params) -> Params:
        shift = offset * move.w.sum(1)
        if occupancy is not None:
            shift += matmul(move.w, occupancy)
        return move._replace(a=move.a - shift)

    def slow_encoder(move: Params, _: Params) -> Params:
        return move._replace(w_bar=encoder * move.w_bar, a_bar=encoder * move.a_bar)

    stages = (
        (settings.penalty, optax.stateless(add_penalty)),
        (centred, optax.stateless(centre)),
        (True, optax.rmsprop(rate, settings.rms_decay, settings.rms_eps, eps_in_sqrt=True)),
        (centred, optax.stateless(uncentre)),
        (encoder != 1, optax.stateless(slow_encoder)),
    )
    return optax.chain(*(stage for wanted, stage in stages if wanted))
