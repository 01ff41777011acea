import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from nelc_jax.models.noise import (
    as_light_key,
    draw_bits,
    draw_seeds,
    pcg_words,
    rotate_levels,
    uniforms,
)


def test_known_answers_of_pcg32i():
    # The reference library's check-pcg32i output, for its seeding with state 42 and stream 54.
    increment = 54 << 1 | 1
    state = ((increment + 42) * 747796405 + increment) % 2**32
    words = pcg_words(jnp.array([state, increment], jnp.uint32), 0, 6)
    expected = [0xF84B622D, 0xDC1E5BB4, 0x74FB8AC1, 0xB3BBF8DE, 0x9CF62074, 0x2D2F5E33]
    assert words.tolist() == expected


def test_jumping_ahead_equals_stepping():
    seeds = draw_seeds(jax.random.key(0), ())
    state, increment = int(seeds[0]), int(seeds[1]) | 1
    for _ in range(10_000):
        state = (state * 747796405 + increment) % 2**32
    jumped = pcg_words(jnp.array([state, increment], jnp.uint32), 0, 5)
    assert pcg_words(seeds, 10_000, 10_005).tolist() == jumped.tolist()


def test_rows_and_columns_are_uniform_and_uncorrelated():
    values = np.asarray(uniforms(draw_seeds(jax.random.key(1), (4000,)), 0, 256), np.float64)
    assert stats.kstest(values.ravel(), "uniform").pvalue > 1e-4
    correlations = np.corrcoef(values.T)[np.triu_indices(256, 1)] * np.sqrt(4000)
    assert stats.kstest(correlations, "norm").pvalue > 1e-4
    assert stats.kstest((values.mean(1) - 0.5) * np.sqrt(12 * 256), "norm").pvalue > 1e-4
    assert (values * 2**24 % 2 == 1).any(), "the 24th bit must count"


def test_certain_bits_are_certain():
    means = jnp.tile(jnp.array([0.0, 1.0]), (1000, 500))
    assert (draw_bits(draw_seeds(jax.random.key(2), (1000,)), means) == means).all()


def test_turned_copies_of_noise_are_uniform_and_independent():
    seeds = draw_seeds(jax.random.key(5), (3,))
    levels, *turns = uniforms(seeds, 0, 40_000)
    one, other = (np.asarray(rotate_levels(levels, turn)) for turn in turns)
    assert one.min() > 0 and one.max() <= 1
    counts = np.histogram2d(one, other, 10, [(0, 1)] * 2)[0]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-3


def test_light_keys_give_distinct_and_independent_streams():
    """Along every way in which a kernel derives keys, from roots that differ in one bit."""

    def derived(words):
        turns = jax.vmap(jax.random.fold_in, (None, 0))(as_light_key(words), jnp.arange(500))
        keys = jax.vmap(lambda key: jax.random.split(key, 4))(turns).ravel()
        return jax.vmap(lambda key: draw_seeds(key, (8,)))(keys)

    seeds = jax.jit(jax.vmap(derived))(np.uint32([[0, 0], [1, 0], [0, 2], [2**31, 0]]))
    assert len(np.unique(np.reshape(seeds, (-1, 2)), axis=0)) == seeds.size // 2
    values = np.asarray(uniforms(seeds, 0, 2), np.float64).reshape(4, 500, -1)
    assert stats.kstest(values.ravel(), "uniform").pvalue > 1e-4
    # Each turn's draws from all the roots, beside those of the next turn.
    table = np.hstack([*values[:, :-1], *values[:1, 1:]])
    correlations = np.corrcoef(table.T)[np.triu_indices(table.shape[1], 1)] * np.sqrt(499)
    assert stats.kstest(correlations, "norm").pvalue > 1e-4
