"""`jax.jit` for the measurements of one member, which take and return NumPy arrays.

A measurement's heavy work is a pure function of the member's parameters and one block of rows,
states or chains. Blocks have a fixed size, so that the function is compiled once.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial, update_wrapper
from typing import Any, TypeVar

import jax
import numpy as np

from nelc_jax.parallel.devices import (
    chosen_device,
    cpu_compiler_options,
    on_accelerator,
    own_devices,
)
from nelc_jax.parallel.threads import current_task, thread_map
from nelc_jax.progress import progress_bar

_State = TypeVar("_State")

_WORKSPACE = 2**22  # floats in a block's largest array on a CPU
_ACCELERATOR_BLOCKS = 16  # An accelerator takes up to this many blocks as one.
_FEW_WEIGHTS = 2**15  # A smaller model's calls are too short to repay a trip to an accelerator.
_MANY_UNITS = 2048  # With fewer visible units, a quick compilation costs no speed.


def block_size(floats_per_row: int, at_most: int) -> int:
    """Return the power of two of rows that fits the workspace."""
    return min(at_most, 1 << max(_WORKSPACE // floats_per_row, 1).bit_length() - 1)


def blocks_of(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Split into views of `size` rows each; the last may be shorter."""
    return np.split(rows, range(size, len(rows), size))


def pad_block(rows: np.ndarray, size: int) -> np.ndarray:
    """Fill a short block with repeats of its rows."""
    return rows if len(rows) == size else rows[np.arange(size) % len(rows)]


def draw_keys(rng: np.random.Generator, count: int) -> np.ndarray:
    """Draw the raw words of `count` JAX keys, which can be sliced on the host."""
    return rng.integers(0, 2**32, (count, 2), np.uint32)


def measuring_device(params: Any) -> Any:
    """Choose the device on which a member is measured, or None for the default.

    Small models stay on the host even beside an accelerator. Larger ones take the accelerators in
    turn. A device that the caller chose with `jax.default_device` does all the work.
    """
    if chosen_device() is not None or not on_accelerator():
        return chosen_device()
    if params.w.size < _FEW_WEIGHTS:
        with suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
            return jax.local_devices(backend="cpu")[0]
    devices = own_devices()
    return devices[current_task().number % len(devices)]


class MemberProgram:
    """A jitted function whose first argument is one member's `Params`."""

    __wrapped__: Callable[..., Any]

    def __init__(self, doing: str, static: Sequence[str], function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._doing = doing
        self._static = static
        self._jitted: dict[tuple, Any] = {}

    def jitted(self, params: Any) -> Any:
        """Return the `jax.jit` of the function for the present kind of device."""
        options = {} if on_accelerator() else cpu_compiler_options(len(params.w) < _MANY_UNITS)
        key = on_accelerator(), *options.items()
        if key not in self._jitted:
            # A function of its own, since a CPU and an accelerator are traced differently.
            fresh = update_wrapper(partial(self.__wrapped__), self.__wrapped__)
            jitted = jax.jit(fresh, static_argnames=self._static, compiler_options=options)
            self._jitted.setdefault(key, jitted)
        return self._jitted[key]

    def __call__(self, params: Any, *arguments: Any, **options: Any) -> Any:
        return self.map((params,), [arguments], **options)[0]

    def map(self, shared: tuple, arguments: Sequence[tuple], **options: Any) -> list[Any]:
        """Call it on `shared`, which begins with the parameters, and each tuple of arguments."""

        def call(own: tuple) -> Any:
            current_task()
            with jax.set_mesh(None):  # The caller's mesh is for the caller's arrays.
                result = jax.tree.map(np.asarray, jitted(*shared, *own, **options))
            advance(1)
            return result

        device = measuring_device(shared[0])
        with jax.default_device(device), progress_bar(self._doing, len(arguments)) as advance:
            jitted = self.jitted(shared[0])
            return thread_map(call, arguments)

    def in_blocks(
        self,
        size: int,
        shared: tuple,
        *arrays: np.ndarray,
        rng: np.random.Generator | None = None,
        **options: Any,
    ) -> Any:
        """Call it on `shared`, a key if `rng` is given, and blocks of `size` rows of the arrays.

        The results are joined along their first axis, without those of the last block's padding.
        """
        count = len(arrays[0])
        with jax.default_device(measuring_device(shared[0])):
            if on_accelerator():
                size *= min(1 << ((count - 1) // size).bit_length(), _ACCELERATOR_BLOCKS)
        blocks = []
        for first in range(0, count, size):
            key = () if rng is None else draw_keys(rng, 1)
            blocks.append((*key, *(pad_block(rows[first : first + size], size) for rows in arrays)))
        results = self.map(shared, blocks, **options)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def member_jit(
    doing: str, static: Sequence[str] = ()
) -> Callable[[Callable[..., Any]], MemberProgram]:
    """Decorate a function of one member. `doing` is its progress bar's text, shown if it is slow.

    `static` names the arguments that are compiled in, as `static_argnames` does for `jax.jit`.
    """
    return partial(MemberProgram, doing, static)


def update_first(
    update: Callable[..., _State], count: int | jax.Array, states: _State, *inputs: Any
) -> _State:
    """Apply `update(state, *inputs)` along the first axis, of which only the first `count` matter.

    An accelerator takes all at once. A CPU takes them in turn, which keeps each in its cache.
    """
    if on_accelerator():
        return jax.vmap(update)(states, *inputs)

    def update_one(index: jax.Array, states: _State) -> _State:
        take = partial(jax.lax.dynamic_index_in_dim, index=index, keepdims=False)
        put = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(put, states, update(*jax.tree.map(take, (states, *inputs))))

    return jax.lax.fori_loop(0, count, update_one, states)
