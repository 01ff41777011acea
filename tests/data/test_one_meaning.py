"""One table gives one Dataset in every format."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pyarrow
import pytest

from nelc_jax.data import load_data
from nelc_jax.errors import NelcWarning
from tests.data.writers import save_hdf5, saved

KINDS = {
    "bits": ([0, 1], {}),
    "spins": ([-1, 1], {}),
    "truth values": ([False, True], {}),
    "two words": (["no", "yes"], {}),
    "counts": ([0, 1, 2, 3], {"threshold": 1}),
    "bits as categories": ([0, 1], {"categorical": True}),
    "ratings": ([2, 3, 4], {"categorical": True}),
    "phrases": (["a, b", "far too long to be called a word " * 3, "né"], {"categorical": True}),
}


@pytest.fixture(autouse=True)
def quiet(unexpected_warnings_fail):
    warnings.simplefilter("ignore", NelcWarning)


def forms_of(frame, folder, with_excel):
    """The frame in memory and in files, each with a header."""
    arrow = pyarrow.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    contents = {
        "csv": frame.to_csv(index=False),
        "titled": "My table\n\n# made today\n" + frame.to_csv(index=False, sep=";", na_rep="NA"),
        "quoted": frame.to_csv(index=False, sep="\t", quoting=1, lineterminator="\r\n"),
        "spaced": frame.to_csv(index=False, sep=" ", na_rep="?"),
    }
    contents = {name: text.encode() for name, text in contents.items()}
    contents["parquet"] = frame.to_parquet(index=False)
    if with_excel:
        contents["excel"] = saved(lambda file: frame.to_excel(file, index=False))
    texts = frame.astype(object).where(frame.notna(), "").astype(str)
    records = np.rec.fromarrays(texts.to_numpy(str).T, names=list(frame.columns))
    contents["records"] = saved(np.save, records)
    for name, content in contents.items():
        (folder / name).write_bytes(content)
    forms = {name: folder / name for name in contents}
    return forms | {"frame": frame, "arrow": arrow, "read again": pd.read_csv(forms["csv"])}


def random_table(rng, symbols, holes):
    """Each column has every symbol, and every row has an entry."""
    columns = [rng.permutation(np.arange(24) % len(symbols)) for _ in range(5)]
    codes = np.array(columns, np.uint8).T
    cells = np.array(symbols, object)[codes]
    if holes:
        absent = rng.permuted(np.arange(120).reshape(24, 5) < 10, axis=0) & (np.arange(5) > 0)
        codes[absent], cells[absent] = 255, None
    return codes, pd.DataFrame(cells.tolist(), columns=[f"q{at}" for at in range(5)])


@pytest.mark.parametrize("kind", KINDS)
def test_every_format_and_every_combination_of_options_gives_the_table(kind, tmp_path):
    rng, (symbols, given) = np.random.default_rng(0), KINDS[kind]
    for holes, labels, weights, index, drop in product((False, True), repeat=5):
        codes, frame = random_table(rng, symbols, holes)
        options, classes, counts = dict(given), rng.choice([*"ab"], 24), rng.integers(1, 4, 24)
        if labels:
            frame.insert(rng.integers(6), "kind", classes)
            options["labels"] = "kind"
        if weights:
            frame["n"], options["weights"], options["survey"] = counts, -1, False
        if drop:
            frame.insert(rng.integers(5), "town", rng.choice(["Oslo", "San José"], 24))
            options["drop"] = "town"
        if index:
            frame.insert(0, "id", range(1, 25))
        if "threshold" in given:
            codes = np.where(codes == 255, 255, codes > 1)
        described = []
        for name, source in forms_of(frame, tmp_path, labels == weights == index).items():
            data, case = load_data(source, **options), f"{name}, {options}"
            assert data.bits.tolist() == codes.tolist(), case
            assert data.column_names == ("q0", "q1", "q2", "q3", "q4"), case
            assert data.row_names == (tuple(map(str, range(1, 25))) if index else None), case
            assert not labels or np.take(data.class_names, data.labels).tolist() == [*classes], case
            assert not weights or data.weights.tolist() == counts.tolist(), case
            described.append((data.digest, data.convention, data._how_read._replace(cut=None)))
        assert len(set(described)) == 1, (options, described)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("holes", [False, True])
def test_a_table_that_lies_the_other_way_round_gives_the_same(kind, holes, tmp_path):
    (symbols, given), rng = KINDS[kind], np.random.default_rng(1)
    frame = random_table(rng, symbols, holes)[1].astype(object).rename(index="s{}".format)
    expected = load_data(frame, drop="q3", **given)
    turned = frame.T.reset_index(names="variable").infer_objects()
    for name, source in forms_of(turned, tmp_path, with_excel=True).items():
        data = load_data(source, transpose=True, drop="q3", **given)
        assert data.digest == expected.digest, name
        assert (data.column_names, data.row_names) == (expected.column_names, expected.row_names)


@pytest.mark.parametrize("options", [{}, {"transpose": True}, {"drop": 1}, {"categorical": True}])
def test_a_matrix_with_an_empty_row_and_no_header_gives_the_same(read, options):
    matrix = np.random.default_rng(2).integers(0, 2, (12, 10)).astype(float)
    matrix[3] = matrix[5, 2] = np.nan
    text = pd.DataFrame(matrix).to_csv(index=False, header=False)
    for content in (text, saved(np.save, matrix), saved(save_hdf5, x=matrix)):
        assert read(content, **options).digest == load_data(matrix, **options).digest


@pytest.mark.parametrize(
    "content",
    [
        "# a b c\n{} {} {}\n",
        "a b c\n{} {} {} # note\n",
        "a b c\n{} {} {} #note\n",
        "Birds,,\na,b,c\n{},{},{}\n",
        "Seen,Seen,Heard\na,b,c\n{},{},{}\n",
        "a,b,c\n(g),mm,%\n{},{},{}\n",
        "#,a,b,c\n{3},{0},{1},{2}\n",
        "a;b;c\n{};{};{};\n",
    ],
)
def test_the_layout_does_not_depend_on_the_options(read, bits, content):
    *above, row = content.splitlines(keepends=True)
    text = "".join(above) + "".join(row.format(*cells[:3], at) for at, cells in enumerate(bits))
    for options in ({}, {"categorical": True}, {"threshold": 0}):
        data = read(text, **options)
        assert (data.bits.tolist(), data.column_names) == (bits[:, :3].tolist(), tuple("abc"))
        assert read(text, drop="a", **options).bits.tolist() == bits[:, 1:3].tolist()


def test_frames_of_arrow_and_polars_keep_their_names_and_types():
    polars = pytest.importorskip("polars")
    cells = {"level": ["low", None, "mid"], "pet": ["dog", "cat", "dog"], "on": [True, None, False]}
    levels = ["mid", "low", "high"]
    frame = pd.DataFrame(cells).astype(
        {"level": pd.CategoricalDtype(levels, True), "pet": "category"}
    )
    arrow = pyarrow.Table.from_pandas(frame)
    typed = polars.DataFrame(cells).cast({"level": polars.Enum(levels), "pet": polars.Categorical})
    bare = arrow.replace_schema_metadata()
    for source in (arrow, bare, bare.to_batches()[0], typed, typed.lazy()):
        data = load_data(source)
        assert (data.digest, data.column_names) == (load_data(frame).digest, tuple(cells))
    assert data.categories[0] == tuple(levels)
    short = polars.DataFrame({"x": polars.Series([-9.9, 0.1], dtype=polars.Float32), "z": [0, 1]})
    assert load_data(short, missing=-9.9, threshold=0.1).bits.tolist() == [[255, 0], [0, 1]]
    listed = polars.DataFrame({"a": [0, 1], "tags": [["x"], []]})
    assert load_data(listed, drop="tags").bits.tolist() == [[0], [1]]


def test_parquet_means_what_its_frame_did(read):
    ages = pd.cut([20, np.nan, 45, 70], [0, 30, 50, 99])
    frame = pd.DataFrame({"q": pd.Categorical([1, 5, 3, 1]), "tags": [["x"], [], [], ["y"]]})
    assert read(frame.to_parquet(), drop="tags").categories == (("1", "3", "5"),)
    assert load_data(pd.DataFrame({"age": ages})).bits.ravel().tolist() == [0, 255, 1, 2]
