"""Two real processes, on loopback only."""

import signal
import socket

import pytest

import nelc_jax as nelc
from nelc_jax.parallel.cluster import Cluster
from nelc_jax.parallel.launch import ClusterOptions, join_cluster
from tests.commands import SMALL, Command, assert_same_run, saved_steps, succeed


def loopback_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def start_pair(*arguments, timeout=60, ranks=(0, 1)):
    flags = "--coordinator", loopback_address(), "--num-processes", 2, "--peer-timeout", timeout
    return [
        Command(*arguments, *flags, "--process-id", rank, loop={"CHECKPOINT_SECONDS": 0.2})
        for rank in ranks
    ]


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


def test_slurm_is_detected_without_flags(tmp_path, patterns_file):
    address = loopback_address()
    slurm = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_LOCALID": "0"}
    slurm |= {"SLURM_NTASKS": "2", "SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_NUM_NODES": "2"}
    slurm |= {"JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address}
    train = "train", patterns_file, *SMALL, "--epochs", 30, "--no-report", "--out", tmp_path / "run"
    processes = [Command(*train, environment=slurm | {"SLURM_PROCID": rank}) for rank in "01"]
    leader, follower = map(Command.finish, processes)
    assert (leader.returncode, follower.returncode) == (0, 0), leader.stderr + follower.stderr
    assert "Saved" in leader.stderr and "Saved" not in follower.stderr
    assert len(nelc.open_run(tmp_path / "run")) == 3


def test_a_peer_that_never_arrives_is_an_error(tmp_path, patterns_file):
    train = "train", patterns_file, *SMALL, "--out", tmp_path / "run"
    result = start_pair(*train, timeout=3, ranks=[0])[0].finish()
    assert result.returncode == 2 and "within 3 seconds" in result.stderr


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
