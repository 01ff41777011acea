"""The parameters at chosen steps, and a report without the likelihood."""

import json
from dataclasses import replace

import numpy as np
import pytest

import nelc_jax as nelc
from tests.reference import three_patterns

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
# The batch is constant, so a shorter run is the start of a longer one.
SETTINGS = nelc.Settings(models=3, hidden=3, epochs=4, batch_size=50, monitor_every=0)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    settings = SETTINGS.replace(snapshots=np.array([60, 0, 7, 120, 7]))
    return nelc.train(three_patterns(), settings, out=tmp_path_factory.mktemp("snapshots"))


def test_a_snapshot_is_the_run_that_ends_there_and_changes_nothing(run):
    assert list(run.snapshots) == [0, 7, 60, 120]
    assert not run.snapshots[0].params.w_bar.any() and run.snapshots[7].params.w_bar.any()
    for epochs in (2, 4):
        plain = nelc.train(run.data, SETTINGS.replace(epochs=epochs))
        np.testing.assert_equal(run.snapshots[30 * epochs].params, plain.params)
    np.testing.assert_equal((run.params, run.history), (plain.params, plain.history))


def test_snapshots_survive_saving_extending_and_the_loss_of_their_files(run, tmp_path):
    nelc.open_run(run.path).save(tmp_path)
    (tmp_path / "snapshots" / "7.npz").unlink()
    with pytest.warns(nelc.NelcWarning, match="7.npz is missing"):
        assert list(nelc.open_run(tmp_path).snapshots) == [0, 60, 120]
    nelc.resume(tmp_path, epochs=5)
    for step, snapshot in run.snapshots.items():
        np.testing.assert_equal(nelc.open_run(tmp_path).snapshots[step].params, snapshot.params)
    np.testing.assert_equal(
        nelc.open_run(tmp_path / "snapshots/7.npz").params, run.snapshots[7].params
    )
    with pytest.raises(nelc.NelcError, match="npz"):
        run.snapshots[7].save(tmp_path / "folder")
    nelc.train(run.data, SETTINGS, out=tmp_path, overwrite=True)
    assert not (tmp_path / "snapshots").exists()


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([121], "beyond"),
        ([-1], "from 0"),
        ([1.5], "whole"),
        ("1,2", "list"),
        (range(10**9), "at most"),
    ],
)
def test_bad_steps_are_refused(steps, message):
    with pytest.raises(nelc.NelcError, match=message):
        nelc.train(three_patterns(), SETTINGS.replace(snapshots=steps))


def test_the_report_measures_each_snapshot_and_draws_them_on_a_logarithmic_axis(run):
    report, alone = nelc.analyze(run), nelc.analyze(run.snapshots[7])
    frame = report.snapshots.to_frame().set_index("step")
    np.testing.assert_equal(frame.entropy_production[7].values, alone.values("entropy_production"))
    assert (frame.entropy_production[0] == 0).all()  # The encoder starts at zero.
    assert len(json.loads(json.dumps(report.to_dict(), allow_nan=False))["snapshots"]) == 4 * 3
    (axes,) = nelc.plots.birth(report, "entropy_production").axes
    assert axes.get_xscale() == "symlog" and axes.get_xlim()[0] > -7
    medians = frame.groupby("step").entropy_production.median()
    np.testing.assert_allclose(axes.lines[0].get_xydata(), medians.reset_index())
    with pytest.raises(nelc.NelcError, match="snapshots"):
        nelc.plots.birth(alone)


def test_leaving_the_likelihood_out_changes_nothing_else(small_run, small_report, monkeypatch):
    monkeypatch.delattr("nelc_jax.diagnostics.members.method_for")
    report = nelc.analyze(small_run, likelihood=False)
    assert report.medians == small_report.medians | {"log_likelihood": None}
    assert report.best_member is None and "likelihood was left out" in repr(report)
    recording = nelc.load_data(small_run.data, ordered=True)
    with pytest.raises(nelc.NelcError, match="ratio of likelihoods"):
        nelc.analyze(replace(small_run, data=recording), likelihood=False)
