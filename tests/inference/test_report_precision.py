"""A report's likelihood, which stops at the error from the rows, on models of known truth."""

import numpy as np
import pytest
from scipy import stats

import nelc_jax as nelc
from nelc_jax.inference.annealer import Annealer, Schedule
from nelc_jax.inference.likelihood import method_for
from nelc_jax.inference.scores import Reported
from nelc_jax.inference.steady_state import SteadyState
from tests.inference.test_annealing import known_model
from tests.reference import Enumerated, random_params, side_by_side, with_idle_units

pytestmark = pytest.mark.optimised


@pytest.fixture
def work(monkeypatch):
    """The rows times temperatures of each call of AIS."""
    done, run = [], Annealer._run_blocks

    def counted(self, rows, temperatures, directions=1, **options):
        done.append(len(rows) * temperatures * directions * max(len(options.get("pools", ())), 1))
        return run(self, rows, temperatures, directions, **options)

    monkeypatch.setattr(Annealer, "_run_blocks", counted)
    return done


def reported(steady, *sets):
    return method_for(steady).means(steady, [Reported(data, data) for data in sets], 1)


def assert_enough(found, truth):
    assert found.gap < found.row_stderr and found.stderr < found.row_stderr / 2
    assert -4 * found.stderr < truth - found.value < found.gap + 4 * found.stderr


def test_it_stops_at_the_rows_error_for_a_fraction_of_the_work_of_score(work):
    model, rows, truths = known_model(20, 1, rows=1024)
    weights = np.random.default_rng(0).integers(1, 4, 300) * (truths[:300] > np.median(truths))
    steady, some = SteadyState(model, 0), nelc.load_data(rows[:300], weights=weights, survey=False)
    whole, weighted = reported(steady, nelc.load_data(rows), some)
    assert_enough(whole, truths.mean())
    assert_enough(weighted, np.average(truths[:300], weights=weights))
    assert whole.row_stderr == pytest.approx(truths.std() / 32, rel=0.1)
    for_report = sum(work)
    method_for(steady).scorer(steady, 1)(whole.data)
    assert for_report < (sum(work) - for_report) / 2


@pytest.mark.parametrize(("gap", "temperatures"), [(1.0, 192), (4.4, 192), (4.6, 96)])
def test_a_cut_schedule_is_doubled_wherever_score_might_double_it(gap, temperatures, monkeypatch):
    """`score` doubles it below a gap of 1.5, and a gap falls at best as 1 / temperatures."""
    monkeypatch.setattr(Annealer, "most_temperatures", 96)
    annealer = Annealer(SteadyState(known_model(20, 1, rows=1024)[0], 0))
    assert annealer.temperatures_after(Schedule(32, gap), -200) == temperatures


@pytest.mark.slow
def test_the_error_of_two_levels_is_the_spread_of_their_mean(monkeypatch):
    """The rough level alone is far too low here, and the gap keeps the schedule of `score`."""
    monkeypatch.setattr(Annealer, "most_temperatures", 24)
    monkeypatch.setattr("nelc_jax.inference.two_level._ROUGH", (2, 2))
    monkeypatch.setattr("nelc_jax.inference.two_level._ERROR_SHARE", 2)
    model, rows, truths = known_model(20, 4, rows=1024)
    steady = SteadyState(model, 0)
    annealer, shuffled = (
        Annealer(steady),
        (np.random.default_rng(seed).permutation(rows) for seed in range(24)),
    )
    results = [reported(steady, nelc.load_data(own))[0] for own in shuffled]
    values, stated = [own.value for own in results], np.mean([own.stderr**2 for own in results])
    fewest, most = np.array(stats.chi2.interval(0.999, 23)) / 23
    assert fewest < np.var(values, ddof=1) / stated < most
    full, rough = (
        annealer.forwards(np.tile(rows, (8, 1)), count).mean()
        for count in (annealer.temperatures, 2)
    )
    assert abs(np.mean(values) - full) < 4 * (stated / 12) ** 0.5 < (full - rough) / 2
    assert all(truths.mean() - own.value < own.gap + 4 * own.stderr for own in results)


@pytest.mark.parametrize("scale", [1.5, pytest.param(4, marks=pytest.mark.slow)])
def test_enumerations_gap_covers_rows_that_are_unlike_the_models(scale, work):
    parts = [random_params(seed, 4, 3, scale, scale) for seed in (0, 2, 5)]
    rows = np.random.default_rng(0).integers(2, size=(100, 12), dtype=np.uint8)
    truth = sum(map(Enumerated.log_probs, map(Enumerated, parts), np.split(rows, 3, 1))).mean()
    (found,) = reported(SteadyState(side_by_side(parts), 0), nelc.load_data(rows))
    assert found.method == "enumeration" and sum(work) <= 2 * 128 * (24 + 96)
    assert_enough(found, truth)


@pytest.mark.slow
def test_the_short_check_sees_a_state_that_the_chains_all_but_miss():
    """The unit follows a row of ones, which the chains draw once in 10^7 steps."""
    fields = (
        np.full((12, 1), 5),
        np.r_[np.full(6, -2.7), np.zeros(6)],
        np.r_[np.full(6, 9), np.zeros(6)][None],
        [-52],
        np.zeros(12),
    )
    rare = nelc.Params(*map(np.float32, fields))
    rare = rare._replace(
        w=rare.w * np.float32(np.arange(12) > 5)[:, None] * 4,
        a=np.float32(np.r_[np.full(6, -2.7), np.full(6, -10)]),
    )
    rng = np.random.default_rng(0)
    rows = np.uint8(np.c_[rng.random((16, 6)) < 0.3, np.ones((16, 6))])
    (found,) = reported(SteadyState(with_idle_units(rare, 9), 0), nelc.load_data(rows))
    loss = Enumerated(rare).log_probs(rows).mean() - found.value
    assert 1 < loss < found.gap + 4 * found.stderr
