"""Every way of giving a model new rows reads them as its training rows were."""

import numpy as np
import pandas as pd
import pytest

import nelc_jax as nelc
from nelc_jax.estimator import LatentCycleModel
from tests.reference import three_patterns

pytestmark = pytest.mark.filterwarnings("error::nelc_jax.NelcWarning")

BITS = three_patterns().bits
NOISE = np.random.default_rng(0).integers(0, 2, BITS.shape)
COUNTS = pd.DataFrame(3 * BITS + NOISE, columns=[f"cell{index}" for index in range(24)])
SHUFFLED = COUNTS.sort_index(axis=1)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    data, settings = (
        nelc.load_data(COUNTS, threshold=1),
        nelc.Settings(models=3, hidden=3, epochs=30),
    )
    return nelc.train(data, settings, test=SHUFFLED, out=tmp_path_factory.mktemp("counts"))


def test_runs_folders_and_bare_files_agree(run, tmp_path):
    right = nelc.score(run.params, BITS).rows
    nelc.open_run(run.path / "params.npz").save(tmp_path / "copy.npz")
    for model in (run, run.path, run.path / "params.npz", tmp_path / "copy.npz"):
        np.testing.assert_array_equal(nelc.score(model, SHUFFLED).rows, right)
    with pytest.warns(nelc.NelcWarning, match="test rows equal a training row"):
        report = nelc.analyze(run.path, SHUFFLED)
    for name in ("log_likelihood", "test_log_likelihood"):
        np.testing.assert_array_equal(report.values(name), right.mean(1))


def test_parameters_without_names_say_that_they_go_by_position(run):
    with pytest.warns(nelc.NelcWarning, match="by position"):
        nelc.score(run.params, SHUFFLED > 1)


def test_samples_are_scored_as_the_bits_that_they_are(run):
    for model in (run, run.path / "params.npz"):
        samples = nelc.sample(model, 20)
        assert samples.any() and samples.dtype == np.uint8
        with pytest.warns(nelc.NelcWarning, match="read as bits"):
            np.testing.assert_array_equal(nelc.score(model, samples).data.bits, samples)


def test_the_estimator_matches_names_and_keeps_its_cut():
    model = LatentCycleModel(3, n_iter=30, threshold=1, random_state=0).fit(COUNTS)
    right = nelc.score(model.run_.params, BITS).rows[0]
    np.testing.assert_array_equal(model.score_samples(SHUFFLED), right)
    np.testing.assert_array_equal(model.score_samples((SHUFFLED > 1).astype("boolean")), right)
    np.testing.assert_array_equal(model.transform(SHUFFLED), model.transform(COUNTS))
    np.testing.assert_array_equal(nelc.score(model.run_, SHUFFLED).rows[0], right)
    with pytest.raises(nelc.NelcError, match="'cell3'"):
        model.score(COUNTS.drop(columns="cell3"))


def test_samples_of_counts_in_bytes_are_true_and_false():
    data = nelc.load_data(COUNTS.astype(np.uint8), threshold=1)
    run = nelc.train(data, nelc.Settings(models=3, hidden=3, epochs=30))
    samples = nelc.sample(run, 20)
    assert samples.any()
    np.testing.assert_array_equal(nelc.score(run, samples).data.bits, samples)
