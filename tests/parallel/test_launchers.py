"""Launchers and GPUs, from environment variables alone. Nothing here opens a connection."""

import os
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.parallel import launch as gpus
from nelc_jax.parallel.launch import ClusterOptions, _addresses, _with_launcher

SLURM = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
TWO_MACHINES = {"PMI_SIZE": "6", "PMI_RANK": "5", "MPI_LOCALNRANKS": "3", "MPI_LOCALRANKID": "2"}


@pytest.fixture
def plan(monkeypatch):
    def plan(environment, **flags):
        monkeypatch.setattr(os, "environ", environment)
        return _with_launcher(ClusterOptions(**flags))

    return plan


def test_one_task_and_tasks_kept_apart_work_alone(plan):
    assert plan({}) is None
    assert plan(SLURM | {"SLURM_STEP_NUM_TASKS": "1"}) is None
    assert plan({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}) is None  # The batch script itself.
    assert plan(SLURM, distributed=False) is plan(TWO_MACHINES, distributed=False) is None


def test_mpi_on_several_machines_asks_for_the_coordinator_alone(plan):
    with pytest.raises(nelc.NelcError, match=r"6 processes.*--coordinator.*--no-distributed"):
        plan(SLURM | TWO_MACHINES)
    options = plan(SLURM | TWO_MACHINES, coordinator="127.0.0.1:1")
    assert (options.num_processes, options.process_id, options.distributed) == (6, 5, False)


def test_a_pod_is_left_to_jax(plan):
    assert plan({"TPU_WORKER_HOSTNAMES": "a,b"}).distributed


ONE_MACHINE = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}
ONE_MACHINE |= {"OMPI_COMM_WORLD_RANK": "0"}
ALONE = {"num_processes": 2, "process_id": 0}


@pytest.mark.parametrize(
    ("environment", "flags", "expected"),
    [
        (SLURM | {"SLURM_STEP_NUM_NODES": "1"}, {}, "127.0.0.1:"),
        (SLURM | {"SLURM_STEP_NUM_NODES": "2"}, {}, "detected:1"),
        (ONE_MACHINE, {}, "127.0.0.1:"),
        (ONE_MACHINE | {"JAX_COORDINATOR_ADDRESS": "first:5"}, {}, "127.0.0.1:5"),
        (ONE_MACHINE, {"coordinator": "first:5"}, "127.0.0.1:5"),
        (TWO_MACHINES | {"JAX_COORDINATOR_ADDRESS": "first:5"}, {}, "first:5"),
        ({"TPU_WORKER_HOSTNAMES": "a,b"}, {}, "detected:1"),
        ({}, ALONE | {"coordinator": "first:5"}, "first:5"),
        ({}, ALONE | {"coordinator": "0.0.0.0:5"}, None),
        ({}, ALONE | {"coordinator": "[::]:5"}, None),
    ],
)
def test_the_coordinator_listens_on_one_address(plan, monkeypatch, environment, flags, expected):
    monkeypatch.setattr(
        "jax._src.clusters.ClusterEnv.auto_detect_unset_distributed_params",
        lambda *_: ("detected:1", 2, 0, None),
    )
    options = plan(environment, **flags)
    if expected is None:
        with pytest.raises(nelc.NelcError, match="every interface"):
            _addresses(options)
    else:
        coordinator, bound = _addresses(options)
        assert coordinator == bound and bound.startswith(expected)


def test_a_command_typed_into_an_interactive_srun_works_alone(plan):
    terminal = SLURM | {"SLURM_PTY_PORT": "1"}
    assert plan(terminal | {"SLURM_TASK_PID": str(os.getpid())}).num_processes == 4
    for arguments, alone in ((["-s"], True), (["-c", "echo; read line"], False)):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": {}}
        with subprocess.Popen(["/bin/sh", *arguments], bufsize=0, **pipes) as shell:
            if alone:
                shell.stdin.write(b"echo\n")
            shell.stdout.readline()
            assert (plan(terminal | {"SLURM_TASK_PID": str(shell.pid)}) is None) == alone


FOUR = ["GPU-a", "GPU-b", "GPU-c", "GPU-d"]


@pytest.mark.parametrize(
    ("tasks", "expected"),
    [
        ([("one", FOUR, None), ("two", FOUR, None)], [None, None]),
        ([("one", FOUR, None)] * 2, [[0, 1], [2, 3]]),
        ([("one", FOUR, "0,1,2,3")] * 3, [[0, 1], [2], [3]]),
        ([("one", FOUR, "2"), ("one", FOUR, "3")], [None, None]),
        ([("one", FOUR[:2], "0,1"), ("one", FOUR[2:], "0,1")], [None, None]),
        ([("one", FOUR, "1,3")] * 3, [[0], [1], [0]]),
        ([("one", [], None)] * 2, [None, None]),
    ],
    ids=[
        "a task on each machine",
        "two tasks",
        "an uneven share",
        "bound by a variable",
        "bound by a cgroup",
        "more tasks than GPUs",
        "no GPU",
    ],
)
def test_every_gpu_is_used_and_none_twice_without_need(monkeypatch, tasks, expected):
    def become(host, installed, visible):
        monkeypatch.setattr(gpus.socket, "gethostname", lambda: host)
        monkeypatch.setattr(gpus, "_installed_gpus", lambda: installed)
        monkeypatch.setattr(os, "environ", {"CUDA_VISIBLE_DEVICES": visible} if visible else {})
        return gpus._view()[0]

    views = {"views": np.array([become(*task) for task in tasks])}
    for index, task in enumerate(tasks):
        become(*task)
        cluster = SimpleNamespace(index=index, gather=lambda _: views, broadcast=lambda _: views)
        assert gpus.own_gpus(cluster) == expected[index]
