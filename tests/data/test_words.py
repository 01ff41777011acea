"""Bits that are written as two words."""

import warnings

import numpy as np
import pandas as pd
import pytest

from nelc_jax.answers.own_form import as_written
from nelc_jax.data import load_data, load_new_rows, row_format_of
from nelc_jax.errors import NelcError, NelcWarning
from nelc_jax.io import text as text_module
from tests.data.writers import text


@pytest.mark.parametrize(
    "pair", ["n/y", "No/Yes", "NAY/YEA", "nein/ja", "-/+", "down/up", "cat/dog"]
)
def test_words_are_bits_and_come_back(read, bits, monkeypatch, pair):
    if pair == "cat/dog":
        warnings.filterwarnings("ignore", ".*is read as 0", NelcWarning)
    monkeypatch.setattr(text_module, "BLOCK_SIZE", 64)
    words = np.array(pair.split("/"))[bits]
    frame = pd.DataFrame(words, columns=[*"uvwxyn"])
    for data in (read(text(words, " ")), read(frame.to_csv()), load_data(frame), load_data(words)):
        assert (data.convention, data.digest) == (pair, load_data(bits).digest)
        np.testing.assert_array_equal(as_written(data.bits, None, data.convention), words)


def test_votes_with_a_label_a_title_and_absences(read):
    content = "Session 2\nparty, a, b\nleft,y,?\nright,?,?\nleft,n,Y\nright,?,n\nleft,y,n\n"
    with pytest.warns(NelcWarning, match="4 of the 10"):
        data = read(content, labels="party")
    assert data.bits.tolist() == [[1, 255], [255, 255], [0, 1], [255, 0], [1, 0]]
    assert (data.convention, data.class_names) == ("n/y", ("left", "right"))


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("pair", ["n/y", "cat/dog"])
def test_a_name_that_ends_in_a_number_is_one_cell(read, bits, pair, separator):
    warnings.filterwarnings("ignore", ".*is read as 0", NelcWarning)
    rows = [[*row, f"no {at}"] for at, row in enumerate(np.array(pair.split("/"))[bits])]
    data = read(text(rows, separator), drop=-1)
    assert (data.bits.tolist(), data.row_names[7]) == (bits.tolist(), "no 7")


def test_columns_keep_their_own_words(read):
    data = read("a,b,c,d,e\nYes,off,1,j,ON\nNo,on,0,n,ON\nNo,off,0,j,ON\n")
    assert data.bits.tolist() == [[1, 0, 1, 1, 1], [0, 1, 0, 0, 1], [0, 0, 0, 1, 1]]
    assert data.categories[:4] == (("No", "Yes"), ("off", "on"), ("0", "1"), ("n", "j"))
    assert data.describe()["ones"] == 8
    new = pd.DataFrame([["yes", "on", 0, "n", "off"]], columns=[*"abcde"])
    assert load_new_rows(new, row_format_of(data)).bits.tolist() == [[1, 1, 0, 0, 0]]


@pytest.mark.parametrize(("word", "pair"), [("Y", "N/Y"), ("No", "No/Yes"), ("on", "off/on")])
def test_a_word_that_never_occurs_is_spelled_like_the_other(word, pair):
    assert load_data([[word, word]]).convention == pair


def test_new_rows_in_the_models_words_or_as_numbers(tmp_path):
    with pytest.warns(NelcWarning, match="'cat' is read as 0, and 'dog' as 1"):
        like = row_format_of(load_data([["cat", "dog", "dog"], ["dog", "cat", "dog"]]))
    (tmp_path / "new.txt").write_text("dog dog dog\n")
    for rows in (tmp_path / "new.txt", [[1, 1, 1]], [["yes"] * 3]):
        assert load_new_rows(rows, like).bits.tolist() == [[1, 1, 1]]
    with pytest.raises(NelcError, match="there is text"):
        load_new_rows([["ant", "bee", "ant"], ["bee", "ant", "bee"]], like)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("y,n\nn,y\n" * 60 + "y,maybe\n", {}, "line 121, column 2: 'maybe' is not"),
        ("y,n\nn,y\n" * 9 + "y,maybe\n" + "y,n\n" * 3, {}, "'maybe'.*--missing"),
        ("yea,nay\npresent,yea\nabsent,nay\nnay,yea\n", {"header": False}, "'present'"),
        ("1,0\n0,1\n" * 4 + "N,1\n", {}, "'N' is not a number"),
        ("0,N\n1,N\n" * 4, {}, "there is text"),
        ("a,b\n3,y\n9,n\n", {"threshold": 5}, "there is text"),
    ],
)
def test_what_is_not_two_words(read, content, options, message):
    with pytest.raises(NelcError, match=message):
        read(content, **options)


def test_a_third_word_is_never_advised_away(read):
    content = "who,a,b,c\n" + "".join(
        f"p{at},y,n,-\nq{at},n,Present,-\nr{at},y,y,n\n" for at in range(4)
    )
    with pytest.raises(NelcError, match=r"'-' is not one of .* --missing"):
        read(content, drop="who")
