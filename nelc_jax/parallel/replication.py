"""Handing host arrays to the devices, without a copy for each CPU core."""

import math

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

# XLA's CPU devices use a host array in place if it starts at a multiple of this.
_ALIGNMENT = 64


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    room = np.zeros(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def replicated(array: np.ndarray, mesh: Mesh) -> jax.Array:
    """CPU devices share one buffer, so nothing may write to `array` afterwards."""
    sharding = NamedSharding(mesh, PartitionSpec())
    if mesh.devices.flat[0].platform != "cpu":
        return jax.device_put(array, sharding)
    if array.ctypes.data % _ALIGNMENT or not array.flags.c_contiguous:
        given, array = array, aligned_zeros(array.shape, array.dtype)
        array[...] = given
    views = [jax.device_put(array, device, may_alias=True) for device in mesh.devices.flat]
    return jax.make_array_from_single_device_arrays(array.shape, sharding, views)
