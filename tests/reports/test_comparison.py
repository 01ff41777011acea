"""Sample quality, against the definitions written out in full."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import linregress

import nelc_jax as nelc
from nelc_jax.data import column_means
from nelc_jax.data.splits import drawn_rows
from nelc_jax.diagnostics import copies as neighbours
from tests.reference import with_holes

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
MEASURES = (
    "adversarial_accuracy_real",
    "adversarial_accuracy_samples",
    "mean_error",
    "covariance_error",
    "spectrum_error",
)
PROPORTIONS = "kind_error", "covariance_correlation", "covariance_slope"


def clustered(seed, rows=400, kinds=2):
    rng = np.random.default_rng(seed)
    centres = np.random.default_rng(99).integers(0, kinds, (3, 40))
    noisy = rng.random((rows, 40)) < 0.4
    return np.where(noisy, rng.integers(0, kinds, (rows, 40)), centres[rng.integers(3, size=rows)])


def accuracy(own, other):
    within = cdist(own, own, "hamming") + 2 * np.eye(len(own))
    return (within.min(1) < cdist(own, other, "hamming").min(1)).mean()


@pytest.mark.parametrize("kinds", [2, 3])
def test_each_measure_is_its_definition(kinds, monkeypatch):
    monkeypatch.setattr(neighbours, "_UNITS_AT_ONCE", 32)
    real, made = clustered(0, 90, kinds), clustered(1, 90, kinds)[:, ::-1]
    result = nelc.compare(nelc.load_data(real, categorical=kinds > 2), made)
    assert result.adversarial_accuracy_real == accuracy(real, made)
    assert result.adversarial_accuracy_samples == accuracy(made, real)
    x, y = (rows if kinds == 2 else np.eye(3)[rows].reshape(90, -1) for rows in (real, made))
    column = np.arange(x.shape[1]) // (x.shape[1] // 40)
    pairs = (np.cov(x.T, bias=True) - np.cov(y.T, bias=True))[column[:, None] < column]
    ours, theirs = (np.linalg.svd(of - of.mean(0))[1][:20] / 90**0.5 for of in (x, y))
    differences = x.mean(0) - y.mean(0), pairs, ours - theirs
    for name, difference in zip(MEASURES[2:], differences, strict=True):
        assert getattr(result, name) == pytest.approx(np.mean(difference**2) ** 0.5, rel=1e-4)
    line = linregress(*(np.cov(of.T)[column[:, None] < column] for of in (x, y)))
    assert result.covariance_correlation == pytest.approx(line.rvalue, abs=1e-5)
    assert result.covariance_slope == pytest.approx(line.slope, abs=1e-5)
    np.testing.assert_allclose(result.spectrum_samples, theirs, rtol=1e-4)
    assert "can be told" in result.summary[0]
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["privacy_loss"] is None
    assert pickle.loads(pickle.dumps(result)).rows == 90


@pytest.mark.parametrize("holes", [0, 0.3])
def test_a_perfect_model_scores_the_baseline_within_its_errors(holes):
    """Complete samples against rows with holes, whose baseline is from half as many."""
    results = [
        nelc.compare(
            with_holes(clustered(seed, 300), holes, 300 + seed),
            clustered(100 + seed, 300),
            test=clustered(200 + seed, 150),
        )
        for seed in range(16)
    ]
    for name in (*MEASURES, *PROPORTIONS, "privacy_loss"):
        values, errors, usual = (
            np.array([getattr(of, name + end) for of in results])
            for end in ("", "_stderr", "_baseline")
        )
        assert abs((values - usual).mean()) < 4.5 * (values - usual).std(ddof=1) / 4, name
        # Three standard errors of a spread among 16. The jackknife may err high.
        assert 0.5 < errors.mean() / values.std(ddof=1) < 3, name
    assert all("no sign of copying" in of.summary[1] for of in results)
    assert all("could not be told" in of.summary[0] for of in results)


def test_the_kind_error_is_the_share_in_the_wrong_cluster():
    rng = np.random.default_rng(0)
    centres = rng.integers(2, size=(3, 200))

    def rows(*counts):
        return centres.repeat(counts, 0) ^ (rng.random((3000, 200)) < 0.2)

    result = nelc.compare(rows(1500, 1200, 300), rows(1050, 1350, 600))
    assert result.kind_error == pytest.approx(0.15, abs=3 * result.kind_error_stderr)
    assert result.kind_error_stderr < 0.02 and result.kind_error_baseline < 0.06
    assert "in the wrong cluster" in result.summary[0]


def test_copies_and_near_copies_are_exposed():
    real, test = clustered(0), clustered(1, 200)
    copies = nelc.compare(real, real[::-1], test=test)
    assert (copies.copied_share, copies.adversarial_accuracy_real) == (1, 0)
    near = nelc.compare(real, real ^ np.eye(40, dtype=int)[np.arange(400) % 40], test=test)
    assert near.copied_share == 0 and near.privacy_loss > 0.15
    assert all("may copy" in result.summary[1] for result in (copies, near))


def test_copies_are_found_among_few_rows_among_many_and_through_missing_entries():
    rng = np.random.default_rng(0)
    real = rng.integers(0, 2, (6000, 100))
    flipped = real[:60] ^ np.eye(100, dtype=int)[:60]
    holes = with_holes(real[:300], 0.1, 1)
    for rows, made in ((real[:60], flipped), (real, flipped), (holes, real[:300])):
        result = nelc.compare(rows, made)
        assert (result.nearly_copied_share, result.nearly_copied_share_baseline) == (1, 0)
        assert result.copied_share == (rows is holes) and "may copy" in result.summary[1]
    repeated = nelc.load_data(real[:200], weights=np.full(200, 5), survey=False)
    assert (
        "nearly all repeat" in nelc.compare(repeated, real[rng.integers(200, size=999)]).summary[1]
    )
    assert all("too few" in sentence for sentence in nelc.compare(real[:20], real[20:40]).summary)


def test_the_verdict_on_rows_that_repeat_rests_on_sets_of_one_size():
    real, made = np.random.default_rng(0).integers(0, 2, (2, 3000, 11))
    result = nelc.compare(real, made)
    assert result.adversarial_accuracy_real < result.adversarial_accuracy_real_baseline - 0.08
    assert "could not be told" in result.summary[0]


def test_a_missing_entry_differs_as_a_random_one_would():
    data = nelc.load_data([[0, "a"], [1, "b"], [1, "c"], [1, "c"], [None, None]], categorical=True)
    table = neighbours.distances(data.bits, data.bits, data._coding, column_means(data))
    np.testing.assert_allclose(table[4], [1.5, 1, 0.75, 0.75, 1])
    assert table[0].tolist() == [0, 2, 2, 2, 1.5]
    assert neighbours.distances(data.bits, data.bits, data._coding, None)[0].tolist() == [
        0,
        2,
        2,
        2,
        0,
    ]


def test_rows_are_drawn_by_weight_without_needless_repeats():
    data = nelc.load_data(np.eye(5), weights=[3, 1, 0, 1, 1])
    assert np.bincount(drawn_rows(data, 6, np.random.default_rng(0))).tolist() == [3, 1, 0, 1, 1]
    draws = [drawn_rows(data, 2, np.random.default_rng(seed)) for seed in range(300)]
    assert all(sorted(pair)[0] == 0 < sorted(pair)[1] != 2 for pair in draws)


def test_the_subsample_is_bounded_and_stated():
    result = nelc.compare(clustered(0), clustered(1), max_rows=50)
    assert (result.rows, result.baseline_rows) == (50, 50) and "50 samples against" in repr(result)
    wide = np.random.default_rng(0).integers(0, 2, (8, 1100))
    assert "1,024 most variable" in repr(nelc.compare(wide, wide))


def test_samples_may_have_other_categories_and_another_order():
    real = nelc.load_data(pd.DataFrame({"a": [*"xyxy"], "b": [*"pqrp"]}), categorical=True)
    result = nelc.compare(real, pd.DataFrame({"b": [*"pqrp"], "a": [*"xyxz"]}))
    assert result.copied_share == 0.75


@pytest.mark.parametrize(
    ("real", "made", "options", "message"),
    [
        (np.eye(3), np.eye(3), {}, "needs 4 real rows"),
        (np.eye(5), np.eye(6), {}, "6 columns"),
        (np.eye(5), np.eye(5), {"max_rows": 10**6}, "max_rows"),
    ],
)
def test_mistakes(real, made, options, message):
    with pytest.raises(nelc.NelcError, match=message):
        nelc.compare(real, made, **options)
