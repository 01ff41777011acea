"""Zip archives, spreadsheets, Parquet, the limits on unpacking, and formats that are only named."""

import bz2
import datetime
import gzip
import io
import struct
import sys

import openpyxl
import pandas as pd
import pytest

from nelc_jax.data import load_data
from nelc_jax.errors import NelcError, NelcWarning
from nelc_jax.io import table as limits
from tests.data.writers import WRITERS, saved, workbook, zipped


def test_one_of_several_zipped_files_is_chosen(read):
    content = zipped(**{"d/a.csv": "0,1\n1,1\n", "d/b.txt.gz": gzip.compress(b"1 1 0\n")})
    with pytest.raises(NelcError, match=r"--array NAME.*d/a\.csv, d/b\.txt\.gz"):
        read(content)
    assert read(content, array="b.txt.gz").bits.tolist() == [[1, 1, 0]]
    with pytest.raises(NelcError, match="holds no files"):
        read(zipped())


def patched(content, offset, value):
    """With a field of the first member's record in the directory changed."""
    place = content.index(b"PK\1\2") + offset
    return content[:place] + value + content[place + len(value) :]


@pytest.mark.parametrize(
    ("offset", "value", "message"),
    [
        (24, struct.pack("<I", 2**31), "is over the limit"),
        (8, b"\1", "is encrypted"),
        (10, b"\x09", "not supported"),
    ],
)
def test_a_zip_is_judged_by_its_directory(read, offset, value, message):
    with pytest.raises(NelcError, match=message):
        read(patched(zipped(a="1,1\n"), offset, value))


def test_limits_on_unpacking(read, bits, monkeypatch):
    monkeypatch.setattr(limits, "SURELY_SMALL", 2**20)
    for pack in (gzip.compress, bz2.compress, lambda content: zipped(a=content)):
        with pytest.raises(NelcError, match="content is over the limit"):
            read(pack(b"\n" * 2**24))
    monkeypatch.setattr(limits, "MAX_BYTES", 100)
    for content in (zipped(a="1,1\n" * 26), WRITERS["excel"](bits), WRITERS["parquet"](bits)):
        with pytest.raises(NelcError, match="over the limit of 100"):
            read(content)
    content = b"1,1\n"
    for _ in range(4):
        content = gzip.compress(content)
    with pytest.raises(NelcError, match="packed more than 3 times"):
        read(content)


def test_endless_comments_are_refused(read, monkeypatch):
    monkeypatch.setattr("nelc_jax.io.text.MAX_LINES_ABOVE", 50)
    assert read("#\n" * 40 + "1,1\n").rows == 1
    with pytest.raises(NelcError, match="50 comments"):
        read("#\n" * 60)


def test_a_sheet_as_people_lay_it_out(read):
    day = datetime.datetime(2020, 1, 2)
    table = [["day", "wren", "a\nb", "site"], [day, 1, True, "x, y"], [day, 0.0, None, "z"]]
    content = workbook(birds=[["", "Birds seen"], [], *([None, *row] for row in table)])
    with pytest.warns(NelcWarning, match="1 of the 4"):
        data = read(content, labels="day", drop="site")
    assert (data.bits.tolist(), data.column_names) == ([[1, 1], [0, 255]], ("wren", "a\nb"))
    assert (data.class_names, data.row_names) == (("2020-01-02",), ("x, y", "z"))


def test_one_of_several_sheets_is_chosen(read):
    content = workbook(a=[["New York"], ["San Jose"]] * 5, b=[[1, 1], [0, 2]])
    with pytest.raises(NelcError, match=r"several sheets.*--array NAME.*a, b"):
        read(content)
    assert read(content, array="a", categorical=True).categories == (("New York", "San Jose"),)
    with pytest.raises(NelcError, match="line 2, column 2: 2 is not"):
        read(content, array="b")


def test_parquet_keeps_the_index_and_the_categories(read):
    frame = pd.DataFrame({"a": pd.Categorical([*"xy"], [*"zyx"]), "b": [0, 1]}, ["p", "q"])
    data = read(frame.to_parquet())
    assert (data.categories[0], data.row_names) == (tuple("zyx"), ("p", "q"))
    with pytest.raises(NelcError, match=r"text .* column 1 \('a'\) with '\[0.* 1\]'"):
        read(pd.DataFrame({"a": [[0, 1]]}).to_parquet())


@pytest.mark.parametrize(("kind", "library"), [("excel", "openpyxl"), ("parquet", "pyarrow")])
def test_without_its_library_the_extra_is_named(read, bits, monkeypatch, kind, library):
    content = WRITERS[kind](bits)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(NelcError, match="the tables extra"):
        read(content)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.RData", gzip.compress(b"RDX2\nX\n\0\0\0\2"), r"In R: write\.csv"),
        ("x.xls", b"\xd0\xcf\x11\xe0\xa1\xb1", "--convert-to xlsx"),
        ("x.bed", b"l\x1b\x01\xff", "--export vcf"),
        ("x.aln", b"CLUSTAL W (1.8)\n\na MKL\n", "Clustal.*esl-reformat"),
        ("x.txt", b" 2 10\nSpecies_01MKLEMKLEMK\n", "PHYLIP"),
        ("x.txt", b"%%MatrixMarket matrix\n2 2 1\n1 1 1\n", "mmread"),
        ("x.tar.gz", gzip.compress(bytes(512)), "Unpack the archive"),
        ("x.ods", zipped(**{"content.xml": "", "META-INF/manifest.xml": ""}), "as .xlsx"),
        ("x.pt", zipped(**{"t/data.pkl": "", "t/version": ""}), "pickle could run code"),
    ],
    ids=range(9),
)
def test_a_format_that_is_not_read_is_named_with_its_export(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(NelcError, match=message):
        load_data(tmp_path / name)


@pytest.mark.parametrize("name", ["FEA1", "CLUSTAL W", "PAR1"])
def test_a_header_is_not_taken_for_a_signature(read, name):
    assert read(f"{name},b\n0,1\n").column_names == (name, "b")


def test_a_sheets_cells_are_no_comments_unless_they_stand_alone(read):
    rows = [["% low", "id"], ["# a note"], [1, "x"], [0, "y"]]
    assert read(workbook(a=rows), drop="id").column_names == ("% low",)
    rows = [["id", "a"], ["x", 1], ["#2", 0]]
    assert read(workbook(a=rows), index_column=True).row_names == ("x", "#2")


def test_a_merged_cell_counts_for_each_cell_that_it_covers(read):
    rows = [
        ["Birds"],
        [],
        ["site", "a", "b"],
        ["wood", 1, 0],
        [None, 0, 1],
        ["field", 1],
        [None, 0, 0],
    ]
    book = openpyxl.load_workbook(io.BytesIO(workbook(birds=rows)))
    for cells in ("A1:C2", "A4:A5", "A6:A7", "B6:C6"):
        book["birds"].merge_cells(cells)
    data = read(saved(book.save), labels="site")
    assert data.bits.tolist() == [[1, 0], [0, 1], [1, 1], [0, 0]]
    assert (data.labels.tolist(), data.column_names) == ([1, 1, 0, 0], ("a", "b"))


@pytest.mark.parametrize("options", [{}, {"categorical": True}, {"labels": "b"}])
def test_a_formula_that_was_never_calculated_is_no_missing_entry(read, options):
    content = workbook(a=[["a", "b"], [1, 0], [0, "=1-A3"], [1, 1]])
    with pytest.raises(NelcError, match=r"line 3.*never calculated"):
        read(content, **options)
    assert read(content, drop="b").bits.tolist() == [[1], [0], [1]]


def test_octaves_text_is_a_table_only_if_it_holds_one_plain_matrix(read):
    matrix = "# name: a\n# type: matrix\n# rows: 2\n# columns: 3\n 1 1 1\n 0 0 1\n\n\n"
    assert read("# Created by Octave\n" + matrix).bits.tolist() == [[1, 1, 1], [0, 0, 1]]
    for content in (2 * matrix, "# name: x\n# type: bool matrix\n# ndims: 2\n 2 1\n 1\n 0\n"):
        with pytest.raises(NelcError, match=r"Octave.*save -v7"):
            read("# Created by Octave\n" + content)
