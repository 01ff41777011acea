import csv
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import nelc_jax as nelc
from tests.commands import SMALL, as_a_user
from tests.reference import stack, three_patterns


@pytest.fixture(scope="module")
def trained(tmp_path_factory, patterns_file):
    folder = tmp_path_factory.mktemp("cli") / "run"
    flags = "--epochs", 20, "--schedule-epochs", 30, "--test", patterns_file, "--out", folder
    return folder, as_a_user("train", patterns_file, *SMALL, *flags)


def test_train_prints_the_table_and_fills_the_folder(trained):
    folder, result = trained
    assert "median" in result.stdout and "test log-lik." in result.stdout
    assert "\x1b" not in result.stdout + result.stderr and "Training" not in result.stdout
    assert {"ensemble.png", "moments.png", "cycles.png"} <= {
        p.name for p in folder.glob("figures/*")
    }
    rows = list(csv.DictReader((folder / "history.csv").read_text().splitlines()))
    assert len(rows) == 3 * 20
    assert [row["epoch"] for row in rows[:20] if row["entropy_production"]] == ["1", "10", "20"]
    assert (
        json.loads((folder / "config.json").read_text())["data"]["digest"]
        == three_patterns().digest
    )
    assert sorted(np.load(folder / "transitions.npz")) == ["currents", "log_transition_matrix"]
    assert np.load(folder / "transitions.npz")["log_transition_matrix"].shape == (3, 8, 8)


@pytest.mark.optimised  # To round as the command that wrote the summary did.
def test_analyze_prints_the_summary(trained, command, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "nelc_jax.plots.files.write_figures", lambda _, path, *others: drawn.append(path)
    )
    summary = (trained[0] / "summary.json").read_text()
    assert len(list(trained[0].glob("steady-states/*.npz"))) == len(json.loads(summary)["members"])
    assert command("analyze", trained[0], "--json")[:2] == (0, summary)
    bare = json.loads(command("analyze", trained[0] / "params.npz", "--json", "--figures", "f")[1])
    assert drawn == [trained[0] / "figures", Path("f")]
    assert bare["members"][0]["log_likelihood"] is None
    assert (
        bare["medians"]["entropy_production"]
        == json.loads(summary)["medians"]["entropy_production"]
    )


def test_score_writes_each_row(trained, command, patterns_file):
    score = "score", trained[0], patterns_file, "--labels", -1, "--json", "--out"
    means = [
        member["log_likelihood"] for member in json.loads(command(*score, "s.csv")[1])["members"]
    ]
    command(*score, "s.npy")
    np.testing.assert_allclose(np.loadtxt("s.csv", delimiter=",", skiprows=1).mean(0), means)
    np.testing.assert_allclose(np.load("s.npy").mean(1), means)


def test_samples_in_every_format(trained, command):
    for name in ("x.npy", "x.csv", "x.png", "x.gif"):
        assert command("sample", trained[0], "-n", 12, "--member", 1, "--out", name)[:2] == (0, "")
    rows = np.load("x.npy")
    assert rows.shape == (12, 24) and set(rows.ravel()) == {-1, 1}
    reread = nelc.load_data("x.csv")
    assert reread.digest == nelc.load_data(rows).digest and reread.column_names[0] == "c0"
    with Image.open("x.png") as raster, Image.open("x.gif") as film:
        zoom = raster.width // 24
        np.testing.assert_array_equal(np.array(raster)[::zoom, ::zoom] == 0, rows > 0)
        assert film.n_frames > 1


def test_column_names_are_not_written_as_formulas(command, tmp_path):
    (tmp_path / "d.csv").write_text("=1+1,b,c\n0,1,1\n1,0,0\n")
    flags = "--models", 1, "--hidden", 3, "--epochs", 1, "--monitor-every", 0, "--no-report"
    assert command("train", "d.csv", *flags)[:2] == (0, "")
    command("sample", "runs/d-paper", "--out", "x.csv")
    assert (tmp_path / "x.csv").read_text().startswith("'=1+1,b,c\n")
    assert not (tmp_path / "runs/d-paper/summary.json").exists()


def test_inspect(command):
    found = json.loads(command("inspect", "mnist-012", "--json")[1])
    assert (found["rows"], found["columns"], found["ones"]) == (3000, 784, 319_434)
    assert found["digest"] in command("inspect", "mnist-012")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train missing.csv", "missing.csv"),
        ("train --hidden 0", "hidden must be"),
        ("train --hidden five", "five"),
        ("train --hidden 2.7", "--hidden takes whole numbers, not 2.7"),
        ("train --image-shape 28 28.2", "28.2"),
        ("sample RUN --out x.npy -n 1e-1", "whole numbers"),
        ("resume RUN --epochs=20.4", "20.4"),
        ("train --bogus", "--bogus"),
        ("train --model rbm --gradient two-step", "cd, pcd, exact"),
        ("resume nowhere", "not a run"),
        ("analyze nowhere", "no run folder"),
        ("score RUN mnist-012", "784 columns, but the model has 24"),
        ("sample RUN --out x.txt", ".npy, .csv, .fasta"),
        ("sample RUN --out x.npy --member 3", "from 0 to 2"),
        ("sample RUN --out x.npy -n 0", "n must be"),
        ("frobnicate", "frobnicate"),
    ],
)
def test_a_mistake_gets_one_message_and_code_2(trained, command, tmp_path, arguments, message):
    code, out, err = command(*(trained[0] if word == "RUN" else word for word in arguments.split()))
    assert (code, out) == (2, "") and err.startswith("Error: ") and message in err
    assert not any(tmp_path.iterdir())


def test_help_and_inspect_do_not_load_jax():
    program = """
import sys
from nelc_jax.cli.main import main
for arguments in (["--help"], ["train", "--help"], ["inspect", "mnist-012"]):
    assert main(arguments) == 0
assert not {"jax", "matplotlib", "orbax"} & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "--learning-rate" in result.stdout


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_a_cut_entry_is_replaced(
    tmp_path, patterns_file, monkeypatch
):
    for name in ("JAX_COMPILATION_CACHE_DIR", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"):
        monkeypatch.delenv(name)
    train = "train", patterns_file, *SMALL, "--epochs", 1, "--no-report", "--out"
    cache = tmp_path / "nelc_jax"
    as_a_user(*train, tmp_path / "one", XDG_CACHE_HOME=str(tmp_path))
    entries = set(cache.glob("*-cache"))
    second = as_a_user(
        *train, tmp_path / "two", "--seed", 1, XDG_CACHE_HOME=str(tmp_path), JAX_LOG_COMPILES="1"
    )
    assert entries and set(cache.glob("*-cache")) == entries
    assert "cache hit for 'jit_advance_member_of_all'" in second.stderr
    assert cache.stat().st_mode & 0o077 == 0

    (entry,) = cache.glob("jit_advance_member_of_all*-cache")
    entry.write_bytes(entry.read_bytes()[:1000])
    as_a_user(*train, tmp_path / "three", XDG_CACHE_HOME=str(tmp_path))
    assert entry.stat().st_size > 1000


@pytest.mark.slow
def test_jupyters_backend_and_a_reader_that_has_gone_cost_no_file(trained, patterns_file, tmp_path):
    def unread(*arguments):
        reader, writer = os.pipe()
        os.close(reader)
        with os.fdopen(writer, "w") as gone:
            environment = os.environ | {"MPLBACKEND": "not-installed"}
            command = [sys.executable, "-m", "nelc_jax", *map(str, arguments)]
            return subprocess.run(command, env=environment, stdout=gone, stderr=gone).returncode

    assert unread("score", trained[0], patterns_file, "--out", tmp_path / "scores.csv") == 141
    assert unread("analyze", trained[0] / "params.npz", "--figures", tmp_path) == 141
    assert {"scores.csv", "ensemble.png"} <= {path.name for path in tmp_path.iterdir()}


def test_different_data_never_share_a_folder_of_figures(trained, command, tmp_path, monkeypatch):
    drawn, run = [], shutil.copytree(trained[0], tmp_path / "run")
    monkeypatch.setattr(
        "nelc_jax.plots.files.write_figures", lambda _, path, *others: drawn.append(path.name)
    )
    (tmp_path / "other").mkdir()
    names = "day.1.npy", "day.2.npy", "other/day.1.npy"
    for start, name in enumerate(names):
        np.save(name, three_patterns().bits[start : start + 10])
    for name in (*names, names[0]):
        assert command("analyze", run, "--data", name)[0] == 0
    np.save("labels.npy", np.arange(10) % 2)
    command("analyze", run, "--data", names[0], "--labels", "labels.npy")
    assert drawn == ["day.1", "day.2", "day.1-2", "day.1", "day.1-3"]
    assert (
        "one of the inputs"
        in command("score", run, names[0], "--labels", "labels.npy", "--out", "labels.npy")[2]
    )


def test_a_file_managers_litter_does_not_occupy_a_folder(small_run, tmp_path):
    for name in (".DS_Store", "Thumbs.db", "._x"):
        (tmp_path / name).write_text("kept")
    small_run.save(tmp_path)
    assert len(nelc.open_run(tmp_path)) == 3 and (tmp_path / ".DS_Store").read_text() == "kept"


def test_new_files_need_no_flags_again(command, tmp_path):
    rows = 3 * three_patterns().bits + np.random.default_rng(0).integers(0, 2, (300, 24))
    table = np.vstack([[*(f"c{n}" for n in range(24)), "kind"], np.c_[rows, np.arange(300) % 3]])
    np.savetxt("old.csv", table, "%s", ",")
    np.savetxt("new.csv", table[:, ::-1], "%s", ",")
    flags = "--models", 3, "--hidden", 3, "--epochs", 30, "--no-report", "--out", "run"
    command("train", "old.csv", "--labels", -1, "--threshold", 1, "--test", "new.csv", *flags)
    assert nelc.open_run("run").test.digest == three_patterns().digest
    code, out, err = command("score", "run", "new.csv", "--json")
    assert (code, json.loads(out)["data"]["digest"]) == (0, three_patterns().digest)
    assert err.startswith("Computed on") and err.count("\n") == 1
    for name in ("x.csv", "x.npy"):
        command("sample", "run", "--out", name)
        scored = json.loads(command("score", "run", name, "--json")[1])
        assert scored["data"]["digest"] == nelc.load_data(name).digest


def test_a_test_file_need_not_have_what_the_flags_choose(command):
    bits = three_patterns().bits
    np.savez("train.npz", x=np.c_[np.arange(300), bits], y=np.arange(300) % 3)
    np.save("test.npy", bits)
    reading = "--array", "x", "--labels", "y", "--index-column", "--test", "test.npy"
    flags = "--models", 3, "--hidden", 3, "--epochs", 30, "--no-report", "--out", "run"
    assert command("train", "train.npz", *reading, *flags)[0] == 0
    assert nelc.open_run("run").test.digest == three_patterns().digest


def test_a_trapped_member_that_an_old_summary_starred_is_not_sampled(trained, command, tmp_path):
    run = nelc.open_run(trained[0])
    w = np.full((24, 3), 9, np.float32)
    stuck = nelc.Params(w, -1.5 * w[:, 0], w.T, 0 * w[0], np.full(24, 0.5, np.float32))
    replace(run, params=stack([stuck, run.member(1), run.member(2)])).save("run")
    members = [
        {"member": index, "diverged": False, "trapped": False, "log_likelihood": value}
        for index, value in enumerate([-1, -3, -2])
    ]
    Path("run/summary.json").write_text(json.dumps({"best_member": 0, "members": members}))
    assert "of member 2" in command("sample", "run", "--out", "x.npy")[2]
