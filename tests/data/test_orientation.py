"""Which axis counts the samples."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from nelc_jax.data import load, load_data, load_new_rows, row_format_of
from nelc_jax.data.options import Options
from nelc_jax.errors import NelcError, NelcWarning
from tests.data.writers import WRITERS, text


def random_bits(*shape):
    return np.random.default_rng(0).integers(0, 2, shape, dtype=np.uint8)


@pytest.mark.parametrize("kind", ["npy", "npy by columns", "idx", "mat", "v7.3", "hdf5", "memory"])
def test_three_axes(read, kind):
    stack = random_bits(3, 4, 5)

    def load(**options):
        return (
            load_data(stack, **options)
            if kind == "memory"
            else read(WRITERS[kind](stack), **options)
        )

    images = load(transpose=True)
    assert images.image_shape == (3, 4)
    assert images.bits.tolist() == [stack[:, :, at].ravel().tolist() for at in range(5)]
    patterns = [stack[repeat, :, time].tolist() for repeat in range(3) for time in range(5)]
    for axis in (1, -2):
        data = load(column_axis=axis)
        assert (data.bits.tolist(), data.image_shape) == (patterns, None)


@pytest.mark.parametrize(
    ("shape", "advice"),
    [
        ((12, 300), "12 samples of 300 variables.*--transpose .* 300 samples of 12 variables"),
        ((8, 8, 200), r"--transpose .* 200 samples of 64 variables"),
        ((28, 28, 20), r"--transpose .* 20 samples of 784 variables"),
        ((8, 8, 1, 200), r"--transpose .* 200 samples of 64 variables"),
        ((30, 16, 90), r"--column-axis 1 \(column_axis=1\), 2,700 samples of 16 variables"),
        ((300, 10, 50), "--column-axis 1"),
    ],
)
def test_a_doubtful_shape_is_read_as_it_lies_with_both_readings_named(shape, advice):
    with pytest.warns(NelcWarning, match=advice):
        assert load_data(random_bits(*shape)).rows == shape[0]
    assert load_data(random_bits(*shape), transpose=False).rows == shape[0]


@pytest.mark.parametrize("shape", [(300, 12), (2, 5), (10, 28, 28), (900, 20, 28), (9, 8, 8, 3)])
def test_a_usual_shape_is_not_questioned(shape):
    assert load_data(random_bits(*shape)).rows == shape[0]


def test_only_what_could_lie_either_way_is_questioned(read):
    wide = random_bits(4, 30)
    with pytest.warns(NelcWarning, match="wrong way round"):
        like = row_format_of(read(text(wide)))
    for kind in ("fasta", "vcf"):
        assert read(WRITERS[kind](wide)).columns == 30
    assert load_new_rows(wide, like).rows == load_data(wide, image_shape=(5, 6)).rows == 4


def test_a_frame_and_a_sparse_matrix_are_turned():
    frame = pd.DataFrame([[0, 1, 1], [1, 1, 0]], ["a", "b"], ["t0", "t1", "t2"])
    data = load_data(frame, transpose=True)
    assert (data.column_names, data.row_names) == (("a", "b"), ("t0", "t1", "t2"))
    long = scipy.sparse.coo_array(([1], ([1], [5])), (2, 1_000_001))
    assert load_data(long, transpose=True).bits.nonzero() == ([5], [1])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("cell,t0,t1,t2\nAVA,0,1,1\nRIM,1,1,0\n", {}),
        ("Worm 3\n\tt0\tt1\tt2\nAVA\tn\ty\ty\n# resting\nRIM\ty\ty\tn\n", {}),
        ("t0,t1,t2,cell\n0,1,1,AVA\n1,1,0,RIM\n", {}),
        ("t0 t1 t2\nAVA 0 7 9\nRIM 8 8 1\n", {"threshold": 5}),
        ("id,t0,t1,t2\nAVA,x,z,z\nRIM,z,z,x\n", {"categorical": True, "header": True}),
        ("pos,id,t0,t1,t2\n7,AVA,0,1,1\n9,RIM,1,1,0\n8,SMD,0,0,0\n", {"drop": ["pos", "SMD"]}),
        ("cell,t0,t1,t2\nstate,up,down,up\nAVA,0,1,1\nRIM,1,1,0\n", {"labels": "state"}),
    ],
)
def test_names_in_text_change_places(read, content, options):
    data = read(content, transpose=True, **options)
    assert data.bits.tolist() == [[0, 1], [1, 1], [1, 0]]
    assert (data.column_names, data.row_names) == (("AVA", "RIM"), ("t0", "t1", "t2"))
    assert "labels" not in options or data.labels.tolist() == [1, 0, 1]


def test_runs_of_bits_are_turned_and_a_fault_has_its_place(read):
    assert read("011\n110\n", transpose=True).bits.tolist() == [[0, 1], [1, 1], [1, 0]]
    with pytest.raises(NelcError, match="sample 3, column 2: 2 is not 0/1"):
        read("0,1,1\n1,1,2\n0,0,1\n", transpose=True)
    with pytest.raises(NelcError, match="line 2, column 3: the row is cut short"):
        read("0,1,1\n1,1\n0,0,1\n", transpose=True)


def test_new_files_may_lie_either_way(tmp_path):
    raster, path = random_bits(4, 30), tmp_path / "new.npy"
    like = row_format_of(load_data(raster, transpose=True))
    for stored in (raster, raster.T):
        np.save(path, stored)
        np.testing.assert_array_equal(load_new_rows(path, like).bits, raster.T)
    np.save(path, raster[:, :4])
    with pytest.warns(NelcWarning, match="both ways round"):
        np.testing.assert_array_equal(load_new_rows(path, like).bits, raster.T[:4])
    with pytest.raises(NelcError, match="give --transpose"):
        load_new_rows(raster, like)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column_axis": 2}, "numbered from 0 to 1"),
        ({"column_axis": "1"}, "number of an axis"),
        ({"transpose": "yes"}, "True or False"),
        ({"transpose": True, "column_axis": 0}, "either"),
    ],
)
def test_mistakes(bits, options, message):
    warnings.simplefilter("ignore", NelcWarning)
    with pytest.raises(NelcError, match=message):
        load_data(bits, **options)


def test_columns_that_describe_the_variables_are_no_samples(read, tmp_path):
    data = read("cell,t0,t1,t2\n17,0,1,1\n42,1,0,0\n", transpose=True)
    assert (data.rows, data.column_names) == (3, ("17", "42"))
    frame = pd.DataFrame({"gene": [*"abc"], "area": "V1", "depth": 1, "t0": [0, 1, 1], "t1": 0})
    for data in (
        load_data(frame, transpose=True, drop="area-depth"),
        read(frame.to_csv(index=False), transpose=True, drop="area,depth"),
    ):
        assert (data.bits.tolist(), data.column_names) == ([[0, 1, 1], [0, 0, 0]], tuple("abc"))
        assert load_new_rows(tmp_path / "table.csv", row_format_of(data)).row_names == ("t0", "t1")


def test_positions_among_real_numbers_are_no_sample(read):
    values = np.random.default_rng(0).random((30, 10)).round(2)
    rows = [[f"g{at}", 5000 + 11 * at, *row] for at, row in enumerate(values)]
    with pytest.warns(NelcWarning, match="column 2 describe"):
        data = read(text(rows), transpose=True, threshold=0.5)
    assert data.bits.tolist() == (values > 0.5).T.tolist()


def test_a_new_file_has_its_line_of_labels_as_the_training_file_did(read, tmp_path):
    content = "cell,t0,t1,t2\nstate,up,down,up\nAVA,0,1,1\nRIM,1,1,0\n"
    data = read(content, transpose=True, labels="state")
    for options in ({}, {"labels": "state"}):
        new = load.read(tmp_path / "table.csv", Options(expected=row_format_of(data), **options))
        assert (new.digest, new.labels.tolist()) == (data.digest, [1, 0, 1])


def test_names_settle_which_way_a_square_table_lies(read, tmp_path):
    frame = pd.DataFrame([[0, 1], [0, 0]], ["t0", "t1"], ["a", "b"])
    like = row_format_of(load_data(frame.T, transpose=True))
    for stored in (frame, frame.T):
        stored.to_csv(tmp_path / "new.csv")
        assert load_new_rows(tmp_path / "new.csv", like).bits.tolist() == [[0, 1], [0, 0]]
    with pytest.raises(NelcError, match="columns as its rows"):
        load_new_rows(frame.T, like)
