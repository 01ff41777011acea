"""Finding the other processes of a job and connecting to them."""

import os
import threading
from concurrent.futures import Future
from dataclasses import dataclass

from nelc_jax.errors import NelcError
from nelc_jax.parallel.cluster import Cluster, PeerLost

_GRACE_SECONDS = 30


@dataclass(frozen=True, kw_only=True)
class ClusterOptions:
    """Where the other processes are. Under srun or mpirun none of this is needed.

    Parameters
    ----------
    distributed
        Force JAX's own cluster detection on (TPU pods) or off.
    coordinator
        HOST:PORT of process 0.
    num_processes
        Number of processes in all.
    process_id
        This process's number, from 0.
    bind_address
        HOST:PORT that process 0 listens on. Default: the coordinator's address if that is given.
    peer_timeout
        Seconds to wait for a process that has not arrived or has gone silent.
    """

    distributed: bool | None = None
    coordinator: str | None = None
    num_processes: int | None = None
    process_id: int | None = None
    bind_address: str | None = None
    peer_timeout: int = 120


def _launched_as_several() -> bool:
    counts = (
        os.environ.get(name, "1") for name in ("SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE")
    )
    return any(count != "1" for count in counts) or "," in os.environ.get(
        "TPU_WORKER_HOSTNAMES", ""
    )


def _check_explicit(options: ClusterOptions) -> None:
    if options.coordinator is None or options.num_processes is None or options.process_id is None:
        raise NelcError("--coordinator, --num-processes and --process-id must be given together.")
    if not 0 <= options.process_id < options.num_processes:
        raise NelcError("--process-id must be at least 0 and less than --num-processes.")


def join_cluster(options: ClusterOptions) -> Cluster:
    """Connect to the other processes, if there are any. Must precede any JAX computation."""
    explicit = (options.coordinator, options.num_processes, options.process_id) != (None,) * 3
    detect = _launched_as_several() if options.distributed is None else options.distributed
    if not (explicit or detect):
        return Cluster()
    if explicit:
        _check_explicit(options)
    for address in filter(None, (options.coordinator, options.bind_address)):
        host, _, port = address.rpartition(":")
        if not (host and port.isdigit() and 0 < int(port) < 2**16):
            raise NelcError(f"An address must have the form HOST:PORT, not {address!r}.")
    if options.peer_timeout < 1:
        raise NelcError("--peer-timeout must be at least 1 second.")

    joined: Future[Cluster] = Future()

    def connect() -> None:
        try:
            joined.set_result(_connect(options, detect))
        except Exception as error:
            joined.set_exception(error)

    # JAX aborts the process when its own patience ends, so ours ends first, in another thread.
    threading.Thread(target=connect, daemon=True).start()
    try:
        return joined.result(options.peer_timeout)
    except TimeoutError:
        raise PeerLost(
            f"The other processes did not all arrive within {options.peer_timeout} seconds. Check "
            "the coordinator's address and the number of processes, or raise --peer-timeout."
        ) from None
    except (ValueError, RuntimeError) as error:
        raise NelcError(
            f"Could not join the other processes: {error} Outside SLURM, Open MPI and TPU pods, "
            "give --coordinator, --num-processes and --process-id."
        ) from None


def _connect(options: ClusterOptions, detect: bool) -> Cluster:
    import jax

    # JAX has no public handle on its key-value store; Orbax reaches it this way too.
    from jax._src.distributed import global_state as state

    # There are no collectives, and SIGTERM is ours to handle.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        options.coordinator,
        options.num_processes,
        options.process_id,
        cluster_detection_method=None if detect else "deactivate",
        coordinator_bind_address=options.bind_address or options.coordinator,
        initialization_timeout=options.peer_timeout + _GRACE_SECONDS,
        heartbeat_timeout_seconds=2 * options.peer_timeout + _GRACE_SECONDS,
        shutdown_timeout_seconds=options.peer_timeout,
    )
    # Starting the backend takes all processes, so it cannot wait until the leader has work.
    jax.local_devices()
    return Cluster(state.process_id, state.num_processes, state.client, options.peer_timeout)
