import json

import numpy as np
import pytest

from nelc_jax.data import load_data, open_dataset, save_dataset
from nelc_jax.data.dataset import to_convention
from nelc_jax.errors import NelcError, NelcWarning


def test_the_papers_subset():
    data = load_data()
    assert (data.rows, data.columns, data.ones, data.image_shape) == (3000, 784, 319_434, (28, 28))
    assert data.describe()["constant_columns"] == 254
    assert data.describe()["classes"] == {"0": 1000, "1": 1000, "2": 1000}


@pytest.mark.parametrize(
    ("name", "rows", "first_labels"),
    [
        ("mnist-5k", 5000, [5, 0, 4]),
        ("mnist", 60_000, [5, 0, 4]),
        ("mnist-test", 10_000, [7, 2, 1]),
    ],
)
def test_other_built_in_names(name, rows, first_labels):
    data = load_data(name)
    assert (data.rows, data.labels[:3].tolist(), data.source) == (rows, first_labels, name)


def test_the_digest_depends_on_shape_and_bits_alone(bits):
    digest = load_data(bits).digest
    assert load_data(to_convention(bits, "spin"), labels=range(24)).digest == digest
    assert load_data(1 - bits).digest != digest
    assert load_data(np.zeros((2, 3))).digest != load_data(np.zeros((2, 4))).digest


def test_a_dataset_passes_through_and_takes_labels(bits):
    data = load_data(bits)
    assert load_data(data) is data
    assert load_data(data, labels=["a", "b"] * 12).class_names == ("a", "b")


def test_a_datasets_entries_are_not_read_again(bits):
    data = load_data([["?", "y"], ["n", "?"], ["y", "n"]], alphabet=["?", "y", "n"])
    assert load_data(data, drop=0).bits.tolist() == [[1], [0], [2]]
    with pytest.warns(NelcWarning, match="do not apply"):
        assert load_data([load_data(bits)] * 2, ordered=True, missing=0).missing == 0


def test_take(bits):
    data = load_data(bits, labels=["a", "b"] * 12)
    part = data.take([3, 1])
    np.testing.assert_array_equal(part.bits, bits[[3, 1]])
    assert part.describe()["classes"] == {"a": 0, "b": 2}
    assert repr(part) == "Dataset('memory', 2 x 6, binary, 2 classes)"
    with pytest.raises(NelcError, match="Cannot take"):
        data.take([24])


@pytest.mark.parametrize("labels", [None, "kind"])
def test_storage_keeps_every_field(read, tmp_path, labels):
    data = read("é,b,kind\n1,-1,1\n-1,-1,-1\n", labels=labels)
    data = load_data(data, image_shape=(1, data.columns))
    path = tmp_path / "stored"
    save_dataset(data, path)
    reopened = open_dataset(path)
    assert json.dumps(reopened.describe(), allow_nan=False) == json.dumps(data.describe())
    assert (reopened.image_shape, reopened.notices) == (data.image_shape, data.notices)
    np.testing.assert_array_equal(reopened.labels, data.labels)
    assert load_data(path).digest == data.digest


def test_damaged_and_newer_stored_data_are_refused(bits, tmp_path, monkeypatch):
    path = tmp_path / "data.npz"
    with monkeypatch.context() as patch:
        patch.setattr("nelc_jax.data.dataset.FORMAT_VERSION", 99)
        save_dataset(load_data(bits), path)
    with pytest.raises(NelcError, match="version 99"):
        open_dataset(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(NelcError, match="damaged"):
        open_dataset(path)
