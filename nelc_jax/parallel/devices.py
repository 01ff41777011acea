"""Process-wide JAX set-up. Nothing here happens on import: the command or the user calls it."""

import os
from functools import cache
from typing import Any

from nelc_jax.errors import caution
from nelc_jax.parallel.resources import allowed_cores

# Lets XLA compile a whole chain into one loop instead of dispatching each operation of each step.
FUSE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"


def use_all_cores() -> None:
    """Give JAX one CPU device for each core, and tune its CPU compiler for long chains.

    Call it before any JAX computation. A number of devices set by `JAX_NUM_CPU_DEVICES` or
    `XLA_FLAGS` is respected, and GPUs and TPUs are not affected.
    """
    import jax

    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {FUSE_LOOPS}".strip()
    if "device_count" in flags or jax.config.values["jax_num_cpu_devices"] > 0:
        return
    try:
        jax.config.update("jax_num_cpu_devices", allowed_cores())
    except RuntimeError:
        caution(
            "JAX has already started, so use_all_cores() has no effect. Restart Python and call "
            "it before any computation."
        )


def chosen_device() -> Any:
    """Return the device or platform that the caller chose with `jax.default_device`, or None."""
    import jax

    return jax.config.jax_default_device  # type: ignore[attr-defined]


def own_devices() -> list[Any]:
    """Return this process's devices, or those that the caller chose."""
    import jax

    if (chosen := chosen_device()) is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def platform() -> str:
    import jax

    return jax.default_backend() if chosen_device() is None else own_devices()[0].platform


def devices_in_words(members: int | None = None, processes: int = 1) -> str:
    """Those that train so many members, such as "2 of 4 x TPU v5 lite". A measurement uses all."""
    devices = own_devices()
    used = len(devices) if members is None else min(-(-members // processes), len(devices))
    kind = devices[0].device_kind if devices[0].platform != "cpu" else "CPU device"
    words = f"{used} of " * (used < len(devices)) + f"{len(devices)} x {kind}"
    return words + f" in each of {processes} processes" * (processes > 1)


def on_accelerator() -> bool:
    """Whether work should run side by side. A CPU core takes it in turn, to stay in cache."""
    return platform() != "cpu"


def cpu_compiler_options(is_small: bool) -> dict[str, Any]:
    """Compilation is most of a short run, so they optimise less, and least for a small program."""
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        # These nearly halve the time to compile. Wide loops may run a tenth slower.
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": 2,
    }
    if is_small:  # The older emitters compile sooner, but can be slow at width.
        options["xla_cpu_use_fusion_emitters"] = False
    return dict(option for option in options.items() if _is_known(*option))


@cache
def _is_known(option: str, value: Any) -> bool:
    """To this version of XLA."""
    import jax

    try:
        jax.jit(lambda: (), compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
