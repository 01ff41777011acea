"""Making a kernel quick when it is called outside `jit`, as in a notebook."""

from collections.abc import Callable
from functools import partial, wraps
from inspect import signature
from typing import Any, TypeVar, cast

import jax
import numpy as np

from nelc_jax.models.params import as_units
from nelc_jax.parallel.devices import on_accelerator

_Function = TypeVar("_Function", bound=Callable[..., Any])


def one_program(*constants: str) -> Callable[[_Function], _Function]:
    """Left alone, JAX would compile each of a hundred operations, and its loops at every call.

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
    """Once traced, the rows could no longer be looked at."""
    batch = given.get("batch")
    x, seen = (given.get("x"), given.get("seen")) if batch is None else (batch.x, batch.seen)
    if x is not None and seen is None:
        as_units(given["params"], x)
