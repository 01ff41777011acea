"""A recording's own clock: times, gaps, jitter and repeats, in every form that holds them."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io

import nelc_jax as nelc
from nelc_jax.data import load_new_rows, open_dataset, row_format_of, save_dataset, with_test_rows
from nelc_jax.data.how_read import HowRead, RowFormat
from nelc_jax.data.steps import steps_of

NAMES = [f"c{at}" for at in range(12)]


def identifiable(count):
    """Rows that spell their own number, so that a step can be told wherever it lies."""
    return pd.DataFrame(np.arange(count)[:, None] >> np.arange(12) & 1, columns=NAMES)


def steps(data):
    numbers = (rows[:, :12] @ 2 ** np.arange(12) for rows in steps_of(data).rows)
    return sorted(zip(*(one.tolist() for one in numbers), strict=True))


def chain(count, breaks=()):
    return [(row, row + 1) for row in range(count - 1) if row not in breaks]


def quietly(source, **options):
    with warnings.catch_warnings(action="ignore"):
        return nelc.load_data(source, **options)


def forms(table, rng, folder):
    """One panel, with the columns animal, trial and tick, as each source and its options."""
    shuffled = table.sample(frac=1, random_state=rng).reset_index(drop=True)
    keys, seconds = ["animal", "trial"], (shuffled.tick + rng.uniform(-0.2, 0.2, len(table))) / 30
    by_keys = {"sequences": keys, "time": "tick"}
    yield table, {"sequences": keys}
    yield table, {"sequences": keys, "drop": "tick"}
    yield table.sort_values("tick"), {"sequences": "animal,trial"}
    for order in (shuffled, table[::-1], pd.concat([table, shuffled]), pa.table(dict(shuffled))):
        yield order, by_keys
    yield shuffled.assign(tick=seconds), by_keys
    yield shuffled.set_index(["tick", *keys]), {}
    yield shuffled.set_index(keys), by_keys
    names, bits = (shuffled.animal + shuffled.trial.astype(str)).to_numpy(str), shuffled[NAMES]
    yield bits.to_numpy(), {"sequences": names, "time": seconds.to_numpy()}
    np.savez(folder / "all.npz", bits=bits, who=names, t=seconds)
    yield folder / "all.npz", {"sequences": "who", "time": "t"}
    for unit, form in (("D", "%d.%m.%Y"), ("h", "%m/%d/%y %I:%M %p"), ("s", "%Y-%m-%dT%H:%M:%SZ")):
        dates = pd.Timestamp("2023-12-13 23:59") + shuffled.tick * pd.Timedelta(1, unit)
        yield bits.set_index(pd.DatetimeIndex(dates.to_numpy())), {"sequences": names}
        shuffled.assign(tick=dates.dt.strftime(form)).to_csv(folder / "all.csv", index=False)
        yield folder / "all.csv", by_keys
    parts = [part.set_index("tick")[NAMES] for _, part in table.groupby(keys)]
    yield [parts[0], *(part[::-1][NAMES[::-1]] for part in parts[1:])], {}
    padded = np.array([part.reindex(range(45)) for part in parts])
    yield padded, {}
    yield padded.transpose(2, 1, 0), {"column_axis": 0, "time_axis": 1}
    yield np.vstack(padded), {"sequences": [45] * len(parts)}
    cell = np.empty(len(parts), object)
    cell[:] = [part.reindex(range(part.index.max() + 1)).to_numpy() for part in parts]
    scipy.io.savemat(folder / "cell.mat", {"trials": cell, "rate": 30})
    yield from ((cell, {}), (folder / "cell.mat", {}), (folder / "cell.mat", {"array": "trials"}))
    for animal, part in shuffled.groupby("animal"):
        part.drop(columns="animal").to_csv(folder / f"{animal}.csv", index=False)
    yield [folder / "a.csv", folder / "b.csv"], {"sequences": "trial", "time": "tick"}


@pytest.mark.parametrize("seed", range(6))
def test_one_recording_has_the_same_steps_in_every_form_and_order(seed, tmp_path):
    rng = np.random.default_rng(seed)
    places = [
        (animal, trial, tick)
        for animal in "ab"
        for trial in range(rng.integers(1, 4))
        for tick in range(rng.integers(5), rng.integers(30, 45))
        if rng.random() < 0.9
    ]
    number = {place: row for row, place in enumerate(places)}
    truth = [
        (row, number[*who, tick + 1])
        for (*who, tick), row in number.items()
        if (*who, tick + 1) in number
    ]
    table = identifiable(len(places)).join(
        pd.DataFrame(places, columns=["animal", "trial", "tick"])
    )
    for at, (source, options) in enumerate(forms(table, rng, tmp_path)):
        data = quietly(source, ordered=True, **options)
        assert data.columns == 12 and steps(data) == truth, (at, options)
        assert data.describe()["sequences"] == len({place[:2] for place in places}), (at, options)
        assert steps(with_test_rows(data, None, None)[0]) == truth


DAY = 86_400


@pytest.mark.parametrize(
    ("frequency", "form", "seconds"),
    [
        ("D", "%Y-%m-%d", DAY),
        ("D", "%Y%m%d", DAY),
        ("D", "%d%m%Y", DAY),
        ("W", "%G-W%V", 7 * DAY),
        ("s", "%Y%m%d_%H%M%S", 1),
        ("s", "%Y-%m-%d_%H-%M-%S", 1),
        ("h", "%a %b %d %H:%M:%S %Y", 3600),
        ("D", "%Y/%m/%d", DAY),
        ("D", "%d/%m/%Y", DAY),
        ("D", "%m/%d/%y", DAY),
        ("D", "%d.%m.%y", DAY),
        ("D", "%y-%m-%d", DAY),
        ("D", "%d-%b-%y", DAY),
        ("D", "%d%b%Y", DAY),
        ("D", "%A, %B %d, %Y", DAY),
        ("MS", "%d/%m/%Y", 30.4 * DAY),
        ("MS", "%m/%d/%Y", 30.4 * DAY),
        ("ME", "%Y-%m-%d", 30.4 * DAY),
        ("MS", "%Y-%m", 30.4 * DAY),
        ("MS", "%Y%m", 30.4 * DAY),
        ("MS", "%YM%m", 30.4 * DAY),
        ("MS", "%b-%y", 30.4 * DAY),
        ("MS", "%B %Y", 30.4 * DAY),
        ("h", "%Y-%m-%d %H:%M:%S%z", 3600),
        ("h", "%d/%m/%Y %H:%M %z", 3600),
        ("h", "%m/%d/%Y %I:%M:%S %p", 3600),
        ("min", "%Y%m%d%H%M", 60),
        ("20ms", "%H:%M:%S.%f", 0.02),
        ("20ms", "%d.%m.%Y %H:%M:%S,%f", 0.02),
    ],
)
def test_dates_as_people_write_them(frequency, form, seconds, tmp_path):
    zone = "Europe/Rome" if "%z" in form else None  # These pass the change to summer time.
    dates = pd.date_range("2024-03-30 22:59:59", periods=101, freq=frequency, tz=zone).delete(40)
    table = identifiable(100).assign(when=dates.strftime(form)).sample(frac=1, random_state=0)
    table.to_csv(tmp_path / "log.csv", index=False)
    data = nelc.load_data(tmp_path / "log.csv", time="when")
    assert steps(data) == chain(100, [39])
    assert data.describe()["interval"] == pytest.approx(seconds, rel=0.01)
    assert data.describe()["time_unit"] == "second"


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020", periods=31, freq="Q"),
        pd.period_range("2020", periods=31, freq="W"),
        pd.period_range("2020", periods=31, freq="M"),
        pd.timedelta_range("-2s", periods=31, freq="250ms"),
        pd.date_range("2024-10-26 12:00", periods=31, freq="h", tz="Europe/Rome"),
        pd.Index(np.arange(31) / 7),
        pd.RangeIndex(1990, 2021, name="year"),
    ],
)
def test_an_index_of_times_orders_the_rows(index):
    table = identifiable(30).set_index(index.delete(9))[::-1]
    assert steps(nelc.load_data(table, ordered=True)) == chain(30, [8])
    assert steps(nelc.load_data(nelc.load_data(table), ordered=True)) == chain(30, [8])
    assert steps(nelc.load_data(table.T, time_axis=1, time="index")) == chain(30, [8])
    assert steps(nelc.load_data(table.to_numpy(), time=table.index)) == chain(30, [8])


@pytest.mark.parametrize(
    ("frequency", "parts"),
    [
        ("h", {"Date": "%d/%m/%Y", "Time": "%H:%M"}),
        ("h", {"Time": "%H:%M:%S", "Date": "%Y-%m-%d"}),
        ("h", {"date": "%Y-%m-%d", "hour": "%H"}),
        ("h", {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H"}),
        ("MS", {"year": "%Y", "month": "%m"}),
        ("QS", {"year": "%Y", "quarter": None}),
        ("h", {"time": "%H:%M:%S"}),
    ],
)
def test_the_parts_of_a_date_are_joined_and_midnight_is_passed(frequency, parts):
    dates = pd.date_range("2023-12-30 05:00", periods=80, freq=frequency)
    columns = {
        name: dates.strftime(form) if form else dates.quarter for name, form in parts.items()
    }
    table = identifiable(80).assign(**columns)
    for source, options in ((table[::-1], {"time": list(parts)}), (table, {"ordered": True})):
        data = nelc.load_data(source, **options)
        assert steps(data) == steps(load_new_rows(table[::-1], row_format_of(data))) == chain(80)
        assert data.describe()["interval"] == pytest.approx(
            dates.diff().mean().total_seconds(), rel=0.01
        )


def test_each_frame_of_a_list_has_its_index_of_times_under_any_name():
    table = identifiable(20).set_index(pd.period_range("2024", periods=20, freq="Y"))
    parts = [table[:10].rename_axis("date")[::-1], table[10:][::-1]]
    assert steps(nelc.load_data(parts, ordered=True)) == chain(20, [9])


def test_trials_whose_stamps_fall_between_each_others_are_not_shuffled_together():
    times = np.r_[np.arange(50) / 30 + 0.002, np.arange(50) / 30 + 0.017]
    assert steps(nelc.load_data(identifiable(100), time=times)) == chain(100, [49])
    with pytest.raises(nelc.NelcError, match=r"the same times again.*--sequences"):
        nelc.load_data(identifiable(100), time=pd.to_datetime(times, unit="s"))
    for order in (np.r_[0:100:2, 1:100:2], np.argsort(np.arange(100).astype(str))):
        assert steps(nelc.load_data(identifiable(100).iloc[order], time=order)) == chain(100)


def test_waves_may_be_numbered_as_bits_or_named():
    for waves in ([0, 1], ["W9", "W10"]):
        panel = identifiable(20).assign(who=np.arange(20) // 2, wave=waves * 10)
        for source, options in ((panel, {}), (panel[::-1], {"time": "wave"})):
            data = nelc.load_data(source, sequences="who", categorical=True, **options)
            assert data.columns == 12 and steps(data) == chain(20, range(1, 20, 2))


def test_trading_days_can_be_taken_as_consecutive():
    table = identifiable(20).set_index(pd.bdate_range("2024-01-01", periods=20))[::-1]
    with pytest.warns(nelc.NelcWarning, match="3 gaps in time. --consecutive"):
        assert steps(nelc.load_data(table, ordered=True)) == chain(20, [4, 9, 14])
    data = nelc.load_data(table, consecutive=True)
    assert steps(data) == steps(load_new_rows(table, row_format_of(data))) == chain(20)
    assert data.describe()["interval"] is None


@pytest.mark.parametrize("seed", range(3))
def test_jitter_makes_no_gap_and_hides_none(seed):
    rng = np.random.default_rng(seed)
    times = np.delete(np.arange(2002), [500, 1500]) + rng.normal(0, 0.11, 2000)
    data = nelc.load_data(identifiable(2000), time=times / 30)
    assert steps(data) == chain(2000, [499, 1498])
    assert data.describe()["interval"] == pytest.approx(1 / 30, rel=1e-3)


def test_a_weekend_is_a_gap_among_every_other_day():
    days = (7 * np.arange(20)[:, None] + [0, 2, 4]).ravel()
    assert steps(quietly(identifiable(60), time=days)) == chain(60, range(2, 60, 3))


def test_a_date_that_never_changes_is_left_out():
    table = identifiable(60).assign(year=2024, month=1, day=np.arange(60) // 24 + 1)
    hourly = nelc.load_data(table.assign(hour=np.arange(60) % 24), ordered=True)
    assert steps(hourly) == chain(60) and hourly.describe()["interval"] == 3600
    with pytest.warns(nelc.NelcWarning, match="a clock is no variable"):
        assert steps(
            nelc.load_data(identifiable(60).assign(on="2024-01-31"), ordered=True)
        ) == chain(60)


def test_a_late_stamp_makes_no_gap():
    times = np.arange(40.0)
    times[[7, 20]] += 0.7, -0.8
    assert steps(nelc.load_data(identifiable(40), time=times)) == chain(40)


def test_the_order_of_the_rows_changes_neither_the_digest_nor_the_split(tmp_path):
    table = identifiable(900).assign(t=np.arange(900) / 4)
    one, two = (
        nelc.load_data(of, time="t") for of in (table, table.sample(frac=1, random_state=0))
    )
    save_dataset(two, tmp_path / "rows.npz")
    assert one.digest == two.digest == open_dataset(tmp_path / "rows.npz").digest
    for ours, theirs in zip(*(with_test_rows(of, None, 0.2) for of in (one, two)), strict=True):
        assert steps(ours) == steps(theirs)
    assert steps(two.take(slice(None, None, -1))) == [(row + 1, row) for row in range(899)]


def test_a_counter_shows_lost_rows_and_restarts(tmp_path):
    table = identifiable(30)
    assert steps(nelc.load_data(table.drop(5), ordered=True)) == chain(30, [4, 5])
    trials = pd.concat([part.reset_index(drop=True) for part in (table[:10], table[10:])])
    assert steps(nelc.load_data(trials, ordered=True)) == chain(30, [9])
    trials.rename_axis("frame").to_csv(path := tmp_path / "trials.csv")
    for options in ({}, {"drop": "frame"}, {"time": "frame"}, {"categorical": True}):
        data = nelc.load_data(path, ordered=True, **options)
        assert steps(data) == chain(30, [9]) and data.describe()["sequences"] == 2


def test_line_numbers_are_no_times_in_a_panel(tmp_path):
    panel = identifiable(60).assign(who=np.arange(60) // 20, at=np.r_[0:20, 5:25, 15:35])
    panel = panel.sort_values("at", ignore_index=True).drop(columns="at")
    panel.to_csv(tmp_path / "panel.csv")
    for source in (panel, panel.sort_values("who", kind="stable"), tmp_path / "panel.csv"):
        assert steps(quietly(source, sequences="who")) == chain(60, [19, 39])


def test_a_clock_is_never_a_variable():
    panel = identifiable(60).assign(who=np.arange(60) // 3, wave=np.arange(60) % 3 + 1)
    for kind in ({"categorical": True}, {"levels": 3}, {"threshold": 0.5}, {}):
        data = nelc.load_data(panel, sequences="who", **kind)
        assert data.columns == 12 and steps(data) == chain(60, range(2, 60, 3))
    with pytest.warns(nelc.NelcWarning, match="'wave'.*a clock is no variable"):
        assert (
            nelc.load_data(panel.assign(t=panel.wave / 2), sequences="who", time="t").columns == 12
        )
    kept = nelc.load_data(panel, sequences="who", categorical=True, time=False)
    assert kept.columns == load_new_rows(panel, row_format_of(kept)).columns == 13


@pytest.mark.parametrize("seed", range(5))
def test_variables_are_not_taken_for_clocks(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "ring": np.cumsum(rng.choice([0, 1, -1], 600, p=[0.05, 0.9, 0.05])) % 30,
            "walk": np.cumsum(rng.normal(size=600)),
            "angle": (np.cumsum(rng.normal(0.3, 0.2, 600))) % 6.28,
            "reaction_time": rng.gamma(3, size=600),
            "steps": rng.poisson(20, 600),
            "T": rng.normal(20, 1, 600).round(1),
            "pos_bin": np.cumsum(rng.random(600)) % 20 // 1,
            "position": np.cumsum(rng.random(600)) % 20,
            "dwell_time": np.concatenate([np.arange(n) for n in rng.geometric(0.3, 600)])[:600],
        }
    )
    for sequences in (None, np.arange(600) // 4):
        data = nelc.load_data(table, ordered=True, levels=3, sequences=sequences)
        assert data.columns == 9 and data.describe()["time_unit"] is None
    cooling = table.assign(T=np.exp(-np.arange(600) / 100))
    assert nelc.load_data(cooling, time=np.arange(600), levels=3).columns == 9


def test_a_dropped_column_of_uneven_times_leaves_the_rows_consecutive():
    table = identifiable(200).assign(time=np.random.default_rng(0).exponential(size=200).cumsum())
    assert steps(nelc.load_data(table, ordered=True, drop="time")) == chain(200)
    with pytest.raises(nelc.NelcError, match=r"keep no interval.*--events.*--consecutive"):
        nelc.load_data(table, time="time")


def test_a_dropped_time_that_repeats_could_be_a_panel_or_a_coarse_clock():
    table = identifiable(24).assign(day=np.arange(24) // 3)
    with pytest.raises(nelc.NelcError, match=r"is repeated.*--sequences.*--consecutive"):
        nelc.load_data(table, ordered=True, drop="day")
    assert steps(nelc.load_data(table, drop="day", consecutive=True)) == chain(24)


TIMED = identifiable(24).assign(time=np.arange(24))
FIRSTS = [f"01/{month:02}/2020" for month in range(1, 13)]


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (TIMED[::-1], {}, "row 2: .*order of 'time'. Give --time time"),
        (TIMED[::-1], {"drop": "time"}, "order of 'time'"),
        (identifiable(24)[::-1], {}, "Give --time index.*--no-time"),
        (identifiable(24).sample(frac=1, random_state=0), {}, "Give --time index"),
        (TIMED.rename(columns={"time": "n"}), {"categorical": True}, "counts the rows.*--time n"),
        (TIMED.assign(time=np.arange(24) // 2), {}, "row 2: the time stamp '0' .* from row 1"),
        (TIMED.replace({"time": {23: 0}}), {"time": "time"}, "row 24: the time stamp '0'"),
        (TIMED.replace({"time": {5: np.nan}}), {"time": "time"}, "row 6: the time is missing"),
        (TIMED.replace({"time": {5: "soon"}}), {"time": "time"}, "row 6: the time 'soon'"),
        (TIMED[:12].assign(time=FIRSTS), {}, "could be day, month, year, or month, day"),
        (TIMED[:12].assign(time=[*FIRSTS[:11], "31/02/2020"]), {}, "row 12: the time '31/02/2020'"),
        (TIMED.assign(time=[f"{250 * at:,}" for at in range(24)]), {"time": "time"}, "thousands"),
        (TIMED.assign(trial=np.arange(24) // 12), {"time": "time"}, "--sequences trial"),
        (
            identifiable(60),
            {"time": pd.date_range("2023", periods=60).strftime("%b %d")},
            "lack a year",
        ),
        (
            identifiable(60),
            {"time": np.r_[np.arange(30) / 30, np.arange(30) / 22], "sequences": [30, 30]},
            "different intervals, from 0.0333333 to 0.0454545",
        ),
        (identifiable(24), {"time": np.arange(12)}, "Give --time-axis 1"),
        (TIMED, {"time": "clock"}, "neither a column nor a file"),
        (TIMED, {"time": np.arange(5)}, "5 times for 24 rows"),
        (TIMED, {"time": "time", "ordered": False}, "needs rows in time order"),
        (identifiable(24).set_index([np.arange(24) % 4, np.arange(24) // 4]), {}, "the levels"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(nelc.NelcError, match=message):
        nelc.load_data(source, **{"ordered": True} | options)


def test_new_rows_inherit_the_clock_and_must_keep_its_interval(tmp_path):
    like = row_format_of(nelc.load_data(TIMED, time="time"))
    assert steps(load_new_rows(TIMED[::-1], like)) == chain(24)
    assert steps(load_new_rows(TIMED.iloc[[0, 2, 3]], like)) == [(2, 3)]
    assert steps(load_new_rows(identifiable(24), like)) == chain(24)
    with pytest.raises(nelc.NelcError, match="has an interval of 2"):
        load_new_rows(TIMED.assign(time=2 * TIMED.time), like)
    np.savez(tmp_path / "rows.npz", bits=identifiable(24), trial=np.arange(24) // 12)
    like = row_format_of(nelc.load_data(tmp_path / "rows.npz", sequences="trial"))
    assert steps(load_new_rows(tmp_path / "rows.npz", like)) == chain(24, [11])
    stack = identifiable(24).to_numpy().reshape(2, 12, 12).transpose(2, 1, 0)
    like = row_format_of(nelc.load_data(stack, column_axis=0, time_axis=1))
    assert steps(load_new_rows(stack, like)) == chain(24, [11])


def test_every_trial_of_a_long_matlab_cell_or_struct_is_read(tmp_path):
    trials = identifiable(2400).to_numpy().reshape(1200, 2, 12)
    struct = np.array([(trial.T, 1.5) for trial in trials], [("spikes", object), ("gain", object)])
    scipy.io.savemat(tmp_path / "trials.mat", {"trials": struct})
    for choice in (None, "trials", "trials.spikes"):
        data = nelc.load_data(tmp_path / "trials.mat", array=choice, time_axis=1)
        assert steps(data) == chain(2400, range(1, 2400, 2))


def test_lists_of_states_are_sequences_of_one_variable():
    states = [np.arange(count) % 3 for count in (5, 6, 7)]
    for source in (states, [of.tolist() for of in states], [of[None] for of in states]):
        data = nelc.load_data(source, ordered=True, categorical=True)
        np.testing.assert_array_equal(data.bits[:, 0], np.concatenate(states))
        assert data.describe()["steps"] == 15
    assert nelc.load_data([states[0]] * 9, categorical=True, time_axis=0).describe()["steps"] == 36
    assert steps(nelc.load_data(list(identifiable(20).to_numpy()), ordered=True)) == chain(20)


def test_a_holdout_passes_over_sequences_without_steps():
    rows = identifiable(1900).to_numpy()
    data = nelc.load_data(rows, sequences=[1500, *[1] * 400])
    assert len(steps(with_test_rows(data, None, 0.2)[1])) == pytest.approx(300, abs=10)


def test_an_error_in_one_of_several_files_names_that_file_and_line(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n0,1\n1,1\n")
    (tmp_path / "b.csv").write_text("y,x\n0,1\n1,7\n")
    with pytest.raises(nelc.NelcError, match=r"b\.csv, line 3, column 1 \('x'\): 7 is not"):
        nelc.load_data([tmp_path / "a.csv", tmp_path / "b.csv"], ordered=True)


def test_each_trial_of_a_struct_may_have_its_own_times(tmp_path):
    trials, times = np.empty((2, 2), object)
    for at, (rows, ticks) in enumerate([(slice(4), [0, 1, 3, 4]), (slice(4, 10), range(6))]):
        trials[at], times[at] = identifiable(10).to_numpy()[rows].T, np.array([ticks]) / 10
    scipy.io.savemat(path := tmp_path / "trials.mat", {"data": {"trial": trials, "time": times}})
    assert steps(nelc.load_data(path, time="data.time", time_axis=1)) == chain(10, [1, 3])
    with pytest.raises(nelc.NelcError, match=r"from: data\.trial, data\.time\."):
        nelc.load_data(path, time_axis=1)


def test_stored_rows_keep_their_clock_and_levels():
    data = open_dataset(Path(__file__).parents[1] / "fixtures" / "data-format-4.npz")
    assert data.digest == "9f23bbafc3613012661b397f114b170ad8bf65947c8a07c50bafee46f959e1ea"
    assert (steps_of(data).earlier.tolist(), steps_of(data).later.tolist()) == (
        [1, 3, 4],
        [2, 0, 5],
    )
    table = pd.DataFrame({"y": 0, "x": [4.1, 3.9], "t": [0.5, 0], "who": "c"})
    new = load_new_rows(table, row_format_of(data))
    assert new.bits[:, 0].tolist() == [1, 0] and steps_of(new).later.tolist() == [0]


def test_a_model_of_format_3_finds_its_column_of_sequences():
    like = RowFormat(12, tuple(NAMES), how_read=HowRead(sequence_column="trial"), ordered=True)
    table = identifiable(24).assign(trial=np.arange(24) // 12)
    assert steps(load_new_rows(table, like)) == chain(24, [11])
