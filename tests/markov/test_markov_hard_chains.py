"""Chains that defeat a plain eigensolver, in any numbering of their states."""

import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax import markov
from tests.reference import ring

pytestmark = pytest.mark.filterwarnings("error")


def walk(size, up):
    """With reflecting ends. Its second eigenvalue is `walk_modulus`."""
    matrix = up * np.eye(size, k=1) + (1 - up) * np.eye(size, k=-1)
    matrix[0, 0], matrix[-1, -1] = 1 - up, up
    return matrix


def walk_modulus(size, up):
    return 2 * np.sqrt(up * (1 - up)) * np.cos(np.pi / size)


def numberings(size):
    rng = np.random.default_rng(0)
    return np.arange(size), np.arange(size)[::-1], rng.permutation(size), rng.permutation(size)


def with_reset(matrix, share):
    """Jumping to state 0 multiplies every eigenvalue but the first by 1 - share."""
    return (1 - share) * matrix + share * np.eye(len(matrix))[0]


def draining(size, up):
    """A walk that is absorbed beyond either end: its other states are a Toeplitz block."""
    matrix = np.zeros((size + 1, size + 1))
    matrix[1:, 1:] = up * np.eye(size, k=1) + (1 - up) * np.eye(size, k=-1)
    matrix[:, 0] = 1 - matrix.sum(1)
    return matrix


def conveyor(size, stay):
    """One Jordan block."""
    matrix = stay * np.eye(size) + (1 - stay) * np.eye(size, k=1)
    matrix[-1, -1] = 1
    return matrix


KNOWN = {
    "walk": (walk(100, 0.1), walk_modulus(100, 0.1)),
    "law below the range of a float": (walk(300, 0.001), walk_modulus(300, 0.001)),
    "walk with resets": (with_reset(walk(100, 0.1), 0.05), 0.95 * walk_modulus(100, 0.1)),
    "walk times ring": (np.kron(walk(60, 0.1), ring(3, 0.5, 0.2)), walk_modulus(60, 0.1)),
    "absorbed walk": (draining(100, 0.1), walk_modulus(101, 0.1)),
    "conveyor": (conveyor(80, 0.4), 0.4),
    "one-way ring": (ring(50, 0.7, 0), abs(0.3 + 0.7 * np.exp(2j * np.pi / 50))),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_decorrelation_time_in_any_numbering(name):
    matrix, modulus = KNOWN[name]
    for order in numberings(len(matrix)):
        time = markov.decorrelation_time(matrix[np.ix_(order, order)])
        assert time == pytest.approx(-1 / np.log(modulus), rel=1e-6)


def test_the_extremes_of_fast_and_slow():
    assert markov.decorrelation_time(np.tile([0.2, 0.3, 0.1, 0.4], (4, 1))) == 0
    assert markov.decorrelation_time([[1]]) == 0
    assert markov.decorrelation_time([[1, 1e-40], [3e-40, 1]]) == pytest.approx(0.25e40)


def two_wells(leak):
    matrix = np.kron(np.eye(2), [[0.3, 0.7], [0.6, 0.4]])
    matrix[1, 2] = matrix[3, 0] = leak
    return matrix


def test_a_time_that_rounding_hides_is_not_given_silently():
    with pytest.warns(nelc.NelcWarning, match="too long to resolve"):
        assert markov.decorrelation_time(two_wells(1e-30)) == np.inf
    # A shift register forgets everything in six steps, so all its other eigenvalues are zero.
    register = np.zeros((64, 64))
    register[np.arange(64), 2 * np.arange(64) % 64] = 0.3
    register[np.arange(64), (2 * np.arange(64) + 1) % 64] = 0.7
    with pytest.warns(nelc.NelcWarning, match="cannot be trusted"):
        times = {markov.decorrelation_time(register[np.ix_(o, o)]) for o in numberings(64)}
    assert len(times) == 1


@pytest.mark.parametrize("seed", range(12))
def test_a_time_is_right_or_comes_with_a_warning(seed, recwarn):
    rng = np.random.default_rng(seed)
    size, up, share = rng.integers(20, 120), rng.uniform(0.02, 0.98), 10 ** rng.uniform(-6, -0.5)
    time = markov.decorrelation_time(with_reset(walk(size, up), share))
    exact = -1 / np.log((1 - share) * walk_modulus(size, up))
    assert time == pytest.approx(exact, rel=1e-3) or recwarn.pop(nelc.NelcWarning)


def test_tied_currents_give_the_same_cycles_in_any_numbering():
    step = np.roll(np.eye(7), 1, axis=1)
    matrix = 0.3 * (step + step @ step + step.T @ step.T @ step.T) + 0.1 / 7
    found = {
        tuple(
            (len(cycle.states), cycle.flux)
            for cycle in markov.cycle_decomposition(matrix[np.ix_(order, order)])
        )
        for order in (np.random.default_rng(seed).permutation(7) for seed in range(20))
    }
    assert len(found) == 1


def test_the_variance_ignores_the_values_origin_and_follows_their_unit():
    matrix, values = ring(5, 0.6, 0.1), np.arange(5.0)
    variance = markov.asymptotic_variance(matrix, values)
    assert markov.asymptotic_variance(matrix, values + 1e15) == pytest.approx(variance)
    for apart in ([0, 1e-20], [1e12, 1e12 + 1]):
        with pytest.warns(nelc.NelcWarning, match="2 parts"):
            assert markov.asymptotic_variance(np.eye(2), apart) == np.inf


def test_a_variance_that_rounding_decides_comes_with_a_warning():
    # Both wells have the same mean, which rounding splits and the long wait magnifies.
    with pytest.warns(nelc.NelcWarning, match="cannot be trusted"):
        markov.asymptotic_variance(two_wells(1e-60), [0.1, 0.7, 0.1, 0.7])
    with pytest.warns(nelc.NelcWarning, match="cannot be trusted"):
        markov.asymptotic_variance([[0, -650], [-650, 0]], [0, 1], log=True)


@pytest.mark.parametrize("seed", range(5))
def test_one_class_has_no_gain(seed):
    matrix = np.random.default_rng(seed).dirichlet(np.ones(6), 6)
    with pytest.warns(nelc.NelcWarning, match="one class"):
        assert np.isnan(markov.sampling_gain(matrix, [3] * 6))
