"""The parameters of one model, and the checks on what a function of them is given."""

from collections.abc import Callable, Iterable
from functools import cache, partial, wraps
from inspect import signature
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nelc_jax.coding import MISSING
from nelc_jax.errors import NelcError, option
from nelc_jax.parallel.devices import on_accelerator

# Sums of larger parameters overflow float32 or keep no digits of a log-probability.
_LARGEST_PARAMETER = 1e6

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Arrays(NamedTuple):
    w: Float[Array, "D L"]
    a: Float[Array, " D"]
    w_bar: Float[Array, "L D"]
    a_bar: Float[Array, " L"]
    center: Float[Array, " D"]


class _ArraysWithPast(NamedTuple):
    w: Float[Array, "D L"]
    a: Float[Array, " D"]
    w_bar: Float[Array, "L D"]
    a_bar: Float[Array, " L"]
    center: Float[Array, " D"]
    w_past: Float[Array, "B-1 L D"]
    w_own: Float[Array, "B D"]


class Params(_Arrays):
    r"""The decoder and encoder of a model with D visible and L hidden bits.

    .. math::

        p(x_i = 1 \mid z) = \operatorname{sigmoid}(w z + a)_i \qquad
        p(z_l = 1 \mid x) = \operatorname{sigmoid}(\bar w (x - c) + \bar a)_l

    A restricted Boltzmann machine is the case ``w_bar = w.T``. In an ensemble every field has a
    leading axis of members. A model that remembers more than one row has two more fields, `w_past`
    and `w_own`, which the manual's page on recordings defines.

    Attributes:
        w: the decoder's weights, of shape (D, L).
        a: the visible biases, of shape (D,).
        w_bar: the encoder's weights, of shape (L, D).
        a_bar: the hidden biases, of shape (L,).
        center: the mean c of the training rows, of shape (D,). It is not trained.
    """

    # What `Run.member` knows of its run. It is no leaf, so rebuilt parameters are without it.
    _provenance: Any = None
    w_past: Float[Array, "B-1 L D"]
    w_own: Float[Array, "B D"]

    @property
    def past(self) -> int:
        """The number of rows that the model remembers."""
        return 1

    @property
    def categories(self) -> tuple[int, ...] | None:
        """The number of categories of each column; None if all are bits.

        A column of other than two has a visible unit for each, and a softmax over them.
        """
        return None


@cache
def params_class(categories: tuple[int, ...] | None, past: int = 1) -> type[Params]:
    """Make a subclass that holds the columns' sizes and the past, so that JAX keeps them."""
    if categories is None and past == 1:
        return Params

    def reduce(self: Params) -> tuple:
        return with_categories, (tuple(self), categories, past), vars(self) or None

    members = {"categories": categories, "past": past, "__reduce__": reduce}
    return type("Params", (Params,) if past == 1 else (_ArraysWithPast, Params), members)


def with_categories(
    arrays: Iterable[Any], categories: tuple[int, ...] | None, past: int = 1
) -> Params:
    return params_class(categories, past)(*arrays)


def without_past(params: Params) -> Params:
    """Take the paper's five fields, to which the past only adds terms."""
    return with_categories(params[:5], params.categories)


def has_diverged(params: Params) -> bool:
    """Tell whether a parameter is huge or NaN. Chains would not show it, as they draw on."""
    return not all((np.abs(field) <= _LARGEST_PARAMETER).all() for field in params)


def refuse_past(params: Params) -> None:
    if params.past > 1:
        raise NelcError(
            f"This model remembers {params.past} rows, so it has no chain of hidden states, and "
            "takes only rows in time order. Give it a recording, or train the paper's model with "
            f"{option('past', 1)}."
        )


def check_one_member(params: Params) -> None:
    refuse_past(params)
    if np.ndim(params.w) != 2:
        raise NelcError(
            f"A kernel takes one member, and these Params have w of shape {np.shape(params.w)}. "
            "Give it run.member(i), or map it over the members with jax.vmap."
        )


def as_units(params: Params, x: Float[Array, "*rows D"]) -> Float[Array, "*rows D"]:
    """Check that rows are one member's visible units, and not a Dataset's category numbers."""
    check_one_member(params)
    remedy = "draw_batch makes a Dataset's rows into units, for parameters from the same Dataset."
    if np.shape(x)[-1:] != params.a.shape:
        raise NelcError(
            f"The model has {params.a.size:,} visible units, and the rows have the shape "
            f"{np.shape(x)}. A column of over two categories has a unit for each. {remedy}"
        )
    if isinstance(x, jax.core.Tracer):
        # Traced values cannot be refused, so a mark of a missing entry spoils what it touches.
        return jnp.where(x == MISSING, jnp.nan, x.astype("float32")) if x.dtype == "uint8" else x
    if (np.asarray(x) == MISSING).any():
        raise NelcError(
            f"These rows hold {MISSING}, the mark of a missing entry. The encoder needs whole "
            f"rows, as from impute; decoder_log_probs sums over entries where seen is 0. {remedy}"
        )
    return x


def random_params(
    key: Array, center: Float[Array, " D"], hidden: int, scale: float | Array = 2.0
) -> Params:
    """Draw the paper's starting parameters, for a model of bits."""
    (visible,) = center.shape
    w = jax.random.normal(key, (visible, hidden), center.dtype) * scale / (visible + hidden) ** 0.5
    return Params(w, jnp.zeros_like(center), jnp.zeros_like(w.T), jnp.zeros_like(w[0]), center)


def tie_weights(params: Params) -> Params:
    r"""Make a restricted Boltzmann machine with this decoder, by setting :math:`\bar w = w^T`.

    Args:
        params: the parameters of one member, or of an ensemble.

    Example:
        >>> key = jax.random.key(0)
        >>> params = nelc.kernels.init_params(key, jnp.full(8, 0.5), hidden=3)
        >>> bool((nelc.kernels.tie_weights(params).w_bar == params.w.T).all())
        True
    """
    return params._replace(w_bar=params.w.swapaxes(-1, -2))


def one_program(*constants: str) -> Callable[[_Function], _Function]:
    """Compile a function as one program when it is called outside `jit`, as in a notebook.

    Left alone, JAX would compile each of a hundred operations, and its loops at every call.
    `constants` names the arguments that are no arrays. A traced call is left as it is.
    """

    def decorate(function: _Function) -> _Function:
        parameters = signature(function)

        @partial(jax.jit, static_argnums=(0, 1))
        def compiled(_surroundings: tuple, fixed: tuple, arrays: dict[str, Any]) -> Any:
            return function(**arrays, **dict(fixed))

        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            given = parameters.bind(*arguments, **keywords).arguments
            if not all(map(_is_plain_array, jax.tree.leaves(given))):
                return function(*arguments, **keywords)
            _refuse_codes(given)
            fixed = [
                (name, np.asarray(given.pop(name)).item()) for name in constants if name in given
            ]
            surroundings = on_accelerator(), jax.config.values["jax_debug_nans"]
            return compiled(surroundings, tuple(fixed), given)

        return cast(_Function, call)

    return decorate


def _is_plain_array(leaf: Any) -> bool:
    is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float)
    return is_array and not isinstance(leaf, jax.core.Tracer)


def _refuse_codes(given: dict[str, Any]) -> None:
    """Check the rows before they are traced, while their values can still be seen."""
    batch = given.get("batch")
    x, seen = (given.get("x"), given.get("seen")) if batch is None else (batch.x, batch.seen)
    if x is not None and seen is None:
        as_units(given["params"], x)
