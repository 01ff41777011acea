"""The kinds of visible layer, with and without missing entries, against enumeration."""

import pickle
from functools import partial

import jax
import numpy as np
import pytest
from scipy.special import softmax

from nelc_jax import kernels
from nelc_jax.models.decoder import sample_visible, visible_layer, visible_of
from nelc_jax.models.noise import draw_seeds
from nelc_jax.models.posterior import gibbs_sweep
from tests.models.test_sweep import ROWS, assert_drawn_from
from tests.reference import (
    Enumerated,
    categorical_params,
    log_bernoulli,
    numbers,
    random_params,
    with_holes,
)

SIZES = 3, 2, 1, 5, 4
MODELS = {
    "bits": random_params(0, 6, 3),
    "mixed": categorical_params(0, SIZES, 3),
    "equal": categorical_params(0, (3, 3, 3, 3), 3),
}
KEY = jax.random.key(0)
each_kind = pytest.mark.parametrize("params", MODELS.values(), ids=MODELS)


def observe(params, rows):
    codes = np.nan_to_num(rows, nan=255).astype(np.uint8)
    return jax.jit(partial(visible_of(params).observe, dtype=np.float32, has_missing=True))(codes)


def row_numbers(exact, codes):
    return exact.completions(codes).argmax(1)


@each_kind
def test_probabilities_sum_to_one_and_a_marginal_is_the_sum_of_its_completions(params):
    exact, log_probs = Enumerated(params), jax.jit(kernels.decoder_log_probs)
    z, rows = np.float32(exact.z), with_holes(exact.draw(8), 0.5)
    whole = np.exp(log_probs(params, z, np.float32(exact.x)))
    np.testing.assert_allclose(whole.sum(0), 1, rtol=1e-5)
    np.testing.assert_allclose(whole, np.exp(exact.log_decode).T, rtol=1e-4)
    marginals = np.log(exact.completions(rows) @ whole)
    np.testing.assert_allclose(log_probs(params, z, *observe(params, rows)), marginals, atol=1e-4)
    own = jax.jit(visible_of(params).log_probs)(z @ params.w.T + params.a, *observe(params, rows))
    np.testing.assert_allclose(own, np.diag(marginals), atol=1e-4)


def test_two_categories_behave_as_a_bit():
    params, rng = MODELS["bits"], np.random.default_rng(0)
    z, prior = np.float32(rng.integers(0, 2, (50, 3))), np.float32(rng.normal(size=(50, 3)))
    x, seen = observe(params, with_holes(rng.integers(0, 2, (50, 6))))

    @partial(jax.jit, static_argnums=0)
    def everything(layer):
        logits = kernels.decoder_logits(params, z)
        means = layer.means(logits)
        return (
            layer.logits(means),
            layer.log_probs(logits, x, seen),
            layer.covariance_times(means, logits),
            layer.draw(draw_seeds(KEY, (50,)), means),
            *layer.sweep_causes(KEY, z, prior, params.w.T, x, logits, 0.7, seen),
        )

    for pair in zip(
        everything(visible_layer(None)), everything(visible_layer((2,) * 6)), strict=True
    ):
        np.testing.assert_allclose(*pair, atol=1e-4)


def test_draws_follow_the_softmax_and_its_covariance():
    params = MODELS["mixed"]
    exact, layer = Enumerated(params), visible_of(params)
    law, z = np.exp(exact.log_decode[5]), np.float32(exact.z[[5] * ROWS])
    codes = jax.jit(lambda z: layer.codes(sample_visible(KEY, params, z)))(z)
    assert_drawn_from(row_numbers(exact, codes), law)
    product = jax.jit(layer.covariance_times)(np.float32(law @ exact.x), params.a)
    np.testing.assert_allclose(
        product, np.cov(exact.x.T, aweights=law, ddof=0) @ params.a, atol=1e-5
    )


@each_kind
@pytest.mark.parametrize("kind", ["product", "mixture"])
@pytest.mark.optimised
def test_sweeps_reach_the_posterior_of_the_observed_entries(params, kind):
    exact, row = Enumerated(params), Enumerated(params).draw(1).astype(float)
    row[0, [1, 3]] = np.nan
    u = np.float32([[0.5, -1, 0.2]])
    fit = np.log(np.exp(exact.log_decode) @ exact.completions(row)[0])
    x, seen = (np.repeat(part, ROWS, 0) for part in observe(params, row))

    def sweep(z, key):
        if kind == "mixture":
            return gibbs_sweep(key, params, u, x, z, 0.8, seen), None
        given = u.repeat(ROWS, 0), params.w.T, x, kernels.decoder_logits(params, z), 0.8, seen
        return visible_of(params).sweep_causes(key, z, *given)[0], None

    z = jax.lax.scan(sweep, np.zeros((ROWS, 3), "f"), jax.random.split(KEY, 20))[0]
    assert_drawn_from(numbers(z), softmax(0.8 * fit + log_bernoulli(u, exact.z)[0]))


@pytest.mark.optimised
def test_a_sweep_of_categorical_parents_reaches_their_posterior():
    params = MODELS["mixed"]
    exact, layer = Enumerated(params), visible_of(params)
    earlier, later = (np.float32(exact.z[[state] * ROWS]) for state in (2, 5))

    def sweep(x, key):
        prior, logits = kernels.decoder_logits(params, earlier), kernels.encoder_logits(params, x)
        return layer.sweep(key, x, prior, params.w_bar.T, later, logits, 0.7), None

    x = jax.lax.scan(sweep, np.float32(exact.x[[0] * ROWS]), jax.random.split(KEY, 40))[0]
    law = softmax(exact.log_decode[2] + 0.7 * exact.log_encode[:, 5])
    assert_drawn_from(row_numbers(exact, layer.codes(x)), law)


def test_the_sizes_travel_with_the_five_fields():
    params = MODELS["mixed"]
    copies = pickle.loads(pickle.dumps(params)), jax.tree.map(abs, params), params._replace(a=0)
    assert all(len(copy) == 5 and copy.categories == SIZES for copy in copies)
    assert isinstance(params, kernels.Params) and MODELS["bits"].categories is None
