import json
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nelc_jax as nelc
from nelc_jax.cli.main import main
from nelc_jax.data import with_test_rows
from tests.commands import SMALL

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")


def tally(data):
    counts = Counter()
    for row, weight in zip(data.bits, data._copies, strict=True):
        counts[row.tobytes()] += weight
    return counts


@pytest.mark.parametrize("seed", range(20))
def test_rows_are_split_by_their_content_alone_whether_counted_or_written_out(seed):
    rng = np.random.default_rng(seed)
    bits = rng.random((rng.integers(100, 400), rng.integers(3, 12))) < rng.uniform(0.1, 0.5)
    share, data = rng.uniform(0.05, 0.3), nelc.load_data(bits, labels=bits[:, 0] * 1)
    train, test = with_test_rows(data, None, share)
    assert tally(train) + tally(test) == tally(data) and test.rows == round(share * len(bits))
    np.testing.assert_array_equal(test.labels, test.bits[:, 0])
    kinds, counts = np.unique(bits, axis=0, return_counts=True)
    counted = nelc.load_data(kinds, weights=counts, survey=False, transpose=False)
    for same in (nelc.load_data(rng.permutation(bits)), counted):
        assert list(map(tally, with_test_rows(same, None, share))) == [tally(train), tally(test)]


@pytest.mark.parametrize("kind", ["rows", "counts", "huge counts", "labels", "survey"])
def test_repeated_rows_are_held_out_as_often_as_any_others(kind):
    is_common, bits = np.arange(5000) < 4000, np.zeros((5000, 2), int)
    data = {
        "rows": lambda: nelc.load_data(bits + is_common[:, None]),
        "counts": lambda: nelc.load_data([[1, 1], [0, 0]], weights=[4000, 1000], survey=False),
        "huge counts": lambda: nelc.load_data([[1, 1], [0, 0]], weights=[4e9, 1e9], survey=False),
        "labels": lambda: nelc.load_data(bits, labels=is_common * 1),
        "survey": lambda: nelc.load_data(bits, weights=1.0 + is_common, survey=True),
    }[kind]()
    for part, rows in zip(with_test_rows(data, None, 0.1), (4500, 500), strict=True):
        if kind in ("labels", "survey"):
            share = np.mean(part.labels if kind == "labels" else part.weights - 1)
        else:
            share = np.average(part.bits[:, 0], weights=part.weights)
        assert abs(share - 0.8) < 4.5 * np.sqrt(0.8 * 0.2 / rows)


def test_a_persons_haplotypes_stay_together(tmp_path):
    bits = np.random.default_rng(0).integers(2, size=(60, 9))
    named = pd.DataFrame(bits, [f"p{row % 30}_{'AB'[row // 30]}" for row in range(60)])
    for source in (named, Path(__file__).parents[1] / "fixtures" / "sites.vcf"):
        parts = with_test_rows(data := nelc.load_data(source), None, 0.5)
        train, test = ({name[:-2] for name in part.row_names} for part in parts)
        assert not train & test and parts[1].rows == data.rows // 2
    np.savetxt(tmp_path / "phased.hap", bits.T, "%d")
    data = nelc.load_data(tmp_path / "phased.hap", transpose=True, labels=np.arange(60) // 2)
    assert set(np.bincount(with_test_rows(data, None, 0.2)[1].labels)) == {0, 2}


@pytest.mark.parametrize("seed", range(5))
def test_no_test_row_is_near_a_training_row_after_reweighting(seed):
    rng = np.random.default_rng(seed)
    codes = rng.integers(20, size=(100, 30))[rng.integers(100, size=600)]
    codes = np.where(rng.random(codes.shape) < 0.1, rng.integers(20, size=codes.shape), codes)
    train, test = with_test_rows(nelc.load_data(codes, categorical=True, reweight=0.8), None, 0.2)
    assert (train.bits[:, None] == test.bits).sum(2).max() < 24 and abs(test.rows - 120) <= 1
    for part in (train, test):
        neighbours = ((part.bits[:, None] == part.bits).sum(2) >= 24).sum(1)
        np.testing.assert_allclose(part.weights, 1 / neighbours)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        *[(np.eye(4), {"holdout": bad}, "between 0 and 1") for bad in (0, 1, 10, np.nan, "0.1")],
        (np.eye(4), {"holdout": 0.5, "test": np.eye(4)}, "not both"),
        (np.ones((1, 4)), {"holdout": 0.5}, "too few rows"),
        (nelc.load_data(np.eye(20), reweight=0.8), {"holdout": 0.5}, "rows are linked"),
    ],
)
def test_what_cannot_be_split_is_named(rows, options, message):
    with pytest.raises(nelc.NelcError, match=message):
        nelc.train(rows, **options)


def test_the_command_keeps_and_scores_the_rows_that_python_holds_out(
    tmp_path, patterns_file, no_figures
):
    words = "train", patterns_file, *SMALL, "--epochs", 2, "--holdout", 0.1, "--out", tmp_path
    assert main(list(map(str, words))) == 0
    run = nelc.open_run(tmp_path)
    assert (run.data.rows, run.test.rows) == (270, 30)
    assert json.loads((tmp_path / "summary.json").read_text())["medians"]["test_log_likelihood"] < 0
    data = nelc.load_data(patterns_file, labels="kind")
    assert nelc.train(data, run.settings, holdout=0.1).test.digest == run.test.digest
