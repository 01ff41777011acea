"""Categorical tables."""

import warnings

import numpy as np
import pandas as pd
import pytest

from nelc_jax.answers.own_form import as_written
from nelc_jax.answers.row_files import write_array
from nelc_jax.data import load_data, load_new_rows, open_dataset, row_format_of, save_dataset
from nelc_jax.errors import NelcError, NelcWarning
from nelc_jax.io import text as text_module
from tests.data.writers import symbols, text
from tests.reference import survey

_ = 255


def test_each_column_has_its_own_categories_in_their_natural_order():
    data = load_data([[10, "b", 1, 7], ["2E+00", "a", 1.0, 7], [-1, "c", 1, 0]], categorical=True)
    assert data.categories == (("-1", "2", "10"), ("a", "b", "c"), ("0", "1"), ("0", "7"))
    assert data.bits.tolist() == [[2, 1, 1, 1], [1, 0, 1, 1], [0, 2, 1, 0]]
    assert as_written(data.bits, data.categories, "binary")[1].tolist() == [2, "a", 1, 7]


def test_declared_categories_count_though_they_never_occur():
    frame = pd.DataFrame(
        {"a": pd.Categorical(["low", "mid"], ["low", "mid", "?", "high"]), "b": [0, 1]}
    )
    assert load_data(frame).categories == (("low", "mid", "high"), ("0", "1"))
    assert load_data([[0, 1]], alphabet="0,1,2").categories == (("0", "1", "2"),) * 2


def test_none_is_a_category_among_words_and_missing_among_numbers():
    with pytest.warns(NelcWarning) as caught:
        data = load_data([["none", "."], ["mild", "2"], ["Na", "3"]], categorical=True)
    assert symbols(data) == [["none", None], ["mild", "2"], ["Na", "3"]]
    assert "'none' was read as a category" in str(caught[0].message)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (np.arange(65), {"categorical": True}, "column 1: it has over 64 categories"),
        ([[0, 3]], {"alphabet": [0, 1, 2]}, "row 1, column 2: '3' is not among"),
        ([[0, 1]], {"alphabet": "aminoacids"}, "protein, dna, rna, or 2 to 64"),
        ([[0, 1]], {"categorical": True, "threshold": 0}, "does not apply to categories"),
        ([[0, 1]], {"categorical": ["a"]}, "True or False"),
        ([["red", "n"]], {}, "--categorical"),
        ([[0, 1, 2]], {}, "--categorical"),
    ],
)
def test_mistakes(source, options, message):
    with pytest.raises(NelcError, match=message):
        load_data(source, **options)


def test_new_rows_take_the_models_numbers_and_a_stranger_is_named():
    like = row_format_of(load_data(pd.DataFrame({"a": [*"xyz"], "b": [0, 1, 1]}), categorical=True))
    assert load_new_rows(pd.DataFrame({"b": [1.0], "a": ["z"]}), like).bits.tolist() == [[2, 1]]
    with pytest.raises(NelcError, match=r"row 2, column 1 \('a'\): the model has no category 'w'"):
        load_new_rows(pd.DataFrame({"a": ["x", "w"], "b": 0}), like)


@pytest.mark.parametrize(
    ("above", "row", "names"),
    [
        ("", "{},{}", None),
        ("town;n\n", "{};{}", ("town", "n")),
        ("# made today\n\ntown\tn\t\n", "{}\t{}\t", ("town", "n")),
        ('"town" "n"\n', '"{2}" "{0}" {1}', ("town", "n")),
        (",0,1\n", "{2},{0},{1}", ("0", "1")),
    ],
)
def test_layouts_of_text(read, above, row, names):
    rows = [[["New York", "Rome", "Oslo"][at % 3], str(at % 4)] for at in range(12)]
    content = above + "".join(row.format(*cells, at) + "\n" for at, cells in enumerate(rows))
    data = read(content, categorical=True)
    assert (symbols(data), data.column_names) == (rows, names)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\nx,y\nx\n" + "z,y\nx,y\n" * 4, "line 3, column 2: the row is cut short"),
        ("x,y\nx,y,z\nx,y,z\nz,y,x\n", "line 1, column 3: the row is cut short"),
        ("a,b\nx,y\n#1 pick,z\n" + "x,y\n" * 8, "'#1 pick' could begin a comment"),
    ],
)
def test_faults_in_text(read, content, message):
    warnings.simplefilter("ignore", NelcWarning)
    with pytest.raises(NelcError, match=message):
        read(content, categorical=True)


def test_awkward_symbols_survive_files_and_stay_text(tmp_path, monkeypatch):
    warnings.simplefilter("ignore", NelcWarning)
    monkeypatch.setattr(text_module, "BLOCK_SIZE", 64)
    data = load_data(pd.DataFrame(survey()), labels="kind", categorical=True, reweight=0.8)
    save_dataset(data, tmp_path / "data.npz")
    assert open_dataset(tmp_path / "data.npz").describe() == data.describe()
    whole, path = data.take(data.bits.max(1) != _), tmp_path / "rows.csv"
    for order in (slice(None), slice(None, None, -1)):
        table = as_written(whole.bits, whole.categories, "binary")[:, order]
        write_array(path, table, whole.column_names[order])
        np.testing.assert_array_equal(load_new_rows(path, row_format_of(data)).bits, whole.bits)
    assert '"\'=blue"' in path.read_text() and '"\'@x"' in path.read_text()


@pytest.mark.parametrize(
    ("above", "cells", "row"),
    [
        ("s1,s2\n", ["0|0", "0|1"], '"{}","{}"'),
        ("", ["0|0", "0|1"], "{},{}"),
        ("q1,q2\n", ["a;b", "c"], "{},{}"),
        ("city\n", ["New York"], "{}"),
        ("p,q\n", ["1,000", "1"], '"{}",{}'),
    ],
)
def test_separators_within_cells(read, above, cells, row):
    rows = [cells, cells[::-1]] * 6 if '",{' not in row else [cells] * 12
    data = read(above + "".join(row.format(*each) + "\n" for each in rows), categorical=True)
    assert symbols(data) == rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a\n" + "1.5\n1.50\n" * 5, "'1.5' and '1.50' were read as two"),
        ("a\n" + "red\nRed\n" * 5, "'Red' and 'red' were read as two"),
        ("a\n" + "0\n1\n" * 5 + "O\n", "'O' was read as a category"),
    ],
)
def test_what_could_be_misread_is_questioned(read, content, message):
    with pytest.warns(NelcWarning, match=message):
        read(content, categorical=True)


def test_symbols_match_through_pandas_types(read, tmp_path):
    like = row_format_of(read("a,b\n" + "TRUE,1.50\nFALSE,0.1\n" * 5, categorical=True))
    frame = pd.read_csv(tmp_path / "table.csv").astype({"b": "float32"})
    assert load_new_rows(frame, like).bits.tolist() == [[1, 1], [0, 0]] * 5
    frame = pd.DataFrame({"a": [2**60 + 1, 2**60 + 2], "b": np.float32([0.1, 2])})
    expected = (str(2**60 + 1), str(2**60 + 2)), ("0.1", "2")
    assert load_data(frame, categorical=True).categories == expected


SURVEY = "travel,rating,pet\n" + "bus,1,cat\ncar,2,dog\nwalk,3,cat\n" * 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SURVEY + "Total,24,\nMean,2.1,\n", "Left out line 1[45] .* as a row of totals"),
        ("You,You,Home\n" + SURVEY, "Left out line 1, as groups"),
        (SURVEY.replace("pet\n", "pet\n,(1 to 3),\n"), "Skipped as a title: line 2"),
        (SURVEY.replace("dog\n", "dog\ntravel,rating,pet\n", 1), "repeat the header were left out"),
    ],
)
def test_rows_that_are_no_people_are_left_out_aloud(read, content, message):
    with pytest.warns(NelcWarning, match=message):
        data = read(content, categorical=True)
    assert data.describe() | {"notices": 0} == read(SURVEY, categorical=True).describe() | {
        "notices": 0
    }


def test_a_last_row_that_only_looks_like_totals_stays(read):
    assert (
        read("loss,n\n" + "none at all,1\ntotal,2\n" * 5 + "total,3\n", categorical=True).rows == 11
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("travel,rating,pet\n", "no rows below it"),
        (SURVEY + "bus,#DIV/0!,cat\n", r"line 14, column 2 \('rating'\): '#DIV/0!' stands for a"),
        (SURVEY + "bus,-Inf,cat\n", "'-Inf' is no category.*--missing"),
    ],
)
def test_what_is_no_category(read, content, message):
    with pytest.raises(NelcError, match=message):
        read(content, categorical=True)


@pytest.mark.parametrize(("other", "kept"), [("EU", True), ("yes", False), ("3", False)])
def test_a_listed_na_is_a_category_among_names(other, kept):
    with pytest.warns(NelcWarning) as said:
        data = load_data(pd.DataFrame({"a": [other, "NA"]}, dtype="category"), categorical=True)
    assert "'NA' is listed" in str(said[0].message)
    assert symbols(data) == [[other], ["NA" if kept else None]]


def test_many_symbols_in_many_columns(read):
    codes = np.random.default_rng(0).integers(0, 9, (120, 700))
    rows = [[f"site {at} has allele {code}" for at, code in enumerate(row)] for row in codes]
    assert symbols(read(text(rows), categorical=True, transpose=False)) == rows


def test_a_first_row_that_counts_up_is_no_second_header(read):
    data = read(",a,b,c\n0,1,2,3\n1,1,1,3\n2,4,3,4\n", categorical=True)
    assert (data.rows, data.column_names) == (3, ("a", "b", "c"))


def test_one_long_answer_does_not_widen_every_cell():
    categories = ("no", "yes"), ("cost", "other: " + "x" * 200)
    table = as_written(np.zeros((1000, 2), np.uint8), categories, "binary")
    assert table.nbytes <= 16 * table.size and table[0].tolist() == ["no", "cost"]
