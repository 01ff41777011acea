"""Real columns in equally filled levels, against ranks."""

import numpy as np
import pandas as pd
import pytest

import nelc_jax as nelc
from nelc_jax.answers.own_form import as_written
from nelc_jax.data import load_new_rows, open_dataset, row_format_of, save_dataset, with_test_rows


def traces(seed, rows=240):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rows, 3)) * [1, 1e-6, 0.01] + [0, 0, 1e5]
    return pd.DataFrame(values, columns=list("xyz"))


def by_rank(values, count):
    return np.argsort(np.argsort(values, 0), 0) * count // len(values)


@pytest.mark.parametrize("count", [2, 3, 8, 60])
def test_each_column_is_cut_at_its_own_quantiles(count, tmp_path):
    table = traces(count)
    table.to_csv(tmp_path / "traces.csv", sep=";", decimal=",")
    for source in (table, table.to_numpy(), tmp_path / "traces.csv"):
        data = nelc.load_data(source, levels=count)
        np.testing.assert_array_equal(data.bits, by_rank(table.to_numpy(), count))
    # Samples are written in the levels' symbols, and must read back as the same levels.
    written = as_written(data.bits, data.categories, data.convention)
    np.testing.assert_array_equal(load_new_rows(written, row_format_of(data)).bits, data.bits)


def test_other_columns_ties_and_missing_entries():
    table = pd.DataFrame(
        {
            "quiet": [0, 0, 0, 0, 0, 0, 2.5, 3.5],
            "lost": [1.5, None, 3, 4, None, 2, None, None],
            "bit": [0, 1] * 4,
            "word": list("abcabcab"),
            "code": pd.Categorical([5, 6, 7, 8] * 2),
        }
    )
    with pytest.warns(nelc.NelcWarning, match="4 of the 40 entries"):
        data = nelc.load_data(table, levels=2)
    assert data.bits[:, :2].T.tolist() == [[0] * 6 + [1, 1], [0, 255, 1, 1, 255, 0, 255, 255]]
    assert data.categories == (("0", "3"), ("1.75", "4"), ("0", "1"), tuple("abc"), tuple("5678"))


def test_counts_give_the_levels_of_repeated_rows():
    table, counts = traces(0, 40), np.random.default_rng(0).integers(0, 9, 40)
    repeated = nelc.load_data(table.to_numpy().repeat(counts, 0), levels=4)
    counted = nelc.load_data(table, levels=4, weights=counts, survey=False)
    np.testing.assert_array_equal(counted.bits.repeat(counts, 0), repeated.bits)


def test_the_training_rows_alone_set_the_levels_for_all_others(tmp_path):
    table = traces(0, 400)
    whole = nelc.load_data(table.rename_axis("row"), levels=4)
    training, test = with_test_rows(whole, None, 0.5)
    own, held = (table.iloc[list(map(int, part.row_names))] for part in (training, test))
    np.testing.assert_array_equal(training.bits, by_rank(own.to_numpy(), 4))
    ranked = np.sort(own, 0)
    truth = (held.to_numpy()[:, None] > (ranked[49:-1:50] + ranked[50::50]) / 2).sum(1)
    np.testing.assert_array_equal(test.bits, truth)
    save_dataset(training, tmp_path / "rows.npz")
    like = row_format_of(open_dataset(tmp_path / "rows.npz"))
    for source in (
        held,
        held.to_numpy(),
        held[list("zxy")],
        nelc.load_data(held[list("zxy")], levels=7),
    ):
        np.testing.assert_array_equal(load_new_rows(source, like).bits, truth)
    np.testing.assert_array_equal(load_new_rows(held[:1], like).bits, truth[:1])


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (traces(0), {}, "--levels K"),
        (traces(0), {"categorical": True}, "--levels K"),
        (traces(0, 30).astype(object).mask(traces(0, 30) < 0, "<LOD"), {"levels": 2}, "'<LOD'"),
        (traces(0), {"levels": 1}, "from 2 to 64"),
        (traces(0), {"levels": 2.5}, "from 2 to 64"),
        (traces(0), {"levels": 2, "threshold": 0}, "not both"),
        (
            [*traces(0).to_numpy().tolist(), [1, np.inf, 2]],
            {"levels": 2},
            "row 241, column 2: .*infinite",
        ),
        (
            [*traces(0).to_numpy().tolist(), [1, "x", 2]],
            {"levels": 2},
            "row 241, column 2: 'x' is not",
        ),
        (nelc.load_data(traces(0), levels=2), {"drop": "x"}, "in levels already"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(nelc.NelcError, match=message):
        nelc.load_data(source, **options)
