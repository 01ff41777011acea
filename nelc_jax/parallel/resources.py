"""The cores and the memory that this process may use, after its job's and container's limits."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_ASSUMED_MEMORY = 64 * 2**30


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
    """In bytes, and whose limit that is."""
    try:
        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        machine = _ASSUMED_MEMORY
    limits = _limits("memory", ("memory.max",), ("memory.limit_in_bytes",))
    return min([(machine, "machine"), *((limit, "job or container") for (limit,) in limits)])
