"""Runs, parameters and estimators that commit 2d63d85 wrote, and what it made of them."""

import json
import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nelc_jax as nelc
from tests.reference import survey

FILES, RUNS = (Path(__file__).parent / name for name in ("fixtures", "runs/fixtures"))
RECORDED = json.loads((FILES / "format-3-results.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")


@pytest.mark.slow
def test_a_stopped_run_keeps_its_split_and_ends_where_it_would_have(tmp_path):
    """It is guided and bootstrapped, and stopped within its last epoch, before balancing."""
    folder = shutil.copytree(RUNS / "format-3-stopped", tmp_path / "run")
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "Member")
        run = nelc.resume(folder)
    assert (len(run), run.test.digest) == (2, RECORDED["stopped"]["test_digest"])
    # Another processor rounds otherwise, and may then flip a bit that sends a member elsewhere.
    assert np.abs(run.params.w - RECORDED["stopped"]["w"]).max((1, 2)).min() < 1e-3


def test_a_recordings_run_gives_its_arrow(tmp_path):
    folder = shutil.copytree(RUNS / "format-3-recording", tmp_path / "run")
    recorded = json.loads((folder / "summary.json").read_text())
    found = nelc.analyze(folder).to_dict()
    assert found["held_out_steps"] == recorded["held_out_steps"] > 100
    for old, new in zip(recorded["members"], found["members"], strict=True):
        for name in ("test_log_likelihood", "arrow_of_time"):
            assert new[name] == pytest.approx(old[name], abs=1e-4)  # Both are exact sums.
    assert nelc.resume(folder, epochs=11).history["batch_log_likelihood"].shape == (2, 11)


@pytest.mark.parametrize(("name", "source"), [("threshold", "levels.csv"), ("vcf", "sites.vcf")])
def test_bare_parameters_read_new_rows_as_they_did(tmp_path, name, source):
    recorded = RECORDED[name]
    nelc.open_run(FILES / f"params-{name}.npz").save(tmp_path / "again.npz")
    for model in (FILES / f"params-{name}.npz", tmp_path / "again.npz"):
        scores = nelc.score(model, FILES / source)
        assert scores.data.digest == recorded["digest"]
        errors = np.hypot(recorded["stderr"], scores.values("log_likelihood_stderr"))
        assert (np.abs((scores.rows - recorded["scores"]).mean(1)) < 4 * errors).all()


def test_bare_parameters_know_their_sites_alleles(tmp_path):
    swapped = tmp_path / "swapped.vcf"
    swapped.write_text((FILES / "sites.vcf").read_text().replace("rs1\tA\tG", "rs1\tG\tA"))
    model = FILES / "params-vcf.npz"
    usual, other = (nelc.score(model, path).data.bits for path in (FILES / "sites.vcf", swapped))
    assert ((usual != other) == [True, False, False, False]).all()


@pytest.mark.parametrize("name", ["estimator-with-rows", "estimator-without-rows"])
def test_an_estimator_gives_what_it_gave(name):
    model = pickle.loads((FILES / f"{name}.pickle").read_bytes())
    rows = pd.DataFrame(survey(90)).drop(columns="kind")[:10]
    np.testing.assert_allclose(model.score_samples(rows), RECORDED[name]["scores"], atol=0.02)
    assert (model.run_.data is not None) == model.keep_rows == (name == "estimator-with-rows")
    assert set(model.sample(50)[:, 0]) <= {"red", "dark green", "=blue"}
