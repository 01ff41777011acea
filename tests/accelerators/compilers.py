"""The real TPU and CUDA compilers, on a machine with neither, and what they say of a program.

`make test-accelerators` installs them, and runs this without a network.
"""

import math
import os
import re
import resource
import time
from contextlib import contextmanager
from functools import cache, partial
from typing import NamedTuple
from unittest.mock import patch

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nelc_jax.training.batches import training_rows
from nelc_jax.training.ensemble import compiled_advance
from nelc_jax.training.member import hyperparameters_of, init_member, structure_of

# Each chip has an environment of its own, which names it.
CHIP = os.environ.get("CHIP")
PLATFORM = "tpu" if CHIP == "tpu" else "gpu"
# CPU-seconds for one program. The dearest for an H100 takes about ten.
_COMPILE_SECONDS = 300 if CHIP == "tpu" else 60
# Without the first, libtpu would ask a cloud's metadata server about its host.
OFFLINE = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "JAX_PLATFORMS": "cpu",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
}
# The figures are from the descriptions of these chips in XLA's source.
_ANY_GPU = {
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_GPUS = {
    "h100": {
        "core_count": 132,
        "fpus_per_core": 128,
        "clock_rate_ghz": 1.98,
        "shared_memory_per_block_optin": 227 * 1024,
        "shared_memory_per_core": 228 * 1024,
        "l2_cache_size": 50 * 2**20,
        "device_memory_size": 85 * 10**9,
        "memory_bandwidth": 3352 * 10**9,
        "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
    },
    "a100": {
        "core_count": 108,
        "fpus_per_core": 64,
        "clock_rate_ghz": 1.41,
        "shared_memory_per_block_optin": 163 * 1024,
        "shared_memory_per_core": 164 * 1024,
        "l2_cache_size": 40 * 2**20,
        "device_memory_size": 42 * 10**9,
        "memory_bandwidth": 1555 * 10**9,
        "cuda_compute_capability": "{ major: 8 }",
    },
}


@cache
def devices():
    """Four chips."""
    if unset := [name for name, value in OFFLINE.items() if os.environ.get(name) != value]:
        raise RuntimeError(f"{', '.join(unset)} must be set first. Use make test-accelerators.")
    jax.devices()  # This finds the plugins.
    if CHIP == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    about = " ".join(f"{name}: {value}" for name, value in (_ANY_GPU | _GPUS[CHIP]).items())
    target = f'gpu_device_info {{ {about} }} platform_name: "CUDA" device_description_str: "{CHIP}"'
    return topologies.get_topology_desc(
        platform="cuda", target_config=target, topology="1x1x4"
    ).devices


@contextmanager
def as_on_the_chip():
    """The package takes the chip's plan. No trace of another plan is reused."""
    jax.clear_caches()
    with patch("nelc_jax.parallel.devices.platform", return_value=PLATFORM):
        yield
    jax.clear_caches()


@contextmanager
def cpu_time_limit(seconds):
    """The system kills the process at the limit, since nothing can interrupt a compiler."""
    before = resource.getrlimit(resource.RLIMIT_CPU)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(time.process_time() + seconds), before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_CPU, before)


def compile_in_time(function, *arguments, **options):
    lowered, began = function.lower(*arguments, **options), time.process_time()
    with cpu_time_limit(_COMPILE_SECONDS):
        compiled = lowered.compile()
    print(f"{function.__name__}: {time.process_time() - began:.1f} CPU-seconds")
    return compiled


def shapes_on(mesh, axis, tree):
    sharding = NamedSharding(mesh, PartitionSpec(axis) if axis else PartitionSpec())
    described = partial(jax.ShapeDtypeStruct, sharding=sharding)
    return jax.tree.map(
        lambda array: described(array.shape, jax.dtypes.canonicalize_dtype(array.dtype)), tree
    )


def mesh_of(axis, chips=1):
    return Mesh(np.array(devices()[:chips]), (axis,))


def compiled_step(settings, data, chips=1, varied=None):
    mesh, rows = mesh_of("members", chips), training_rows(data, settings.past, settings.folds)
    indices = np.arange(-(-settings.models // chips) * chips, dtype=np.int32)
    structure, numbers = structure_of(settings, settings.epochs), hyperparameters_of(settings)
    with as_on_the_chip():
        start = jax.vmap(partial(init_member, structure, numbers, rows, 0, varied=varied))
        members = jax.eval_shape(start, indices)
        shared = shapes_on(mesh, None, (numbers, rows, np.zeros(64, np.int32), *np.int32([0, 30])))
        advance = compiled_advance(structure, mesh, False)
        return compile_in_time(advance, shapes_on(mesh, "members", members), *shared)


def bytes_needed(compiled):
    of = compiled.memory_analysis()
    return of.argument_size_in_bytes + of.output_size_in_bytes + of.temp_size_in_bytes


class Loop(NamedTuple):
    """One turn of a loop, without the loops within it."""

    kernels: int
    cycles: int  # The TPU compiler's own rough estimate.
    inner: list["Loop"]

    @property
    def size(self):
        return self.kernels + sum(loop.size for loop in self.inner)


def outer_loop(compiled):
    """The program's costliest loop, which is that over training steps."""
    text = compiled.as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.\-]+) \(.*?\{\n(.*?)^\}", text, re.S | re.M))

    def lines_of(*names):
        lines = [line for name in names for line in bodies[name].splitlines()]
        called = (re.search(r" call\(.*to_apply=%?([\w.\-]+)", line) for line in lines)
        return lines + [line for found in called if found for line in lines_of(found[1])]

    def loop(names):
        own = "\n".join(lines_of(*names))
        loops = re.findall(r".* while\(.*", own)
        return Loop(
            len(re.findall(r" (?:fusion|custom-call|copy)\(", own)),
            sum(map(int, re.findall(r'"estimated_cycles":"(\d+)"', own))),
            [loop(re.findall(r"(?:body|condition)=%?([\w.\-]+)", line)) for line in loops],
        )

    entry = loop(re.findall(r"^ENTRY %?([\w.\-]+)", text, re.M))
    return max(entry.inner, key=lambda loop: loop.size)
