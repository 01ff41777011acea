"""What srun, mpirun and their kin tell a process about its job."""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

# Above the ports that Linux hands out by itself.
_FIRST_PORT, _PORTS = 61440, 4096


class _Launcher(NamedTuple):
    """The names of its environment variables."""

    name: str
    size: str
    rank: str
    local_size: str | None
    mark: str


# mpirun inside a SLURM job inherits SLURM's variables, and srun may set those of PMI.
_LAUNCHERS = (
    _Launcher(
        "Open MPI",
        "OMPI_COMM_WORLD_SIZE",
        "OMPI_COMM_WORLD_RANK",
        "OMPI_COMM_WORLD_LOCAL_SIZE",
        "OMPI_COMM_WORLD_RANK",
    ),
    _Launcher("MPI", "PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS", "MPI_LOCALRANKID"),
    _Launcher("SLURM", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID", None, "SLURM_PROCID"),
    _Launcher("MPI", "PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS", "PMI_RANK"),
)


class Job(NamedTuple):
    """`coordinator` is None where JAX, or else the user, has to name it."""

    launcher: str
    size: int
    rank: int
    coordinator: str | None

    @property
    def jax_finds_coordinator(self) -> bool:
        return self.launcher == "SLURM" or "OMPI_MCA_orte_hnp_uri" in os.environ


def launched_job() -> Job | None:
    """The job that this process is a task of, if a launcher started it."""
    for launcher in _LAUNCHERS:
        size, rank = (os.environ.get(name, "") for name in (launcher.size, launcher.rank))
        if launcher.mark in os.environ and size.isdigit() and rank.isdigit():
            if launcher.name == "SLURM" and _in_interactive_shell():
                return None
            address = None
            if launcher.local_size and os.environ.get(launcher.local_size) == size:
                address = f"127.0.0.1:{_FIRST_PORT + _launcher_pid(launcher.rank) % _PORTS}"
            return Job(launcher.name, int(size), int(rank), address)
    return None


def is_tpu_pod() -> bool:
    return "," in os.environ.get("TPU_WORKER_HOSTNAMES", "")


def _in_interactive_shell() -> bool:
    """`srun -n 4 --pty bash` counts four tasks, but what is typed there runs in one alone."""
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
