"""A recording's phases and cycles, on rings whose turns are known."""

import numpy as np
import pytest
from scipy import stats

import nelc_jax as nelc
from nelc_jax.data.steps import steps_of
from nelc_jax.diagnostics.counting import Reference, count_in
from nelc_jax.diagnostics.phases import cloud_of, recorded_phases

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")


def counted(rows, **options):
    data = nelc.load_data(rows, ordered=True, **options)
    phases = recorded_phases(steps_of(data), cloud_of(data))
    return count_in(data, Reference.from_data(data, phases)).cycles, phases


def ring(states, chances, rng, rows=10_000):
    return rng.choice([0, 1, -1, 2], rows, p=chances).cumsum()[:, None] % states


def neurons(path, states, rng):
    tuning = np.cos(2 * np.pi * (path / states - rng.random(100)))
    return rng.random(tuning.shape) < 0.02 + 0.5 * np.exp(3 * (tuning - 1))


@pytest.mark.parametrize("states", [4, 9, 30])
def test_a_ring_is_one_cycle_through_its_own_states_or_its_plane(states):
    rng = np.random.default_rng(states)
    path = ring(states, [0.6, 0.3, 0.1, 0], rng)
    names = tuple(f"s{state:02}" for state in range(states))
    (plain,), _ = counted(np.array(names)[path], categorical=True)
    (noisy, *others), phases = counted(neurons(path, states, rng))
    assert plain.classes == names and (states < 30 or (phases.kind == "sectors" and not others))
    assert abs(plain.flux - 0.2 / states) < 3 * plain.flux_stderr
    assert abs(noisy.flux + sum(own.flux for own in others) - 0.2 / states) < 3 * noisy.flux_stderr
    (back,), _ = counted(np.array(names)[path[::-1]], categorical=True)
    assert back.classes == (names[0], *names[:0:-1]) and back.flux == pytest.approx(plain.flux)


def test_the_fluxes_of_a_ring_with_jumps_add_up_to_its_turns():
    cycles, _ = counted(
        ring(12, [0.6, 0.2, 0.05, 0.15], np.random.default_rng(0)), categorical=True
    )
    error = (0.85 - 0.45**2) ** 0.5 / 10_000**0.5 / 12
    assert len(cycles) > 1 and abs(sum(own.flux for own in cycles) - 0.45 / 12) < 3 * error


def test_brief_states_keep_their_place_and_their_columns_names():
    path = np.resize(np.arange(4), 1200).repeat(
        np.random.default_rng(0).geometric([0.04, 0.2] * 600)
    )
    (cycle,), _ = counted(np.eye(4)[path])
    assert cycle.classes == tuple(f"column {at}" for at in range(1, 5))
    assert cycle.flux == pytest.approx(300 / len(path), rel=0.01)


def test_reversible_rings_have_no_cycle():
    rng, found = np.random.default_rng(0), 0
    for states in rng.integers(3, 31, 30):
        path = ring(states, [0.6, 0.2, 0.2, 0], rng, 2000)
        found += bool(counted(path, categorical=True)[0]) + bool(
            counted(neurons(path, states, rng))[0]
        )
    assert stats.binomtest(found, 60, 0.001, alternative="greater").pvalue > 0.01


def test_entries_that_go_missing_in_turn_make_no_cycle_and_nor_do_a_few_rows():
    rng = np.random.default_rng(0)
    rows = neurons(ring(8, [0.8, 0.1, 0.1, 0], rng, 6000), 8, rng)[:, :30]
    is_read = np.arange(30) // 10 == np.arange(6000)[:, None] % 3
    assert not any(counted(np.where(mask, np.nan, rows))[0] for mask in (is_read, ~is_read))
    assert not any(counted(rows[first : first + 20])[0] for first in range(0, 1000, 20))
    driven = neurons(ring(8, [0.6, 0.3, 0.1, 0], rng), 8, rng)
    cycles = counted(np.where(rng.random(driven.shape) < 0.1, np.nan, driven))[0]
    assert abs(sum(own.flux for own in cycles) - 0.2 / 8) < 3 * cycles[0].flux_stderr


@pytest.mark.parametrize("length", [3, 12])
def test_trials_that_relax_along_an_arc_close_no_cycle(length):
    rng = np.random.default_rng(0)
    path = np.tile(np.arange(length), 500)[:, None]
    assert not counted(neurons(path, 1.2 * length, rng).reshape(500, length, 100))[0]
