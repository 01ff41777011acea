"""Time, phases and effective rows without a matrix, against chains whose matrix is known."""

import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.answers.asking import effective_sample_size
from nelc_jax.inference.mixing import Timescale, timescale_of
from nelc_jax.inference.sampling import sample_independent, thinning_for
from nelc_jax.inference.simulation import CHAINS
from nelc_jax.inference.steady_state import SteadyState
from tests.reference import Enumerated, cycling_model, random_params, with_idle_units


def exact_time(params):
    return -1 / np.log(np.sort(abs(np.linalg.eigvals(np.exp(Enumerated(params).log_matrix))))[-2])


def switch(encoder):
    """One unit that copies itself through 8 bits. Its time grows with `encoder`."""
    fields = np.full((8, 1), 12), np.full(8, -6), np.full((1, 8), encoder), [0], np.full(8, 0.5)
    return nelc.Params(*map(np.float32, fields))


@pytest.mark.parametrize(
    "params",
    [*(random_params(seed, 8, 4, 3, seed + 1) for seed in range(3)), switch(1), switch(1.5)],
)
def test_the_time_of_a_padded_model_is_that_of_its_matrix(params):
    time = SteadyState(with_idle_units(params, 9), 0).timescale
    assert time.is_resolved and not time.is_noise and time.stderr < 0.15 * time.steps
    assert abs(time.steps - exact_time(params)) < 4.5 * time.stderr


def test_a_slow_rotation_is_found_among_faster_and_wider_directions():
    rng, turn = np.random.default_rng(0), np.exp(-1 / 20 + 0.7j)
    paths = rng.normal(size=(32, 600, 6)) + 1j * rng.normal(size=(32, 600, 6))
    for step in range(1, 600):
        paths[:, step] += np.array([turn, *[0.5] * 5]) * paths[:, step - 1]
    points = np.concatenate([paths.real, paths.imag], 2)[:, 100:] * np.tile([0.1, *[1] * 5], 2)
    time = timescale_of(points.astype(np.float32), rng)
    assert abs(time.steps - 20) < 4.5 * time.stderr < 20


def test_no_memory_is_an_upper_limit_and_no_movement_is_unresolved():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(32, 512, 2)).astype(np.float32)
    assert timescale_of(noise, rng).is_noise
    assert not timescale_of(np.repeat(np.sign(noise[:, :1]), 512, 1), rng).is_resolved


@pytest.mark.parametrize(
    ("period", "hidden"), [(3, 3), (3, 9), pytest.param(4, 4, marks=pytest.mark.slow)]
)
def test_phases_are_the_planted_ones_with_their_cycle(period, hidden):
    small = cycling_model(decoder=4, encoder=1.5, period=period)
    small = small._replace(
        a=small.a + np.linspace(0, 0.5, 4 * period, dtype=np.float32)
    )  # No ties.
    (member,) = nelc.analyze(with_idle_units(small, hidden)).members
    blocks = member.phase_means.reshape(period, period, 4).mean(2)
    block_of = blocks.argmax(1)
    assert sorted(block_of) == list(range(period)) and blocks.round().sum() == period
    route = block_of[["ABCD".index(name) for name in member.cycles[0].classes]]
    assert ((np.roll(route, -1) - route) % period == 1).all() and member.dominant_period == period
    assert member.class_frequencies is None and (member.phase_map is None) == (hidden > 8)

    exact = Enumerated(small)
    means = 1 / (1 + np.exp(-(exact.z @ small.w.T + small.a)))
    nearest = ((means[:, None] - member.phase_means) ** 2).sum(2).argmin(1)
    matrix = np.exp(exact.log_matrix)
    law, one_hot = nelc.markov.stationary_distribution(matrix), np.eye(period)[nearest]
    assert (
        abs(member.phase_frequencies - law @ one_hot) < 5 * member.phase_frequencies_stderr
    ).all()
    gain = nelc.markov.sampling_gain(matrix, nearest)
    assert abs(member.sampling_gain - gain) < 4.5 * member.sampling_gain_stderr
    # Four standard errors of a share among 131,072 steps.
    currents = one_hot.T @ nelc.markov.probability_currents(matrix) @ one_hot
    np.testing.assert_allclose(member.phase_currents, currents, atol=0.006)


@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
def test_a_model_that_ignores_its_units_has_no_phases_and_no_memory():
    params = with_idle_units(random_params(0, 12, decoder=0), 9)
    report = nelc.analyze(params)
    (member,) = report.members
    assert member.units_unused and "nothing was learned" in report.warnings[0]
    assert (member.phase_frequencies, member.cycles, member.decorrelation_time) == (None, [], 0)
    assert effective_sample_size(SteadyState(params, 0), 50, False) == 50


@pytest.mark.parametrize(("encoder", "count"), [(1, 20), (1, 5000), (2, 10**6)])
def test_a_chain_is_worth_what_its_autocorrelation_says(encoder, count):
    params, lags = switch(encoder), np.arange(1, count)
    # The mean of the 8 bits has all but 0.1% of its variance from the unit.
    summed = 1 + 2 * (1 - lags / count) @ np.exp(-lags / exact_time(params))
    # 4 standard errors of a variance among 128 chains.
    assert effective_sample_size(SteadyState(params, 0), count, False) == pytest.approx(
        count / summed, rel=0.5
    )


def test_separate_draws_are_thinned_by_the_measured_time():
    steady = SteadyState(with_idle_units(switch(1.2), 9), 0)
    assert exact_time(switch(1.2)) > 50
    states = sample_independent(steady, 16 * CHAINS)[1][:, 0].reshape(16, CHAINS)
    changes = states[1:] != states[:-1]
    assert abs(changes.mean() - 0.5) < 0.01 + 4 * 0.5 / changes.size**0.5
    assert 0.9 < effective_sample_size(steady, 2048, True) / 2048 < 1
    assert thinning_for(Timescale(0.3, 0)) == 2
