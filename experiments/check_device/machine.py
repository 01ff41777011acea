"""What JAX finds on this machine, for the head of a bug report."""

import os
import platform
from importlib import metadata

import jax

from experiments.check_device.processes import FOUND, Context, Outcome
from experiments.run_all import provenance
from nelc_jax.parallel.devices import allowed_cores, devices_in_words
from nelc_jax.parallel.launch import idle_accelerator

_LIBRARIES = "jax", "libtpu", "nvidia-cuda", "numpy", "optax", "orbax"
_VARIABLES = "JAX_PLATFORMS", "XLA_FLAGS", "CUDA_VISIBLE_DEVICES"


def describe() -> Outcome:
    """An accelerator that JAX does not use is a failure, unless JAX_PLATFORMS says so."""
    device, idle = jax.local_devices()[0], idle_accelerator()
    versions = {found.name.replace("_", "-"): found.version for found in metadata.distributions()}
    figures = {
        "platform": device.platform,
        "devices": devices_in_words(),
        "runtime": device.client.platform_version,
        "host": provenance(),
        "cores": allowed_cores(),
        "system": platform.platform(),
        "python": platform.python_version(),
        "libraries": {
            name: versions[name] for name in sorted(versions) if name.startswith(_LIBRARIES)
        },
        "environment": {name: os.environ[name] for name in _VARIABLES if name in os.environ},
    }
    remark = idle or f"{devices_in_words()}, JAX {jax.__version__}"
    return Outcome(remark, figures, not idle or os.environ.get("JAX_PLATFORMS") == "cpu")


def devices(context: Context) -> Outcome:
    return context.call(FOUND, describe)
