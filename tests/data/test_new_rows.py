"""New rows are read as the training rows were."""

import json
import warnings
from unicodedata import normalize

import numpy as np
import pandas as pd
import pytest

import nelc_jax as nelc
from nelc_jax.answers.own_form import in_form_of
from nelc_jax.answers.row_files import write_array
from nelc_jax.data import load, load_data, load_new_rows, open_dataset, row_format_of, save_dataset
from nelc_jax.data.new_rows import conform, read_together
from nelc_jax.data.options import Options
from nelc_jax.errors import NelcError, NelcWarning

RNG = np.random.default_rng(0)
BITS = RNG.integers(0, 2, (40, 6), np.uint8)
COUNTS = 3 * BITS + RNG.integers(0, 2, BITS.shape)
GREY = 200 * BITS + RNG.integers(0, 50, BITS.shape)
FRAME = pd.DataFrame(BITS, columns=list("abcdef"))


def like(source, **options):
    return row_format_of(load_data(source, **options))


def like_grey(values):
    with pytest.warns(NelcWarning, match="grey levels"):
        return like(values, image_shape=(2, 3))


def test_the_threshold_is_kept(tmp_path):
    trained = like(COUNTS, threshold=1)
    np.savetxt(tmp_path / "new.csv", COUNTS[5:], "%d", ",")
    for new in (COUNTS[5:], tmp_path / "new.csv", BITS[5:] > 0):
        np.testing.assert_array_equal(load_new_rows(new, trained).bits, BITS[5:])
    with pytest.warns(NelcWarning, match="threshold 1 makes every bit 0"):
        assert load_new_rows(BITS.astype(int), trained).ones == 0
    with pytest.warns(NelcWarning, match="makes every bit 0"):
        assert load_new_rows(pd.DataFrame(BITS).astype({0: bool}), trained).ones == 0


def test_bytes_are_bits_unless_the_counts_were_bytes_too():
    with pytest.warns(NelcWarning, match="read as bits"):
        np.testing.assert_array_equal(load_new_rows(BITS, like(COUNTS, threshold=1)).bits, BITS)
    with pytest.warns(NelcWarning, match="makes every bit 0"):
        assert load_new_rows(BITS, like(COUNTS.astype(np.uint8), threshold=1)).ones == 0


def test_rows_that_were_cut_elsewhere_are_questioned():
    trained = like(COUNTS, threshold=1)
    with pytest.warns(NelcWarning, match="at 0, but the training rows at 1"):
        load_new_rows(load_data(COUNTS, threshold=0), trained)
    with pytest.warns(NelcWarning, match="threshold=1"):
        load_new_rows(load_data(BITS), trained)
    with pytest.warns(NelcWarning, match="training rows were from 0 to 4"):
        load_new_rows(100 * COUNTS, trained)


def test_the_grey_scale_is_kept():
    dark = GREY // 3
    with pytest.raises(NelcError, match="do not look like grey"):
        load_data(dark, image_shape=(2, 3))
    trained = like_grey(GREY)
    with pytest.warns(NelcWarning, match="127.5 makes every bit 0"):
        assert load_new_rows(dark, trained).ones == 0


@pytest.mark.parametrize(("trained", "new"), [(1, 255), (255, 1)])
def test_another_grey_scale_is_recognised_or_refused(trained, new):
    training = like_grey(GREY / 255 * trained)
    with pytest.warns(NelcWarning) as said:
        np.testing.assert_array_equal(load_new_rows(GREY / 255 * new, training).bits, BITS)
    assert f"grey levels from 0 to {trained}" in str(said[0].message)
    for unknown in (GREY / 255 * new / 3, GREY * 257):
        with pytest.raises(NelcError, match=f"grey levels from 0 to {trained}. Rescale"):
            load_new_rows(unknown, training)


def test_bits_are_not_cut_like_intensities():
    for trained in (like_grey(GREY), like(GREY, threshold=100), like(GREY / 9 - 9, threshold=2)):
        with pytest.warns(NelcWarning, match="taken as bits"):
            np.testing.assert_array_equal(load_new_rows(BITS, trained).bits, BITS)


@pytest.mark.parametrize("names", [list("abcdef"), list(range(6)), [2019, 7, 3.5, 11, 2, 400]])
def test_columns_are_matched_by_name(names, tmp_path):
    frame = FRAME.set_axis(names, axis=1)
    trained, shuffled = like(frame), frame.iloc[:, [3, 0, 5, 1, 2, 4]]
    shuffled.to_csv(tmp_path / "new.csv", index=False)
    for new in (shuffled, load_data(shuffled), tmp_path / "new.csv", BITS):
        np.testing.assert_array_equal(load_new_rows(new, trained).bits, BITS)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (FRAME.drop(columns="c"), "lacks the model's columns 'c'"),
        (FRAME.assign(g=0), "unknown columns 'g'"),
        (FRAME.rename(columns={"b": "B"}), "columns 'b', and has the unknown columns 'B'"),
        (FRAME.add_prefix("x"), "unknown columns 'xa'"),
    ],
)
def test_what_cannot_be_matched_is_named(new, message):
    with pytest.raises(NelcError, match=message):
        load_new_rows(new, like(FRAME))


def test_repeated_names_and_other_image_shapes_are_refused():
    twice = FRAME.set_axis(list("aabcde"), axis=1)
    assert load_new_rows(twice, like(twice)).digest == load_data(BITS).digest
    with pytest.raises(NelcError, match="several are named 'a'"):
        load_new_rows(twice.iloc[:, ::-1], like(twice))
    with pytest.raises(NelcError, match=r"shape \(3, 2\)"):
        load_new_rows(BITS.reshape(-1, 3, 2), like(BITS.reshape(-1, 2, 3)))


def test_the_label_and_index_columns_are_found_again_by_name(tmp_path):
    table = FRAME.assign(kind=np.arange(40) % 3).set_index(pd.Index(np.arange(40) * 7, name="id"))
    table.to_csv(tmp_path / "old.csv")
    table.iloc[:, ::-1].to_csv(tmp_path / "new.csv")
    new = load_new_rows(
        tmp_path / "new.csv", like(tmp_path / "old.csv", labels=-1, index_column=True)
    )
    np.testing.assert_array_equal(new.bits, BITS)
    np.testing.assert_array_equal(new.labels, table.kind)


def test_a_header_of_numbers_is_not_cut_like_a_row(tmp_path):
    pd.DataFrame(COUNTS, columns=range(2010, 2016)).to_csv(tmp_path / "years.csv", index=False)
    trained = like(tmp_path / "years.csv", header=True, threshold=1)
    table = pd.read_csv(tmp_path / "years.csv")
    table.iloc[:, ::-1].to_csv(tmp_path / "reversed.csv", index=False)
    table.rename(columns={"2011": "2021"}).to_csv(tmp_path / "misspelt.csv", index=False)
    for name in ("years.csv", "reversed.csv"):
        np.testing.assert_array_equal(load_new_rows(tmp_path / name, trained).bits, BITS)
    with pytest.raises(NelcError, match="unknown columns '2021'"):
        load_new_rows(tmp_path / "misspelt.csv", trained)


def test_columns_that_are_only_numbered_go_by_position_with_a_warning():
    labelled = like(pd.DataFrame(np.c_[np.arange(40) % 3, BITS]), labels=0)
    with pytest.warns(NelcWarning, match="by position"):
        np.testing.assert_array_equal(load_new_rows(pd.DataFrame(BITS), labelled).bits, BITS)
    with pytest.warns(NelcWarning, match="by position"):
        load_new_rows(pd.DataFrame(BITS).iloc[:, ::-1], like(BITS))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(("values", "threshold", "cut"), [(COUNTS, 1, 1), (GREY, None, 127.5)])
def test_the_cut_survives_saving_in_every_format(tmp_path, version, values, threshold, cut):
    path = tmp_path / "data.npz"
    with warnings.catch_warnings(action="ignore"):
        save_dataset(load_data(values, threshold=threshold, image_shape=(2, 3)), path)
    if version == 1:
        arrays = dict(np.load(path))
        description = json.loads(arrays["nelc_dataset"].tobytes()) | {"format_version": 1}
        del description["how_read"]
        arrays["nelc_dataset"] = np.frombuffer(json.dumps(description).encode(), np.uint8)
        np.savez(path, **arrays)
    reopened = open_dataset(path)
    assert reopened.describe()["threshold"] == cut
    dim = values * 2 // 3
    np.testing.assert_array_equal(load_new_rows(dim, row_format_of(reopened)).bits, dim > cut)


AWKWARD = [
    *("0", "1", "-1", "2.5", "T", "false", "NA", "?", "#a", "%b", "//c", "!d", "=1+1", "'=x", "@e"),
    *("a b", "a,b", "a;b", "a|b", 'say "hi"', "two\nlines", "é猫", "plot #2", "x", "y", "it's"),
]


@pytest.mark.parametrize("seed", range(150))
def test_a_written_table_is_read_back_with_its_names(seed, tmp_path):
    rng = np.random.default_rng(seed)
    names = tuple(rng.choice(AWKWARD, rng.integers(1, 5), replace=False).tolist())
    bits = rng.integers(0, 2, (rng.choice([1, 2, 30]), len(names)))
    write_array(tmp_path / "x.csv", (bits, 2 * bits - 1, bits > 0)[seed % 3], names)
    trained = like(pd.DataFrame(bits, columns=names))
    for data in (
        load_data(tmp_path / "x.csv"),
        load.read(tmp_path / "x.csv", Options(expected=trained)),
    ):
        assert data.column_names == names and data.bits.tolist() == bits.tolist()


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("absent", [[], ["name"], ["kind"], ["name", "kind"]])
def test_a_test_file_may_lack_the_columns_that_are_set_aside(tmp_path, header, absent):
    table = FRAME.assign(kind=[*"xy"] * 20)
    table.insert(0, "name", [f"p{row}" for row in range(40)])
    table.to_csv(tmp_path / "old.csv", index=False, header=header)
    table.drop(columns=absent).to_csv(tmp_path / "new.csv", index=False, header=header)
    options = Options(labels=-1, drop=0)
    _, (new,) = read_together(tmp_path / "old.csv", [str(tmp_path / "new.csv")], options)
    assert new.bits.tolist() == BITS.tolist()
    assert (new.labels is None) == ("kind" in absent)


def test_a_dropped_column_need_be_in_only_one_of_the_files(tmp_path):
    FRAME.to_csv(real := tmp_path / "real.csv", index=False)
    FRAME.assign(serial=range(40)).to_csv(made := tmp_path / "made.csv", index=False)
    first, (other,) = read_together(real, [str(made)], Options(drop="serial"))
    assert first.digest == other.digest
    with pytest.raises(NelcError, match="'seriol', which is a column of none"):
        read_together(real, [str(real)], Options(drop="seriol"))


@pytest.mark.parametrize(("trained", "new"), [("NFC", "NFD"), ("NFD", "NFC")])
def test_accents_match_however_they_are_composed(read, tmp_path, trained, new):
    content = "région,boisson,âge\n" + "Rhône,café,1\nBretagne,thé,2\n" * 5
    data = read(normalize(trained, content), categorical=True, labels="âge")
    (tmp_path / "new.csv").write_text(normalize(new, content), "utf-8")
    stored = tuple(tuple(normalize(trained, one) for one in own) for own in data.categories)
    rows = load_new_rows(tmp_path / "new.csv", row_format_of(data)._replace(categories=stored))
    assert (rows.bits.tolist(), rows.class_names) == (data.bits.tolist(), ("1", "2"))


def test_a_frame_gets_its_missing_entries_filled_in_the_training_rows_order_and_spelling():
    levels, codes = ["low", "mid", "high"], ["007", "010", "020"]
    table = pd.DataFrame({"q": pd.Categorical(levels, levels, True), "code": pd.Categorical(codes)})
    frame = pd.DataFrame({"q": pd.Categorical([None, "high"], ordered=True), "code": np.nan})
    with pytest.warns(NelcWarning, match="missing"):
        new = conform(load.read(frame, Options(expected=like(table))), like(table))
    filled = in_form_of(frame, new.given, np.array([[0, 0], [2, 1]]), False)
    assert list(filled.q.cat.categories) == ["low", "high"]
    assert filled.to_numpy().tolist() == [["low", "007"], ["high", "010"]]


def test_a_transposed_dataset_remembers_its_marks_of_missing_entries():
    with pytest.warns(nelc.NelcWarning, match="missing"):
        read = nelc.load_data([[0, 1, "x"], [1, 0, 1]], missing="x")
        like = row_format_of(nelc.load_data(read, transpose=True))
        assert load_new_rows([["x", 1]], like).bits.tolist() == [[255, 1]]
