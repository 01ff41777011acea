import json

import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.cli.main import main
from nelc_jax.data import with_test_rows
from tests.commands import SMALL

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")


def kinds(data):
    return {row.tobytes() for row in data.bits}


@pytest.mark.parametrize("seed", range(20))
def test_rows_are_split_by_their_content_alone(seed):
    rng = np.random.default_rng(seed)
    bits = rng.random((rng.integers(100, 400), rng.integers(8, 20))) < rng.uniform(0.1, 0.5)
    share, labels = rng.uniform(0.05, 0.3), bits[:, 0] * 1
    train, test = with_test_rows(nelc.load_data(bits, labels=labels), None, share)
    assert not kinds(train) & kinds(test) and train.rows + test.rows == len(bits)
    assert 0.9 * share * len(bits) - 1 <= test.rows <= round(share * len(bits))
    np.testing.assert_array_equal(test.labels, test.bits[:, 0])
    assert kinds(with_test_rows(nelc.load_data(rng.permutation(bits)), None, share)[1]) == kinds(
        test
    )


def test_many_repeats_are_warned_of_and_leave_rows_on_both_sides():
    data = nelc.load_data(np.repeat([[0, 0], [0, 1]], [70, 30], axis=0))
    with pytest.warns(nelc.NelcWarning, match="98% of the rows repeat"):
        assert [part.rows for part in with_test_rows(data, None, 0.1)] == [70, 30]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        *[(np.eye(4), {"holdout": bad}, "between 0 and 1") for bad in (0, 1, 10, np.nan, "0.1")],
        (np.eye(4), {"holdout": 0.5, "test": np.eye(4)}, "not both"),
        (np.ones((4, 4)), {"holdout": 0.5}, "identical"),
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
