"""A grid of ensembles: its cells, its folder, its table and its figures."""

import csv
import gc
import logging
import math
import shutil

import jax
import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

import nelc_jax as nelc
from nelc_jax.diagnostics.results import MemberReport
from nelc_jax.reports.sweep import Cell
from nelc_jax.runs import loop
from nelc_jax.sweeps import sweep as sweeping
from tests.reference import three_patterns

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
DATA = three_patterns()
SETTINGS = nelc.Settings(models=3, hidden=3, epochs=3, monitor_every=0)
OVER = {"learning_rate": [1e-3, 0.1, 1e9], "seed": np.array([0, 5])}


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    return nelc.sweep(DATA, SETTINGS, over=OVER, holdout=0.2, out=tmp_path_factory.mktemp("sweep"))


def test_a_cell_is_the_run_that_train_gives(swept):
    cell = swept.cells[3]
    assert cell.settings == {"learning_rate": 0.1, "seed": 5}
    alone = nelc.train(DATA, SETTINGS.replace(**cell.settings), holdout=0.2)
    np.testing.assert_equal(nelc.open_run(cell.path).params, alone.params)
    rows = list(csv.DictReader((swept.path / "sweep.csv").read_text().splitlines()))
    assert len(rows) == 6 * 3 and list(rows[0])[:3] == ["learning_rate", "seed", "member"]
    stored = [float(row["entropy_production"]) for row in rows[9:12]]
    assert stored == nelc.analyze(alone).values("entropy_production").tolist()
    assert {(cell.path / "train-data.npz").stat().st_nlink for cell in swept.cells} == {6}


def test_a_diverged_cell_is_marked_and_the_best_has_no_test_score(swept):
    assert [cell.mark for cell in swept.cells[4:]] == ["diverged"] * 2
    assert swept.best.settings["learning_rate"] == 0.1
    for text in (repr(swept), (swept.path / "report.html").read_text("utf-8")):
        assert "validation" in text and "diverged" in text and "test log" not in text
    assert nelc.Sweep({"lag": (1, 2)}, swept.cells).best is None


def test_traced_numbers_compile_nothing_and_no_rows_choose_no_cell(swept, caplog):
    over = {"learning_rate": [0.05], "rms_decay": [0.5, 0.8]}
    with caplog.at_level(logging.WARNING), jax.log_compiles():
        result = nelc.sweep(nelc.open_run(swept.cells[0].path).data, SETTINGS, over=over)
    assert "advance_member" not in caplog.text
    assert result.best is None and result.path is None and len(result.to_frame()) == 6


def test_a_sweep_goes_on_where_it_stopped_and_keeps_other_cells_apart(swept, tmp_path, monkeypatch):
    out = shutil.copytree(swept.path, tmp_path / "copy")
    shutil.rmtree(out / swept.cells[0].path.name)
    (out / swept.cells[1].path.name / "summary.json").write_text("{")
    finish, done = sweeping._finish_cell, []
    monkeypatch.setattr(sweeping, "_finish_cell", lambda *job: done.append(finish(*job)))
    monkeypatch.setattr(sweeping, "write_sweep_page", lambda *_: None)
    nelc.sweep(DATA, SETTINGS, over=OVER, holdout=0.2, out=out)
    assert repr(nelc.sweep(out=out)) == repr(swept) and len(done) == 2
    assert (out / "sweep.csv").read_text() == (swept.path / "sweep.csv").read_text()
    nelc.sweep(
        DATA,
        SETTINGS.replace(monitor_every=1),
        over=dict(reversed(OVER.items())),
        holdout=0.2,
        out=out,
    )
    assert len(done) == 2
    for settings, share, cause in (
        (SETTINGS.replace(epochs=4), 0.2, "epochs = 3"),
        (SETTINGS, 0.3, "other rows"),
    ):
        with pytest.raises(nelc.NelcError, match=f"trained with {cause}"):
            nelc.sweep(DATA, settings, over=OVER, holdout=share, out=out)
    with pytest.raises(nelc.NelcError, match="over must"):
        nelc.sweep(DATA, out=out)
    nelc.resume(out / swept.cells[0].path.name, epochs=4)
    with pytest.raises(nelc.NelcError, match="trained with epochs = 4"):
        nelc.sweep(out=out)
    with pytest.raises(nelc.NelcError, match="other files"):
        nelc.train(DATA, SETTINGS, out=out, overwrite=True)
    with pytest.raises(nelc.NelcError, match="other files"):
        nelc.sweep(DATA, SETTINGS, over=OVER, out=swept.cells[0].path, overwrite=True)
    with pytest.raises(nelc.NelcError, match="is a sweep"):
        nelc.analyze(out)
    assert (out / "sweep.csv").exists()


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"learning_rat": [0.1]}, "Did you mean learning_rate"),
        ({"learning_rate": [0.1, -1]}, "not -1"),
        ({"learning_rate": 0.1}, "list of values"),
        ({"learning_rate": [0.1, 0.10]}, "repeat"),
        ({"hidden": [4, 5]}, "both swept and fixed"),
        ({"model": ["nelc", "rbm"], "gradient": ["two-step"]}, "At model=rbm,gradient=two-step"),
        ({"lag": [1, 2]}, "At lag=2.*time order"),
        ({"seed": range(101), "chains": range(1, 101)}, "10,100 cells"),
        ({"sparsity": [0, 1]}, "no effect on the gradient two-step"),
        ({}, "over must"),
    ],
)
def test_a_bad_value_is_refused_before_anything_is_written(over, message, tmp_path):
    with pytest.raises(nelc.NelcError, match=message):
        nelc.sweep(DATA, SETTINGS, over=over, out=tmp_path / "sweep")
    assert not (tmp_path / "sweep").exists()


def test_on_an_accelerator_cells_train_as_one_ensemble_and_resume_from_different_steps(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("nelc_jax.parallel.devices.platform", lambda: "gpu")
    monkeypatch.setattr(
        sweeping, "finish", lambda folder: sweeping.train_cells(folder, folder.cells(over), False)
    )
    jax.clear_caches()
    settings = SETTINGS.replace(epochs=2, steps_per_epoch=3, snapshots=[2])
    over = {"learning_rate": [0.01, 0.03], "init_scale": [1.0, 2.0], "seed": [0, 5]}
    sizes, save = [], nelc.runs.train.write_progress

    class Counted(loop.Ensemble):
        def __init__(self, job, indices):
            sizes.append(len(indices))
            super().__init__(job, indices)

    def save_five(folder, *others):
        if len(list(tmp_path.glob("*/params.npz"))) == 5:
            raise KeyboardInterrupt
        save(folder, *others)

    monkeypatch.setattr(loop, "Ensemble", Counted)
    monkeypatch.setattr(loop, "CHECKPOINT_SECONDS", 0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="nelc resume"):
        patch.setattr("nelc_jax.runs.train.write_progress", save_five)
        nelc.sweep(DATA, settings, over=over, out=tmp_path)
    monkeypatch.setattr(loop, "CHECKPOINT_SECONDS", 8)
    nelc.sweep(out=tmp_path)
    assert sizes == [24, 15, 9]
    for values in ((0.01, 2.0, 0), (0.03, 1.0, 5)):
        own = dict(zip(over, values, strict=True))
        cell = nelc.open_run(tmp_path / ",".join(f"{name}={own[name]}" for name in sorted(own)))
        alone = nelc.train(DATA, settings.replace(**own))
        for ours, theirs in ((cell, alone), (cell.snapshots[2], alone.snapshots[2])):
            jax.tree.map(
                lambda *pair: np.testing.assert_allclose(*pair, atol=1e-4),
                ours.params,
                theirs.params,
            )
    jax.clear_caches()


def test_a_finished_cell_leaves_no_arrays_for_the_garbage_collector():
    gc.collect()
    before = sum(type(item) is loop.Ensemble for item in gc.get_objects())
    gc.disable()
    try:
        nelc.sweep(DATA, SETTINGS, over={"seed": [0, 1]})
        assert sum(type(item) is loop.Ensemble for item in gc.get_objects()) == before
    finally:
        gc.enable()


def cell_of(name, values, **fields):
    return Cell({}, [MemberReport(member=0, **{name: value}, **fields) for value in values])


@pytest.mark.parametrize("count", [5, 12, 30, 100])
def test_the_interval_covers_the_true_median_about_as_one_standard_error_does(count):
    draws = np.random.default_rng(0).lognormal(0, 2, (600, count))
    _, low, high = np.transpose([cell_of("kl", own).interval("kl") for own in draws])
    assert 0.56 < ((low < 1) & (high > 1)).mean() < 0.82


def test_shares_unresolved_times_and_shared_errors():
    wilson = stats.binomtest(3, 10).proportion_ci(2 * stats.norm.cdf(1) - 1, "wilson")
    regular = cell_of("cycles_regularly", [True] * 3 + [False] * 7)
    assert regular.interval("cycles_regularly") == pytest.approx((0.3, *wilson))
    slow = cell_of("decorrelation_time", [None] * 2, notes={"decorrelation_time": "too long"})
    slow.members.append(MemberReport(member=2, decorrelation_time=3.0))
    assert slow.interval("decorrelation_time") == (math.inf, 3, math.inf)
    # Cross-validation gives all members one arrow, whose error is not their spread.
    shared = cell_of("arrow_of_time", [1.0] * 4, arrow_of_time_stderr=0.1)
    assert shared.text("arrow_of_time") == "1.0(1)"


def test_a_diagram_has_each_cell_in_its_place(swept):
    axes = nelc.plots.sweep(swept, "log_likelihood").axes[0]
    medians = swept.to_frame().groupby(["seed", "learning_rate"]).log_likelihood.median()
    np.testing.assert_allclose(axes.images[0].get_array().filled(np.nan), medians.unstack())
    assert [text.get_text() for text in axes.texts].count("3 diverged") == 2


def test_a_panel_takes_the_callers_axes_and_style(swept, small_report):
    curve = nelc.Sweep({"learning_rate": swept.over["learning_rate"]}, swept.cells[::2])
    style = {"font.size": 21, "axes.prop_cycle": mpl.cycler(color=["#123456"])}
    with mpl.rc_context(style):
        figure = Figure()
        panels = figure.subplots(2, 2).ravel()
        assert nelc.plots.sweep(curve, "kl", ax=panels[0]) is figure
        assert nelc.plots.ensemble(small_report, "log_likelihood", ax=panels[1]) is figure
        assert nelc.plots.cycles(small_report, ax=panels[2]) is figure
        assert nelc.plots.trajectory(small_report, ax=panels[3]) is figure
    assert len(figure.axes) == 4 and not figure.get_suptitle()
    assert {mpl.colors.to_hex(axes.lines[0].get_color()) for axes in panels[:2]} == {"#123456"}
    assert min(text.get_size() for text in figure.findobj(Text) if text.get_text()) > 14
    assert nelc.plots.sweep(curve, "kl").get_figwidth() < 3.5
