"""A survey and an alignment, from their files to the answers."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import nelc_jax as nelc
from nelc_jax.plots.files import write_figures
from tests.reference import random_params, survey

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
FRAME = pd.DataFrame(survey())
SMALL = "--preset", "best", "--hidden", 3, "--models", 1, "--epochs", 40, "--no-report"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey") / "run"
    data = nelc.load_data(FRAME, labels="kind", categorical=True)
    settings = nelc.Settings(preset="best", hidden=3, models=1, epochs=40, monitor_every=0)
    nelc.train(data, settings, out=folder)
    return folder


def read_csv(path):
    return pd.read_csv(path, dtype=str).map(lambda cell: cell.removeprefix("'"))


def test_a_table_comes_back_whole_in_its_own_order_and_symbols(command, model):
    given = FRAME[["sign", "kind", "vote", "colour", "flag", "size"]]
    given.to_csv("holes.csv", index=False, quoting=csv.QUOTE_ALL)
    bare = model / "params.npz"
    code, _, said = command("impute", bare, "holes.csv", "--out", "filled.csv")
    assert code == 0 and f"for {given.isna().sum().sum()} of 1,500 entries" in said
    filled = read_csv("filled.csv")
    assert list(filled) == list(given) and ((filled == given) | given.isna()).all(axis=None)
    usual = given["kind"].map({"a": "red", "b": "dark green", "c": "=blue"})
    assert (filled["colour"] == usual)[given["colour"].isna()].mean() > 0.8
    assert (nelc.impute(model, given) == filled).all(axis=None)

    assert command("impute", bare, "holes.csv", "--out", "p.csv", "--probabilities")[0] == 0
    chances = pd.read_csv("p.csv")
    assert (chances.filter(like="colour=").idxmax(axis=1) == "colour=" + filled["colour"]).all()
    np.testing.assert_allclose(chances.sum(axis=1), 5)
    assert command("impute", bare, "holes.csv", "--out", "d.csv", "--draws", 2)[0] == 0
    drawn = read_csv("d.csv")
    assert list(drawn) == ["draw", *given] and list(drawn["draw"]) == ["1"] * 300 + ["2"] * 300
    assert command("features", bare, "holes.csv", "--out", "f.npy")[0] == 0
    np.testing.assert_array_equal(np.load("f.npy"), nelc.features(model, FRAME))


def test_samples_of_a_table_can_be_scored(command, model):
    for name in ("s.csv", "s.npy"):
        assert command("sample", model, "--out", name)[0] == 0
        assert (
            json.loads(command("score", model, name, "--json")[1])["medians"]["log_likelihood"] > -3
        )
    code, _, said = command("sample", model, "--out", "s.fasta")
    assert code == 2 and "one letter each" in said


@pytest.mark.slow
def test_the_figures_of_a_table(model, tmp_path):
    write_figures(nelc.analyze(model), tmp_path)
    assert {path.stem for path in tmp_path.iterdir()} == {
        "ensemble",
        "moments",
        "samples",
        "flow",
        "units",
        "report",
    }


@pytest.mark.slow
def test_an_alignment(command, tmp_path):
    family = ["MKLE-", "WRIDN", "MKLX-"] * 30
    (tmp_path / "a.fa").write_text("".join(f">s{at} x\n{row}\n" for at, row in enumerate(family)))
    described = json.loads(command("inspect", "a.fa", "--json", "--reweight", 0.8)[1])
    assert (described["columns"], described["missing"], len(described["categories"][0])) == (
        5,
        30,
        21,
    )
    assert described["effective_rows"] == pytest.approx(2)
    assert command("train", "a.fa", *SMALL, "--out", "run")[0] == 0
    assert command("impute", "run", "a.fa", "--out", "filled.fasta")[0] == 0
    assert (tmp_path / "filled.fasta").read_text() == (tmp_path / "a.fa").read_text().replace(
        "X", "E"
    )
    for name in ("s.fasta", "s.png"):
        assert command("sample", "run/params.npz", "--out", name, "--independent")[0] == 0
    drawn = (tmp_path / "s.fasta").read_text().split()[1::2]
    assert np.isin(drawn, family).mean() > 0.7 and Image.open("s.png").height >= 100
    assert -100 < nelc.score("run", [[*"YYYYY"]]).rows[0, 0] < -10
    with pytest.raises(nelc.NelcError, match="no category '~'"):
        nelc.score("run", [[*"YY~YY"]])


def test_marks_and_weights_on_the_command_line(command, tmp_path):
    (tmp_path / "t.csv").write_text("a,b,n\n1,-1,4\n-,0,2\n")
    flags = "--missing", -1, "--missing", "-", "--weights", "n", "--json"
    described = json.loads(command("inspect", "t.csv", *flags)[1])
    assert [described[key] for key in ("columns", "missing", "effective_rows")] == [2, 2, 6]


def test_weights_and_labels_pass_through_impute(command, tmp_path):
    nelc.Run(random_params(0, 2)).save("model.npz")
    (tmp_path / "t.csv").write_text("w,a,k,b\n0.25,1,x,0\n0.75,0,y,1\n")
    flags = "--weights", "w", "--labels", "k", "--out", "o.csv"
    assert command("impute", "model.npz", "t.csv", *flags)[0] == 0
    assert (tmp_path / "o.csv").read_text() == (tmp_path / "t.csv").read_text()


def test_rebuilt_parameters_say_that_they_have_no_symbols(model):
    with pytest.warns(nelc.NelcWarning, match="taken as category numbers"):
        nelc.score(nelc.open_run(model).member(0)._replace(), [[1] * 5])
