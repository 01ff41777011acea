import gzip
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

from nelc_jax.data import load_data
from nelc_jax.errors import NelcError, NelcWarning
from nelc_jax.io import text as text_module

ROWS = [[1, 0, 1], [0, 0, 1], [1, 1, 0]]
ABC = ("a", "b", "c")


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("1,0,1\n0,0,1\n1,1,0", None),
        ("1;0;1\r0;0;1\r1;1;0\r", None),
        ("1\t0\t1\r\r\n0\t0\t1\r\r\n1\t1\t0\r\r\n\x1a", None),
        ("  1  0\t1\n  0  0  1 \n\n  1  1  0\n", None),
        ("101\n001\n110\n", None),
        ("state\n101\n001\n110\n", None),
        ("1,0;0,0;1,0\n0,0;0,0;1,0\n1,0;1,0;0,0\n", None),
        ("1,00 0,00 1,00\n0,00 0,00 1,00\n1,00 1,00 0,00\n", None),
        ('"1,0","0,0","1,0"\n"0,0","0,0","1,0"\n"1,0","1,0","0,0"\n', None),
        ("1.0D+00 0.0D+00 .1E+01\n0. -0.0 +1\n1 1 0\n", None),
        ("1,0,1,\n0,0,1,\n1,1,0,\n,,,\n", None),
        ("1,0,1 # first\n% a note\n0,0,1\n1,1,0\n# end\n", None),
        ("# 0,1,1\n1,0,1\n0,0,1\n1,1,0\n", None),
        ("Survey 2024\n1 0 1\n0 0 1\n1 1 0\n", None),
        ("0,1,0,1\n1,0,0,1\n2,1,1,0\n", None),
        ("sep=;\na;b;c\n1;0;1\n0;0;1\n1;1;0\n", ABC),
        ("Birds seen,,\n\na,b,c\n1,0,1\n0,0,1\n1,1,0\n", ABC),
        ("Run of 1 May\na b c\n1 0 1\n0 0 1\n1 1 0\n", ABC),
        ("# made today\n# a b c\n1 0 1\n0 0 1\n1 1 0\n", ABC),
        (",a,b,c\n7,1,0,1\n3,0,0,1\n9,1,1,0\n", ABC),
        ('"","a","b","c"\n"x, y",1,0,1\n"z",0,0,1\n"w",1,1,0\n', ABC),
        ('"a" "b" "c"\n"1" 1 0 1\n"2" 0 0 1\n"3" 1 1 0\n', ABC),
        ("a,b,c\nx,1,0,1\ny,0,0,1\nz,1,1,0\n", ABC),
        ('"a\nlong",b,c\n1,0,1\n0,0,1\n1,1,0\n', ("a\nlong", "b", "c")),
        ("S,T,F\n1,0,1\n0,0,1\n1,1,0\n", ("S", "T", "F")),
        ("0,1,2\n1,0,1\n0,0,1\n1,1,0\n", ("0", "1", "2")),
        ("2019,2020,2021\n1,0,1\n0,0,1\n1,1,0\n", ("2019", "2020", "2021")),
    ],
)
def test_text_as_people_save_it(read, content, names):
    data = read(content)
    assert data.bits.tolist() == ROWS
    assert data.column_names == names
    assert data.convention == "binary"


@pytest.mark.parametrize(
    ("zero", "one", "convention"),
    [
        ("-1", "+1", "spin"),
        ("\N{MINUS SIGN}1", "1", "spin"),
        ("-1.000000e+00", "1.000000e+00", "spin"),
        ("F", "T", "boolean"),
        (".FALSE.", ".TRUE.", "boolean"),
        ("False", "True", "boolean"),
    ],
)
def test_conventions(read, zero, one, convention):
    data = read("\n".join(" ".join((zero, one)[bit] for bit in row) for row in ROWS))
    assert (data.bits.tolist(), data.convention) == (ROWS, convention)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_encodings(read, encoding, pack):
    data = read(pack("é,b,c\r\n1,0,1\r\n0,0,1\r\n1,1,0\r\n".encode(encoding)))
    assert (data.bits.tolist(), data.column_names) == (ROWS, ("é", "b", "c"))


def test_a_code_page_is_guessed_aloud_or_given(read):
    with pytest.warns(NelcWarning, match="Windows-1252"):
        assert read("é,€\n1,0\n".encode("cp1252")).column_names == ("é", "€")
    assert read("Ж,Я\n1,0\n".encode("cp1251"), encoding="cp1251").column_names == ("Ж", "Я")
    with pytest.raises(NelcError, match="not the name of a text encoding"):
        read("1,0\n", encoding="martian")
    with pytest.raises(NelcError, match="is not utf-8"):
        read(b"\xe9,b\n1,0\n", encoding="utf-8")


@pytest.mark.parametrize("columns", [1, 2, 3, 6])
@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("dtype", [int, float, bool])
def test_pandas_default_header(read, bits, columns, index, dtype):
    content = pd.DataFrame(bits[:, :columns].astype(dtype)).to_csv(index=index)
    if columns <= 2 and not index and dtype is int:
        with pytest.raises(NelcError, match="could be the header or a row"):
            read(content)
        assert read(content, header=False).rows == len(bits) + 1
        data = read(content, header=True)
    else:
        data = read(content)
    np.testing.assert_array_equal(data.bits, bits[:, :columns])


def test_pandas_header_above_two_columns_of_spins(read):
    assert read("0,1\n1,-1\n-1,1\n").bits.tolist() == [[1, 0], [0, 1]]


def test_an_index_starting_at_zero_does_not_make_a_header(read):
    assert read("0,True\n1,False\n2,False\n").bits.tolist() == [[1], [0], [0]]


def test_one_column_one_row_and_one_value(read):
    assert read("spike\n0\n1\n1\n").bits.tolist() == [[0], [1], [1]]
    assert read("1,0,0\n").bits.tolist() == [[1, 0, 0]]
    assert read("1").bits.tolist() == [[1]]


def test_index_column_can_be_forced_either_way(read):
    assert read("id,a\nx,1\ny,0\n", index_column=True).bits.tolist() == [[1], [0]]
    assert read(",a\n1,1\n0,0\n", index_column=False).bits.tolist() == [[1, 1], [0, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("# nothing\n\n", "no rows"),
        ("a,b,c\n", "no rows"),
        ("1,0,1\n0,0,1\n1,1", "line 3, column 3: the row is cut short"),
        ("1,0\n0,0,1\n1,1,0\n", "line 1, column 3: the row is cut short"),
        ("1,0,1\n0,0,1,1\n1,1,0\n", "line 2, column 4: the row is too long"),
        ("1 0\n1 1\n1 1.0e", "line 3, column 2: '1.0e' is not a number"),
        ("1,0\n#DIV/0!,1\n0,1\n", "line 2, column 1: '#DIV/0!' stands for a formula"),
        ("1,0\n0,1\nThe end\n", "line 3, column 1: 'The end' is not a row"),
        ("1,O,1\n0,0,1\n1,1,0\n", "line 1: '1 O 1' could be the header"),
        ("a,b,c,d\n1,0,1\n1,0,1\n", "line 1, column 4: it has 4 names"),
        ("a,b\n1,0,1\n1,0,1\n", "line 1, column 3: it has 2 names"),
        ("1,0,1\n0,2,1\n1,1,0\n", "line 2, column 2: 2 is not 0/1"),
        ("1,0,1\n1,-1,1\n", "line 2, column 2: -1 here, but 0 at line 1, column 2"),
        ("a,kind\n1,cat\n0,dog\n", "line 2, column 2.*--labels kind"),
        ("a,b,kind\n1,0,3\n0,1,200\n", "line 2, column 3.*--labels kind"),
        ("0101\n0111\n011\n", "line 3, column 4: the row is cut short"),
        ("0101\n0121\n0110\n", "line 2, column 3: '2' is not 0 or 1"),
        ('a,b\n1,0\n0,"1\n', "a quotation mark is never closed, in the line '0,"),
        ("1,0\n" * 99 + "1,\0\n", "zero byte"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "neither text nor"),
    ],
)
def test_faults_are_named_with_their_place(read, content, message):
    with pytest.raises(NelcError, match=r"table\.csv.*" + message):
        read(content)


def test_random_tables_round_trip_over_many_blocks(read, monkeypatch):
    warnings.simplefilter("ignore", NelcWarning)
    monkeypatch.setattr(text_module, "BLOCK_SIZE", 64)
    rng = np.random.default_rng(1)
    spellings = [("0", "1"), ("-1", "1"), ("-1.0", "1.0"), ("FALSE", "TRUE"), (" 0.", " 1.")]
    for _ in range(300):
        bits = rng.integers(0, 2, (rng.integers(1, 40), rng.integers(1, 7)))
        cells = np.array(spellings[rng.integers(5)])[bits].tolist()
        names = [f"x{column}" for column in range(bits.shape[1])]
        labels = rng.choice(["cat", "dog", "7"], len(bits)).tolist()
        column = int(rng.integers(len(names) + 1)) if rng.random() < 0.5 else None
        if column is not None:
            for row, label in zip([names, *cells], ["kind", *labels], strict=True):
                row.insert(column, label)
        separator, end = rng.choice([",", ";", "\t", " "]), rng.choice(["\n", "\r\n", "\r", "\n\n"])
        table = [names, *cells] if rng.random() < 0.5 else cells
        content = "".join(separator.join(row) + end for row in table)
        # A first row such as 0,1 could be pandas' header.
        is_doubtful = table is cells and len(names) < 3
        data = read(content, labels=column, header=False if is_doubtful else None)
        assert data.bits.tolist() == bits.tolist(), content
        if column is not None:
            assert [data.class_names[code] for code in data.labels] == labels, content


@pytest.mark.parametrize(("row", "labels"), [("1,0,1", None), ("1\t0\ta", -1), ("y n", None)])
def test_single_characters_are_read_as_csv_would_split_them(read, monkeypatch, row, labels):
    def outcome(content):
        try:
            return read(content, labels=labels).describe()
        except NelcError as error:
            return str(error)

    warnings.simplefilter("ignore", NelcWarning)
    monkeypatch.setattr(text_module, "BLOCK_SIZE", 16)
    rng = np.random.default_rng(2)
    for _ in range(120):
        content = list(f"{row}\n" * 12)
        place = rng.integers(len(content) // 2, len(content))
        content[place : place + rng.integers(2)] = rng.choice([*'01-., \t\n"#x', ""])
        fast = outcome("".join(content))
        with monkeypatch.context() as patch:
            patch.setattr(text_module, "_encode_single_characters", lambda *_: None)
            assert outcome("".join(content)) == fast, "".join(content)


def test_memory_stays_within_a_few_times_the_file(tmp_path):
    path = tmp_path / "large.csv"
    path.write_text(("0,1," * 249 + "1,1\n") * 32_000)
    tracemalloc.start()
    try:
        data = load_data(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (data.rows, data.ones) == (32_000, 32_000 * 251)
    assert peak < 3 * path.stat().st_size


@pytest.mark.parametrize(
    ("content", "line"),
    [
        ("a,b,c\n1,0,1\n,,\n0,1,1\n", 3),
        ("a,b,c\n,,\n1,0,1\n0,1,1\n", 2),
        ("1\t0\t1\n\t\t\n0\t1\t1\n", 2),
        ("a\n1\n\n0\n", 3),
    ],
)
def test_a_row_of_missing_values_is_not_dropped_silently(read, content, line):
    with pytest.warns(NelcWarning, match=f"Dropped 1 row .* line {line}"):
        assert read(content).rows == 2


@pytest.mark.parametrize("count", range(20, 32))
def test_totals_are_left_out_wherever_a_block_ends(read, monkeypatch, count):
    monkeypatch.setattr(text_module, "BLOCK_SIZE", 64)
    content = "y,a,b\n" + "u,1,0\n" * count + f"v,0,0\nTotal,{count},0\nMean,0.9,0\n"
    with pytest.warns(NelcWarning, match="as a row of totals"):
        assert read(content, labels="y").rows == count + 1


@pytest.mark.parametrize(
    "last", ["ALL,7,9\n", "average,1,7\n", "Total,0,9\n", "All,7,8\nAll,8,9\n"]
)
def test_a_class_that_sounds_like_totals_stays(read, last):
    data = read("y,a,b\nlow,1,3\nhigh,0,4\n" + last, labels="y", threshold=0)
    assert data.rows == 2 + last.count("\n")
