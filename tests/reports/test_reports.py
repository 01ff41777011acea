import json
import warnings

import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.reports.tables import with_error
from tests.reference import (
    Enumerated,
    numbers,
    random_params,
    stack,
    with_idle_units,
    within_errors,
)

SETTINGS = nelc.Settings(models=1, hidden=3, epochs=10, monitor_every=0)


def test_json_frame_and_table_agree(small_report):
    summary = json.loads(json.dumps(small_report.to_dict(), allow_nan=False))
    values = [member["log_likelihood"] for member in summary["members"]]
    assert small_report.to_frame()["log_likelihood"].tolist() == values
    assert summary["best_member"] == np.argmax(values)
    assert summary["medians"]["log_likelihood"] == np.median(values)
    best = small_report.members[small_report.best_member]
    shown = with_error(best.log_likelihood, best.log_likelihood_stderr)
    assert any(
        f"{best.member} *" in line and shown in line for line in repr(small_report).splitlines()
    )
    assert shown in small_report._repr_html_()


def test_score_gives_analyzes_number(small_run, small_report):
    scores = nelc.score(small_run, small_run.data)
    np.testing.assert_array_equal(scores.rows.mean(1), small_report.values("log_likelihood"))


def test_without_data_the_rest_is_measured(small_run, small_report):
    bare = nelc.analyze(small_run.params)
    assert bare.members[0].kl is None and bare.members[0].notes["log_likelihood"] == "needs data"
    np.testing.assert_array_equal(
        bare.values("entropy_production"), small_report.values("entropy_production")
    )


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e30])
def test_a_diverged_member_spoils_nothing(small_run, small_report, bad):
    broken = small_run.member(1)._replace(w=np.full((24, 3), bad, np.float32))
    params = stack([small_run.member(0), broken, small_run.member(2)])
    with pytest.warns(nelc.NelcWarning, match="Member 1: diverged"):
        report = nelc.analyze(params, small_run.data)
    sound = small_report.values("log_likelihood")[[0, 2]]
    assert report.to_dict()["medians"]["log_likelihood"] == np.median(sound)
    assert report.to_dict()["members"][1]["log_likelihood"] is None and "diverged" in repr(report)
    with pytest.raises(nelc.NelcError, match="diverged"):
        nelc.sample(params, member=1)


@pytest.mark.parametrize("rate", [300, 1e30])
def test_a_wild_learning_rate_is_survived(small_run, rate):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ".*compilation cache")
        settings = nelc.Settings(models=2, hidden=3, epochs=2, learning_rate=rate)
        report = nelc.analyze(nelc.train(small_run.data, settings))
    assert {warning.category for warning in caught} <= {nelc.NelcWarning}
    assert any("Training diverged" in str(warning.message) for warning in caught) == (rate > 1e6)
    assert json.dumps(report.to_dict(), allow_nan=False) and "median" in repr(report)


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("hidden", [2, 12])
def test_samples_follow_the_stationary_distribution(hidden, independent):
    params = random_params(0, 4, 2, decoder=0.7)
    rows = nelc.sample(with_idle_units(params, hidden), 40_000, independent=independent)
    frequencies = [np.bincount(numbers(part), minlength=16) / 1000 for part in np.split(rows, 40)]
    assert within_errors(frequencies, Enumerated(params).visible_distribution, sigmas=5)


@pytest.mark.parametrize(
    "rows",
    [
        pytest.param(np.array([[1], [0], [1]]), marks=pytest.mark.slow),
        pytest.param(np.array([[1, 0, 1]]), marks=pytest.mark.slow),
        np.zeros((50, 3), int),
        np.random.default_rng(0).random((200, 3)) < 0.01,
    ],
    ids=["one column", "one row", "constant", "sparse"],
)
@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
def test_edge_cases_train_and_score_unseen_bits(rows):
    run = nelc.train(rows, SETTINGS, test=1 - rows)
    (member,) = nelc.analyze(run).members
    assert -np.inf < member.test_log_likelihood < member.log_likelihood <= 1e-6


def test_samples_keep_the_datas_convention():
    spins = np.random.default_rng(0).choice([-1, 1], (50, 3))
    assert set(nelc.sample(nelc.train(spins, SETTINGS), 50).ravel()) == {-1, 1}
    assert nelc.sample(nelc.train(spins > 0, SETTINGS), 5).dtype == bool


def test_the_wrong_width_is_refused(small_run):
    with pytest.raises(nelc.NelcError, match=r"25 columns, but the model has 24.*labels="):
        nelc.score(small_run, np.ones((2, 25)))
    with pytest.raises(nelc.NelcError, match="3 columns"):
        nelc.train(small_run.data, test=np.ones((2, 3)))
