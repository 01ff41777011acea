import json
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.runs.folder import FORMAT_VERSION, RunFolder
from tests.commands import Command, assert_same_run, saved_steps
from tests.reference import Enumerated, random_params, stack, three_patterns

SETTINGS = nelc.Settings(models=3, hidden=3, epochs=4, schedule_epochs=30, monitor_every=0)


@pytest.fixture
def folder(tmp_path):
    return nelc.train(three_patterns(), SETTINGS, out=tmp_path / "run").path


@pytest.fixture(scope="module")
def longer(tmp_path_factory):
    path = tmp_path_factory.mktemp("longer")
    return nelc.train(three_patterns(), SETTINGS.replace(epochs=9), out=path).path


def test_a_moved_run_extends_without_its_data_file(tmp_path, longer):
    np.save(tmp_path / "rows.npy", three_patterns().bits)
    nelc.train(tmp_path / "rows.npy", SETTINGS, out=tmp_path / "run")
    (tmp_path / "rows.npy").unlink()
    moved = (tmp_path / "run").rename(tmp_path / "moved é [1]")
    assert nelc.resume(moved, epochs=9).history["batch_log_likelihood"].shape == (3, 9)
    assert_same_run(longer, moved)
    with pytest.raises(nelc.NelcError, match="already had 9"):
        nelc.resume(moved, epochs=5)


@pytest.mark.parametrize("damage", ["cut", "flip", "remove"])
@pytest.mark.parametrize("part", ["params.w/0*", "_CHECKPOINT_METADATA"])
def test_a_damaged_checkpoint_falls_back(folder, longer, part, damage):
    nelc.resume(folder, epochs=6)
    newest = folder / "checkpoints" / str(saved_steps(folder)[-1])
    for path in newest.glob(part):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 0xFF
        path.write_bytes(content if damage == "flip" else content[:20])
        if damage == "remove":
            path.unlink()
    with pytest.warns(nelc.NelcWarning, match="damaged; falling back to the one before"):
        nelc.resume(folder, epochs=9)
    assert_same_run(longer, folder)


def test_saving_and_reopening_keeps_everything(tmp_path, small_run):
    small_run.save(tmp_path / "one")
    nelc.open_run(tmp_path / "one").save(tmp_path / "two")
    reopened = nelc.resume(tmp_path / "two")
    for run in (reopened, nelc.open_run(tmp_path / "two")):
        np.testing.assert_equal(run.params, small_run.params)
        np.testing.assert_equal(run.history, small_run.history)
        assert run.settings == small_run.settings and run.data.class_names == ("a", "b", "c")
    small_run.save(tmp_path / "bare.npz")
    np.testing.assert_equal(nelc.open_run(tmp_path / "bare.npz").params, small_run.params)


def test_nothing_is_overwritten_unasked(folder, tmp_path):
    before = (folder / "params.npz").read_bytes()
    (folder / "notes.txt").write_text("mine")
    other = SETTINGS.replace(seed=1)
    with pytest.raises(nelc.NelcError, match="already holds a run"):
        nelc.train(three_patterns(), other, out=folder)
    assert (folder / "params.npz").read_bytes() == before
    nelc.train(three_patterns(), other, out=folder, overwrite=True)
    assert (folder / "params.npz").read_bytes() != before
    assert (folder / "notes.txt").read_text() == "mine"
    with pytest.raises(nelc.NelcError, match="holds other files"):
        nelc.train(three_patterns(), other, out=tmp_path, overwrite=True)


def test_a_second_process_cannot_write(folder):
    with RunFolder(folder).locked():
        result = Command("resume", folder).finish()
    assert result.returncode == 2 and "in use by another process" in result.stderr


def test_a_newer_format_is_refused_by_name(folder):
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"format_version": 99}))
    for use in (nelc.open_run, nelc.resume):
        with pytest.raises(nelc.NelcError, match="format version 99"):
            use(folder)


@pytest.mark.parametrize("name", ["config.json", "params.npz", "history.csv", "train-data.npz"])
def test_a_damaged_file_is_named(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:90])
    with pytest.raises(nelc.NelcError, match=name):
        nelc.open_run(folder)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_format_opens_whole(tmp_path, version):
    fixture = Path(__file__).parent / "fixtures" / f"format-{version}"
    folder = shutil.copytree(fixture, tmp_path / "run")
    run = nelc.open_run(folder)
    assert (len(run), run.data.rows, run.test.rows, run.data.class_names) == (
        2,
        60,
        30,
        ("a", "b", "c"),
    )
    assert run.history["entropy_production"].shape == (2, 3)
    recorded = json.loads((fixture / "summary.json").read_text())["members"]
    for old, new in zip(recorded, nelc.analyze(run).to_dict()["members"], strict=True):
        assert set(old) <= set(new)
        error = np.hypot(old["log_likelihood_stderr"], new["log_likelihood_stderr"])
        assert abs(old["log_likelihood"] - new["log_likelihood"]) < 5 * error
    # An unreadable checkpoint would restart the run with a warning.
    with warnings.catch_warnings(action="error", category=nelc.NelcWarning):
        np.testing.assert_equal(nelc.resume(folder).params, run.params)
        assert nelc.resume(folder, epochs=4).history["entropy_production"].shape == (2, 4)


@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
def test_a_stored_recording_keeps_its_past_and_its_folds(tmp_path):
    fixture = Path(__file__).parent / "fixtures/format-4-recording"
    run = nelc.open_run(folder := shutil.copytree(fixture, tmp_path / "run"))
    (old,) = json.loads((fixture / "summary.json").read_text())["members"]
    (new,) = nelc.score(run, run.data).to_dict()["members"]
    for name in ("log_likelihood", "arrow_of_time"):
        assert new[name] == pytest.approx(old[name], abs=1e-4)  # Both are exact sums.
    with warnings.catch_warnings(action="error", category=nelc.NelcWarning):
        np.testing.assert_equal(nelc.resume(folder).params, run.params)


def test_a_released_format_with_categories_missing_entries_and_weights_opens_whole(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "fixtures/format-2-mixed", tmp_path / "run")
    run = nelc.open_run(folder)
    assert run.data.categories[0] == ("=blue", "dark green", "red") and run.data.missing
    assert run.data.weights.tolist() == [1, 2, 3] * 20 and run.params.categories == (3, 4, 2, 2, 3)
    recorded = json.loads((folder / "summary.json").read_text())["members"][0]
    (member,) = nelc.score(folder / "params.npz", run.data).members
    error = np.hypot(recorded["log_likelihood_stderr"], member.log_likelihood_stderr)
    assert abs(recorded["log_likelihood"] - member.log_likelihood) < 5 * error
    with warnings.catch_warnings(action="error", category=nelc.NelcWarning):
        np.testing.assert_equal(nelc.resume(folder).params, run.params)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"w_bar": None}, "lacks the arrays w_bar"),
        ({"a": np.zeros(7)}, r"a in .* has shape \(7,\)"),
        ({"w": np.array([{}], object)}, "Cannot read"),
        ({"a": np.array(["x"] * 8)}, "not real numbers"),
    ],
)
def test_bad_parameter_files(tmp_path, change, message):
    arrays = random_params(0)._asdict() | change
    np.savez(
        tmp_path / "p.npz", **{name: item for name, item in arrays.items() if item is not None}
    )
    with pytest.raises(nelc.NelcError, match=message):
        nelc.open_run(tmp_path / "p.npz")


def test_params_npz_means_what_the_manual_says(tmp_path):
    rows = Enumerated(random_params(0)).draw(200)
    run = nelc.train(rows, SETTINGS, out=tmp_path)
    with np.load(tmp_path / "params.npz") as file:
        np.testing.assert_allclose(file["center"], rows.mean(0), rtol=1e-6)
        exact = Enumerated(
            [*(file[name][1] for name in ("w", "a", "w_bar", "a_bar")), file["center"]]
        )
    member = nelc.score(run, rows).members[1]
    assert (
        abs(member.log_likelihood - exact.log_probs(rows).mean()) < 5 * member.log_likelihood_stderr
    )


@pytest.mark.parametrize("change", ["overwritten", "extended", "deleted"])
def test_an_opened_run_saves_itself_whatever_became_of_its_folder(folder, longer, tmp_path, change):
    opened, original = nelc.open_run(folder), shutil.copytree(folder, tmp_path / "original")
    if change == "overwritten":
        nelc.train(1 - three_patterns().bits, SETTINGS, out=folder, overwrite=True)
    elif change == "extended":
        nelc.resume(folder, epochs=6)
    else:
        shutil.rmtree(folder)
    opened.save(tmp_path / "copy")
    assert_same_run(original, tmp_path / "copy")
    nelc.resume(tmp_path / "copy", epochs=9)
    assert_same_run(longer, tmp_path / "copy")


def test_a_run_opened_between_a_checkpoint_and_its_exports_saves_what_it_shows(folder, longer):
    behind = {name: (folder / name).read_bytes() for name in ("params.npz", "history.csv")}
    nelc.resume(folder, epochs=6)
    for name, content in behind.items():
        (folder / name).write_bytes(content)
    with pytest.warns(nelc.NelcWarning, match="unfinished"):
        nelc.open_run(folder).save(folder, overwrite=True)
    assert saved_steps(folder) == [4 * 30]
    nelc.resume(folder, epochs=9)
    assert_same_run(longer, folder)


def test_edited_parameters_are_what_is_saved(small_run, tmp_path):
    edited = replace(small_run, params=small_run.params._replace(w=2 * small_run.params.w))
    edited.save(tmp_path / "run")
    for reopen in (nelc.open_run, nelc.resume):
        np.testing.assert_equal(reopen(tmp_path / "run").params, edited.params)
    with pytest.raises(nelc.NelcError, match=r"\.npz"):
        replace(small_run, params=small_run.member(0)).save(tmp_path / "fewer")


def test_members_keep_their_own_centres_in_a_file(tmp_path):
    params = stack([random_params(0), random_params(1)])
    nelc.Run(params).save(tmp_path / "two.npz")
    np.testing.assert_equal(nelc.open_run(tmp_path / "two.npz").params, params)
    nelc.Run(random_params(0)).save(tmp_path / "one.npz")
    np.testing.assert_equal(nelc.open_run(tmp_path / "one.npz").member(0), random_params(0))


def test_resuming_without_a_checkpoint_loses_no_model(folder, longer):
    model = (folder / "params.npz").read_bytes()
    shutil.rmtree(folder / "checkpoints")
    nelc.resume(folder)
    assert not saved_steps(folder) and (folder / "params.npz").read_bytes() == model
    with pytest.warns(nelc.NelcWarning, match="training starts again"):
        nelc.resume(folder, epochs=9)
    assert (folder / "params-before-restart-1.npz").read_bytes() == model
    assert_same_run(longer, folder)


def test_a_history_may_lack_fields_but_loses_none(small_run, tmp_path):
    curve = small_run.history["batch_log_likelihood"]
    replace(small_run, history={"batch_log_likelihood": curve}).save(tmp_path / "run")
    history = nelc.open_run(tmp_path / "run").history
    assert (history.pop("batch_log_likelihood") == curve).all()
    assert np.isnan(list(history.values())).all()
    for name, values, message in (("loss", curve, "for loss"), ("log_likelihood", curve.T, "3,")):
        with pytest.raises(nelc.NelcError, match=message):
            replace(small_run, history={name: values}).save(tmp_path / "other")
