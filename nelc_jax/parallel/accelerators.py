"""The machine's GPUs and TPUs, without starting them: whether any is idle, and whose it is."""

import json
import os
import re
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np

from nelc_jax.parallel.cluster import Cluster
from nelc_jax.parallel.devices import on_accelerator

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
_EXTRAS = {
    "GPU": "'.[cuda]', or '.[cuda12]' for a driver before 580 or a GPU before Turing",
    "TPU": "'.[tpu]'",
}


def _installed_gpus() -> list[str]:
    """The identities of those that this process may open, without starting a backend on them."""
    try:
        listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return sorted(path.name for path in Path("/dev").glob("nvidia[0-9]*"))
    return re.findall(r"UUID: (GPU-[^)]+)", listing.stdout)


def _installed_tpus() -> int:
    # JAX reads the PCI devices for this, and has no public name for it.
    with suppress(ImportError, OSError):
        from jax._src.hardware_utils import num_available_tpu_chips_and_device_id

        return num_available_tpu_chips_and_device_id()[0]
    return 0


def idle_accelerator() -> str | None:
    """What to tell the user if the work runs on the CPU of a machine that has better."""
    if on_accelerator():
        return None
    if not (kind := "GPU" if _installed_gpus() else "TPU" if _installed_tpus() else None):
        return None
    remedy = f"Check its driver, and install its extra: pip install {_EXTRAS[kind]}."
    if platforms := os.environ.get("JAX_PLATFORMS"):
        remedy = f"JAX_PLATFORMS is {platforms!r}."
    elif kind == "GPU" and os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        remedy = "CUDA_VISIBLE_DEVICES hides it."
    return f"This machine has a {kind}, but the work runs on the CPU. {remedy}"


def _view() -> tuple[str, int]:
    """A text that is the same in processes that see the same GPUs, and how many those are."""
    installed = _installed_gpus()
    visible = next((os.environ[name] for name in _VISIBLE if name in os.environ), None)
    count = len(installed) if visible is None else len(re.findall(r"[^,]+", visible))
    # SLURM gives each task GPUs of its own, and numbers every task's from 0.
    resources = os.environ.get("SLURM_TRES_PER_TASK", "")
    bound = "SLURM_GPUS_PER_TASK" in os.environ or "gpu" in resources
    owner = os.environ.get("SLURM_PROCID") if bound and not installed else None
    return json.dumps([socket.gethostname(), installed, visible, owner]), count


def own_gpus(cluster: Cluster) -> list[int] | None:
    """This process's part of the GPUs that it sees. None: all, since no other process sees them."""
    view, count = _view()
    views = cluster.broadcast(cluster.gather({"views": np.array([view])}))["views"]
    sharers = np.flatnonzero(views == view).tolist()
    if len(sharers) == 1 or not count:
        return None
    place = sharers.index(cluster.index)
    if len(sharers) > count:
        return [place % count]
    return np.array_split(np.arange(count), len(sharers))[place].tolist()
