"""One call to a device, which runs a stack of jobs of one kind.

A job is a function's arguments for one block of one member's work. An accelerator runs a call's
jobs side by side and a CPU core runs them in turn. Either way a job's result is its own.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from nelc_jax.parallel.devices import cpu_compiler_options, on_accelerator, own_devices
from nelc_jax.parallel.replication import aligned_zeros

_State = TypeVar("_State")
Job = tuple[Any, ...]

_MOST_JOBS = 64
_MANY_UNITS = 2048  # With fewer visible units, kernels lose nothing by a quick compilation.
# Bytes of a call's arguments and of its results. A CPU must clear all the room for the results.
_CPU_BYTES: tuple[int, ...] = 2**24, 2**21
# And of its largest array in between, of which each job side by side has its own.
_ACCELERATOR_BYTES = 2**30, 2**28, 2**29


def update_first(
    update: Callable[..., _State], count: int | jax.Array, states: _State, *inputs: Any
) -> _State:
    """`update(state, *inputs)` along the first axis, of which only the first `count` matter."""
    if on_accelerator():
        return jax.vmap(update)(states, *inputs)

    def update_one(index: jax.Array, states: _State) -> _State:
        take = partial(jax.lax.dynamic_index_in_dim, index=index, keepdims=False)
        put = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(put, states, update(*jax.tree.map(take, (states, *inputs))))

    return jax.lax.fori_loop(0, count, update_one, states)


class Kind(NamedTuple):
    """What jobs must have in common to share a call."""

    function: Callable[..., Any]
    structure: Any
    arrays: tuple[jax.ShapeDtypeStruct, ...]
    constants: tuple[tuple[str, Hashable], ...]
    numbers: tuple[tuple[str, np.generic], ...]
    mesh: Mesh | None  # The accelerators that share each call, side by side; None on a CPU.

    @classmethod
    def of(cls, function: Callable[..., Any], job: Job, options: dict[str, Any]) -> "Kind":
        """Options that are NumPy scalars are traced. The others are constants of the program."""
        leaves, structure = jax.tree.flatten(job)
        arrays = (
            jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))
            for leaf in leaves
        )
        numbers = {name: of for name, of in options.items() if isinstance(of, np.generic)}
        constants = (option for option in options.items() if option[0] not in numbers)
        shared = tuple(constants), tuple(numbers.items())
        mesh = Mesh(np.array(own_devices()), ("jobs",)) if on_accelerator() else None
        return cls(function, structure, tuple(arrays), *shared, mesh)

    @property
    def programs(self) -> tuple[Any, Any]:
        """The jitted functions of one job and of a stack."""
        units = math.prod(self.arrays[0].shape[:1])  # A job begins with a member's weights.
        options = cpu_compiler_options(units < _MANY_UNITS) if self.mesh is None else {}
        return _programs(self.function, self.constants, self.mesh, tuple(options.items()))

    @property
    def capacity(self) -> int:
        """The most jobs in a call: a power of two for each device."""
        job = jax.tree.unflatten(self.structure, self.arrays)
        traced = self.programs[0].trace(*job, **dict(self.numbers))
        sizes, allowed = [_bytes(job), _bytes(traced.out_info)], _CPU_BYTES
        if self.mesh is not None:
            sizes, allowed = [*sizes, _largest_array(traced.jaxpr)], _ACCELERATOR_BYTES
        fitting = min(room // size for room, size in zip(allowed, sizes, strict=True))
        return min(1 << max(fitting, 1).bit_length() - 1, _MOST_JOBS) * self._chips

    @property
    def _chips(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def arguments(self, jobs: Sequence[Job]) -> tuple[Any, ...]:
        # A CPU skips the spare places, so one program serves any number of jobs.
        share = -(-len(jobs) // self._chips)
        places = self.capacity if self.mesh is None else 1 << (share - 1).bit_length()
        by_argument = zip(zip(*map(jax.tree.leaves, jobs), strict=True), self.arrays, strict=True)
        tables = [_table(*pair, places, self._chips) for pair in by_argument]
        stacks, picks = (jax.tree.unflatten(self.structure, of) for of in zip(*tables, strict=True))
        return np.int32(len(jobs)), stacks, picks, dict(self.numbers)

    def call(self, jobs: Sequence[Job]) -> list[Any]:
        """The results of up to `capacity` jobs, on the host."""
        results = jax.device_get(self.programs[1](*self.arguments(jobs)))
        leaves, structure = jax.tree.flatten(results)
        # A view would keep the spare places alive.
        used = (leaf if len(leaf) == len(jobs) else leaf[: len(jobs)].copy() for leaf in leaves)
        return [jax.tree.unflatten(structure, parts) for parts in zip(*used, strict=True)]


@lru_cache(maxsize=256)
def _programs(
    function: Callable[..., Any], constants: tuple, mesh: Mesh | None, options: tuple
) -> tuple:
    # Jitted so that finding its shapes and compiling it share one trace.
    single = jax.jit(partial(function, **dict(constants)), inline=True)

    def run(count: jax.Array, stacks: Job, picks: Job, numbers: dict[str, jax.Array]) -> Any:
        def job(pick: Job) -> Job:
            return jax.tree.map(lambda stack, place: stack[place], stacks, pick)

        first = jax.tree.map(
            lambda stack: jax.ShapeDtypeStruct(stack.shape[1:], stack.dtype), stacks
        )
        places, results = len(jax.tree.leaves(picks)[0]), single.eval_shape(*first, **numbers)
        blank = jax.tree.map(lambda of: jnp.zeros((places, *of.shape), of.dtype), results)
        return update_first(lambda _, pick: single(*job(pick), **numbers), count, blank, picks)

    run.__name__ = function.__name__
    if mesh is None:
        return single, jax.jit(run, compiler_options=dict(options))
    # One program for all chips, since each would otherwise compile its own.
    whole, shared_out = PartitionSpec(), PartitionSpec("jobs")
    specs: dict[str, Any] = {
        "in_specs": (whole, shared_out, shared_out, whole),
        "out_specs": shared_out,
    }
    return single, jax.jit(jax.shard_map(run, mesh=mesh, check_vma=False, **specs))


def _bytes(arrays: Any) -> int:
    sized = (array for array in jax.tree.leaves(arrays) if hasattr(array, "dtype"))
    return max(sum(math.prod(array.shape) * array.dtype.itemsize for array in sized), 1)


def _largest_array(program: Any) -> int:
    """The bytes of the largest array that a jaxpr computes, in its loops and branches too."""
    equations = getattr(program, "eqns", ())
    made = (_bytes(result.aval) for step in equations for result in step.outvars)
    inner = (item for step in equations for item in jax.tree.leaves(step.params))
    return max([1, *made, *map(_largest_array, inner)])


def _table(
    arrays: Sequence[Any], like: jax.ShapeDtypeStruct, places: int, chips: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each chip a stack of its distinct arrays, and where each is. Jobs share many."""
    # Read where it lies, the stack's spare places cost neither time nor memory.
    stack = aligned_zeros((chips * places, *like.shape), like.dtype)
    picks, stored = np.zeros(chips * places, np.uint32), [dict[tuple, int]() for _ in range(chips)]
    # The list keeps every array alive, so no two can have the same address by chance.
    for job, array in enumerate(list(map(np.asarray, arrays))):
        own = stored[chip := job // places]
        if (where := (array.ctypes.data, array.strides)) not in own:
            stack[chip * places + len(own)] = array
            own[where] = len(own)
        picks[job] = own[where]
    # A chip with no job repeats the first, since zeros may be no valid one.
    for chip in range(-(-len(arrays) // places), chips):
        stack[chip * places] = stack[0]
    return stack, picks
