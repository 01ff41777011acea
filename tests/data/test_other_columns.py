"""Columns that are not data: dropped ones, rows' names, and labels that are joined by name."""

import gzip
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

from nelc_jax.cli.main import main
from nelc_jax.data import load_data, load_new_rows, row_format_of
from nelc_jax.errors import NelcError, NelcWarning
from tests.data.writers import text, workbook

NAMES = ["q1", "q-2", "a,b", "q4", "q5", "7"]
PEOPLE = tuple(f"Ann {row}" for row in range(24))


@pytest.mark.parametrize(
    ("drop", "left"),
    [
        ("q-2", [0, 2, 3, 4, 5]),
        ("Q4", [0, 1, 2, 4, 5]),
        ("a,b", [0, 1, 3, 4, 5]),
        ("7", [0, 1, 2, 3, 4]),
        ([0, "-1", "q4"], [1, 2, 4]),
        ("1-3", [0, 4, 5]),
        ("1:3", [0, 3, 4, 5]),
        ("q-2-q4", [0, 4, 5]),
        ("q4:q5", [0, 1, 2, 5]),
        ("0, 3-4", [1, 2, 5]),
        (range(4), [4, 5]),
        (slice(None, None, 2), [1, 3, 5]),
        (np.array([0, 1]), [2, 3, 4, 5]),
    ],
)
def test_drop_takes_names_numbers_and_ranges(read, bits, drop, left):
    frame = pd.DataFrame(bits, columns=NAMES)
    for data in (load_data(frame, drop=drop), read(frame.to_csv(index=False), drop=drop)):
        np.testing.assert_array_equal(data.bits, bits[:, left])
        assert data.column_names == tuple(NAMES[at] for at in left)


@pytest.mark.parametrize(
    ("drop", "message"),
    [
        ("name", "neither a column nor a range"),
        ("2-6", "numbered from 0 to 5"),
        ("3-1", "neither a column"),
        ("0-5", "no column is left"),
        (1.5, "names, numbers and ranges"),
        ([True, False], "names, numbers and ranges"),
    ],
)
def test_mistakes_in_drop(bits, drop, message):
    with pytest.raises(NelcError, match=message):
        load_data(bits, drop=drop)


def senate(bits):
    frame = pd.DataFrame(bits).add_prefix("v")
    frame.insert(0, "party", ["left", "right"] * 12)
    frame.insert(1, "full name", PEOPLE)
    frame.insert(4, "age", range(40, 64))
    return frame.assign(state=["TX", "NY", "OH"] * 8)


@pytest.mark.parametrize("header", [True, False])
def test_one_message_names_all_text_columns_and_the_flag_for_them(tmp_path, capsys, bits, header):
    path = tmp_path / "my senate.csv"
    senate(bits).drop(columns="age").to_csv(path, index=False, header=header)
    assert main(["inspect", str(path)]) == 2
    message = capsys.readouterr().err
    assert all(word in message for word in ("'left'", "'Ann 0'", "'TX'"))
    flag = shlex.split(re.search(r"--drop [^.]*", message)[0])
    assert main(["inspect", str(path), *flag]) == 0
    said = capsys.readouterr().out
    assert said.startswith("24 samples of 6 variables\n") and "'Ann 0', 'Ann 1'" in said


def test_one_message_names_all_columns_with_too_many_categories():
    many = pd.DataFrame({"a": range(70), "b": [*"xy"] * 35, "c": range(70)}).astype(str)
    with pytest.raises(NelcError, match=r"over 64.*--drop a,c"):
        load_data(many + "!", categorical=True)


def test_new_rows_lose_the_same_columns(read, bits, tmp_path):
    frame, path = senate(bits), tmp_path / "table.csv"
    like = row_format_of(load_data(frame, drop=["party", "full name", "age", "state"]))
    new = load_new_rows(frame.iloc[:, ::-1], like)
    assert (new.bits.tolist(), new.row_names) == (bits.tolist(), PEOPLE)
    like = row_format_of(read(text(bits), drop=0))
    with pytest.warns(NelcWarning, match="column 1 by position"):
        np.testing.assert_array_equal(load_new_rows(path, like).bits, bits[:, 1:])
    np.testing.assert_array_equal(load_new_rows(bits[:, :5], like).bits, bits[:, :5])


@pytest.mark.parametrize(
    ("name", "kinds"), [("a.hapt", ["Real", "AG"]), ("a.txt", ["Real", "Real"])]
)
def test_hapt_needs_no_flag(tmp_path, name, kinds):
    bits = np.random.default_rng(0).integers(0, 2, (2, 40))
    (tmp_path / name).write_bytes(text(zip(kinds, ["p_A", "p_B"], *bits.T, strict=True), " "))
    data = load_data(tmp_path / name)
    assert (data.bits.tolist(), data.row_names) == (bits.tolist(), ("p_A", "p_B"))


@pytest.mark.parametrize(
    ("content", "options", "names"),
    [
        (",a\nx,1\n'=y,0\n", {}, ("x", "=y")),
        ("id,a\n007,1\n3.0,0\n", {"index_column": True}, ("007", "3.0")),
        ("id,a\n1,1\n2,0\n3,0\n", {}, ("1", "2", "3")),
        (",a\n0,1\n1,0\n", {}, None),
        ("cell 1\t1\nno 2\t0\n", {"index_column": True}, ("cell 1", "no 2")),
        ("a,id\n1,x\n0,y\n", {"drop": "id"}, ("x", "y")),
        ("a,id\n1,x\n0,y\n", {"drop": "id", "index_column": False}, None),
        ("".join(f"{name},1\n" for name in "abcdeghi"), {}, tuple("abcdeghi")),
    ],
)
def test_row_names(read, content, options, names):
    assert read(content, **options).row_names == names


def test_an_empty_row_keeps_the_names_in_step(read):
    with pytest.warns(NelcWarning, match="missing"):
        assert read(",a,b\nx,1,\n,,\ny,0,1\n").row_names == ("x", "", "y")


HAPLOTYPES = pd.DataFrame([[0, 1]] * 4, ["p2_A", "p2_B", "p1/5-90 kinase", "p3"])
PANEL = [
    ["sample", "pop", "area"],
    ["p1", "GBR", "EU"],
    ["p0", "X", "Y"],
    ["p3", "YRI", "AF"],
    ["p2", "FIN", "EU"],
]


def label_texts(data):
    return [data.class_names[code] for code in data.labels]


@pytest.mark.parametrize(
    "content",
    [
        text(PANEL, "\t").replace(b"area", b"area\t\t"),
        b"Who is who\n" + text(PANEL, ";"),
        b"#" + text(PANEL, " "),
        workbook(people=PANEL),
        pd.DataFrame(PANEL[1:], columns=PANEL[0]).set_index("sample").to_parquet(),
    ],
    ids=["panel", "title", "plink", "excel", "parquet"],
)
def test_labels_are_joined_by_name(tmp_path, content):
    path = tmp_path / "people.panel"
    path.write_bytes(content)
    with pytest.raises(NelcError, match=r"several columns could hold.*:COLUMN"):
        load_data(HAPLOTYPES, labels=path)
    assert label_texts(load_data(HAPLOTYPES, labels=f"{path}:1")) == ["FIN", "FIN", "GBR", "YRI"]
    assert label_texts(load_data(HAPLOTYPES, labels=f"{path}:area")) == ["EU", "EU", "EU", "AF"]


def test_labels_of_several_words_are_no_table(tmp_path):
    labels = ["type of cell", "type of glia"] * 2
    (tmp_path / "labels.txt").write_text("\n".join(labels))
    assert label_texts(load_data(HAPLOTYPES, labels=tmp_path / "labels.txt")) == labels


def test_a_dict_is_joined_by_name():
    data = load_data(HAPLOTYPES, weights={"p3": 3, "p2": 2, "p1": 1})
    assert data.weights.tolist() == [2, 2, 1, 3]
    with pytest.raises(NelcError, match="have no names"):
        load_data([[0, 1]], labels={"a": 1})


@pytest.mark.parametrize(
    ("rows", "index", "expected"),
    [
        ([2, 0, 1], [0, 1, 2], "645"),
        ([2, 0, 1], [0, 2, 1], "546"),
        ([*"abc"], [*"cab"], "564"),
        ([*"abc"], [0, 1, 2], "456"),
        ([0, 0, 1], [0, 1, 2], "456"),
        ([7, 1, 9], [0, 1, 2], "456"),
        ([*"abc"], [*"xyz"], None),
        ([2, 0, 1], [7, 2, 9], None),
    ],
)
def test_a_series_and_its_file_are_joined_by_their_index(tmp_path, rows, index, expected):
    frame, series = pd.DataFrame([[0, 1]] * 3, rows), pd.Series([4, 5, 6], index, name="k")
    series.to_csv(path := tmp_path / "labels.csv")
    for given in (series, series.to_frame(), path, f"{path}:k"):
        if expected is None:
            with pytest.raises(NelcError, match="names"):
                load_data(frame, labels=given)
        else:
            assert label_texts(load_data(frame, labels=given)) == [*expected]


def test_a_files_numbered_rows_are_not_joined_to_an_index_that_only_counts(read):
    data = read(",a\n2,0\n0,1\n1,1\n", labels=pd.Series([*"pqr"]))
    assert label_texts(data) == [*"pqr"]


def test_a_columns_name_comes_before_its_number_in_a_file_of_weights(tmp_path):
    pd.Series([1.5, 0, 0.5]).to_csv(path := tmp_path / "weights.csv")
    assert load_data([0, 1, 1], weights=f"{path}:0").weights.tolist() == [1.5, 0, 0.5]
    path.write_text("id,2019,2020\nb,1,2\na,1,0.5\n")
    frame = pd.DataFrame({"x": [0, 1]}, [*"ab"])
    assert load_data(frame, weights=f"{path}:2020").weights.tolist() == [0.5, 2]


@pytest.mark.parametrize("people", [1, 2, 3, 9])
def test_a_few_people_are_told_from_their_sites_alleles(tmp_path, people):
    calls = np.random.default_rng(0).integers(0, 2, (50, 2 * people))
    sites = ([1, f"rs{at}", 900 + at, "ACGT"[at % 4], "ACGT"[at % 3]] for at in range(50))
    rows = [[*site, *row] for site, row in zip(sites, calls, strict=True)]
    (tmp_path / "a.haps").write_bytes(text(rows, " "))
    data = load_data(tmp_path / "a.haps")
    assert (data.bits.tolist(), data.column_names[7]) == (calls.T.tolist(), "rs7")


def test_a_series_follows_a_default_index_and_an_array_has_none():
    frame, series = pd.DataFrame({"x": [0, 1, 1]}), pd.Series([1.0, 2, 3], [2, 0, 1])
    assert load_data(frame, weights=series).weights.tolist() == [2, 3, 1]
    assert load_data(frame.T, weights=series, transpose=True).weights.tolist() == [2, 3, 1]
    assert load_data(frame.to_numpy(), weights=series).weights.tolist() == [1, 2, 3]
    twice = frame.set_axis([0, 1, 0])
    assert load_data(twice, weights=series.set_axis(twice.index)).weights.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("rows", "column", "message"),
    [
        (PANEL[:-1], ":pop", "2 of the 4 rows have no labels under their names: 'p2_A', 'p2_B'"),
        ([*PANEL, ["p3", "LWK", "AF"]], ":pop", "'p3' has two labels, 'YRI' and 'LWK'"),
        (PANEL, ":town", "named 'sample', 'pop', 'area'"),
        (
            [[name, "a", "b"] for name in "wxyz"],
            "",
            "none of its columns has the names of the rows, such as 'p2_A'",
        ),
    ],
)
def test_mistakes_in_joining(tmp_path, rows, column, message):
    warnings.simplefilter("ignore", NelcWarning)
    (tmp_path / "people.csv").write_bytes(text(rows))
    with pytest.raises(NelcError, match=message):
        load_data(HAPLOTYPES, labels=f"{tmp_path / 'people.csv'}{column}")


def test_ids_that_are_numbers_are_joined_or_questioned(read, tmp_path):
    path = tmp_path / "labels.xlsx"
    path.write_bytes(workbook(notes=[["x"]], ids=[["id", "k"], [312, "A"], [507, "B"]]))
    assert label_texts(read("id,x\n507,1\n312,0\n", drop="id", labels=f"{path}:ids!k")) == [
        "B",
        "A",
    ]
    with pytest.raises(NelcError, match="names of the rows, which have none"):
        load_data([[1], [0]], labels=f"{path}:ids!")
    with pytest.raises(NelcError, match=r":SHEET!COLUMN from: .*notes, ids"):
        load_data([[1], [0]], labels=path)


@pytest.mark.parametrize(
    ("name", "flags"),
    [("a.raw", "--categorical --drop 0-5"), ("a.traw", "--categorical"), ("a.haps", "")],
)
def test_plinks_and_shapeits_tables(tmp_path, capsys, bits, name, flags):
    doses, sites = bits + bits[::-1], [f"rs{at}" for at in range(6)]
    about = [[1, site, 0, 1000 + at, "AG"[at % 2], "CT"[at % 2]] for at, site in enumerate(sites)]
    rows = {
        "a.raw": [
            ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE", *sites],
            *(["f", f"p{at}", 0, 0, 1, -9, *row] for at, row in enumerate(doses)),
        ],
        "a.traw": [
            ["CHR", "SNP", "(C)M", "POS", "COUNTED", "ALT", *(f"p{at}" for at in range(24))],
            *([*site, *row] for site, row in zip(about, doses.T, strict=True)),
        ],
        "a.haps": [[*site, *row] for site, row in zip(about, bits.T, strict=True)],
    }
    (tmp_path / name).write_bytes(text(rows[name], " "))
    assert main(["inspect", str(tmp_path / name), *flags.split()]) == 0
    said = capsys.readouterr().out
    assert said.startswith("24 samples of 6 variables") and "'rs0', 'rs1'" in said


def test_a_hap_file_has_a_line_for_each_site(tmp_path, bits):
    (path := tmp_path / "panel.hap.gz").write_bytes(gzip.compress(text(bits.T, " ")))
    data = load_data(path)
    assert (
        data.bits.tolist()
        == load_new_rows(path, row_format_of(data)).bits.tolist()
        == bits.tolist()
    )
    as_it_lies = load_data(path, transpose=False)
    assert load_new_rows(path, row_format_of(as_it_lies)).bits.tolist() == bits.T.tolist()


@pytest.mark.parametrize("labels", [["B", "NK", "T"], ["M", "F", "F"], ["ctrl", "5", "10"]])
def test_a_first_label_that_is_unlike_the_others_is_no_header(tmp_path, labels):
    (tmp_path / "labels.csv").write_bytes(text([("id", "l"), *zip("xyz", labels, strict=True)]))
    data = load_data(pd.DataFrame([[0, 1]] * 3, [*"xyz"]), labels=tmp_path / "labels.csv")
    assert label_texts(data) == labels
