"""Real processes that are stopped, killed or starved of disk."""

import json
import resource
import signal
from functools import partial

import numpy as np
import pytest

from tests.commands import SMALL, Command, assert_same_run, saved_steps, succeed

# Cuts epochs and saves at every few steps, so that a stop can fall anywhere.
SHORT_CALLS = {"_CALL_SECONDS": 1e-4, "CHECKPOINT_SECONDS": 0}


@pytest.fixture(scope="module")
def train(patterns_file):
    return "train", patterns_file, *SMALL, "--epochs", 30


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, train):
    folder = tmp_path_factory.mktemp("undisturbed")
    succeed(*train, "--out", folder)
    return folder


def test_kills_and_signals_at_any_moment_change_no_bit(tmp_path, train, undisturbed):
    folder = tmp_path / "run"
    newest = 0
    moments = [
        (signal.SIGKILL, lambda: (folder / "config.json").exists()),
        (signal.SIGKILL, lambda: any(folder.glob("checkpoints/unfinished*"))),
        (signal.SIGTERM, lambda: max(saved_steps(folder), default=0) > newest),
        (signal.SIGKILL, lambda: max(saved_steps(folder), default=0) > newest),
        (signal.SIGINT, lambda: max(saved_steps(folder), default=0) > newest),
    ]
    command = *train, "--out", folder
    for number, moment in moments:
        process = Command(*command, loop=SHORT_CALLS)
        process.wait_for(moment)
        process.send(number)
        result = process.finish()
        if number != signal.SIGKILL:
            assert result.returncode == 128 + number
            assert f"nelc resume {folder}" in result.stderr and "Traceback" not in result.stderr
        command, newest = ("resume", folder), max(saved_steps(folder), default=0)
    assert 0 < newest < 30 * 30
    succeed(*command, config={"jax_num_cpu_devices": 3})
    assert_same_run(undisturbed, folder)
    summaries = [json.loads((path / "summary.json").read_text()) for path in (undisturbed, folder)]
    assert summaries[0] == summaries[1]
    assert len(list(folder.glob("checkpoints/*"))) == 2


@pytest.mark.slow
def test_a_killed_guided_run_on_weighted_categories_with_missing_entries_resumes_to_the_same_bits(
    tmp_path,
):
    rng = np.random.default_rng(0)
    cells = rng.integers(0, [2, 3, 5, 2], (200, 4)).astype(float)
    np.save(tmp_path / "rows.npy", np.where(rng.random(cells.shape) < 0.2, np.nan, cells))
    np.save(tmp_path / "weights.npy", rng.uniform(0.5, 2, 200))
    train = "train", tmp_path / "rows.npy", "--categorical", "--weights", tmp_path / "weights.npy"
    train += "--preset", "best", "--hidden", 9, "--epochs", 10, "--no-report", "--out"
    folder = tmp_path / "killed"
    process = Command(*train, folder, loop=SHORT_CALLS)
    process.wait_for(lambda: max(saved_steps(folder), default=0) > 40)
    process.send(signal.SIGKILL)
    process.finish()
    assert max(saved_steps(folder)) < 10 * 30
    succeed("resume", folder)
    succeed(*train, tmp_path / "whole")
    assert_same_run(tmp_path / "whole", folder, ("categories", "row_format"))


@pytest.mark.slow
def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, train, undisturbed):
    folder = tmp_path / "run"
    process = Command(*train, "--out", folder, loop=SHORT_CALLS)
    process.wait_for(lambda: saved_steps(folder))
    process.send(signal.SIGTERM)
    process.finish()
    before = saved_steps(folder)
    no_room = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (1000, 1000))
    result = Command("resume", folder, prepare=no_room).finish()
    assert result.returncode == 2 and "Cannot write a checkpoint" in result.stderr
    assert "Traceback" not in result.stderr
    assert saved_steps(folder) == before
    succeed("resume", folder, "--no-report")
    assert_same_run(undisturbed, folder)
