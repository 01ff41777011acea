"""Finding the other processes of a job, joining them, and sharing the machine's GPUs out."""

import json
import os
import re
import socket
import subprocess
import threading
import zlib
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nelc_jax.errors import NelcError
from nelc_jax.parallel.cluster import Cluster, PeerLost
from nelc_jax.parallel.devices import on_accelerator

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
_EXTRAS = {
    "GPU": "'.[cuda]', or '.[cuda12]' for a driver before 580 or a GPU before Turing",
    "TPU": "'.[tpu]'",
}

# Above the ports that Linux hands out by itself.
_FIRST_PORT = 61440
_PORTS = 4096
_GRACE_SECONDS = 30
_VISIBLE_GPUS = ("jax_cuda_visible_devices", "jax_rocm_visible_devices")


def _installed_gpus() -> list[str]:
    """List the GPUs that this process may open, without starting a backend on them."""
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


class _Launcher(NamedTuple):
    """The names of its environment variables."""

    name: str
    size: str
    rank: str
    local_size: str | None = None
    mark: str | None = None  # If its rank and size could be another launcher's.


# mpirun inside a SLURM job inherits SLURM's variables, and srun may set those of PMI.
_LAUNCHERS = (
    _Launcher(
        "Open MPI", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"
    ),
    _Launcher("MPI", "PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS", "MPI_LOCALRANKID"),
    _Launcher("SLURM", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
    _Launcher("MPI", "PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS"),
)


class Job(NamedTuple):
    """What a launcher's environment variables tell."""

    launcher: str
    size: int
    rank: int
    local_port: int | None  # The same for all tasks, if they are all on this machine.

    @property
    def jax_finds_coordinator(self) -> bool:
        return self.launcher == "SLURM" or "OMPI_MCA_orte_hnp_uri" in os.environ


def _launched_job() -> Job | None:
    """The job that this process is a task of, if a launcher started it."""
    for launcher in _LAUNCHERS:
        size, rank = (os.environ.get(name, "") for name in (launcher.size, launcher.rank))
        if (launcher.mark or launcher.rank) in os.environ and size.isdigit() and rank.isdigit():
            if launcher.name == "SLURM" and _in_interactive_shell():
                return None
            return Job(launcher.name, int(size), int(rank), _local_port(launcher, size))
    return None


def _local_port(launcher: _Launcher, size: str) -> int | None:
    if launcher.name == "SLURM" and os.environ.get("SLURM_STEP_NUM_NODES") == "1":
        # Steps of one job may run side by side.
        step = os.environ.get("SLURM_JOB_ID"), os.environ.get("SLURM_STEP_ID")
        number = zlib.crc32(repr(step).encode())
    elif launcher.local_size and os.environ.get(launcher.local_size) == size:
        number = _launcher_pid(launcher.rank)
    else:
        return None
    chosen = os.environ.get("JAX_COORDINATOR_PORT", "")
    return int(chosen) if chosen.isdigit() else _FIRST_PORT + number % _PORTS


def _is_tpu_pod() -> bool:
    return "," in os.environ.get("TPU_WORKER_HOSTNAMES", "")


def _in_interactive_shell() -> bool:
    """Detect `srun -n 4 --pty bash`, which counts four tasks but runs commands in one."""
    task = os.environ.get("SLURM_TASK_PID", "")
    if "SLURM_PTY_PORT" not in os.environ or task == str(os.getpid()):
        return False
    # Only the first task has the terminal, and a shell that was given a script runs it in all.
    with suppress(OSError):
        arguments = Path("/proc", task, "cmdline").read_bytes().split(b"\0")[1:-1] if task else []
        if not all(argument.startswith(b"-") for argument in arguments):
            return False
    return os.environ["SLURM_PROCID"] == "0"


def _launcher_pid(rank_variable: str) -> int:
    """The nearest ancestor without a rank: the same for all local tasks, also through scripts."""
    pid = os.getppid()
    with suppress(OSError):
        while f"\0{rank_variable}=".encode() in b"\0" + Path(f"/proc/{pid}/environ").read_bytes():
            pid = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
    return pid


@dataclass(frozen=True, kw_only=True)
class ClusterOptions:
    """Where the other processes are. Under srun, or mpirun on one machine, this is detected.

    Parameters
    ----------
    distributed
        Force the detection of a cluster on (TPU pods) or off.
    coordinator
        HOST:PORT of process 0.
    num_processes
        Number of processes in all.
    process_id
        This process's number, from 0.
    bind_address
        HOST:PORT that process 0 listens on. Default: the coordinator's address alone.
    peer_timeout
        Seconds to wait for a process that has not arrived or has gone silent.
    """

    distributed: bool | None = None
    coordinator: str | None = None
    num_processes: int | None = None
    process_id: int | None = None
    bind_address: str | None = None
    peer_timeout: int = 120


def _as_task_of(job: Job, options: ClusterOptions) -> ClusterOptions:
    options = replace(options, distributed=False, num_processes=job.size, process_id=job.rank)
    given = options.coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
    if job.local_port:
        port = given.rpartition(":")[2] if given else job.local_port
        return replace(options, coordinator=f"127.0.0.1:{port}")
    if given:
        return replace(options, coordinator=given)
    if job.jax_finds_coordinator:
        return replace(options, distributed=True)
    raise NelcError(
        f"{job.launcher} started {job.size} processes, but does not tell where the first one is. "
        "Give its address with --coordinator HOST:PORT, or keep the processes apart with "
        "--no-distributed."
    )


def _with_launcher(options: ClusterOptions) -> ClusterOptions | None:
    """Add what the launcher knows. `distributed` then says if JAX must find the rest."""
    flags = options.coordinator, options.num_processes, options.process_id
    may_detect = options.distributed is not False and flags[1:] == (None, None)
    job = _launched_job() if may_detect else None
    if job is not None and (job.size > 1 or options.distributed):
        return _as_task_of(job, options)
    if flags == (None, None, None):
        wanted = _is_tpu_pod() if options.distributed is None else options.distributed
        return replace(options, distributed=True) if wanted else None
    if options.coordinator is None or options.num_processes is None or options.process_id is None:
        raise NelcError("--coordinator, --num-processes and --process-id must be given together.")
    if not 0 <= options.process_id < options.num_processes:
        raise NelcError("--process-id must be at least 0 and less than --num-processes.")
    return replace(options, distributed=False)


def join_cluster(given: ClusterOptions) -> Cluster:
    """Connect to the other processes, if there are any. Must precede any JAX computation."""
    if (options := _with_launcher(given)) is None:
        return Cluster()
    for address in filter(None, (options.coordinator, options.bind_address)):
        host, _, port = address.rpartition(":")
        if not (host and port.isdigit() and 0 < int(port) < 2**16):
            raise NelcError(f"An address must have the form HOST:PORT, not {address!r}.")
    if options.peer_timeout < 1:
        raise NelcError("--peer-timeout must be at least 1 second.")

    joined: Future[Cluster] = Future()

    def connect() -> None:
        try:
            joined.set_result(_connect(options))
        except Exception as error:
            joined.set_exception(error)

    # JAX aborts the process when its own patience ends, so ours ends first, in another thread.
    threading.Thread(target=connect, daemon=True).start()
    try:
        return joined.result(options.peer_timeout)
    except TimeoutError:
        raise PeerLost(
            f"The other processes did not all arrive within {options.peer_timeout} seconds. Check "
            "the coordinator's address and the number of processes, or raise --peer-timeout. "
            "If this process is meant to work alone, give --no-distributed."
        ) from None
    except NelcError:
        raise
    except (ValueError, RuntimeError) as error:
        raise NelcError(
            f"Could not join the other processes: {error} Outside SLURM, MPI and TPU pods, "
            "give --coordinator, --num-processes and --process-id."
        ) from None


def _addresses(options: ClusterOptions) -> tuple[str, str]:
    """Return the coordinator's address and the one it listens on, which is not every interface."""
    # JAX has no public way to ask which address it would choose.
    from jax._src.clusters import ClusterEnv

    address = options.coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
    if address is None:
        unset = None, options.num_processes, options.process_id, None, None
        address = ClusterEnv.auto_detect_unset_distributed_params(*unset, options.peer_timeout)[0]
    if address is None:
        raise ValueError("No launcher says where the coordinator is.")
    if chosen := options.bind_address or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS"):
        return address, chosen
    if not address.rpartition(":")[0].strip("[]0.:*"):
        raise NelcError(f"{address} means every interface. Give process 0's own address.")
    return address, address


def _connect(options: ClusterOptions) -> Cluster:
    import jax

    # JAX has no public handle on its key-value store; Orbax reaches it this way too.
    from jax._src.distributed import global_state as state

    # There are no collectives, and SIGTERM is ours to handle.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    allowed = {name: jax.config.values[name] for name in _VISIBLE_GPUS}
    coordinator, bind_address = _addresses(options)
    jax.distributed.initialize(
        coordinator,
        options.num_processes,
        options.process_id,
        cluster_detection_method=None if options.distributed else "deactivate",
        coordinator_bind_address=bind_address,
        initialization_timeout=options.peer_timeout + _GRACE_SECONDS,
        heartbeat_timeout_seconds=2 * options.peer_timeout + _GRACE_SECONDS,
        shutdown_timeout_seconds=options.peer_timeout,
    )
    cluster = Cluster(state.process_id, state.num_processes, state.client, options.peer_timeout)
    # Under a launcher JAX has picked the one GPU with the task's local number. That is undone.
    own = own_gpus(cluster)
    if "JAX_LOCAL_DEVICE_IDS" not in os.environ:
        for name, before in allowed.items():
            shared_out = own is not None and before == "all"
            jax.config.update(name, ",".join(map(str, own or ())) if shared_out else before)
    # Starting the backend takes all processes, so it cannot wait until the leader has work.
    jax.local_devices()
    return cluster
