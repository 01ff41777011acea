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


def test_answers_come_in_the_users_order_and_rates_per_second(folder, tmp_path):
    run, plain = nelc.open_run(folder / "run"), TABLE.astype(float)
    plain.iloc[5:400:7, 3] = plain.iloc[70, :12] = np.nan
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(1500) * 250, "ms")
    order = np.random.default_rng(0).permutation(1500)
    timed = plain.set_index(stamps).iloc[order]
    for ask in (lambda *given: nelc.score(*given).rows[0], nelc.features, nelc.impute):
        ours, theirs = (np.asarray(ask(run, table), float) for table in (timed, plain))
        np.testing.assert_allclose(ours, theirs[order], atol=1e-5)
    twice = nelc.features(run, pd.concat([timed, timed[:100]]))
    np.testing.assert_allclose(twice[1500:], twice[:100], atol=1e-6)
    np.testing.assert_array_equal(
        *(nelc.sample(run, 20, after=of) for of in (timed[timed.trial == 3], plain[150:200]))
    )

    found = nelc.analyze(run, timed).to_dict()
    rates = found["recording"]["per_unit_time"]
    assert (found["step_duration"], found["time_unit"]) == (0.25, "second")
    assert rates["arrow_of_time"] in [
        pytest.approx(4 * of["arrow_of_time"]) for of in found["members"]
    ]
    assert rates["turns"] == pytest.approx(4 * 0.15, abs=4 * rates["turns_stderr"])
    assert "A step lasts 0.25 s" in found["summary"][3] and "per second" in found["summary"][3]

    timed.reset_index(names="when").to_csv(given := tmp_path / "timed.csv", index=False)
    command("impute", folder / "run", given, "--time", "when", "--out", tmp_path / "filled.csv")
    filled = pd.read_csv(tmp_path / "filled.csv", index_col="when", parse_dates=True)
    np.testing.assert_array_equal(filled, nelc.impute(run, timed))
    assert (filled.index == timed.index).all()


def test_padding_changes_nothing(folder):
    run, trials = nelc.open_run(folder / "run"), np.split(ROWS, [100, 400, 900])
    padded = np.full((4, 600, 12), np.nan)
    for into, trial in zip(padded, trials, strict=True):
        into[: len(trial)] = trial
    ours, theirs = (nelc.analyze(run, source).to_dict() for source in (padded, trials))
    for name, value in theirs["recording"].items():
        assert ours["recording"][name] == (pytest.approx(value) if type(value) is float else value)
    assert ours["medians"]["log_likelihood"] == pytest.approx(theirs["medians"]["log_likelihood"])
    filled = nelc.impute(run, padded)
    np.testing.assert_array_equal(np.where(np.isnan(padded), np.nan, filled), padded)


def test_sessions_of_spikes_from_their_files_to_the_report(tmp_path):
    for name, rows in zip("ab", np.split(ROWS, 2), strict=True):
        bins, units = np.nonzero(rows)
        pd.DataFrame({"t": (bins + 0.5) / 50, "cell": units}).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    files, run = (tmp_path / "a.csv", tmp_path / "b.csv"), tmp_path / "run"
    flags = "--time t --events cell --bin-width 0.02 " + SMALL.removeprefix("--sequences trial")
    command("train", *files, *flags.split(), "--out", run)
    found = json.loads((run / "summary.json").read_text())
    assert found["summary"][0].startswith("The recording is irreversible")
    assert "In 0.0% of the bins" in found["summary"][-1] and found["recording"]["crowded_bins"] == 0
    rates = found["recording"]["per_unit_time"]
    assert rates["turns"] == pytest.approx(50 * 0.15, abs=4 * rates["turns_stderr"])
    command("score", run / "params.npz", *files, "--out", tmp_path / "rows.npy")
    assert np.isnan(np.load(tmp_path / "rows.npy")[0]).nonzero()[0].tolist() == [0, 750]


def test_levels_are_stored_and_imputing_keeps_the_observed_values(tmp_path):
    traces = pd.DataFrame(ROWS + np.random.default_rng(0).normal(0, 0.1, ROWS.shape)).add_prefix(
        "x"
    )
    settings = nelc.Settings(hidden=3, epochs=2, learning_rate=0.1)
    run = nelc.train(nelc.load_data(traces, ordered=True, levels=2), settings, holdout=0.2)
    run.save(tmp_path / "params.npz")
    given = traces[:50].mask(np.eye(50, 12, dtype=bool))
    given.to_csv(tmp_path / "given.csv", index=False)
    command(
        "impute", tmp_path / "params.npz", tmp_path / "given.csv", "--out", tmp_path / "all.csv"
    )
    for filled in (
        pd.read_csv(tmp_path / "all.csv"),
        nelc.impute(run, given),
        nelc.impute(run, given.to_numpy()),
    ):
        np.testing.assert_allclose(np.where(given.isna(), np.nan, filled), given)
        assert all(f"{np.asarray(filled)[at, at]:g}" in run.data.categories[at] for at in range(12))
    assert np.isfinite(nelc.score(run, nelc.sample(run, 20)).rows[:, 1:]).all()
