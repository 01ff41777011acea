"""A stopped run and an estimator that commit 83fd6fe wrote, and what it made of them."""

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

HERE = Path(__file__).parent
RECORDED = json.loads((HERE / "fixtures/format-2-results.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")


def unpickled(name):
    return pickle.loads((HERE / "fixtures" / f"{name}.pickle").read_bytes())


@pytest.mark.slow
def test_a_run_that_was_stopped_within_an_epoch_ends_where_it_would_have(tmp_path):
    """It is guided, on categories with holes and a survey's weights."""
    folder = shutil.copytree(HERE / "runs/fixtures/format-2-stopped", tmp_path / "run")
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "Member")
        run = nelc.resume(folder)
    assert run.data.effective_rows == pytest.approx(RECORDED["stopped"]["effective_rows"])
    assert run.history["batch_log_likelihood"].shape == (2, 4)
    # Another processor rounds otherwise, and may then flip a bit that sends a member elsewhere.
    distances = np.abs(run.params.w - RECORDED["stopped"]["w"]).max((1, 2))
    assert distances.min() < 1e-3


def test_an_estimator_gives_what_it_gave(tmp_path):
    model, recorded = unpickled("estimator-survey"), RECORDED["estimator"]
    rows = pd.DataFrame(survey(90)).drop(columns="kind")[:10]
    np.testing.assert_allclose(model.score_samples(rows), recorded["scores"], atol=0.02)
    np.testing.assert_allclose(model.transform(rows), recorded["features"], atol=0.01)
    assert model.run_.data.effective_rows == pytest.approx(recorded["effective_rows"])
    assert model.run_.settings.replace(epochs=7).schedule_epochs == 7
    model.run_.save(tmp_path / "run")
    np.testing.assert_equal(nelc.resume(tmp_path / "run").params, model.run_.params)
