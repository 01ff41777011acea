import warnings

import numpy as np
import pandas as pd
import pytest

from nelc_jax.data import column_means, load_data, load_new_rows, row_format_of, with_test_rows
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
        ({"weights": [1, 1, np.nan]}, "row 3: the weight 'nan'"),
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
    assert load_data(ROWS, weights=[1000.5] * 3).effective_rows == pytest.approx(3)
    with pytest.warns(NelcWarning, match="taken as shares"):
        np.testing.assert_allclose(load_data(ROWS, weights=[1 / 3] * 3).weights, 1)


def test_means_are_those_of_repeated_rows():
    warnings.simplefilter("ignore", NelcWarning)
    rng = np.random.default_rng(0)
    rows, counts = rng.integers(0, [3, 4, 5], (50, 3)), rng.integers(1, 5, 50)
    options = {"categorical": True, "missing": 0}
    weighted = column_means(load_data(rows, weights=counts, **options))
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

    def by_definition(rows):
        return 1 / (10 * (rows[:, None] == rows).sum(2) >= round(10 * identity) * columns).sum(1)

    np.testing.assert_array_equal(data.weights, by_definition(rows))
    warnings.simplefilter("ignore", NelcWarning)
    for part in with_test_rows(data, None, 0.3):
        np.testing.assert_array_equal(part.weights, by_definition(part.bits))


def test_missing_entries_make_no_neighbours():
    rows = [[1, *[np.nan] * 4], [1, *[np.nan] * 4], [0, 0, 0, 0, np.nan], [0, 0, 0, 0, 1]]
    with pytest.warns(NelcWarning, match="missing"):
        assert load_data(rows, reweight=0.8).weights.tolist() == [1, 1, 0.5, 0.5]
