"""The driver that adds vmap, sharding and jit to one member's functions."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import lru_cache, partial
from itertools import takewhile
from typing import Any, NamedTuple

import jax

# The first checkpoint would import it, which in JAX 0.12 makes the step compile again.
import jax.extend
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nelc_jax.data import Dataset
from nelc_jax.models.params import Params, params_class
from nelc_jax.parallel.devices import cpu_compiler_options, on_accelerator, own_devices
from nelc_jax.training.batches import TrainingRows, model_categories, training_rows
from nelc_jax.training.custom import NOTHING_CUSTOM, Custom
from nelc_jax.training.member import (
    Member,
    Structure,
    advance_member,
    batch_size_at,
    chain_length_at,
    hyperparameters_of,
    init_member,
    named_arrays,
    named_leaves,
    structure_of,
)
from nelc_jax.training.optimizer import Hyperparameters
from nelc_jax.training.settings import Settings, all_models

_SHARDED = PartitionSpec("members")
_REPLICATED = PartitionSpec()
_EPOCHS_PER_CALL = 64
SNAPSHOT = "snapshot-"  # begins the names of the snapshots' arrays


_MANY_WEIGHTS = 2**11  # The paper's model has more. Compiled as small, it trains far slower.

# Every array of an ensemble under a stable name, on the host, with members along the first axis.
NamedArrays = dict[str, np.ndarray]

# XLA's CPU devices use a host array in place if it starts at a multiple of this.
_ALIGNMENT = 64


def over_members(
    function: Callable[..., Any], mesh: Mesh, one_at_a_time: bool, weights: int = 0
) -> Callable[..., Any]:
    """Turn `function(*shared, member)` into one jitted function of `(members, *shared)`.

    A CPU compiles it with less care if a member has few `weights`.
    """

    def of_shard(members: Any, shared: tuple) -> Any:
        own = partial(function, *shared)
        return jax.lax.map(own, members, batch_size=1) if one_at_a_time else jax.vmap(own)(members)

    sharded = jax.shard_map(
        of_shard, mesh=mesh, in_specs=(_SHARDED, _REPLICATED), out_specs=_SHARDED, check_vma=False
    )

    def of_members(members: Any, *shared: Any) -> Any:
        return sharded(members, shared)

    of_members.__name__ = f"{getattr(function, 'func', function).__name__}_of_all"
    options = None if on_accelerator() else cpu_compiler_options(weights < _MANY_WEIGHTS)
    return jax.jit(of_members, compiler_options=options)


@lru_cache(maxsize=16)
def compiled_advance(
    structure: Structure, mesh: Mesh, one_at_a_time: bool, weights: int = 0
) -> Callable[..., tuple[Member, Array]]:
    """Return `advance_member` for a whole ensemble."""
    return over_members(partial(advance_member, structure), mesh, one_at_a_time, weights)


@lru_cache(maxsize=16)
def compiled_start(structure: Structure, mesh: Mesh) -> Callable[..., Member]:
    """Return `init_member` for a whole ensemble, of which each device makes its part."""

    def start_member(hyper: Hyperparameters, data: TrainingRows, own: tuple) -> Member:
        return init_member(structure, hyper, data, *own)

    return over_members(start_member, mesh, False)


class Job(NamedTuple):
    """What is trained as one ensemble: one run, or several that agree in `shared_by_a_job`."""

    runs: tuple[Settings, ...]
    data: Dataset
    custom: Custom = NOTHING_CUSTOM

    @property
    def settings(self) -> Settings:
        return self.runs[0]

    @property
    def models(self) -> int:
        return len(self.runs) * all_models(self.settings)

    def places(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the seed of each of these models, and its number within its run."""
        runs, numbers = np.divmod(indices, all_models(self.settings))
        return np.array([run.seed for run in self.runs], np.uint32)[runs], numbers.astype(np.int32)


def shared_by_a_job(settings: Settings) -> tuple:
    """Return all but the seed and the numbers in which the members of an ensemble may differ."""
    values = asdict(settings)
    free = {"seed", *Hyperparameters._fields} - {"schedule_epochs"}
    return structure_of(settings), *(values[name] for name in values if name not in free)


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def params_in(arrays: NamedArrays, data: Dataset, past: int = 1, step: int | None = None) -> Params:
    """Return the snapshot at a step, or else the parameters, balanced if they have been."""
    kind = params_class(model_categories(data), past)
    if step is not None:
        return kind._make(arrays[f"{SNAPSHOT}{step}.{name}"] for name in kind._fields)
    return kind._make(
        arrays.get(f"balanced.{name}", arrays[f"params.{name}"]) for name in kind._fields
    )


class Ensemble:
    """The given models of a job, spread over this process's devices."""

    def __init__(self, job: Job, indices: np.ndarray) -> None:
        settings, data = job.settings, job.data
        self._settings, self._custom = settings, job.custom
        self._hyper = hyperparameters_of(settings)
        self._count = len(indices)
        devices = own_devices()[: self._count]
        self.mesh = Mesh(np.array(devices), ("members",))
        # On a CPU, one member's arrays stay in cache; an accelerator wants all members at once.
        self.one_at_a_time = not on_accelerator()
        self.weights = data._coding.units * settings.hidden
        rows = training_rows(data, settings.past, settings.folds)
        self._data = jax.tree.map(lambda array: replicate(array, self.mesh), rows)
        summary = replace(rows, codes=rows.codes[:0], bounds=None, steps=None)
        start = compiled_start(structure_of(settings, 0, job.custom), self.mesh)
        seeds, numbers = job.places(indices)
        # A number that all share stays a scalar, so a lone run's program is not changed by this.
        table = np.array(list(map(hyperparameters_of, job.runs)))[indices // all_models(settings)]
        columns = zip(Hyperparameters._fields, table.T, self._hyper, strict=True)
        varied = {name: own for name, own, first in columns if (own != first).any()} or None
        init = jax.tree.map(lambda array: array[numbers % len(array)], job.custom.init)
        members = start(self.place((seeds, numbers, varied, init)), self._hyper, summary)
        self._members = self.place(members)
        self.step = 0
        self._snapshots: NamedArrays = {}
        self._take_snapshot()

    def _take_snapshot(self) -> None:
        if self.step in self._settings.snapshots:
            params = self.fetch(self._members.state.params)
            self._snapshots |= named_leaves(
                {f"{SNAPSHOT}{self.step}": jax.tree.map(np.copy, params)}
            )

    def place(self, members: Any) -> Any:
        """Spread arrays, which have members along their first axis, over the devices."""
        # A sharded axis must divide evenly; copies of the last member fill it and are never read.
        padded = np.arange(-(-self._count // self.mesh.size) * self.mesh.size)
        padded = np.minimum(padded, self._count - 1)
        on_host = jax.tree.map(
            lambda leaf: (leaf if _is_key(leaf) else np.asarray(leaf))[padded], members
        )
        return jax.device_put(on_host, NamedSharding(self.mesh, _SHARDED))

    def fetch(self, members: Any) -> Any:
        plain = jax.tree.map(
            lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, members
        )
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: self._count], plain)

    def advance(self, stop: int) -> np.ndarray:
        """Go towards step `stop` in one call, which ends early at a snapshot or a new chain length.

        Returns the mean batch log-likelihood of each member in each epoch that has ended.
        """
        settings, per_epoch = self._settings, self._settings.steps_per_epoch
        epochs = range(self.step // per_epoch, self.step // per_epoch + _EPOCHS_PER_CALL)
        length = chain_length_at(settings, epochs[0])
        *_, last = takewhile(lambda epoch: chain_length_at(settings, epoch) == length, epochs)
        ahead = (step for step in settings.snapshots if step > self.step)
        stop = min(stop, (last + 1) * per_epoch, *ahead)
        sizes = np.array([batch_size_at(settings, epoch) for epoch in epochs], np.int32)
        structure = structure_of(settings, epochs[0], self._custom)
        advance = compiled_advance(structure, self.mesh, self.one_at_a_time, self.weights)
        bounds = np.int32(self.step), np.int32(stop)
        self._members, totals = advance(self._members, self._hyper, self._data, sizes, *bounds)
        self.step = stop
        self._take_snapshot()
        return np.asarray(totals)[: self._count, : stop // per_epoch - epochs[0]] / per_epoch

    def arrays(self) -> NamedArrays:
        return named_arrays(self.fetch(self._members), self._custom) | self._snapshots

    def restore(self, arrays: NamedArrays, step: int) -> None:
        # With a number in the place of each array, the names tell where each belongs.
        leaves, structure = jax.tree.flatten(self._members)
        numbered = jax.tree.unflatten(structure, range(len(leaves)))
        for name, number in named_arrays(numbered, self._custom).items():
            stored: Any = arrays[name]
            if _is_key(leaves[number]):
                stored = jax.random.wrap_key_data(stored, impl=jax.random.key_impl(leaves[number]))
            leaves[number] = stored
        self._members = self.place(jax.tree.unflatten(structure, leaves))
        self._snapshots = {name: arrays[name] for name in arrays if name.startswith(SNAPSHOT)}
        self.step = step


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    room = np.zeros(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def replicate(array: np.ndarray, mesh: Mesh) -> jax.Array:
    """Give every device the array. CPU devices share its buffer, so it must not change."""
    sharding = NamedSharding(mesh, PartitionSpec())
    if mesh.devices.flat[0].platform != "cpu":
        return jax.device_put(array, sharding)
    if array.ctypes.data % _ALIGNMENT or not array.flags.c_contiguous:
        given, array = array, aligned_zeros(array.shape, array.dtype)
        array[...] = given
    views = [jax.device_put(array, device, may_alias=True) for device in mesh.devices.flat]
    return jax.make_array_from_single_device_arrays(array.shape, sharding, views)
