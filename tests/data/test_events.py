"""Lists of events against rasters that are filled one event at a time."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

import nelc_jax as nelc
from nelc_jax.data import load_new_rows, row_format_of

BINNED = {"time": "t", "events": "unit", "bin_width": 0.1}


def spikes(seed, count=3000):
    """Times in whole hundredths, so that many lie on an edge and their bins are known exactly."""
    rng = np.random.default_rng(seed)
    ticks = rng.integers(-500, 9000, count)
    return pd.DataFrame({"t": ticks / 100, "unit": rng.integers(2, 13, count)}), ticks // 10


def raster(bins, units, names=range(2, 13)):
    table = np.zeros((np.ptp(bins) + 1, len(names)), int)
    for at, unit in zip(bins, units, strict=True):
        table[at - bins.min(), list(names).index(unit)] = 1
    return table


@pytest.mark.parametrize("seed", range(3))
def test_every_form_gives_the_raster(seed, tmp_path, monkeypatch):
    monkeypatch.setattr("nelc_jax.data.events.BLOCK_SIZE", 700)
    table, bins = spikes(seed)
    table.assign(amplitude=table.t**2).to_csv(tmp_path / "comma.csv", index=False)
    table.to_csv(tmp_path / "german.csv", index=False, sep=";", decimal=",")
    np.savetxt(tmp_path / "bare.txt", table, "%.2f  %d", header="From the first session")
    np.savez(tmp_path / "two.npz", **table, other=np.eye(3))
    np.save(tmp_path / "unit.npy", table.unit)
    by_number = BINNED | {"time": 0, "events": 1}
    counts = np.array([*Counter(zip(bins, table.unit, strict=True)).values()])
    for source, options in [
        *((tmp_path / name, BINNED) for name in ("comma.csv", "german.csv", "two.npz")),
        (table, BINNED),
        (table.set_index("t"), BINNED),
        (tmp_path / "bare.txt", by_number),
        (table.to_numpy(), by_number),
        (table.t.to_numpy(), by_number | {"events": tmp_path / "unit.npy"}),
    ]:
        data = nelc.load_data(source, **options)
        np.testing.assert_array_equal(data.bits, raster(bins, table.unit))
        assert data.column_names == tuple(map(str, range(2, 13)))
        assert f"In {np.mean(counts > 1):.1%} of the bins" in " ".join(data.notices)


def test_each_trial_has_its_own_bins_and_label():
    (one, bins), (two, later) = spikes(0), spikes(1, 200)
    table = pd.concat([one.assign(trial=1, cue="dark"), two.assign(trial=2, cue="light")])
    data = nelc.load_data(table, **BINNED, sequences="trial", labels="cue")
    parts = raster(bins, one.unit), raster(later, two.unit)
    np.testing.assert_array_equal(data.bits, np.vstack(parts))
    assert np.bincount(data.labels).tolist() == list(map(len, parts))
    assert data.describe()["steps"] == data.rows - 2


def test_new_events_get_the_models_units_and_bins():
    table, bins = spikes(0)
    data, is_kept = nelc.load_data(table, **BINNED), (table.unit != 5).to_numpy()
    like = row_format_of(data)
    truth = raster(bins[is_kept], table.unit[is_kept])
    np.testing.assert_array_equal(load_new_rows(table[is_kept], like).bits, truth)
    np.testing.assert_array_equal(load_new_rows(data.bits, like).bits, data.bits)
    with pytest.raises(nelc.NelcError, match="does not know the units '13'"):
        load_new_rows(table.assign(unit=table.unit + 1), like)
    with pytest.raises(nelc.NelcError, match=r"interval of 0\.2"):
        load_new_rows(nelc.load_data(table, **BINNED | {"bin_width": 0.2}), like)


def test_an_event_on_an_edge_begins_its_bin_however_it_was_rounded():
    times = np.arange(1000) / 10
    for rounded in (times, times.astype(np.float32), times + 1234.5 - 1234.5, times + 1.7e9):
        data = nelc.load_data(pd.DataFrame({"t": rounded, "unit": 1}), **BINNED)
        assert data.rows == data.ones == 1000


def test_a_forgotten_trial_or_a_width_in_another_unit_is_refused():
    table = spikes(0)[0].assign(trial=np.arange(3000) % 3)
    with pytest.raises(nelc.NelcError, match=r"overlapping times\. Give --sequences trial"):
        nelc.load_data(table, **BINNED)
    assert nelc.load_data(table, **BINNED, drop="trial").describe()["sequences"] == 1
    with pytest.raises(nelc.NelcError, match="the times are whole numbers"):
        nelc.load_data(table.assign(t=np.arange(3000) * 300), **BINNED)


@pytest.mark.parametrize(
    ("line", "options", "message"),
    [
        (",4", BINNED, "line 202: the time is missing"),
        ("1.5,", BINNED, "line 202: the event's unit is missing"),
        ("1.5,3,4", BINNED, "line 202, column 3: the row is too long"),
        ("1e12,4", BINNED, "which is too many"),
        ("", BINNED | {"bin_width": 0}, "must be a positive number"),
        ("", BINNED | {"bin_width": None}, "needs --time"),
        ("", BINNED | {"threshold": 1}, "leave out --threshold"),
        ("", BINNED | {"labels": "unit"}, "must share their label"),
        ("", {"ordered": True}, "--events UNIT .* --bin-width W"),
    ],
)
def test_refusals(line, options, message, tmp_path):
    (tmp_path / "list.csv").write_text(spikes(0, 200)[0].to_csv(index=False) + line)
    with pytest.raises(nelc.NelcError, match=message):
        nelc.load_data(tmp_path / "list.csv", **options)
