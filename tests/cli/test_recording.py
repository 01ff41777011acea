"""A recording from its file to every answer."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import nelc_jax as nelc
from nelc_jax.cli.main import main
from tests.reference import noisy_ring, step_matrix

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
ROWS, STATES = noisy_ring()
NAMES = [f"<b>${cell}" for cell in range(12)]
TABLE = pd.DataFrame(ROWS.astype(int), columns=NAMES).assign(trial=np.arange(1500) // 50)
SMALL = "--sequences trial --holdout 0.2 --hidden 3 --epochs 20 --learning-rate 0.1"


def command(*words):
    assert main(list(map(str, words))) == 0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recording")
    TABLE.to_csv(folder / "ring.csv", index=False)
    command("train", folder / "ring.csv", *SMALL.split(), "--out", folder / "run")
    return folder


def test_the_report_leads_with_the_recordings_arrow_and_cycle(folder):
    found = json.loads((folder / "run" / "summary.json").read_text())
    first, second, third = found["summary"][:3]
    assert first.startswith("The recording is irreversible") and "at least" in second
    assert "counted in the recording" in third and "the model's own" in found["summary"][-1]
    member, (cycle,) = found["members"][found["best_member"]], found["recording"]["cycles"]
    assert member["cycles"][0]["classes"] == cycle["classes"]
    sigma = 0.45 * np.log(10)
    assert (
        0.3 * sigma
        < member["entropy_production_bound"]
        < sigma + 3 * member["entropy_production_bound_stderr"]
    )
    baselines = (found[f"{of}_test_log_likelihood"] for of in ("independent", "markov"))
    assert next(baselines) < next(baselines) < member["test_log_likelihood"]
    page = (folder / "run" / "report.html").read_text()
    assert "<b>" not in page and "&lt;b&gt;$" in page and "--sequences trial" in page
    drawn = {path.stem for path in (folder / "run" / "figures").iterdir()}
    assert {"phases", "arrow", "leads"} <= drawn


def test_the_arrow_is_taken_on_held_out_steps_alone(folder, capsys):
    run = nelc.open_run(folder / "run")
    command("score", folder / "run", folder / "ring.csv", "--json", "--out", folder / "rows.npy")
    whole, held = json.loads(capsys.readouterr().out), nelc.score(run, run.test)
    assert whole["held_out_steps"] == 6 * 49 and "in the training rows too" in whole["warnings"][-1]
    assert whole["members"][0]["arrow_of_time"] == pytest.approx(held.members[0].arrow_of_time)
    assert np.nanmean(held.arrows[0]) == pytest.approx(held.members[0].arrow_of_time)
    assert (np.isnan(np.load(folder / "rows.npy")) == (np.arange(1500) % 50 == 0)).all()
    own = nelc.score(run, run.data)
    assert own.members[0].arrow_of_time is own.members[0].entropy_production_bound is None
    assert "holdout=0.2" in own.summary[0]
    # New steps must not choose the member that they then judge.
    judge = f"by member {json.loads((folder / 'run/summary.json').read_text())['best_member']}"
    for order in ([0, 1], [1, 0]):
        turned = replace(run, params=nelc.Params(*(field[order] for field in run.params)))
        assert judge in nelc.analyze(turned, run.test).summary[0]
    bare = nelc.score(folder / "run" / "params.npz", TABLE)
    np.testing.assert_array_equal(bare.rows, np.load(folder / "rows.npy"))
    assert "only if the model was trained on none" in bare.summary[0]
    report = pickle.loads(pickle.dumps(nelc.analyze(replace(run, test=None))))
    assert "was not tested" in report.summary[0] and report.recording.cycles
    with pytest.raises(nelc.NelcError, match="needs held-out steps"):
        nelc.plots.arrow(report)


def test_samples_go_on_from_the_last_row(folder):
    run = nelc.open_run(folder / "run")
    start = ROWS[:7].astype(int)
    firsts = [nelc.sample(run, 1, member=0, seed=seed, after=start)[0] for seed in range(100)]
    truth = step_matrix(run.member(0))[start[-1] @ 2 ** np.arange(12)] @ (
        np.arange(4096)[:, None] >> np.arange(12) & 1
    )
    assert (np.abs(np.mean(firsts, 0) - truth) < 4.5 * np.sqrt(truth * (1 - truth) / 100)).all()
    command(
        "sample",
        folder / "run",
        "--after",
        folder / "ring.csv",
        "-n",
        5,
        "--out",
        folder / "next.csv",
    )
    assert pd.read_csv(folder / "next.csv").shape == (5, 12)
    with pytest.raises(nelc.NelcError, match="follow no row"):
        nelc.sample(run, after=start, independent=True)


def test_imputed_rows_come_back_in_their_own_form(folder):
    run, holed = nelc.open_run(folder / "run"), TABLE[:100].astype(float)
    holed.iloc[::3, 2] = np.nan
    filled = nelc.impute(run, holed)
    assert (filled == TABLE[:100]).to_numpy().mean() > 0.99 and filled.notna().all(axis=None)
    holed.to_csv(folder / "holed.csv", index=False)
    command(
        "impute",
        folder / "run",
        folder / "holed.csv",
        "--member",
        0,
        "--out",
        folder / "filled.csv",
    )
    np.testing.assert_array_equal(pd.read_csv(folder / "filled.csv"), filled)
    stack, expected = (of[NAMES].to_numpy().reshape(2, 50, 12) for of in (holed, filled))
    np.testing.assert_array_equal(nelc.impute(run, stack), expected)
    parts = nelc.impute(run, [stack[0], stack[1, :9]], draws=3)
    assert [part.shape for part in parts] == [(3, 50, 12), (3, 9, 12)]


def test_a_run_resumes_to_the_same_bits(folder):
    run = nelc.open_run(folder / "run")
    settings = run.settings.replace(epochs=7, schedule_epochs=20)
    nelc.train(run.data, settings, out=folder / "part")
    resumed = nelc.resume(folder / "part", epochs=20)
    for ours, whole in zip(resumed.params, run.params, strict=True):
        np.testing.assert_array_equal(ours, whole)
