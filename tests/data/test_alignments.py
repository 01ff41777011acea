"""FASTA, A2M, A3M and Stockholm."""

import gzip
import warnings

import pytest

from nelc_jax.data import load_data, load_new_rows, row_format_of
from nelc_jax.errors import NelcError, NelcWarning
from tests.data.writers import symbols

PROTEIN = tuple("-ACDEFGHIKLMNPQRSTVWY")
MATCHES = [[*"MKLE"], [*"M-LW"]]


@pytest.mark.parametrize(
    ("sequences", "alphabet", "holes"),
    [
        (["MKN-", "MXLE"], PROTEIN, 1),
        (["ACGN", "a.gt"], tuple("-ACGT"), 1),
        (["ACGU", "RC-U"], tuple("-ACGU"), 1),
        (["AAAA", "CCCC"], tuple("-ACGT"), 0),
    ],
)
@pytest.mark.parametrize("encode", [str.encode, lambda text: gzip.compress(text.encode("utf-16"))])
def test_alignments(read, sequences, alphabet, holes, encode):
    warnings.simplefilter("ignore", NelcWarning)
    text = "".join(f">s{at}, é\r\n{s[:3]}\r\n{s[3:]}\r\n\r\n" for at, s in enumerate(sequences))
    data = read(encode(text))
    assert (data.categories, data.missing) == ((alphabet,) * 4, holes)
    assert data.row_names == ("s0, é", "s1, é") and data.take([1]).row_names == ("s1, é",)
    for row, sequence in zip(symbols(data), sequences, strict=True):
        letters = sequence.upper().replace(".", "-")
        assert row == [letter if letter in alphabet else None for letter in letters]


def test_new_sequences_are_read_in_the_models_alphabet(read, tmp_path):
    like = row_format_of(read(">a\nMKLE\n"))
    (tmp_path / "new.fa").write_text(">b\nACGN\n")
    assert symbols(load_new_rows(tmp_path / "new.fa", like)) == [[*"ACGN"]]
    with pytest.warns(NelcWarning, match="1 of the 4"):
        assert symbols(load_new_rows([[*"WXY-"]], like)) == [["W", None, "Y", "-"]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (">a\nMKLE\n>b\nMKL\n", "line 3: 'b' has 3 sites, but 'a' has 4.*aligned"),
        (">a\nMKL\n>b\nMKLE\n>c\nMKLE\n", "line 1: 'a' has 3 sites, but 'b' has 4"),
        ("# STOCKHOLM 1.0\na MK\nb MK\n\na LE\n//\n", "line 3: 'b' has 2 sites.*aligned"),
        ("# STOCKHOLM 1.0\na MK\n", "lacks the line //"),
        ("# STOCKHOLM 1.0\n//\n", "no sequences"),
        ("# STOCKHOLM 1.0\na MK\n//\n" * 2, "line 5: a second alignment"),
        (">a\nMKLE\n>b\n", "'b' has 0 sites"),
        (">a\nMKLE\n>b\nMK*E\n", r"sequence 'b', site 3: the alphabet .* lacks '\*'"),
    ],
)
def test_faults_in_alignments(read, content, message):
    with pytest.raises(NelcError, match=message):
        read(content)


def test_a_header_that_begins_like_fasta_is_a_header(read):
    assert read(">5,b\nTrue,False\nFalse,True\n").column_names == (">5", "b")


def test_a_list_of_sequences_is_split_into_letters():
    assert symbols(load_data(["ACG", "A-T"], alphabet="dna")) == [[*"ACG"], [*"A-T"]]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("x.a2m", ">a\nMK..LEq\n>b\nM-ww\nLW.\n"),
        ("x.a2m", ">a\nMKwwLEq\n>b\nM-wwLWq\n"),
        ("x.a3m", "#4\t1\n>ss_pred\nCCHH\n>a\nMKLEq\n>b\nM-wwLW\n\0"),
        ("x.a3m", ">a_consensus\nxKxE\n>a\nMKLE\n>b\nM-wwLW\n"),
        ("x.sto", "# STOCKHOLM 1.0\na MK--LE\nb M-wwLW\n#=GC RF xx..xx\n//\n"),
        ("x.fasta", ">a\nMKLEq\n>b\nM-wwLW\n"),
        ("x.sto", "# STOCKHOLM 1.0\n#=GF ID x\na MK..\nb M-ww\n#=GC RF xx..\n\na LEq\nb LW.\n//\n"),
    ],
)
def test_insertions_are_dropped_with_a_notice(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = load_data(tmp_path / name)
    assert (symbols(data), data.row_names) == (MATCHES, ("a", "b"))
    assert any("Dropped the insertions" in notice for notice in data.notices)
    assert bool(caught) != name.endswith("m")


@pytest.mark.parametrize(
    "content",
    [
        ">a\nMKle\n>b\nM-lw\n",
        ">a\nmkle\n>b\nm.lw\n",
        "# STOCKHOLM 1.0\na MKLE\n#=GR a SS HHHH\nb M.LW\n//\n",
    ],
)
def test_small_letters_and_dots_elsewhere_are_sites(read, content):
    assert symbols(read(content)) == MATCHES


def test_an_unaligned_a3m_file_names_the_sequence(tmp_path):
    (tmp_path / "x.a3m").write_text(">a\nMKLE\n>b\nMkkKLE\n>c\nMkLEEE\n")
    with pytest.raises(NelcError, match=r"'c' has 5 sites besides insertions.*must be aligned"):
        load_data(tmp_path / "x.a3m")


def test_a_sequence_on_each_line(read):
    assert symbols(read("MKLE\nM-LW\n", alphabet="protein")) == MATCHES
    assert symbols(read("MKLEMKLEMKLE\nM-LWM-LWM-LW\n")) == [3 * row for row in MATCHES]
    assert read("MKLEMKLEMKLE\n" * 9, categorical=True).columns == 1
    assert read("RESPONDENT\n0\n1\n").column_names == ("RESPONDENT",)


def test_insertions_that_the_line_rf_marks_need_no_gap(read):
    with pytest.warns(NelcWarning, match="Dropped the insertions"):
        assert read("# STOCKHOLM 1.0\nq MKVeeLW\n#=GC RF xxx..xx\n//\n").columns == 5
