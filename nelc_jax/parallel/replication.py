"""One array on all of a process's devices, without a copy for each CPU core."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

# XLA's CPU devices use a host array in place if it starts at a multiple of this.
_ALIGNMENT = 64


def replicated(array: np.ndarray, mesh: Mesh) -> jax.Array:
    """CPU devices share one buffer, so nothing may write to `array` afterwards."""
    sharding = NamedSharding(mesh, PartitionSpec())
    if mesh.devices.flat[0].platform != "cpu":
        return jax.device_put(array, sharding)
    if array.ctypes.data % _ALIGNMENT or not array.flags.c_contiguous:
        room = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
        aligned = room[-room.ctypes.data % _ALIGNMENT :][: array.nbytes].view(array.dtype)
        aligned.reshape(array.shape)[...] = array
        array = aligned.reshape(array.shape)
    views = [jax.device_put(array, device, may_alias=True) for device in mesh.devices.flat]
    return jax.make_array_from_single_device_arrays(array.shape, sharding, views)
