"""Process-wide JAX set-up. Nothing here happens on import: the command or the user calls it."""

import math
import os
import warnings
from pathlib import Path

from nelc_jax.errors import NelcWarning

# Lets XLA compile a whole chain into one loop instead of dispatching each operation of each step.
_FUSE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"


def allowed_cores() -> int:
    """The cores this process may use, after its affinity mask and its container's quota."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(cores, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):
        return cores


def use_all_cores() -> None:
    """Give JAX one CPU device for each core, and tune its CPU compiler for long chains.

    Call it before any JAX computation. A number of devices set by `JAX_NUM_CPU_DEVICES` or
    `XLA_FLAGS` is respected, and GPUs and TPUs are not affected.
    """
    import jax

    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_FUSE_LOOPS}".strip()
    if "device_count" in flags or jax.config.values["jax_num_cpu_devices"] > 0:
        return
    try:
        jax.config.update("jax_num_cpu_devices", allowed_cores())
    except RuntimeError:
        warnings.warn(
            "JAX has already started, so use_all_cores() has no effect. Restart Python and call "
            "it before any computation.",
            NelcWarning,
            stacklevel=2,
        )


def use_compilation_cache() -> None:
    """Keep compiled code in the user's cache folder, unless JAX has been given another."""
    import jax

    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            folder = root / "nelc_jax"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
        except (OSError, RuntimeError):
            return
        # Whoever can write to the cache can run code as this user.
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # An entry cut short by a kill or a full disk only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
