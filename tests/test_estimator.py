import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import nelc_jax as nelc
from nelc_jax.estimator import LatentCycleModel
from tests.reference import three_patterns

DATA = three_patterns()
FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
@pytest.mark.slow
def test_scikit_learns_own_checks(unoptimised):
    # The checks feed real numbers, which are refused without a threshold.
    model = LatentCycleModel(2, preset="paper", n_iter=1, threshold=0.5, random_state=0)
    results = check_estimator(model, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_in_a_pipeline_and_a_grid_search():
    model = LatentCycleModel(3, n_iter=30, random_state=0)
    pipeline = make_pipeline(model, LogisticRegression())
    assert pipeline.fit(DATA.bits, DATA.labels).score(DATA.bits, DATA.labels) > 0.9
    search = GridSearchCV(model, {"n_components": [1, 3]}, cv=2, refit=False).fit(DATA.bits)
    assert search.best_params_ == {"n_components": 3}


def test_samples_are_fresh_and_reproducible():
    model = LatentCycleModel(3, n_iter=30, random_state=0).fit(DATA.bits)
    twin = pickle.loads(pickle.dumps(model))
    first, second = model.sample(20), model.sample(20)
    assert (first != second).any()
    np.testing.assert_array_equal(twin.sample(20), first)


@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
def test_a_dark_row_is_read_on_the_training_rows_grey_scale():
    grey = 200 * DATA.bits + np.random.default_rng(0).integers(0, 50, DATA.bits.shape)
    model = LatentCycleModel(3, n_iter=30, random_state=0).fit(grey)
    np.testing.assert_array_equal(
        model.transform(np.ones((1, 24))), model.transform(np.zeros((1, 24)))
    )


@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning", "ignore::UserWarning")
@pytest.mark.parametrize("name", ["grey", "threshold", "spins"])
def test_an_estimator_pickled_by_the_first_release_gives_what_it_gave(name, tmp_path):
    recorded = json.loads((FIXTURES / "estimator-results.json").read_text())[name]
    model = pickle.loads((FIXTURES / f"estimator-{name}.pickle").read_bytes())
    rows = np.array(recorded["rows"])
    np.testing.assert_allclose(model.score_samples(rows), recorded["scores"], atol=0.02)
    np.testing.assert_allclose(model.transform(rows), recorded["features"], atol=0.01)
    assert model.sample(3).shape == (3, 12) and model.run_.data.describe()["rows"] == 60
    model.run_.save(tmp_path / "run")
    np.testing.assert_equal(nelc.resume(tmp_path / "run").params, model.run_.params)
