"""Measuring categorical models, and scoring rows with holes and weights."""

import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.diagnostics.classes import data_classes
from nelc_jax.inference.steady_state import SteadyState
from tests.diagnostics.test_measures import assert_covered
from tests.inference.test_annealing import assert_brackets, known_model
from tests.reference import (
    Enumerated,
    categorical_params,
    random_params,
    side_by_side,
    with_holes,
    with_idle_units,
)

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
SIZES = 3, 2, 5, 4
SLOW = pytest.mark.slow


@pytest.mark.parametrize("hidden", [3, pytest.param(9, marks=SLOW)])
def test_a_categorical_models_entropy_production_and_likelihood(hidden):
    params = categorical_params(2, SIZES, 3, 1.5, 2)
    exact = Enumerated(params)
    rows = with_holes(exact.draw(100))
    (member,) = nelc.analyze(with_idle_units(params, hidden), rows).members
    assert exact.sigma > 20 * member.entropy_production_stderr
    assert_covered(member, "entropy_production", exact.sigma)
    assert_covered(member, "chain_entropy_production", exact.chain_sigma)
    assert_covered(member, "log_likelihood", exact.log_probs(rows).mean())


def test_scores_of_all_completions_sum_to_the_marginals_and_to_one():
    params = random_params(0)
    exact = Enumerated(params)
    rows = np.vstack([with_holes(exact.draw(20)), np.full(8, np.nan)])
    whole, marginals = (np.exp(nelc.score(params, each).rows[0]) for each in (exact.x, rows))
    np.testing.assert_allclose(marginals, exact.completions(rows) @ whole, rtol=1e-4)
    assert marginals[-1] == pytest.approx(1, abs=1e-5)


@SLOW
@pytest.mark.parametrize("kind", ["bits", "mixed"])
def test_annealing_brackets_the_marginal_of_24_units(kind):
    parts = [
        random_params(seed, 4, 2, 2) if kind == "bits" else categorical_params(seed, SIZES, 2, 2)
        for seed in range(12)
    ]
    exact = list(map(Enumerated, parts))
    pieces = [with_holes(model.draw(128, seed), seed=seed) for seed, model in enumerate(exact)]
    (member,) = nelc.score(side_by_side(parts), np.hstack(pieces)).members
    assert member.log_likelihood_method == "annealing" and member.log_likelihood_gap < 1
    assert_brackets(member, sum(map(Enumerated.log_probs, exact, pieces)).mean())


@SLOW
def test_a_categorical_rbm_is_exact_reversible_and_annealed_alike(monkeypatch):
    params = categorical_params(3, SIZES, 3, tied=True)
    rows = Enumerated(params).draw(50)
    truth = Enumerated(params).log_probs(rows).mean()
    (member,) = nelc.analyze(params, rows).members
    assert member.log_likelihood == pytest.approx(truth, abs=1e-4)
    assert_covered(member, "entropy_production", 0)
    monkeypatch.setattr(SteadyState, "max_exact_rbm_hidden", 0)
    (member,) = nelc.score(with_idle_units(params, 10), rows).members
    assert member.log_likelihood_method == "annealed-partition"
    assert_covered(member, "log_likelihood", truth)


def test_an_rbm_refuses_missing_entries():
    for call in (nelc.score, nelc.analyze, nelc.impute, nelc.features):
        with pytest.raises(nelc.NelcError, match="An RBM takes no missing entries"):
            call(random_params(0, tied=True), with_holes(np.eye(8)))


def test_whole_weights_are_reported_as_repeated_rows(small_run):
    data, counts = small_run.data, np.arange(300) % 3 * (np.arange(300) % 5)
    weighted = nelc.load_data(data, weights=counts, survey=False)
    repeated = data.take(np.arange(300).repeat(counts))
    ours, theirs = (nelc.analyze(small_run.member(0), each) for each in (weighted, repeated))
    assert ours.class_names == theirs.class_names == ("b", "c")
    for name in ("log_likelihood", "log_likelihood_stderr", "log_likelihood_row_stderr", "kl"):
        np.testing.assert_allclose(ours.values(name), theirs.values(name), rtol=1e-6)


@SLOW
@pytest.mark.parametrize("thinned", [False, True])
def test_annealed_means_and_their_errors_allow_for_weights(monkeypatch, thinned):
    model, rows, truths = known_model(20, 1)
    weights = np.where(truths < np.quantile(truths, 0.25), 20, 1)
    measure = "nelc_jax.diagnostics.members"
    monkeypatch.setattr(f"{measure}._THINNED_BEYOND", 100 if thinned else 1000)
    monkeypatch.setattr(f"{measure}._THINNED_ROWS", 64)
    monkeypatch.setattr(f"{measure}.measure_by_trajectories", lambda *_: None)
    (member,) = nelc.analyze(model, nelc.load_data(rows, weights=weights, survey=False)).members
    truth = np.average(truths, weights=weights)
    assert_brackets(member, truth)
    assert truths.mean() - truth > 4 * member.log_likelihood_stderr


def test_class_means_are_over_the_observed_entries():
    rows = [[1, np.nan], [np.nan, np.nan], [0, 1], [1, 0], [np.nan, 1]]
    classes = data_classes(nelc.load_data(rows, labels=[*"aabbb"]))
    np.testing.assert_allclose(classes.means, [[1, 2 / 3], [0.5, 2 / 3]], rtol=1e-6)
