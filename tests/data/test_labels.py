import numpy as np
import pandas as pd
import pytest

from nelc_jax.data import load_data
from nelc_jax.errors import NelcError, NelcWarning

BITS = [[1, 0], [0, 0], [1, 1]]


def label_texts(data):
    return [data.class_names[code] for code in data.labels]


@pytest.mark.parametrize(
    ("labels", "names", "codes"),
    [
        ([10, 9, 1.0], ("1", "9", "10"), [2, 1, 0]),
        (["1.000e+00", "1", "2,0"], ("1", "2"), [0, 0, 1]),
        (["007", "7", "1.10"], ("1.10", "007", "7"), [1, 2, 0]),
        (["NA", "=1+1", "$x$"], ("$x$", "=1+1", "NA"), [2, 1, 0]),
        (np.float32([[0.1], [2], [0.1]]), ("0.1", "2"), [0, 1, 0]),
        (pd.Series([True, False, True]), ("False", "True"), [1, 0, 1]),
    ],
)
def test_class_names(labels, names, codes):
    data = load_data(BITS, labels=labels)
    assert (data.class_names, data.labels.tolist()) == (names, codes)
    assert data.labels.dtype == np.int32


@pytest.mark.parametrize("choice", ["kind", 1, "1", -2, "-2"])
def test_a_column_by_name_or_number(read, choice):
    frame = pd.DataFrame({"a": [1, 0, 1], "kind": ["x, y", "#2", 'z"'], "b": [False, False, True]})
    for data in (load_data(frame, labels=choice), read(frame.to_csv(index=False), labels=choice)):
        assert (data.bits.tolist(), data.column_names) == (BITS, ("a", "b"))
        assert label_texts(data) == ["x, y", "#2", 'z"']


@pytest.mark.parametrize(
    ("content", "choice"),
    [
        ("10 a\n00 b\n11 a\n", -1),
        ("0,1,kind\n1,0,a\n0,0,b\n1,1,a\n", "kind"),
        ('"x" "y" "kind"\n"1" 1 0 "a"\n"2" 0 0 "b"\n"3" 1 1 "a"\n', "kind"),
        ("# kind,x,y\na,1,0\nb,0,0\na,1,1\n", "kind"),
    ],
)
def test_labels_in_other_layouts(read, content, choice):
    data = read(content, labels=choice)
    assert (data.bits.tolist(), label_texts(data)) == (BITS, ["a", "b", "a"])


def test_a_label_that_looks_like_a_comment_is_not_dropped(read):
    with pytest.raises(NelcError, match="line 2, column 1: '#2' could begin a comment"):
        read("a,1,0\n#2,0,0\nb,1,1\n", labels=0)


@pytest.mark.parametrize(
    "content",
    [
        "3\n5\n3\n",
        "digit\r\n3\r\n5\r\n3",
        "# digits\n3.0e+00\n5.0e+00\n3.0e+00\n",
        "3 5 3\n",
        "3,0\n5,0\n3,0\n",
        "3,\n5,\n3,\n",
        "Digits, as drawn\n\ndigit\n3\n5\n3\n",
        ",digit\n0,3\n1,5\n2,3\n",
        '"x"\n"1" 3\n"2" 5\n"3" 3\n',
    ],
)
def test_text_files_of_labels(tmp_path, content):
    path = tmp_path / "labels.txt"
    path.write_text(content)
    assert label_texts(load_data(BITS, labels=str(path))) == ["3", "5", "3"]


def test_a_header_among_text_labels_is_taken_aloud(tmp_path):
    path = tmp_path / "labels.txt"
    path.write_text("city\nNew York\nSão Paulo\nNew York\n", encoding="utf-16")
    with pytest.warns(NelcWarning, match="taken as the header"):
        assert load_data(BITS, labels=path).class_names == ("New York", "São Paulo")
    path.write_text("a\nb\na\nb\n")
    with pytest.raises(NelcError, match="4 labels for 3 rows"):
        load_data(BITS, labels=path)


def test_a_file_of_labels_with_more_columns_is_refused(tmp_path):
    path = tmp_path / "labels.csv"
    path.write_text("a,seen\nb,seen\na,seen\n")
    with pytest.raises(NelcError, match="several columns could hold the labels"):
        load_data(BITS, labels=path)


def test_labels_that_look_alike_are_questioned():
    with pytest.warns(NelcWarning, match="'Left' and 'left' were read as two classes"):
        load_data(BITS, labels=["left", "Left", "right"])


def test_a_binary_file_of_labels(tmp_path):
    np.save(tmp_path / "labels.npy", ["b", "a", "b"])
    assert label_texts(load_data(BITS, labels=tmp_path / "labels.npy")) == ["b", "a", "b"]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([1, 2], "2 labels for 3 rows"),
        (np.eye(3), r"shape \(3, 3\)"),
        (["a", np.nan, "b"], "row 2: the label is missing"),
        (["1", "2", "NA"], "row 3: the label is missing"),
        ("kind", "neither a column nor a file"),
        (2, "numbered from 0 to 1"),
    ],
)
def test_mistakes(labels, message):
    with pytest.raises(NelcError, match=message):
        load_data(BITS, labels=labels)
