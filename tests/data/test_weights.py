import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csgraph

from nelc_jax.data import column_means, load_data, load_new_rows, row_format_of, with_test_rows
from nelc_jax.data.dataset import save_dataset
from nelc_jax.data.weights import families_of
from nelc_jax.errors import NelcError, NelcWarning

ROWS, WEIGHTS = [[1, 0], [0, 1], [1, 1]], [1, 2.5, 0]


def test_weights_come_from_wherever_labels_do(read, tmp_path):
    (tmp_path / "weights.txt").write_text("weight\n1\n2,5\n0\n")
    np.savez(tmp_path / "both.npz", x=ROWS, w=WEIGHTS)
    frame = pd.DataFrame(ROWS, columns=["a", "b"]).assign(w=WEIGHTS)
    for data in (
        load_data(ROWS, weights=WEIGHTS),
        load_data(ROWS, weights=tmp_path / "weights.txt"),
        load_data(tmp_path / "both.npz", weights="w"),
        load_data(frame, weights="w"),
        load_new_rows(frame, row_format_of(load_data(frame, weights=-1))),
        read("w,a,k,b\n1,1,x,0\n2.5,0,y,1\n0,1,x,1\n", weights="w", labels="k"),
        read("1,0,1\n0,1,2.5\n1,1,0\n", weights=-1, categorical=True),
    ):
        assert (data.bits.tolist(), data.weights.tolist()) == (ROWS, WEIGHTS)
    assert data.digest != load_data(ROWS, categorical=True).digest


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, -1, 1]}, "row 2: the weight '-1' is not"),
        ({"weights": [1, 1, np.nan]}, "row 3: the weight ''"),
        ({"weights": ["1,000", 1, 1]}, "thousands or decimals"),
        ({"weights": [1, 1]}, "2 weights for 3 rows"),
        ({"weights": [0, 0, 0]}, "every weight is zero"),
        ({"weights": "w"}, "--weights .* neither a column nor a file"),
        ({"weights": WEIGHTS, "reweight": 0.8}, "not both"),
        ({"reweight": 80}, "such as 0.8"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(NelcError, match=message):
        load_data(ROWS, **options)


def test_how_many_rows_weights_are_worth():
    assert load_data(ROWS, weights=[True, False, True]).effective_rows == 2
    assert load_data(ROWS, weights=[5, 0, 2]).effective_rows == 7
    assert load_data(ROWS, weights=[1, 0.5, 0.5]).effective_rows == 2
    with pytest.warns(NelcWarning, match="taken as a survey's"):
        assert load_data(ROWS, weights=[1000.5] * 3).effective_rows == pytest.approx(3)
    with pytest.warns(NelcWarning, match="taken as shares"):
        np.testing.assert_allclose(load_data(ROWS, weights=[1 / 3] * 3).weights, 1)


def worth(rows, weights, **options):
    """The effective rows, and what the reader warned of."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = load_data(rows, weights=weights, **options)
    return data.effective_rows, " ".join(str(one.message) for one in caught)


RNG = np.random.default_rng(0)
PEOPLE = RNG.integers(2, size=(500, 40))
PATTERNS, COUNTS = np.unique(RNG.random((5000, 3)) < 0.3, axis=0, return_counts=True)


@pytest.mark.parametrize(
    ("rows", "weights"),
    [(PATTERNS, COUNTS), (PEOPLE, np.ones(500))],
    ids=["a tally", "ones"],
)
@pytest.mark.parametrize("factor", [0.97, 1 + 1e-9, 1.01, RNG.uniform(0.98, 1.02, 500)])
def test_a_small_change_of_counts_is_a_small_change_of_their_worth(rows, weights, factor):
    changed = weights * np.resize(factor, len(rows))
    assert worth(rows, changed)[0] == pytest.approx(weights.sum(), rel=0.04)
    with warnings.catch_warnings(action="ignore"):
        one, other = (
            with_test_rows(load_data(rows, weights=of), None, 0.2)[1] for of in (weights, changed)
        )
    assert other.effective_rows == pytest.approx(one.effective_rows, rel=0.04)


@pytest.mark.parametrize(
    ("weights", "is_survey"),
    [
        (RNG.integers(500, 3000, 500), None),
        (RNG.geometric(0.2, 500), None),
        (RNG.uniform(500, 3000, 500), True),
        (RNG.lognormal(0, 0.7, 500), True),
        (np.full(500, 0.005), False),
    ],
)
def test_weights_are_worth_the_smaller_size_unless_whole_ones_could_count(weights, is_survey):
    sizes = {False: weights.sum(), True: weights.sum() ** 2 / (weights**2).sum()}
    if is_survey is None:
        with pytest.raises(NelcError, match=r"--no-survey.*--survey"):
            worth(PEOPLE, weights)
    else:
        assert worth(PEOPLE, weights)[0] == pytest.approx(sizes[is_survey])
    for survey, size in sizes.items():
        assert worth(PEOPLE, weights, survey=survey) == (pytest.approx(size), "")


def test_weights_that_leave_no_doubt_give_no_warning():
    assert worth(PATTERNS, COUNTS) == (5000, "")
    assert worth(PEOPLE, RNG.uniform(0.8, 1.2, 500))[1] == ""
    with pytest.raises(NelcError, match="says how to take --weights"):
        load_data(PEOPLE, survey=True)


def test_the_kind_stays_with_parts_files_and_new_rows(tmp_path):
    frame = pd.DataFrame(PEOPLE).add_prefix("q").assign(w=1000)
    data = load_data(frame, weights="w", survey=True)
    save_dataset(data, tmp_path / "rows.npz")
    kept = load_data(tmp_path / "rows.npz"), load_new_rows(frame, row_format_of(data))
    assert [of.effective_rows for of in kept] == [500, 500]
    assert [of.effective_rows for of in with_test_rows(data, None, 0.1)] == [450, 50]
    assert load_data(data, survey=False).effective_rows == 500_000


def test_the_rows_of_a_run_that_recorded_no_kind_keep_their_worth():
    older = replace(load_data(PEOPLE), weights=np.full(500, 3.0))
    assert load_data(older, drop=0).effective_rows == older.effective_rows == 1500


def test_counted_rows_are_held_out_as_if_they_were_written_out():
    rows, counts = np.unique(RNG.random((3000, 7)) < 0.3, axis=0, return_counts=True)
    counts[::9] = 0
    sets = load_data(rows, weights=counts), load_data(rows.repeat(counts, 0))
    held = [with_test_rows(data, None, 0.1)[1] for data in sets]
    np.testing.assert_array_equal(held[0].bits.repeat(np.int64(held[0].weights), 0), held[1].bits)


def test_means_are_those_of_repeated_rows():
    warnings.simplefilter("ignore", NelcWarning)
    rng = np.random.default_rng(0)
    rows, counts = rng.integers(0, [3, 4, 5], (50, 3)), rng.integers(1, 5, 50)
    options = {"categorical": True, "missing": 0}
    weighted = column_means(load_data(rows, weights=counts, survey=False, **options))
    np.testing.assert_equal(
        weighted[1:], column_means(load_data(rows.repeat(counts, 0), **options))[1:]
    )
    assert weighted.means[0] == pytest.approx(
        counts[rows[:, 0] == 2].sum() / counts[rows[:, 0] > 0].sum()
    )


@pytest.mark.parametrize(("columns", "identity"), [(15, 0.8), (300, 0.8), (7, 1), (10, 0.3)])
def test_reweighting_counts_every_pair(monkeypatch, columns, identity):
    monkeypatch.setattr("nelc_jax.data.weights._TILE_ROWS", 8)
    monkeypatch.setattr("nelc_jax.data.weights._TILE_PARTNERS", 24)
    rng = np.random.default_rng(columns)
    kin = rng.integers(0, 4, (3, columns))[rng.integers(3, size=101)]
    rows = np.where(rng.random(kin.shape) < 0.14, rng.integers(0, 4, kin.shape), kin)
    data = load_data(rows, categorical=True, reweight=identity, transpose=False)

    near = 10 * (rows[:, None] == rows).sum(2) >= round(10 * identity) * columns
    np.testing.assert_array_equal(data.weights, 1 / near.sum(1))
    found, expected = families_of(data, identity, None), csgraph.connected_components(near)[1]
    np.testing.assert_array_equal(found[:, None] == found, expected[:, None] == expected)


def test_missing_entries_make_no_neighbours():
    rows = [[1, *[np.nan] * 4], [1, *[np.nan] * 4], [0, 0, 0, 0, np.nan], [0, 0, 0, 0, 1]]
    with pytest.warns(NelcWarning, match="missing"):
        assert load_data(rows, reweight=0.8).weights.tolist() == [1, 1, 0.5, 0.5]
