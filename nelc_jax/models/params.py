"""The parameters of one model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class Params(NamedTuple):
    """Decoder and encoder of a model with D visible and L hidden bits.

        p(x = 1 | z) = sigmoid(w z + a)
        p(z = 1 | x) = sigmoid(w_bar (x - center) + a_bar)

    `center` is a constant, not a trained parameter. A restricted Boltzmann machine is the case
    `w_bar = w.T`. In an ensemble every field has a leading axis of members.
    """

    w: Float[Array, "D L"]
    a: Float[Array, " D"]
    w_bar: Float[Array, "L D"]
    a_bar: Float[Array, " L"]
    center: Float[Array, " D"]

    @property
    def categories(self) -> tuple[int, ...] | None:
        """The number of categories of each column; None if all are bits.

        A column of other than two has a visible unit for each, and a softmax over them.
        """
        return None


@jax.tree_util.register_pytree_node_class
class _CategoricalParams(Params):
    """The same five fields. The columns' sizes travel with them as a constant of the program."""

    _categories: tuple[int, ...]

    @property
    def categories(self) -> tuple[int, ...]:
        return self._categories

    def _replace(self, **changes: Any) -> Params:  # type: ignore[override]
        return with_categories(Params(*self)._replace(**changes), self.categories)

    def __reduce__(self) -> tuple:
        return with_categories, (Params(*self), self.categories)

    def tree_flatten(self) -> tuple[tuple, tuple[int, ...]]:
        return tuple(self), self.categories

    @classmethod
    def tree_unflatten(cls, categories: tuple[int, ...], fields: tuple) -> Params:
        return with_categories(Params(*fields), categories)


def with_categories(params: Params, categories: tuple[int, ...] | None) -> Params:
    if categories is None:
        return Params(*params)
    categorical = _CategoricalParams(*params)
    categorical._categories = categories
    return categorical


def init_params(key: Array, center: Float[Array, " D"], hidden: int, scale: float = 2.0) -> Params:
    """The paper's start: w ~ N(0, scale^2 / (D + L)) and everything else zero.

    `center` is normally the mean of the training rows.

    >>> init_params(jax.random.key(0), jnp.full(8, 0.5), hidden=3).w.shape
    (8, 3)
    """
    center = jnp.asarray(center)
    (visible,) = center.shape
    w = jax.random.normal(key, (visible, hidden), center.dtype) * scale / (visible + hidden) ** 0.5
    return Params(w, jnp.zeros_like(center), jnp.zeros_like(w.T), jnp.zeros_like(w[0]), center)


def tie_weights(params: Params) -> Params:
    """The restricted Boltzmann machine with this decoder and these hidden biases."""
    return params._replace(w_bar=params.w.T)
