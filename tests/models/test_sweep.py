import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from nelc_jax.models.decoder import visible_layer
from nelc_jax.models.noise import draw_indices
from nelc_jax.models.sweep import sweep_layer
from tests.reference import bit_table, log_bernoulli, numbers

STATES, ROWS = np.float32(bit_table(3)), 20_000
sweep_each_child = jax.jit(jax.vmap(sweep_layer, (None, None, None, None, 0, None)))


def assert_drawn_from(drawn, law):
    counts = np.bincount(drawn, minlength=len(law))
    assert stats.binom.cdf(counts, len(drawn), law).min() > 1e-5
    assert stats.binom.sf(counts - 1, len(drawn), law).min() > 1e-5


def sweep_states(seed, columns, scale, power, from_the_law, sweeps):
    rng = np.random.default_rng(seed)
    weights, bias = np.float32(scale * rng.normal(size=(3, columns))), rng.normal(size=columns)
    logits = np.float32(STATES @ weights + bias - weights.sum(0) / 2)
    child, prior = rng.integers(0, 2, (1, columns)), rng.normal(size=(1, 3))
    law = softmax(power * log_bernoulli(logits, child)[:, 0] + log_bernoulli(prior, STATES)[0])
    z = STATES[rng.choice(8, ROWS, p=law if from_the_law else None)]
    child, prior = (np.float32(row).repeat(ROWS, 0) for row in (child, prior))
    for key in jax.random.split(jax.random.key(seed), sweeps):
        z, chances = jax.jit(sweep_layer)(key, z, prior, weights, child, logits[numbers(z)], power)
    return np.asarray(z), np.asarray(chances), law


@pytest.mark.parametrize(
    ("columns", "scale", "power"),
    [(5, 1, 1.0), pytest.param(140, 0.2, 1.0, marks=pytest.mark.slow), (5, 3, 0.3)],
)
@pytest.mark.optimised
def test_sweeps_reach_the_posterior(columns, scale, power):
    z, chances, law = sweep_states(0, columns, scale, power, from_the_law=False, sweeps=30)
    assert_drawn_from(numbers(z), law)
    np.testing.assert_allclose(chances.mean(0), law @ STATES, atol=4.5 * 0.5 / np.sqrt(ROWS))


@pytest.mark.parametrize("scale", [6, 300])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.optimised
def test_sweeps_keep_the_distribution_beyond_the_range_of_float32(seed, scale):
    z, chances, law = sweep_states(seed, 140, scale, 0.1 / scale, from_the_law=True, sweeps=3)
    assert_drawn_from(numbers(z), law)
    assert np.isfinite(chances).all()


@pytest.mark.parametrize(("logit", "weight"), [(-6, 0.1), (-5, -1), (-200, 0.1), (-1, 0.1)])
@pytest.mark.optimised
def test_a_surprising_row_gets_its_true_probabilities_beside_ordinary_ones(logit, weight):
    """The rare bits that are on share a logarithm, and their product leaves float32's range."""
    child = np.zeros((2, ROWS, 128), np.float32)
    child[0, ::2, ::8] = 1
    logits, weights = np.full_like(child[0], logit), np.full((1, 128), weight, np.float32)
    off, prior = np.zeros((ROWS, 1), np.float32), np.full((ROWS, 1), -16 * weight, np.float32)
    given = jax.random.key(0), off, prior, weights, child, logits
    z, chances = map(np.asarray, sweep_each_child(*given))
    fits = log_bernoulli(np.float64(logits[0] + [[0], [weight]]), child[0, :2])
    wanted = softmax(fits.T + np.array([0, -16 * weight]), axis=1)[:, 1]
    np.testing.assert_allclose(chances[0, :2, 0], wanted, atol=1e-3)
    np.testing.assert_array_equal(z[0, 1::2], z[1, 1::2])
    assert_drawn_from(numbers(z[0, ::2]), [1 - wanted[0], wanted[0]])


@pytest.mark.parametrize("count", [1, 2, 17, 100])
def test_indices_follow_the_softmax_and_never_an_empty_column(count):
    logits = np.float32(2 * np.random.default_rng(count).normal(size=count))
    logits[1::3] = -np.inf
    drawn = jax.jit(draw_indices)(jax.random.key(0), np.tile(logits, (ROWS, 1)))
    assert_drawn_from(np.asarray(drawn), softmax(np.float64(logits)))


@pytest.mark.parametrize(
    ("sizes", "hidden", "scale"), [(None, 90, 0.3), (None, 7, 7.5), ((2, 3, 5, 9) * 3, 50, 0.5)]
)
def test_an_accelerators_windows_give_the_plain_sweep(monkeypatch, sizes, hidden, scale):
    """With holes, a power, a last window that is not full, and weights too large to move."""
    rng, visible = np.random.default_rng(0), visible_layer(sizes)
    codes = rng.integers(sizes or [2] * 67, size=(200, len(sizes or range(67))), dtype=np.uint8)
    x, seen = visible.observe(
        np.where(rng.random(codes.shape) < 0.1, np.uint8(255), codes), "f4", True
    )
    weights = np.float32(scale * rng.normal(size=(hidden, x.shape[1])))
    z, prior = np.float32([rng.random((200, hidden)) < 0.2, rng.normal(-2, 1, (200, hidden))])

    def sweep():
        given = jax.random.key(0), z, prior, weights, x, z @ weights, 0.7, seen
        return jax.jit(lambda *given: visible.sweep_causes(*given))(*given)

    bits, chances = sweep()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    same_bits, same_chances = sweep()
    np.testing.assert_array_equal(same_bits, bits)
    np.testing.assert_allclose(same_chances, chances, atol=1e-4)
    assert (bits != z).any()
