"""Input that has two readings is refused, and the option that the error names settles it."""

import warnings

import numpy as np
import pandas as pd
import pytest

from nelc_jax.data import load_data, load_new_rows, row_format_of
from nelc_jax.errors import NelcError, NelcWarning

RNG = np.random.default_rng(0)
PETS = "dog,1\nfish,2\n" * 30
AS_CATEGORIES = {"categorical": True}
NUMBERED_CELLS = "cell,t0,t1,t2\n17,0,2,1\n42,1,0,0\n"


@pytest.fixture(autouse=True)
def quiet(unexpected_warnings_fail):
    warnings.simplefilter("ignore", NelcWarning)


@pytest.mark.parametrize(
    ("content", "given", "option", "shape"),
    [
        ("a,b\nc,d\n", AS_CATEGORIES, {"header": False}, (2, 2)),
        ("a,b\nc,d\n", AS_CATEGORIES, {"header": True}, (1, 2)),
        ("1,2,3,4,5\n" * 9, AS_CATEGORIES, {"header": False}, (9, 5)),
        ("pet,kids\ncat,many\n" + PETS, AS_CATEGORIES, {"header": True}, (61, 2)),
        ("2019,2020,2021\n" + "3,0,7\n" * 9, {"threshold": 1}, {"header": True}, (9, 3)),
        ("p0,,\np1,0,1\np2,1,\np3,,0\n", {"index_column": True}, {"header": False}, (4, 2)),
        ("1,0\n0,0\n1,0\n", {}, {"header": False}, (3, 2)),
        ("mass\n2,50\n-3,14\n4,25\n", {"threshold": 0}, {"header": True}, (3, 1)),
        ("a,b\n3,0\nnone,2\n", {"threshold": 0}, {"missing": "none"}, (2, 2)),
        ("a,b\n3,0\nNone,2\n", {"threshold": 0}, {"missing": "None"}, (2, 2)),
        ("a,b\n3,0\nnone,2\n1,2\n", AS_CATEGORIES, {"missing": "none"}, (3, 2)),
        (NUMBERED_CELLS, {"transpose": True, "threshold": 0}, {"index_column": True}, (3, 2)),
        (NUMBERED_CELLS, {"transpose": True, "threshold": 0}, {"index_column": False}, (4, 2)),
        ("a,n\n" + "0,40\n1,90\n" * 9, {"weights": "n"}, {"survey": True}, (18, 1)),
        ("a,b\n0,1\n1,0\n", {"threshold": 127}, {"threshold": 0}, (2, 2)),
    ],
)
def test_the_error_names_the_option(read, content, given, option, shape):
    (name,) = option
    with pytest.raises(NelcError, match=rf"\({name}="):
        read(content, **given)
    assert read(content, **given | option).bits.shape == shape


def test_commas_that_could_all_mark_thousands(read):
    with pytest.raises(NelcError, match=r"line 2, column 2.*thousands or decimals"):
        read('a,b\n950,"1,250"\n3,"12,000"\n', threshold=1000)
    assert read("a;b\n0,5;1,250\n3;12,000\n", threshold=2).bits.tolist() == [[0, 0], [1, 1]]


@pytest.mark.parametrize(
    "cells",
    [
        [f"p{row}" for row in range(30)],
        [f"I waited {row} minutes" for row in range(6)] + [None] * 24,
    ],
)
def test_names_and_free_text_are_categories_only_if_they_are_declared(cells):
    frame = pd.DataFrame({"q": [*"abc"] * 10, "own": cells})
    with pytest.raises(NelcError, match=r"'own'.*--drop own"):
        load_data(frame, categorical=True)
    assert load_data(frame.astype("category")).columns == 2


def own_ranges(columns, top):
    lows = RNG.uniform(0, 0.7, columns)
    return top * (lows + RNG.uniform(0, 0.3, (200, columns)))


@pytest.mark.parametrize(
    "table",
    [
        own_ranges(4, 255).round(),
        own_ranges(100, 255).round(),
        own_ranges(100, 1),
        RNG.integers(90, 181, (200, 100)),
        RNG.random((200, 6)),
        RNG.poisson(3, (200, 100)),
    ],
    ids=["few", "many", "shares", "pressures", "scaled", "counts"],
)
def test_measurements_are_no_grey_levels(table):
    with pytest.raises(NelcError, match="--threshold"):
        load_data(table)


@pytest.mark.parametrize("top", [1, 255])
def test_images_are_cut_at_half_whether_flat_or_not(top):
    digits = load_data("mnist-012").bits[:200]
    grey = np.where(digits, RNG.integers(60, 256, digits.shape), 0)
    for images in (grey, grey.reshape(-1, 28, 28)):
        assert (load_data(images / 255 * top).bits == (grey > 127)).all()


def test_a_model_reads_none_and_a_quiet_row_as_it_did(tmp_path):
    like = row_format_of(load_data([[3, 0], [0, 2]], threshold=1))
    assert load_new_rows([["none", "0"]], like).bits.tolist() == [[255, 0]]
