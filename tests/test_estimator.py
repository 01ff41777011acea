import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import nelc_jax as nelc
from nelc_jax.estimator import LatentCycleModel
from tests.reference import survey, three_patterns, with_holes

DATA = three_patterns()
FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
@pytest.mark.slow
def test_scikit_learns_own_checks():
    # The checks feed real numbers, which are refused without a threshold.
    model = LatentCycleModel(2, preset="paper", n_iter=1, threshold=0.5, random_state=0)
    results = check_estimator(model, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_in_a_pipeline():
    model = LatentCycleModel(3, n_iter=30, random_state=0)
    pipeline = make_pipeline(model, LogisticRegression())
    assert pipeline.fit(DATA.bits, DATA.labels).score(DATA.bits, DATA.labels) > 0.9


@pytest.mark.slow
def test_in_a_grid_search():
    model = LatentCycleModel(3, n_iter=30, random_state=0)
    search = GridSearchCV(model, {"n_components": [1, 3]}, cv=2, refit=False).fit(DATA.bits)
    assert search.best_params_ == {"n_components": 3}


def test_samples_are_fresh_and_reproducible():
    model = LatentCycleModel(3, n_iter=30, random_state=0).fit(DATA.bits)
    twin = pickle.loads(pickle.dumps(model))
    first, second = model.sample(20), model.sample(20)
    assert (first != second).any()
    np.testing.assert_array_equal(twin.sample(20), first)


@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
def test_a_recording_is_refused_in_plain_words():
    with pytest.raises(nelc.NelcError, match=r"any recording, use nelc_jax\.train"):
        LatentCycleModel().fit(nelc.load_data(np.eye(4), ordered=True))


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


@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
def test_nan_and_masks_are_summed_over():
    holed = with_holes(DATA.bits)
    model = LatentCycleModel(3, n_iter=30, random_state=0).fit(holed)
    np.testing.assert_array_equal(model.transform(holed), nelc.features(model.run_, holed))
    masked = np.ma.array(DATA.bits, mask=np.isnan(holed))
    np.testing.assert_array_equal(model.score_samples(masked), model.score_samples(holed))
    assert model.score(holed) > model.score(DATA.bits) > -8
    assert model.score_samples(np.full((1, 24), np.nan)) == pytest.approx([0], abs=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_frame_of_words_needs_no_option(dtype):
    frame = pd.DataFrame(survey()).astype(dtype)
    kind = frame.pop("kind")
    model = LatentCycleModel(3, n_iter=30, random_state=0)
    assert make_pipeline(model, LogisticRegression()).fit(frame, kind).score(frame, kind) > 0.9
    twin = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(twin.transform(frame.iloc[:, ::-1]), model.transform(frame))
    assert set(twin.sample(50)[:, 0]) == {"red", "dark green", "=blue"}


@pytest.mark.filterwarnings("ignore:The weights were taken")
@pytest.mark.slow
def test_weights_fit_as_repeats_do_and_a_pickle_holds_no_rows_unless_asked():
    rows, counts = 2 * three_patterns(3000).bits.astype(int) - 1, np.arange(3000) % 4
    repeated = LatentCycleModel(3, n_iter=30, random_state=0, keep_rows=True)
    repeated.fit(rows.repeat(counts, 0))
    weighted = LatentCycleModel(3, n_iter=30, random_state=0)
    stored = pickle.dumps(weighted.fit(rows[::-1], sample_weight=counts[::-1]))
    assert len(stored) < rows.size / 8 and repeated.run_.data.rows == counts.sum()
    weighted = pickle.loads(stored)
    np.testing.assert_array_equal(weighted.components_, repeated.components_)
    np.testing.assert_array_equal(weighted.sample(5), repeated.sample(5))
    expected = pytest.approx(repeated.score(rows.repeat(counts, 0)))
    assert weighted.score(rows, sample_weight=counts) == expected


@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
@pytest.mark.parametrize("spread", [(0.8, 1.2), (0.2, 3), (500, 3000)])
@pytest.mark.slow
def test_fractional_weights_on_rows_that_repeat_are_worth_what_they_are_to_train(spread):
    rng = np.random.default_rng(0)
    rows = rng.random((3000, 6)) < rng.choice([0.85, 0.05, 0.05], (3000, 1))
    plain, weighted = (
        LatentCycleModel(2, n_iter=10, random_state=0).fit(rows, sample_weight=weights).score(rows)
        for weights in (None, rng.uniform(*spread, 3000))
    )
    assert weighted == pytest.approx(plain, abs=0.05)
