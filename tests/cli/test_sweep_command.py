"""`nelc sweep`, and the flags for snapshots."""

import csv
import shlex
import signal
from pathlib import Path

import numpy as np
import pytest

import nelc_jax as nelc
from tests.commands import SMALL, Command, succeed


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--over"),
        ("--over hidden", "NAME=V1,V2"),
        ("--over hidden=2 --over hidden=3", "once"),
        ("--over chain-length=2,2.5", "whole number"),
        ("--over balance=true,perhaps", "False, True"),
        ("--over learning_rate=0.1,", "not ''"),
        ("--over seed=1,2 --snapshots 1,2.5", "whole numbers"),
    ],
)
def test_mistakes_make_no_folder(command, flags, message):
    code, _, errors = command("sweep", *flags.split())
    assert code == 2 and message in errors and not Path("runs").exists()


@pytest.mark.usefixtures("no_figures")
def test_a_report_without_the_likelihood_leaves_the_runs_own(command, patterns_file):
    command("train", patterns_file, *SMALL, "--epochs", 2, "--snapshots", "1,8", "--out", "run")
    before = Path("run/summary.json").read_text()
    code, table, errors = command("analyze", "run", "--no-likelihood")
    assert (
        code == 0 and "log-lik." not in table and "\nstep " in table and "no-likelihood" in errors
    )
    assert Path("run/summary.json").read_text() == before and '"step": 8' in before


@pytest.mark.slow
def test_a_killed_sweep_of_models_and_widths_resumes_to_the_same_table(tmp_path, patterns_file):
    flags = shlex.split(
        "--over model=nelc,rbm --over hidden=2,3 --models 2 --epochs 20 --labels kind"
    )
    calm, out = tmp_path / "calm", tmp_path / "killed"
    succeed("sweep", patterns_file, *flags, "--out", calm)
    process = Command("sweep", patterns_file, *flags, "--out", out)
    process.wait_for(lambda: any(out.glob("*/summary.json")))
    process.send(signal.SIGKILL)
    process.finish()
    assert "Cell 1 of 3" in succeed("resume", out).stderr
    assert (out / "sweep.csv").read_text() == (calm / "sweep.csv").read_text()
    assert "--over model=nelc,rbm" in (out / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
def test_a_sweep_over_the_lag_finds_each_lags_arrow(command):
    steps = np.random.default_rng(0).choice([1, 0, -1], 4000, p=[0.6, 0.3, 0.1])
    step = np.roll(np.eye(4), 1, 1)
    matrix = 0.6 * step + 0.3 * np.eye(4) + 0.1 * step.T
    np.save("ring.npy", np.eye(4, dtype=np.uint8)[steps.cumsum() % 4])
    flags = [
        "--ordered",
        "--over",
        "lag=1,2,8",
        "--hidden",
        "4",
        "--past",
        "1",
        "--models",
        "1",
        "--out",
        "lags",
    ]
    code, table, _ = command("sweep", "ring.npy", *flags)
    assert code == 0 and "arrow" in table and "bound" in table and "tau" not in table
    for row in csv.DictReader(Path("lags/sweep.csv").read_text().splitlines()):
        truth = nelc.markov.entropy_production(np.linalg.matrix_power(matrix, int(row["lag"])))
        arrow, error = float(row["arrow_of_time"]), float(row["arrow_of_time_stderr"])
        assert abs(arrow - truth) < 4 * error + 0.1 * truth
