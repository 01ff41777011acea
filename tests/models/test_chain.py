import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, softmax

from nelc_jax import kernels
from nelc_jax.models.chain import run_chains
from nelc_jax.models.conditionals import log_normaliser
from nelc_jax.models.noise import draw_seeds, uniforms
from nelc_jax.models.posterior import gibbs_sweep
from tests.reference import (
    Enumerated,
    categorical_params,
    log_bernoulli,
    numbers,
    random_params,
    within_errors,
)


@pytest.mark.parametrize("width", [1, 7, 8, 29, 10_000])
@pytest.mark.parametrize("scale", [0.1, 5, 1e4])
def test_log_normaliser_is_the_sum_of_softplus(width, scale):
    logits = (scale * np.random.default_rng(width).normal(size=(3, width))).astype(np.float32)
    expected = np.logaddexp(0, logits.astype(np.float64)).sum(1)
    np.testing.assert_allclose(jax.jit(log_normaliser)(logits), expected, rtol=2e-6, atol=1e-6)


def test_decoder_log_probs_match_enumeration():
    params = random_params(0)
    exact = Enumerated(params)
    ours = kernels.decoder_log_probs(params, np.float32(exact.z), np.float32(exact.x))
    np.testing.assert_allclose(ours, exact.log_decode.T, atol=1e-5)


@pytest.mark.parametrize("steps", [5, 50], ids=["without the table", "with the table"])
def test_the_fast_chain_is_the_plain_equations(steps):
    params, key = random_params(1), jax.random.key(0)
    last, path = kernels.run_chain(key, params, jnp.ones(8), steps)
    x = np.ones(8)
    for step, noise in enumerate(np.asarray(uniforms(draw_seeds(key, (steps,)), 0, 11))):
        np.testing.assert_array_equal(path.x[step], x)
        z = noise[8:] <= expit(params.w_bar @ (x - params.center) + params.a_bar)
        np.testing.assert_array_equal(path.z[step], z)
        x = noise[:8] <= expit(params.w @ z + params.a)
    np.testing.assert_array_equal(last, x)


def test_occupancy_is_the_stationary_distribution():
    params = random_params(2)
    _, paths = run_chains(jax.random.key(0), params, jnp.zeros((100, 8)), 2100)
    visits = [np.bincount(numbers(z[100:]), minlength=8) / 2000 for z in np.asarray(paths.z)]
    assert within_errors(visits, Enumerated(params).law)


@pytest.mark.parametrize("power", [0.4, 1.0])
@pytest.mark.optimised
def test_gibbs_sweeps_reach_the_posterior(power):
    params, rng = random_params(3), np.random.default_rng(0)
    exact, u = Enumerated(params), rng.normal(size=(5, 3)).astype(np.float32)
    prior = np.exp(log_bernoulli(u, exact.z)).mean(0)
    posterior = softmax(np.log(prior) + power * exact.log_decode[:, 77])
    x, z = np.tile(np.float32(exact.x[77]), (20_000, 1)), jnp.zeros((20_000, 3))
    sweep = jax.jit(gibbs_sweep)
    for key in jax.random.split(jax.random.key(0), 20):
        z = sweep(key, params, u, x, z, power)
    assert within_errors(np.eye(8)[numbers(z)], posterior)


def test_the_papers_initialisation():
    params = kernels.init_params(jax.random.key(0), jnp.full(784, 0.1), 5)
    relative_error = 1 / np.sqrt(2 * params.w.size)
    assert float(params.w.std()) == pytest.approx(2 / np.sqrt(789), rel=4 * relative_error)
    assert not any(field.any() for field in (params.a, params.w_bar, params.a_bar))


@pytest.mark.parametrize("params", [random_params(0), categorical_params(0, (2, 3, 5))])
@pytest.mark.parametrize("steps", [8, 71])
def test_an_accelerators_maps_give_the_plain_chain(monkeypatch, params, steps):
    def run():
        start = np.zeros((2, params.a.size), np.float32)
        return jax.jit(lambda params: run_chains(jax.random.key(0), params, start, steps))(params)

    last, plain = run()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    same_last, mapped = run()
    np.testing.assert_equal(
        jax.device_get((same_last, *mapped[:2])), jax.device_get((last, *plain[:2]))
    )
    np.testing.assert_allclose(mapped.u, plain.u, atol=1e-5)
    assert len(np.unique(plain.z.reshape(-1, 3), axis=0)) > 1
