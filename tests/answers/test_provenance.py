"""A run, its params.npz and one of its members answer alike, and the last two tell no secrets."""

import base64
import json
import pickle
import zipfile
import zlib
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import nelc_jax as nelc
from nelc_jax.cli.main import main
from nelc_jax.runs.exports import _power_of_ten_above
from tests.commands import SMALL
from tests.reference import noisy_ring, survey, three_patterns, with_holes

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
SETTINGS = nelc.Settings(models=3, hidden=3, epochs=30, monitor_every=0)
BITS = three_patterns().bits


@pytest.mark.parametrize("kind", ["spins", "cut", pytest.param("words", marks=pytest.mark.slow)])
def test_the_three_forms_of_a_model_give_the_same_answers(kind, tmp_path):
    rows, options = {
        "spins": (2.0 * BITS - 1, {}),
        "cut": (3.5 + 4 * BITS, {"threshold": 5}),
        "words": (pd.DataFrame(survey()).drop(columns="kind"), {"categorical": True}),
    }[kind]
    run = nelc.train(nelc.load_data(rows, **options), SETTINGS)
    run.save(tmp_path / "params.npz")
    new = rows[:9] if kind == "words" else with_holes(rows[:9])

    def answers(model, member):
        return (
            nelc.sample(model, 9, member=member),
            nelc.features(model, new, member=member),
            np.asarray(nelc.impute(model, new, draws=1, member=member)),
            nelc.score(model, new).rows[member],
        )

    expected, alone = answers(run, 2), pickle.loads(pickle.dumps(run.member(2)))
    np.testing.assert_equal(answers(tmp_path / "params.npz", 2), expected)
    np.testing.assert_equal(answers(alone, 0), expected)
    np.testing.assert_equal(nelc.sample(tmp_path / "params.npz"), nelc.sample(run))
    assert kind != "spins" or set(expected[0].flat) == {-1, 1}
    assert jax.tree.structure(alone) == jax.tree.structure(run.params)


def test_python_and_the_command_use_the_reports_best_member(tmp_path, patterns_file, no_figures):
    folder, out = tmp_path / "run", tmp_path / "out.npy"
    words = "train", patterns_file, *SMALL, "--epochs", 30, "--no-report", "--out", folder
    assert main(list(map(str, words))) == 0
    run = nelc.open_run(folder)
    # The member that training ranked first is spoiled, which only the report can know.
    first = run.history["batch_log_likelihood"][:, -1].argmax()
    np.testing.assert_equal(nelc.sample(run), nelc.sample(run, member=first))
    run.params.w[first] /= 4
    run.save(folder, overwrite=True)
    assert main(["analyze", str(folder)]) == 0
    best = json.loads((folder / "summary.json").read_text())["best_member"]
    assert best != first
    nelc.open_run(folder).save(tmp_path / "copy")
    for model in (folder, folder / "params.npz", tmp_path / "copy"):
        assert main(["sample", str(model), "--out", str(out)]) == 0
        for found in (np.load(out), nelc.sample(model)):
            np.testing.assert_equal(found, nelc.sample(folder, member=best))


def test_only_the_training_rows_choose_a_member(small_run):
    best = nelc.score(small_run, BITS).values("log_likelihood").argmax()
    for model in (small_run, small_run.params):
        assert nelc.score(model, BITS[::-1]).best_member == best
        assert nelc.score(model, BITS[:50]).best_member is None
    for ranked_first in range(3):
        history = {"log_likelihood": np.eye(3)[:, [ranked_first]]}
        report = nelc.analyze(replace(small_run, history=history), BITS[:3])
        assert report.best_member is None and f"Member {ranked_first} " in report.summary[0]


@pytest.mark.slow
def test_bare_parameters_claim_no_arrow_on_steps_that_they_may_have_seen(tmp_path):
    rows = noisy_ring()[0]
    settings = nelc.Settings(hidden=3, epochs=20, learning_rate=0.1, monitor_every=0)
    run = nelc.train(nelc.load_data(rows, ordered=True), settings)
    run.save(tmp_path / "params.npz")
    for model in (tmp_path / "params.npz", run.member(0)):
        assert "was not tested" in nelc.score(model, rows).summary[0]
        part = nelc.score(model, rows[:700]).to_dict()
        assert part["held_out_steps"] is None and "only if" in part["summary"][0]
        assert "held-out" not in part["summary"][0] and "is irreversible" not in part["summary"][0]
    # A recording's rows are drawn as they were recorded, one after another.
    np.testing.assert_equal(nelc.sample(run), nelc.sample(run, independent=False))


def test_samples_are_independent_unless_steps_are_asked_for(small_run):
    def repeats(**options):
        kinds = nelc.sample(small_run, 3000, **options).reshape(-1, 3, 8).sum(2).argmax(1)
        chance = ((np.bincount(kinds) / len(kinds)) ** 2).sum()
        return ((kinds[1:] == kinds[:-1]).mean() - chance) / np.sqrt(2 / 9 / len(kinds))

    assert abs(repeats()) < 4.5 < abs(repeats(independent=False))


def test_shared_parameters_hold_no_name_and_no_value(tmp_path):
    people = ["withdrawn", *(f"person{number}" for number in range(300))]
    values = np.vstack([np.ones(24), 3.217 + 4814.046 * BITS]).T
    pd.DataFrame(values, [f"gene{row}" for row in range(24)], people).to_csv(tmp_path / "t.csv")
    data = nelc.load_data(tmp_path / "t.csv", transpose=True, drop="withdrawn", threshold=5)
    run = nelc.train(data, SETTINGS, out=tmp_path / "run")
    with zipfile.ZipFile(tmp_path / "run" / "params.npz") as archive:
        note = zlib.decompress(base64.b64decode(archive.comment.split()[-1])).decode()
    for text in (note, repr(vars(run.member(0)))):
        assert "gene3" in text
        assert not any(secret in text for secret in ("withdrawn", "person", "3.217", "4817"))


@pytest.mark.parametrize(
    ("value", "expected"), [(0, 0), (4817, 10**4), (0.02, 0.1), (-3.2, -1), (-0.3, -0.1), (10, 10)]
)
def test_a_range_is_widened_to_powers_of_ten(value, expected):
    assert _power_of_ten_above(value) == pytest.approx(expected)
