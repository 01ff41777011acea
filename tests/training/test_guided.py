"""The guided rule, and what keeps its chains out of traps."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.training.rules import guided as fantasy_pool
from nelc_jax.training.rules.guided import guided_rule, init_guides
from tests.reference import Enumerated, random_params, three_patterns, within_errors
from tests.training.test_rules import BATCH, Z, flat, papers_formulas

TEN_STEPS = np.exp(-4 / 10)  # What a memory of ten steps leaves after four.
SHORT = nelc.Settings(preset="best", hidden=12, models=2, epochs=3, monitor_every=0)


@pytest.mark.optimised
def test_many_fantasies_and_sweeps_give_the_papers_formulas():
    params = random_params(4, 6, 2)
    guides, law = init_guides(None, params, 500), np.float32(Enumerated(params).law)

    def gradient(key):
        states = jnp.asarray(Z)[jax.random.choice(jax.random.fold_in(key, 9), 4, (500,), p=law)]
        start = guides._replace(pool=guides.pool._replace(states=states))
        return guided_rule(key, params, start, BATCH, step=jnp.int32(1), sweeps=12)[1].gradient

    keys = jax.random.split(jax.random.key(0), 600)
    assert within_errors(
        flat(jax.jit(partial(jax.lax.map, gradient))(keys)), papers_formulas(params)
    )


def test_echoes_wait_until_single_parents_explain_the_rows():
    params = jax.device_put(random_params(0, 6, 3))

    @partial(jax.jit, static_argnums=0)
    def gradient(echo, saturation):
        start = init_guides(None, params, 64)._replace(saturation=saturation)
        step, key = jnp.int32(1), jax.random.key(0)
        return guided_rule(key, params, start, BATCH, step=step, echo=echo)[1].gradient.w_bar

    np.testing.assert_allclose(gradient(0.9, 0.0), gradient(0.03, 0.0), atol=1e-6)
    assert np.abs(gradient(0.9, 1.0) - gradient(0.03, 1.0)).max() > 0.01


@pytest.mark.parametrize(("turn", "memory"), [(0, 0.1), (0, 4), (0, 25), (1, 4), (1, 25)])
def test_slow_chains_are_told_from_fast_ones_also_when_they_cycle(turn, memory):
    rng, decay = np.random.default_rng(0), np.exp(-1 / memory)
    phase, paths = rng.normal(size=(64, 2)) @ [1, 1j], rng.normal(size=(16, 64, 50))
    paths[..., 2] *= 30  # The widest direction is not the slow one.
    for step in paths:
        noise = np.sqrt(1 - decay**2) * rng.normal(size=(64, 2)) @ [1, 1j]
        phase = decay * np.exp(1j * turn) * phase + noise
        step[:, 0], step[:, 1] = 5 * phase.real, 5 * phase.imag
    found = jax.jit(fantasy_pool.lasting_correlation)(jax.random.key(0), np.float32(paths))
    assert (found > TEN_STEPS) == (memory > 10)


@pytest.mark.parametrize("chains", [4, 64])
def test_independent_draws_are_not_slow_though_a_column_never_fires(chains):
    means = np.array([0.5] * 7 + [2e-4])
    paths = np.float32((np.random.default_rng(0).random((40, 16, chains, 8)) < means) - means)
    keys = jax.random.split(jax.random.key(0), 40)
    assert (jax.jit(jax.vmap(fantasy_pool.lasting_correlation))(keys, paths) < TEN_STEPS).all()


@pytest.mark.slow
def test_clustered_data_end_in_traps_only_without_the_restarts():
    rng = np.random.default_rng(0)
    centres = rng.integers(0, 2, (3, 60))
    kinds = np.arange(900) % 3
    rows = centres[kinds] ^ (rng.random((900, 60)) < 0.1)

    def memories(**changes):
        """The share of 30-step walks that end in the cluster where they began; 1/3 at random."""
        run = nelc.train(rows, SHORT.replace(epochs=60, **changes))
        for index in range(len(run)):
            walk = jax.vmap(
                lambda key, x, i=index: nelc.kernels.run_chain(key, run.member(i), x, 30)[0]
            )
            ends = walk(jax.random.split(jax.random.key(0), 900), np.float32(rows))
            yield ((np.asarray(ends)[:, None] != centres).sum(2).argmin(1) == kinds).mean()

    # A slowest time of 20 steps would leave 1/3 + 2/3 exp(-30/20).
    assert max(memories()) < 0.48
    assert min(memories(memory=1e6)) > 0.48


@pytest.mark.slow
def test_a_checkpoint_holds_all_that_guides_inference(tmp_path):
    data = three_patterns()
    whole = nelc.train(data, SHORT.replace(epochs=5, schedule_epochs=3))
    nelc.train(data, SHORT, out=tmp_path)
    resumed = nelc.resume(tmp_path, epochs=5)
    np.testing.assert_equal(resumed._checkpoint.arrays, whole._checkpoint.arrays)
    assert resumed._checkpoint.arrays["recognition.weights"].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
@pytest.mark.parametrize("shape", [(1, 1), (3, 2)])
def test_the_smallest_sizes_train(shape):
    settings = SHORT.replace(chains=1, batch_size=1, chain_length=2, echo=0.9, sparsity=1)
    assert np.isfinite(nelc.train(np.eye(*shape), settings).params.w).all()


@pytest.mark.slow
def test_the_curve_of_a_wide_model_rises_to_its_score():
    data = three_patterns(128)
    run = nelc.train(data, SHORT.replace(hidden=20, epochs=20, monitor_every=10))
    curve = run.history["log_likelihood"][:, [0, 9, 19]]
    assert (curve[:, 0] < curve[:, 1] - 1).all()
    np.testing.assert_allclose(curve[:, 2], nelc.score(run, data).rows.mean(1), atol=0.3)
    assert (run.history["batch_log_likelihood"][:, -1] < curve[:, 2]).all()
