"""The functions of a transition matrix, on chains with closed forms."""

import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax import markov
from tests.reference import ring


@pytest.mark.parametrize("size", [3, 7])
def test_a_biased_ring(size):
    matrix = ring(size, 0.6, 0.1)
    np.testing.assert_allclose(markov.stationary_distribution(matrix), 1 / size)
    assert markov.entropy_production(matrix) == pytest.approx(0.5 * np.log(6))
    assert markov.probability_currents(matrix)[0, 1] == pytest.approx(0.5 / size)
    turn = np.exp(2j * np.pi / size)
    slowest = abs(0.3 + 0.6 * turn + 0.1 / turn)
    assert markov.decorrelation_time(matrix) == pytest.approx(-1 / np.log(slowest))
    (cycle,) = markov.cycle_decomposition(matrix)
    assert cycle.states == tuple(range(size)) and markov.dominant_period([cycle]) == size
    assert (cycle.flux, cycle.affinity) == pytest.approx((0.5 / size, size * np.log(6)))


def test_entries_too_small_for_a_float():
    with np.errstate(divide="ignore"):
        log_ring = np.log(ring(3, 1, 0))
    log_ring[[1, 2, 0], [0, 1, 2]] = -2000
    assert markov.entropy_production(log_ring, log=True) == pytest.approx(2000)
    log_law = markov.stationary_distribution([[0, -1500], [-900, 0]], log=True)
    np.testing.assert_allclose(log_law, [0, -600], atol=1e-9)


def test_a_reversible_chain_has_no_currents():
    weights = np.random.default_rng(0).random((6, 6))
    weights += weights.T
    matrix = weights / weights.sum(1, keepdims=True)
    np.testing.assert_allclose(
        markov.stationary_distribution(matrix), weights.sum(1) / weights.sum()
    )
    assert markov.entropy_production(matrix) == pytest.approx(0, abs=1e-20)
    assert markov.cycle_decomposition(matrix) == [] and markov.dominant_period([]) is None


def test_a_periodic_chain():
    matrix = ring(4, 1, 0)
    np.testing.assert_allclose(markov.stationary_distribution(matrix), 0.25)
    assert markov.entropy_production(matrix) == markov.decorrelation_time(matrix) == np.inf
    assert markov.asymptotic_variance(matrix, [1, 0, 0, 0]) == pytest.approx(0, abs=1e-15)
    assert markov.cycle_decomposition(matrix) == [((0, 1, 2, 3), pytest.approx(0.25), np.inf)]


def test_transient_states_have_no_mass():
    matrix = [[0.5, 0.5, 0], [0, 0.2, 0.8], [0, 0.8, 0.2]]
    np.testing.assert_allclose(markov.stationary_distribution(matrix), [0, 0.5, 0.5])
    assert markov.entropy_production(matrix) == 0
    assert markov.asymptotic_variance(matrix, [9, 0, 1]) == pytest.approx(0.25 * 0.4 / 1.6)


def test_a_reducible_chain_warns():
    matrix = [[1, 0, 0], [0.3, 0.6, 0.1], [0, 0, 1]]
    with pytest.warns(nelc.NelcWarning, match="2 parts"):
        law = markov.stationary_distribution(matrix)
    np.testing.assert_allclose(law, [1.75 / 3, 0, 1.25 / 3])
    with pytest.warns(nelc.NelcWarning):
        assert markov.sampling_gain(matrix, [0, 0, 1]) == 0
    with pytest.warns(nelc.NelcWarning, match="2 parts"):
        assert markov.decorrelation_time(matrix) == np.inf


@pytest.mark.parametrize(("up", "down"), [(0.9, 0.7), (0.5, 0.5), (0.1, 0.02), (1e-40, 3e-40)])
def test_the_sampling_gain_of_two_states(up, down):
    gain = markov.sampling_gain([[1 - up, up], [down, 1 - down]], [0, 1])
    assert gain == pytest.approx((up + down) / (2 - up - down), rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", range(20))
def test_properties_of_random_chains(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 12)
    matrix = np.exp(3 * rng.normal(size=(size, size)))
    matrix /= matrix.sum(1, keepdims=True)
    law, cycles = markov.stationary_distribution(matrix), markov.cycle_decomposition(matrix)
    np.testing.assert_allclose(law @ matrix, law, rtol=1e-10)

    rebuilt = np.zeros_like(matrix)
    for cycle in cycles:
        rebuilt[cycle.states, np.roll(cycle.states, -1)] += cycle.flux
    np.testing.assert_allclose(rebuilt - rebuilt.T, markov.probability_currents(matrix), atol=1e-10)
    total = sum(cycle.flux * cycle.affinity for cycle in cycles)
    assert total == pytest.approx(markov.entropy_production(matrix))

    values = rng.normal(size=size)
    excess = values - law @ values
    future = np.linalg.solve(np.eye(size) - matrix + law, excess)
    assert markov.asymptotic_variance(matrix, values) == pytest.approx(
        law @ (excess * (2 * future - excess))
    )

    classes = np.arange(size) % 3
    mass = np.bincount(classes, law)
    np.testing.assert_allclose(mass @ markov.projected_matrix(matrix, classes), mass)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0]], "square"),
        ([[0.5, 0.9], [0.5, 0.1]], "transpose"),
        ([[-1, 2], [0, 1]], "log=True"),
    ],
)
def test_what_is_not_a_transition_matrix(matrix, message):
    with pytest.raises(nelc.NelcError, match=message):
        markov.entropy_production(matrix)


def test_counting_and_its_rule_for_zeros():
    # 0 -> 1 three times and back once; 1 -> 2 and 2 -> 0 twice each, never reversed.
    states = [0, 1, 0, 1, 2, 0, 1, 2, 0]
    assert markov.counted_entropy_production(states) == pytest.approx((2 * np.log(3) / 8, 0.5))
    with_half = markov.counted_entropy_production(states, pseudocount=0.5).value
    assert with_half == pytest.approx((2 * np.log(3.5 / 1.5) + 4 * np.log(5)) / 8)


def test_steps_that_stay_put_do_not_dilute_the_one_way_share():
    assert markov.counted_entropy_production(np.arange(400).repeat(100) % 4).one_way_share == 1
    assert markov.counted_entropy_production([0, 0, 1, 1, 0, 2, 2]).one_way_share == 1 / 3
    assert markov.counted_entropy_production([0, 0, 0]).one_way_share == 0


@pytest.mark.parametrize("seed", range(5))
def test_a_reversibilised_chain_keeps_pi_has_no_currents_and_samples_no_better(seed):
    rng = np.random.default_rng(seed)
    matrix, values = rng.dirichlet(np.full(6, 0.3), 6), rng.normal(size=6)
    pi = np.linalg.matrix_power(matrix, 4096)[0]
    still = markov.reversibilized(matrix)
    np.testing.assert_allclose(still, (matrix + matrix.T * pi / pi[:, None]) / 2, atol=1e-12)
    np.testing.assert_allclose(markov.reversibilized(np.log(matrix), log=True), np.log(still))
    assert markov.entropy_production(still) < 1e-12
    assert markov.asymptotic_variance(still, values) > markov.asymptotic_variance(matrix, values)


def test_a_transient_state_has_no_reversed_steps():
    matrix = [[0.5, 0.5, 0], [0, 0.2, 0.8], [0, 0.4, 0.6]]
    np.testing.assert_allclose(markov.reversibilized(matrix), matrix)
