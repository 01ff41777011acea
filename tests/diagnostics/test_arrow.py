"""A recording's verdict, from training to its sentences, on processes whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.data.folds import fold_numbers
from nelc_jax.data.repeats import find_repeats
from nelc_jax.data.steps import steps_of
from nelc_jax.training.limits import plan_run
from tests.reference import noisy_ring, with_holes

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
SMALL = nelc.Settings(hidden=3, epochs=20, learning_rate=0.1, models=1, monitor_every=0)
SHOWN = np.array([1, 1, 0, 1, 0, 0])


def recording(rows, **options):
    return nelc.load_data(rows, ordered=True, **options)


def seen(states, rng):
    return np.repeat(np.eye(3), 4, axis=1)[states % 3] != (rng.random((*states.shape, 12)) < 0.05)


def walks(shape, ahead, back, rng):
    moves = rng.choice([1, -1, 0], shape, p=[ahead, back, 1 - ahead - back])
    return rng.integers(6, size=shape[:-1])[..., None] + moves.cumsum(-1)


def with_inertia(rows, rng):
    """It turns round with the chances 0.01 and 0.09, which makes a rate of 0.067."""
    spells = rng.geometric([0.01, 0.09], (rows, 2)).ravel()
    return recording(seen(np.resize([1, -1], len(spells)).repeat(spells)[:rows].cumsum(), rng))


def test_best_remembers_more_than_a_row_only_where_that_helps():
    rng = np.random.default_rng(0)
    markov = recording(noisy_ring()[0]), recording(rng.integers(2, size=(3000, 12)))
    hidden = recording(SHOWN[walks((2, 3000), 0.8, 0.1, rng).T % 6]), with_inertia(3000, rng)
    assert [plan_run(nelc.Settings(), data).past for data in markov] == [1, 1]
    assert all(plan_run(nelc.Settings(), data).past >= 4 for data in hidden)
    assert plan_run(nelc.Settings(past=1), hidden[0]).past == 1
    assert plan_run(nelc.Settings(preset="paper"), hidden[0]).past == 1
    assert [plan_run(nelc.Settings(), markov[0], test).folds for test in (None, markov[1])] == [
        4,
        0,
    ]


def test_one_fold_has_a_share_of_every_sequence_and_of_every_time():
    steps = steps_of(recording(np.random.default_rng(0).integers(2, size=(40, 600, 20))))
    is_first = fold_numbers(steps).reshape(40, 599) == 0
    for axis in (0, 1):
        np.testing.assert_allclose(is_first.mean(axis), 0.25, atol=0.002)
    # Fold models that are stored were trained on just this layout.
    assert np.flatnonzero(is_first[1])[[0, -1]].tolist() == [450, 598]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two conditions take turns, of which one is driven."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("folds") / "run"
    is_driven = np.arange(1500) // 50 % 2 == 0
    moves = (np.diff(walks((1501,), *chances, rng)) for chances in ((0.5, 0.05), (0.25, 0.25)))
    labels = np.where(is_driven, "driven", "<still>")
    data = recording(seen(np.where(is_driven, *moves).cumsum(), rng), labels=labels)
    nelc.train(data, SMALL, out=folder)
    return folder


def test_without_test_rows_every_step_is_judged_by_a_model_that_never_saw_it(folder, tmp_path):
    run = nelc.open_run(folder)
    report = nelc.analyze(run)
    found = report.to_dict()["recording"]
    assert report.summary[0].startswith("The recording is irreversible")
    assert "cross-validated on all its 1,499 steps" in report.summary[0]
    assert np.nanmean(report.arrows) == pytest.approx(found["arrow_of_time"])
    assert report.recording.entropy_production_bound == found["entropy_production_bound"]
    assert run.history["log_likelihood"].shape == (1, 20) and len(run) == 1

    # Other rows in a fold change every model but the one that leaves it out.
    steps = steps_of(run.data)
    is_first = np.zeros(1501, bool)
    is_first[steps.later[fold_numbers(steps) == 0]] = True
    inside = np.flatnonzero(is_first[:-1] & is_first[1:])
    bits = run.data.bits.copy()
    bits[inside] = bits[inside[::-1]]
    other = nelc.train(replace(run.data, bits=bits), run.settings)
    changes = np.abs(other._folds.params.w - run._folds.params.w).max((1, 2))
    assert changes[0] < 1e-3 < changes[1:].min()

    run.save(tmp_path / "copy")
    assert (
        nelc.score(tmp_path / "copy", run.data).members[0].arrow_of_time == found["arrow_of_time"]
    )
    assert "was not tested" in nelc.score(replace(run, data=other.data), other.data).summary[0]


def test_the_fold_models_resume_to_the_same_bits(folder, tmp_path):
    run = nelc.open_run(folder)
    nelc.train(run.data, run.settings.replace(epochs=7, schedule_epochs=20), out=tmp_path / "part")
    resumed = nelc.resume(tmp_path / "part", epochs=20)
    assert all(map(np.array_equal, resumed._folds.params, run._folds.params))


def test_labels_get_their_own_arrows_and_a_difference(folder):
    report = nelc.analyze(folder)
    found = report.to_dict()["recording"]["conditions"]
    still, driven = sorted(found["labels"], key=lambda own: own["label"])
    assert (still["steps"], driven["steps"]) == (15 * 49, 15 * 49)
    assert abs(still["arrow_of_time"]) < 3 * still["arrow_of_time_stderr"]
    assert 0 < driven["entropy_production_bound"] < 0.45 * np.log(10)
    ((difference,), (current,)) = found["differences"], found["currents"]
    assert difference["first"] == "driven" and difference["is_significant"]
    assert current["current"] == pytest.approx(1 / 1499) and not found["cycles"]
    assert "larger under driven than under <still>" in " ".join(report.summary)
    assert "<still>" not in report._repr_html_()


def test_overlapping_windows_make_no_arrow():
    flips = np.random.default_rng(0).integers(2, size=(100, 12))
    data = recording(np.stack([flips[start : start + 20] for start in range(75)]))
    assert find_repeats(data).are_new(steps_of(data)).sum() == 75 + 19 - 1
    scores = nelc.score(nelc.train(data, SMALL), data)
    assert scores.summary[0].startswith("No arrow") and "repeat earlier rows" in scores.warnings[-1]


@pytest.mark.parametrize("seed", range(3))
def test_copies_are_found_however_often_and_strict_cycles_are_none(seed):
    rng = np.random.default_rng(seed)
    rows, times = seen(walks((rng.integers(400, 900),), 0.2, 0.2, rng), rng), rng.integers(2, 6)
    for data in (recording(np.tile(rows, (times, 1))), recording(np.stack(times * [rows]))):
        assert 0 <= find_repeats(data).are_new(steps_of(data)).sum() - (len(rows) - 1) <= 1
    strict = np.arange(3000)[:, None] % rng.integers(3, 60)
    for data in (recording(rows), recording(strict, categorical=True)):
        assert not np.any(find_repeats(data))


@pytest.mark.parametrize("padding", ["zeros", "zeros first", "last row", "sparse"])
def test_padding_is_left_out_at_both_ends_alike(padding):
    rng = np.random.default_rng(0)
    trials, lengths = seen(walks((200, 50), 0.1, 0.1, rng), rng), rng.integers(10, 51, (200, 1))
    trials = rng.random(trials.shape) < 0.03 if padding == "sparse" else trials
    assert not np.any(find_repeats(recording(trials)))
    is_padding = np.arange(50) >= lengths
    last = np.take_along_axis(trials, lengths[..., None] - 1, 1) * (padding == "last row")
    turn = slice(None, None, -1 if padding == "zeros first" else 1)
    padded = np.where(is_padding[..., None], last, trials)[:, turn]
    found = find_repeats(recording(padded)).is_padding.reshape(200, 50)
    assert found[is_padding[:, turn]].all() and found.mean() < is_padding.mean() + 0.12
    back = find_repeats(recording(padded[:, ::-1])).is_padding.reshape(200, 50)
    np.testing.assert_array_equal(back[:, ::-1], found)


def test_a_relaxation_is_reported_as_a_drift():
    rng = np.random.default_rng(0)
    trials = (rng.random((100, 15, 12)) < 0.5) & (np.arange(15) > 0)[:, None]
    report = nelc.analyze(nelc.train(recording(trials), SMALL))
    assert report.summary[0].startswith("The recording drifts") and report.recording.drifts


def test_a_sure_cycle_is_an_arrow_even_if_the_model_has_learned_nothing(folder):
    run, data = nelc.open_run(folder), recording(noisy_ring()[0])
    blank = run.member(0)._replace(w=0 * run.params.w[0])
    assert (
        nelc.analyze(blank, data).summary[0].startswith("The recording is irreversible, as its cy")
    )


@pytest.mark.slow
def test_inertia_gets_no_bound():
    rng = np.random.default_rng(0)
    scores = nelc.score(
        nelc.train(with_inertia(4000, rng), SMALL.replace(folds=0)), with_inertia(8000, rng)
    )
    assert scores.members[0].entropy_production_bound is None and "inertia" in scores.summary[1]


@pytest.mark.slow
def test_a_hidden_ring_shows_its_arrow_in_one_bit():
    bits, truth = SHOWN[walks((20_000,), 0.85, 0.05, np.random.default_rng(0)) % 6], 0.512
    run = nelc.train(
        recording(bits[:, None]), nelc.Settings(models=1, monitor_every=0), holdout=0.4
    )
    report = nelc.analyze(run)
    found, member = report.recording, report.members[0]
    assert found.arrow_of_time == pytest.approx(truth, rel=0.15)
    assert 0.33 * truth < found.entropy_production_bound < truth
    assert member.entropy_production is None and "from its one sequence" in report.summary[0]
    assert nelc.plots.flow(report).axes and nelc.plots.units(report).axes


def test_compare_judges_order_and_allows_for_dependence():
    rng = np.random.default_rng(0)
    for _ in range(4):
        real, alike = (recording(seen(walks((3000,), 0.03, 0.01, rng), rng)) for _ in range(2))
        found = nelc.compare(real, alike)
        assert found.spacing_real > 20 and "can be told" not in " ".join(found.summary)
    assert "may copy" in nelc.compare(real, real.take(slice(500, 2500))).summary[1]
    for rows in (
        seen(walks((2, 3000), 0.5, 0.05, rng), rng),
        SHOWN[walks((2, 3000), 0.8, 0.1, rng) % 6, None],
    ):
        real, alike = map(recording, rows)
        assert (
            nelc.compare(real, alike).summary[-1].startswith("No difference shows in their order")
        )
        for other in (rows[1][::-1], rng.permutation(rows[1])):
            assert "by their order" in nelc.compare(real, recording(other)).summary[0]


def test_training_rows_are_recognised_backwards_and_under_a_mask(folder):
    run, rng = nelc.open_run(folder), np.random.default_rng(0)
    there, back = (nelc.score(run, run.data.take(slice(None, None, way))) for way in (1, -1))
    assert back.members[0].arrow_of_time == pytest.approx(-there.members[0].arrow_of_time)
    assert "likelier backwards" in back.summary[0]
    for rows in (run.data.bits[1200:200:-1], with_holes(run.data.bits, 0.05)):
        assert "was not tested" in nelc.score(run, recording(rows)).summary[0]
    assert (
        nelc.score(run, recording(seen(walks((1500,), 0.5, 0.05, rng), rng)))
        .members[0]
        .arrow_of_time
        > 0
    )


def test_conditions_that_take_turns_are_spread_over_the_folds_and_so_is_the_weight():
    trials = np.random.default_rng(0).integers(2, size=(80, 30, 20))
    for period in (2, 4, 8):
        weights = (np.arange(80) % period == 0).repeat(30)
        plain, weighted = (
            fold_numbers(steps_of(recording(trials, weights=own)))[::29]
            for own in (None, 1.0 * weights)
        )
        assert all(len(set(plain[first::period])) > 2 for first in range(period))
        assert set(weighted[::period]) == {0, 1, 2, 3}


def test_draws_of_a_missing_column_follow_each_other():
    """One unit copies the first column, which so keeps its value in nine steps of ten."""
    w, w_bar = np.zeros((5, 3), "f4"), np.zeros((3, 5), "f4")
    w[0, 0], w_bar[0, 0] = 2 * np.log(9), 40
    params = nelc.Params(w, -w[:, 0] / 2, w_bar, np.zeros(3, "f4"), np.full(5, 0.5, "f4"))
    rows = np.random.default_rng(0).integers(2, size=(62, 5)).astype(float)
    rows[1:, 0] = np.nan
    flips = np.diff(nelc.impute(params, recording(rows), draws=20)[..., 0].astype(int)) != 0
    assert abs(flips.mean() - 0.1) < 4 * 0.3 / flips.size**0.5
