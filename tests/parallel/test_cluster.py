"""Two real processes, on loopback only."""

import csv
import json
import os
import signal
import socket
import threading
import time
from contextlib import suppress
from functools import partial
from unittest.mock import Mock, patch

import numpy as np
import pandas as pd
import pytest

import nelc_jax as nelc
from nelc_jax.parallel.cluster import Cluster
from nelc_jax.parallel.launch import ClusterOptions, join_cluster
from nelc_jax.runs.loop import lead
from nelc_jax.training.ensemble import Job
from tests.commands import (
    SMALL,
    Command,
    assert_same_run,
    be_slow,
    fail_in_training,
    keep_any_move,
    number_in_jax,
    print_gpus_at_the_end,
    saved_steps,
    succeed,
)
from tests.reference import survey


def loopback_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def start_pair(*arguments, timeout=60, ranks=(0, 1), prepare=(None, None)):
    flags = (
        "--coordinator",
        loopback_address(),
        "--num-processes",
        len(prepare),
        "--peer-timeout",
        timeout,
    )
    return [
        Command(
            *arguments,
            *flags,
            "--process-id",
            rank,
            loop={"CHECKPOINT_SECONDS": 0.2},
            prepare=prepare[rank],
        )
        for rank in ranks
    ]


@pytest.mark.slow
def test_two_processes_equal_one_and_resume_on_any_number(tmp_path, patterns_file):
    train = "train", patterns_file, *SMALL, "--schedule-epochs", 30, "--monitor-every", 4
    succeed(*train, "--epochs", 12, "--out", tmp_path / "alone")
    pair = tmp_path / "pair"
    leader, follower = map(Command.finish, start_pair(*train, "--epochs", 4, "--out", pair))
    assert (leader.returncode, follower.returncode) == (0, 0), leader.stderr + follower.stderr
    assert "median" in leader.stdout and follower.stdout == ""
    succeed("resume", pair, "--epochs", 8, "--no-report")
    results = map(Command.finish, start_pair("resume", pair, "--epochs", 12, "--no-report"))
    assert [result.returncode for result in results] == [0, 0]
    assert_same_run(tmp_path / "alone", pair)


@pytest.mark.slow
def test_categories_missing_entries_and_weights_reach_the_other_process_and_are_balanced_there(
    tmp_path,
):
    table = tmp_path / "survey.csv"
    pd.DataFrame(survey()).to_csv(table, index=False, quoting=csv.QUOTE_NONNUMERIC)
    train = "train", table, *SMALL, "--categorical", "--reweight", 0.8, "--balance", "--no-report"
    alone, pair = tmp_path / "alone", tmp_path / "pair"
    single = Command(*train, "--epochs", 4, "--out", alone, prepare=keep_any_move)
    assert single.finish().returncode == 0
    both = start_pair(*train, "--epochs", 4, "--out", pair, prepare=(keep_any_move,) * 2)
    assert [process.finish().returncode for process in both] == [0, 0]
    assert_same_run(alone, pair, ["categories", "row_format"])
    assert json.loads((pair / "config.json").read_text())["balance"] == ["balanced"] * 3


def run_tasks(tmp_path, patterns_file, environment, rank_names):
    train = "train", patterns_file, *SMALL, "--epochs", 1, "--schedule-epochs", 30
    train += "--monitor-every", 0, "--no-report", "--out", tmp_path / "run"
    processes = [
        Command(
            *train,
            environment=environment | dict.fromkeys(rank_names, rank),
            prepare=print_gpus_at_the_end,
        )
        for rank in "01"
    ]
    leader, follower = map(Command.finish, processes)
    assert (leader.returncode, follower.returncode) == (0, 0), leader.stderr + follower.stderr
    assert "Saved" in leader.stderr and "Saved" not in follower.stderr
    assert len(nelc.open_run(tmp_path / "run")) == 3
    return leader.stdout.strip(), follower.stdout.strip()


@pytest.mark.parametrize(
    ("gpus", "expected"),
    [
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, ("0,1", "2,3")),
        pytest.param(
            {"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_PER_TASK": "1"},
            ("all", "all"),
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.slow
def test_slurm_is_detected_and_its_tasks_share_the_gpus(tmp_path, patterns_file, gpus, expected):
    address = loopback_address()
    slurm = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2"}
    slurm |= {"SLURM_STEP_NUM_TASKS": "2"}
    slurm |= {"JAX_COORDINATOR_PORT": address.split(":")[1]}
    ranks = "SLURM_PROCID", "SLURM_LOCALID"
    assert run_tasks(tmp_path, patterns_file, slurm | gpus, ranks) == expected


@pytest.mark.parametrize(
    ("sizes", "ranks"),
    [
        (("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE"), ["OMPI_COMM_WORLD_RANK"]),
        pytest.param(
            ("PMI_SIZE", "MPI_LOCALNRANKS"), ["PMI_RANK", "MPI_LOCALRANKID"], marks=pytest.mark.slow
        ),
    ],
    ids=["Open MPI 5", "MPICH and Intel MPI"],
)
@pytest.mark.slow
def test_mpi_on_one_machine_needs_no_flag(tmp_path, patterns_file, sizes, ranks):
    environment = dict.fromkeys(sizes, "2") | {"CUDA_VISIBLE_DEVICES": "5,7"}
    assert run_tasks(tmp_path, patterns_file, environment, ranks) == ("0", "1")


@pytest.mark.slow
def test_the_leader_saves_and_resumes_when_a_pod_numbers_it_otherwise(tmp_path, patterns_file):
    train = "train", patterns_file, *SMALL, "--schedule-epochs", 30, "--no-report"
    succeed(*train, "--epochs", 8, "--out", tmp_path / "alone")
    swapped = [partial(number_in_jax, index) for index in (1, 0)]
    for command in ((*train, "--epochs", 4, "--out"), ("resume", "--epochs", 8)):
        leader, follower = map(
            Command.finish, start_pair(*command, tmp_path / "pod", prepare=swapped)
        )
        assert (leader.returncode, follower.returncode) == (0, 0), leader.stderr
        assert "Warning" not in leader.stderr
    assert_same_run(tmp_path / "alone", tmp_path / "pod")


def test_the_training_rows_never_reach_the_store(small_run):
    def sent(data):
        cluster = Cluster(0, 2, Mock(), 1)
        cluster._stopped.set()
        with patch("nelc_jax.runs.loop._Worker"), patch("nelc_jax.runs.loop._training_loop"):
            lead(Job((small_run.settings,), data), None, cluster, None, None, None)
        calls = cluster._client.key_value_set_bytes.call_args_list
        return sum(len(call.args[1]) for call in calls if "status" not in call.args[0])

    few, many = (np.random.default_rng(0).integers(2, size=(rows, 24)) for rows in (30, 30_000))
    assert 0 < sent(nelc.load_data(few)) == sent(nelc.load_data(many))


@pytest.mark.parametrize(
    ("content", "message"),
    [("0,1\n1,1\n0,0\n", "other training rows"), ("0,1\n1,secret\n0,0\n", "cannot read")],
)
@pytest.mark.slow
def test_a_process_without_the_same_rows_ends_the_job(tmp_path, content, message):
    folders = tmp_path / "first", tmp_path / "second"
    for folder, text in zip(folders, ("0,1\n1,0\n0,0\n", content), strict=True):
        folder.mkdir()
        (folder / "rows.csv").write_text(text)
    moves = [partial(os.chdir, folder) for folder in folders]
    pair = start_pair("train", "rows.csv", "--no-header", "--models", 2, prepare=moves)
    leader, follower = map(Command.finish, pair)
    assert (leader.returncode, follower.returncode) == (2, 2)
    assert message in leader.stderr and "secret" not in leader.stderr


@pytest.mark.slow
def test_a_followers_failure_is_printed_by_both(tmp_path, patterns_file):
    train = "train", patterns_file, *SMALL, "--out", tmp_path / "run"
    leader, follower = map(Command.finish, start_pair(*train, prepare=(None, fail_in_training)))
    assert (leader.returncode, follower.returncode) == (2, 1)
    assert "Process 1 failed (RuntimeError: the device fell over)" in leader.stderr
    assert "Traceback" in follower.stderr and "the device fell over" in follower.stderr


@pytest.mark.slow
def test_the_last_save_may_take_longer_than_the_timeout(tmp_path, patterns_file):
    train = "train", patterns_file, *SMALL, "--epochs", 1, "--no-report", "--out", tmp_path / "run"
    slow = partial(be_slow, "nelc_jax.runs.run.write_exports", 12)
    pair = start_pair(*train, "--steps-per-epoch", 1, timeout=8, prepare=(slow, None))
    assert [process.finish().returncode for process in pair] == [0, 0]
    assert len(nelc.open_run(tmp_path / "run")) == 3


@pytest.mark.slow
def test_one_of_three_fails_while_another_is_busy(tmp_path, patterns_file):
    busy = partial(be_slow, "nelc_jax.training.ensemble.Ensemble.advance", 14)
    train = "train", patterns_file, *SMALL, "--out", tmp_path / "run"
    three = start_pair(*train, timeout=10, ranks=range(3), prepare=(None, busy, fail_in_training))
    results = list(map(Command.finish, three))
    assert [result.returncode for result in results] == [2, 0, 1]
    assert "Process 2 failed" in results[0].stderr


def relay(listener, target, bytes_a_second):
    """Pass one process's connections on to the coordinator, slowly."""

    def carry(source, sink):
        with suppress(OSError), source:
            while piece := source.recv(2**14):
                time.sleep(len(piece) / bytes_a_second)
                sink.sendall(piece)

    with suppress(OSError):
        while near := listener.accept()[0]:
            try:
                far = socket.create_connection(("127.0.0.1", int(target.split(":")[1])))
            except OSError:
                near.close()
                continue
            for ends in ((near, far), (far, near)):
                threading.Thread(target=carry, args=ends, daemon=True).start()


@pytest.mark.slow
def test_a_transfer_may_take_longer_than_the_timeout(tmp_path):
    # The follower's member takes 6 MB, and 12 seconds for them.
    np.save(tmp_path / "rows.npy", np.random.default_rng(0).integers(0, 2, (20, 60_000), np.uint8))
    train = "train", tmp_path / "rows.npy", "--no-transpose", "--models", 2, "--no-report"
    train += "--epochs", 1, "--steps-per-epoch", 1
    flags = "--out", tmp_path / "run", "--num-processes", 2, "--peer-timeout", 8, "--coordinator"
    direct = loopback_address()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=relay, args=(listener, direct, 5e5), daemon=True).start()
        addresses = direct, f"127.0.0.1:{listener.getsockname()[1]}"
        pair = [Command(*train, *flags, addresses[rank], "--process-id", rank) for rank in (0, 1)]
        leader, follower = map(Command.finish, pair)
    assert (leader.returncode, follower.returncode) == (0, 0), leader.stderr + follower.stderr


@pytest.mark.slow
def test_a_peer_that_never_arrives_is_an_error(tmp_path, patterns_file):
    train = "train", patterns_file, *SMALL, "--out", tmp_path / "run"
    result = start_pair(*train, timeout=3, ranks=[0])[0].finish()
    assert result.returncode == 2 and "within 3 seconds" in result.stderr
    assert "--no-distributed" in result.stderr


@pytest.mark.slow
def test_a_peer_that_dies_is_an_error_and_the_checkpoint_survives(tmp_path, patterns_file):
    folder = tmp_path / "run"
    train = "train", patterns_file, *SMALL, "--epochs", 20_000, "--no-report", "--out", folder
    leader, follower = start_pair(*train, "--schedule-epochs", 30, timeout=8)
    leader.wait_for(lambda: saved_steps(folder))
    follower.send(signal.SIGKILL)
    follower.finish()
    result = leader.finish()
    assert result.returncode == 2 and "Process 1 has been silent for 8 seconds" in result.stderr
    assert saved_steps(folder)


def test_the_leaders_mistake_ends_both_processes():
    leader, follower = map(Command.finish, start_pair("train", "no-such-file.csv"))
    assert leader.returncode == 2 and "no-such-file.csv" in leader.stderr
    assert follower.stdout == "" and "Traceback" not in follower.stderr


@pytest.mark.parametrize(("members", "size"), [(30, 4), (1, 3), (5, 4), (8, 2)])
def test_shares_join_up_to_the_members_in_order(members, size):
    joined = [index for rank in range(size) for index in Cluster(rank, size).share_of(members)]
    assert joined[:members] == list(range(members))


@pytest.mark.parametrize(
    "given",
    [{"process_id": 0}, {"coordinator": "127.0.0.1", "num_processes": 2, "process_id": 0}],
)
def test_incomplete_flags_are_refused(given):
    with pytest.raises(nelc.NelcError, match=r"together|HOST:PORT"):
        join_cluster(ClusterOptions(**given))
