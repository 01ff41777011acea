"""Sharing a machine's GPUs between the processes on it."""

import json
import os
import re
import socket
import subprocess
from pathlib import Path

import numpy as np

from nelc_jax.parallel.cluster import Cluster

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")


def _installed_gpus() -> list[str]:
    """The identities of those that this process may open, without starting a backend on them."""
    try:
        listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return sorted(path.name for path in Path("/dev").glob("nvidia[0-9]*"))
    return re.findall(r"UUID: (GPU-[^)]+)", listing.stdout)


def _view() -> tuple[str, int]:
    """A text that is the same in processes that see the same GPUs, and how many those are."""
    installed = _installed_gpus()
    visible = next((os.environ[name] for name in _VISIBLE if name in os.environ), None)
    count = len(installed) if visible is None else len(re.findall(r"[^,]+", visible))
    # SLURM gives each task GPUs of its own, and numbers every task's from 0.
    bound = "SLURM_GPUS_PER_TASK" in os.environ or "gpu" in os.environ.get(
        "SLURM_TRES_PER_TASK", ""
    )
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
        # JAX would give three quarters of a GPU's memory to the first process on it.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        return [place % count]
    return np.array_split(np.arange(count), len(sharers))[place].tolist()
