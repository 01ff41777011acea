"""Missing entries in every kind of source."""

import warnings

import numpy as np
import pandas as pd
import pytest

from nelc_jax.data import column_means, load, load_data, load_new_rows, row_format_of
from nelc_jax.data.options import Options
from nelc_jax.errors import NelcError, NelcWarning
from nelc_jax.io import text as text_module

_ = 255
HOLED = [[1, _, 0], [0, 1, _], [1, 1, 0]]
NAN = np.where(np.equal(HOLED, _), np.nan, HOLED)


@pytest.mark.parametrize(
    ("source", "options", "convention"),
    [
        (NAN, {}, "binary"),
        (2 * NAN - 1, {}, "spin"),
        (3 * NAN + 2, {"threshold": 4}, "binary"),
        ([[1, None, 0], [0, 1, None], [1, 1, 0]], {}, "binary"),
        (np.ma.masked_equal(HOLED, _), {}, "binary"),
        (np.ma.array(np.equal(HOLED, 1), mask=np.equal(HOLED, _)), {}, "boolean"),
        (list(np.ma.masked_equal(HOLED, _)), {}, "binary"),
        (list(map(list, np.ma.masked_equal(HOLED, _))), {}, "binary"),
        (pd.DataFrame(NAN).astype("Int8"), {}, "binary"),
        (pd.DataFrame(NAN).astype("boolean"), {}, "boolean"),
        (pd.DataFrame(NAN).astype("category"), {}, "binary"),
        (np.uint8(HOLED), {"missing": 255}, "binary"),
        (np.nan_to_num(NAN, nan=-1), {"missing": ["-1"]}, "binary"),
        (np.nan_to_num(2 * NAN - 1), {"missing": 0}, "spin"),
        ([["1", "?", "0"], ["0", "1", "x"], ["1", "1", "0"]], {"missing": "x"}, "binary"),
    ],
)
def test_in_memory(source, options, convention):
    with pytest.warns(NelcWarning, match=r"^2 of the 9 entries are missing \(22.2%\).$"):
        data = load_data(source, **options)
    assert (data.bits.tolist(), data.convention) == (HOLED, convention)
    assert (data.missing, data.ones, data.describe()["missing"]) == (2, 4, 2)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1,,0\n0,1,\n1,1,0\n", {}, HOLED),
        ("a\tb\tc\n1\t\t0\n0\t1\t\n1\t1\t0\n", {}, HOLED),
        ("1 NA 0\n0 1 nan\n1 1 0\n", {}, HOLED),
        ("1?0\n01?\n110\n", {}, HOLED),
        ("a;b;c;\n1;?;0;\n0;1;;\n1;1;0;\n", {}, HOLED),
        ("1,9,0\n0,1,9.0\n1,1,0\n", {"missing": 9}, HOLED),
        ("1 - 0\n0 1 x\n1 1 0\n", {"missing": ["-", "x"]}, HOLED),
        ("1N0\n01N\n110\n", {"missing": "N"}, HOLED),
        ("190\n019\n110\n", {"missing": 9}, HOLED),
        ("x,,\ny,1,\nx,0,1\nx,1,1\n", {"labels": 0}, [[_, _], [1, _], [0, 1], [1, 1]]),
        ("NA,NA\n1,0\n#N/A,1\n", {}, [[_, _], [1, 0], [_, 1]]),
        ("0,1,NA,NA\n1,0,1,1\n", {}, [[0, 1, _, _], [1, 0, 1, 1]]),
        ("1,,\n0,1,\n1,,\n,,1\n", {}, [[1, _, _], [0, 1, _], [1, _, _], [_, _, 1]]),
        ("a,b,c\n,1,\n,0,\n", {}, [[_, 1, _], [_, 0, _]]),
        (",\n1,\n,\n0,1\n", {}, [[_, _], [1, _], [_, _], [0, 1]]),
        ("k,a,b\ncat,,\ndog,1,0\n", {"labels": "k"}, [[_, _], [1, 0]]),
        ('x\n1\n""\n0\n', {}, [[1], [_], [0]]),
    ],
)
def test_in_text(read, content, options, expected):
    with pytest.warns(NelcWarning, match="entries (are|is) missing"):
        assert read(content, **options).bits.tolist() == expected


def test_a_ragged_row_is_still_an_error(read):
    with pytest.raises(NelcError, match="line 2, column 3: the row is cut short"):
        read("1,,0\n0,1\n1,1,0\n1,0,\n")


def test_empty_rows_and_columns_are_named():
    frame = pd.DataFrame({"a": [1, None, 0], "b": [None] * 3})
    with pytest.warns(NelcWarning, match="observed in row 2. Nothing is observed in column 'b'"):
        coding, means, seen = column_means(load_data(frame))
    assert (means.tolist(), seen.tolist(), coding.units) == ([0.5, 0.5], [2 / 3, 0], 2)


def test_new_rows_keep_the_marks_and_may_have_whole_columns_or_rows_empty(tmp_path):
    warnings.simplefilter("ignore", NelcWarning)
    like = row_format_of(load_data([[1, 9, 0, 1], [0, 1, 1, 0]], missing=9))
    assert load_new_rows([[9, 1, 0, 9]], like).bits.tolist() == [[_, 1, 0, _]]
    path = tmp_path / "halves.csv"
    path.write_text(",,,\n,1,,\n,0,,\n,,,\n")
    assert load.read(path, Options(expected=like, verbatim=True)).bits[:, 1].tolist() == [
        _,
        1,
        0,
        _,
    ]


def test_random_tables_round_trip_through_pandas(read, monkeypatch):
    warnings.simplefilter("ignore", NelcWarning)
    monkeypatch.setattr(text_module, "BLOCK_SIZE", 64)
    rng = np.random.default_rng(0)
    for _case in range(200):
        shape = rng.integers(3, 40), rng.integers(2, 8)
        holes = rng.random(shape) < rng.choice([0.1, 0.5, 0.9])
        holes[-1, 0] = False  # Empty lines at the end are a spreadsheet's litter.
        holes[-1, 1] = True
        bits = rng.integers(0, 2, shape)
        frame = pd.DataFrame(np.where(holes, np.nan, bits)).add_prefix("c")
        options = {"sep": rng.choice([",", ";", "\t"]), "na_rep": rng.choice(["", "NA", "?"])}
        data = read(frame.to_csv(index=bool(rng.integers(2)), **options))
        np.testing.assert_array_equal(data.bits, np.where(holes, _, bits))
        assert data.column_names == tuple(frame.columns)


def test_rows_that_are_all_empty_can_be_asked_about(read, tmp_path):
    for options in ({}, {"categorical": True, "header": True}):
        like = row_format_of(read("a,b\n1,0\n0,1\n", **options))
        (tmp_path / "empty.csv").write_text("a,b\n,\n,\n")
        with pytest.warns(NelcWarning, match="4 of the 4"):
            assert (
                load.read(tmp_path / "empty.csv", Options(expected=like, verbatim=True)).rows == 2
            )


def test_a_padded_title_with_a_number_is_no_row(read):
    data = read("Subjects,30,,\n1,0,1,1\n0,1,1,0\n1,1,0,0\n")
    assert (data.rows, data.column_names) == (3, None)
