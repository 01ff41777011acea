"""The devices, cores and memory that this process may use.

Nothing here changes a setting on import: the command or the user calls `use_all_cores`.
"""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from nelc_jax.errors import warn_user

# Lets XLA compile a whole chain into one loop instead of dispatching each operation of each step.
FUSE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")
_ASSUMED_MEMORY = 64 * 2**30


def use_all_cores() -> None:
    """Give JAX one CPU device for each core, and tune its CPU compiler for long chains.

    Call it before any JAX computation. A number of devices set by `JAX_NUM_CPU_DEVICES` or
    `XLA_FLAGS` is respected, and GPUs and TPUs are not affected.

    Example:
        >>> nelc.use_all_cores()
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
        warn_user(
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
    """Name the devices that train so many members, such as "2 of 4 x TPU v5 lite"."""
    devices = own_devices()
    used = len(devices) if members is None else min(-(-members // processes), len(devices))
    kind = devices[0].device_kind if devices[0].platform != "cpu" else "CPU device"
    count = f"{used} of {len(devices)}" if used < len(devices) else len(devices)
    where = f" in each of {processes} processes" if processes > 1 else ""
    return f"{count} x {kind}{where}"


def on_accelerator() -> bool:
    """Tell whether work runs on a GPU or TPU, and so side by side and not in turn."""
    return platform() != "cpu"


def cpu_compiler_options(is_small: bool) -> dict[str, Any]:
    """Return XLA options that shorten compilation, which is most of a short run."""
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
    """Tell whether this version of XLA has the option."""
    import jax

    try:
        jax.jit(lambda: (), compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's folders, and those above them, in versions 1 and 2 of Linux's cgroups."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            inner = Path(path.lstrip("/"))
            # A container sees its own group at the top, under whatever name the host has for it.
            yield from (_MOUNT / controllers / level for level in (inner, *inner.parents))


def _limits(controller: str, *choices: tuple[str, ...]) -> Iterator[list[int]]:
    """The numbers in each choice of files. A group without a limit has "max" or -1."""
    for folder in _control_groups(controller):
        for names in choices:
            with suppress(OSError, ValueError):
                numbers = [
                    int(word) for name in names for word in (folder / name).read_text().split()
                ]
                if min(numbers) > 0:
                    yield numbers


def allowed_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    quotas = _limits("cpu", ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
    return min([cores, *(math.ceil(quota / period) for quota, period in quotas)])


def allowed_memory() -> tuple[int, str]:
    """Return the bytes of memory that this process may use, and whose limit that is."""
    try:
        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        machine = _ASSUMED_MEMORY
    limits = _limits("memory", ("memory.max",), ("memory.limit_in_bytes",))
    return min([(machine, "machine"), *((limit, "job or container") for (limit,) in limits)])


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
    with suppress(OSError, ImportError):
        _remove_damaged_entries(Path(jax.config.values["jax_compilation_cache_dir"]))
    # An entry that another process is still writing only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _remove_damaged_entries(folder: Path) -> None:
    """Delete new entries that a kill or a full disk cut short, as JAX never does."""
    from jax._src.compilation_cache import compress_executable, decompress_executable

    stamp, started = folder / ".nelc-checked", folder / f".nelc-checking-{os.getpid()}"
    checked_until = stamp.stat().st_mtime_ns if stamp.exists() else 0
    started.touch()
    signature = compress_executable(b"")[:2]
    for entry in folder.glob("*-cache"):
        with suppress(OSError):
            if entry.stat().st_mtime_ns < checked_until:
                continue
            content = entry.read_bytes()
            # Another installation may share the folder, and compress in another way.
            if not content.strip(b"\0") or signature.startswith(content[:2]):
                try:
                    decompress_executable(content)
                except Exception:  # Each compressor has its own error.
                    entry.unlink()
    started.replace(stamp)
