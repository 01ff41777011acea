"""Votes, a raster and genomes, from their files to answers with the same names and words."""

import json
import re
import shlex
from html import unescape

import numpy as np
import pandas as pd
import pytest

import nelc_jax as nelc
from nelc_jax.data import RowFormat
from nelc_jax.data.how_read import HowRead
from nelc_jax.runs.exports import Provenance, read_params, write_params
from tests.data.writers import vcf

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
SIZES = "--hidden", 2, "--models", 1, "--epochs", 2, "--monitor-every", 0
SMALL = *SIZES, "--no-report", "--out", "run"
BITS = np.random.default_rng(0).integers(0, 2, (20, 4))


def read_csv(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


@pytest.mark.slow
def test_votes_keep_their_words_and_their_names(command):
    votes = pd.DataFrame(np.array(["n", "y"])[BITS], columns=[*"abcd"])
    votes.iloc[3, 1] = "?"
    names = ["=1+1", "Lee, Ann", "007", *(f"member {row}" for row in range(17))]
    votes.assign(party=[*"LR"] * 10, who=names).to_csv("votes.csv", index=False)
    code, _, said = command("train", "votes.csv", "--drop", "who", "--labels", "party", *SMALL)
    assert code == 0 and "20 samples of 4 variables" in said
    for verb in ("score", "features", "impute"):
        assert command(verb, "run/params.npz", "votes.csv", "--out", f"{verb}.csv")[0] == 0
        assert list(read_csv(f"{verb}.csv").iloc[:, 0]) == ["'=1+1", *names[1:]]
    filled = read_csv("impute.csv")
    assert list(filled) == ["who", *"abcd", "party"] and filled["b"][3] in "ny"
    assert (filled[[*"abcd"]] != votes).sum().sum() == 1
    assert nelc.score("run", "impute.csv").data.row_names == tuple(names)
    assert command("impute", "run", "votes.csv", "--draws", 2, "--out", "draws.csv")[0] == 0
    assert read_csv("draws.csv").iloc[21, :2].tolist() == ["2", "Lee, Ann"]
    for name in ("s.csv", "s.npy"):
        assert command("sample", "run/params.npz", "--out", name)[0] == 0
        assert nelc.score("run", name).data.convention == "n/y"
    assert set(nelc.sample("run").ravel()) == {"n", "y"}
    frame = nelc.impute("run", read_csv("votes.csv"))
    assert list(frame["who"]) == names and set(frame["b"]) == {"n", "y"}


def test_a_raster_is_turned_for_training_and_then_unasked(command):
    np.save("raster.npy", BITS.T)
    np.save("later.npy", BITS.T[:, :9])
    _, out, said = command("inspect", "raster.npy")
    assert out.startswith("4 samples of 20 variables") and "--transpose" in said
    code, _, said = command("train", "raster.npy", "--transpose", "--test", "later.npy", *SMALL)
    assert code == 0 and said.startswith("Training") and "20 samples of 4 variables" in said
    np.testing.assert_array_equal(nelc.open_run("run").test.bits, BITS[:9])
    assert command("features", "run/params.npz", "raster.npy", "--out", "f.npy")[0] == 0
    np.testing.assert_array_equal(np.load("f.npy"), nelc.features("run", BITS))


def test_genomes_keep_their_sites_names(command, tmp_path):
    calls = [" ".join(f"{a}|{b}" for a, b in site.reshape(-1, 2)) for site in BITS.T]
    content = vcf(*(f"rs{at} A C {site}" for at, site in enumerate(calls)))
    (tmp_path / "a.vcf").write_bytes(content.replace(b"GT\t1", b"GT\t."))
    (tmp_path / "a.panel").write_text("".join(f"p{9 - at} x {at % 3}\n" for at in range(10)))
    assert command("train", "a.vcf", "--labels", "a.panel:2", *SMALL)[0] == 0
    assert nelc.open_run("run").data.labels[:4].tolist() == [0, 0, 2, 2]
    assert command("sample", "run/params.npz", "--out", "s.csv")[0] == 0
    assert list(read_csv("s.csv")) == ["rs0", "rs1", "rs2", "rs3"]
    assert command("impute", "run/params.npz", "a.vcf", "--out", "i.csv")[0] == 0
    filled = nelc.load_data("i.csv")
    assert (filled.column_names[3], filled.row_names[3], filled.missing) == ("rs3", "p1_B", 0)
    np.testing.assert_array_equal(filled.bits[1:], BITS[1:])
    code, _, said = command("score", "run", "a.vcf", "--labels", "i.csv:1", "--out", "i.csv")
    assert code == 2 and "one of the inputs" in said


def test_bare_parameters_keep_the_alleles_of_many_sites(small_run, tmp_path):
    names = tuple(f"rs{number}" for number in np.random.default_rng(0).integers(10**9, size=20_000))
    rows = RowFormat(
        len(names), names, how_read=HowRead(alleles=tuple(f"{of} A,C" for of in names))
    )
    write_params(tmp_path / "params.npz", small_run.params, Provenance(rows))
    assert read_params(tmp_path / "params.npz")[1].rows == rows


@pytest.mark.slow
def test_the_page_has_a_command_that_repeats_the_run(command, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "nelc_jax.plots.files._figures", lambda report: [("samples", nelc.plots.samples(report))]
    )
    pd.DataFrame(np.tile(BITS.T, 2)).to_csv("my raster.csv", index=False)
    flags = "--transpose", "--drop", "-1", "--missing", "-9", "--holdout", 0.2, "--seed", 3
    formats = "--figure-format", "pdf", "--figure-format", "svg"
    code, out, _ = command("train", "my raster.csv", *flags, *SIZES, *formats, "--out", "run")
    assert code == 0 and "independent variables" in " ".join(out.split())
    starts = {path.name: path.read_bytes()[:4] for path in (tmp_path / "run" / "figures").iterdir()}
    assert starts == {"samples.pdf": b"%PDF", "samples.svg": b"<?xm"}
    first = nelc.open_run("run")
    first.save("copy")
    nelc.plots.save_report(nelc.analyze("copy"), "copy.html")
    for page in ("run/report.html", "copy.html"):
        line = re.search("<pre>nelc (.*)</pre>", (tmp_path / page).read_text("utf-8"))[1]
        assert (
            command(*shlex.split(unescape(line)), "--no-report", "--out", "again", "--overwrite")[0]
            == 0
        )
        again = nelc.open_run("again")
        assert again.test.digest == first.test.digest
        np.testing.assert_array_equal(again.params.w, first.params.w)
    assert command("resume", "run", "--epochs", 3, "--no-report")[0] == 0
    assert not (tmp_path / "run" / "report.html").exists()

    code, _, said = command("sample", "run", "--independent", "--out", "s.csv")
    assert code == 0 and "effective sample size is 100." in said
    code, out, _ = command(
        "compare", "my raster.csv", "s.csv", *flags[:3], "--json", "--figures", "f"
    )
    expected = nelc.compare(np.tile(BITS[:, :3], (2, 1)), "s.csv").to_dict()
    assert (code, json.loads(out)) == (0, expected) and (tmp_path / "f" / "samples.png").exists()
