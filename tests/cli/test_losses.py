"""No command replaces what it must not, or shows private rows to others."""

import os
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.runs.files import replacing
from tests.commands import SMALL

TRAIN = *SMALL, "--epochs", 30, "--no-report"


def mode(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def project(command, tmp_path, patterns_file, monkeypatch):
    """A run of rows.csv in the home folder, with another table and some links."""
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("rows.csv", "new.csv"):
        shutil.copy(patterns_file, name)
    before = os.umask(0o022)
    assert command("train", "rows.csv", *TRAIN, "--out", "run")[0] == 0
    Path("soft.csv").symlink_to("new.csv")
    Path("hard.csv").hardlink_to("new.csv")
    Path("link").symlink_to("run")
    yield tmp_path
    os.umask(before)


def test_no_spelling_of_an_input_or_a_runs_file_is_replaced(project, command, monkeypatch):
    before = contents()
    refusals = {
        "one of the inputs": ["~/new.csv", "soft.csv", "hard.csv", "absent/../new.csv"],
        "belongs to the run": ["run/history.csv", "link/history.csv", "~/run/figures/a.csv"],
        "was trained on": ["rows.csv", "~/absent/../rows.csv"],
    }
    for message, outs in refusals.items():
        for out in outs:
            for name, model in (("impute", "~/run"), ("score", "run/params.npz")):
                code, _, said = command(name, model, "~/new.csv", f"--out={out}")
                assert code == 2 and message in said, out
    for figures in ("run", "link/figures", "~/run/figures"):
        for words in (("analyze", "run", "--data"), ("compare", "rows.csv")):
            assert "replace the report" in command(*words, "new.csv", f"--figures={figures}")[2]
    again = "run/train-data.npz", *TRAIN[:4], "--holdout", 0.5, "--out", "link", "--overwrite"
    assert "would replace its input" in command("train", *again)[2]
    with pytest.raises(nelc.NelcError, match="belongs to the run"):
        nelc.open_run("run").save("run/train-data.npz", overwrite=True)
    monkeypatch.chdir("run")
    assert "was trained on" in command("sample", ".", "--out", "../rows.csv")[2]
    monkeypatch.chdir(project)
    assert contents() == before


def test_other_names_are_free_and_a_tilde_is_the_home_folder(project, command):
    for out in ("~/samples.csv", "run/samples.csv", "history.csv"):
        assert command("sample", "run", f"--out={out}")[0] == 0
        assert Path(out).expanduser().is_file() and not Path("~").exists()


def test_a_run_is_private_and_a_replaced_file_keeps_its_permissions(project, command):
    Path("empty").mkdir()
    nelc.open_run("run").save("empty")
    assert mode("run") == mode("empty") == 0o700 and mode("run/train-data.npz") == 0o600
    assert command("impute", "run", "new.csv", "--out", "out.csv")[0] == 0
    assert mode("out.csv") == 0o644
    for chosen in (0o600, 0o664):
        Path("out.csv").chmod(chosen)
        assert command("impute", "run", "new.csv", "--out", "out.csv")[0] == 0
        assert mode("out.csv") == chosen
    with replacing(Path("out.csv")) as partial:
        assert mode(partial) == 0o600


def test_two_writers_leave_one_whole_file(tmp_path):
    path = tmp_path / "out.npy"
    with replacing(path) as first:
        np.save(first, [1, 1])
        with replacing(path) as second:
            np.save(second, [2, 2, 2])
        assert np.load(path).tolist() == [2, 2, 2]
    assert np.load(path).tolist() == [1, 1] and list(tmp_path.iterdir()) == [path]
