"""Training on categories, missing entries and weights."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import stop_gradient
from jax.nn import log_softmax, logsumexp

import nelc_jax as nelc
from nelc_jax import kernels
from nelc_jax.training.batches import Batch, training_rows
from nelc_jax.training.limits import plan_run
from nelc_jax.training.optimizer import penalty
from nelc_jax.training.rules.guided import guided_rule, init_guides
from nelc_jax.training.rules.two_step import two_step_estimate
from tests.models.test_sweep import assert_drawn_from
from tests.models.test_visible import observe
from tests.reference import Enumerated, categorical_params, random_params, with_holes, within_errors
from tests.training.test_rules import flat, log_encode

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
MODELS = {"bits": random_params(4, 5, 2), "mixed": categorical_params(4, (3, 2, 5), 2)}
SLOW = pytest.mark.slow


class Problem:
    """Five rows with holes, and their log-likelihood as JAX can differentiate it."""

    def __init__(self, kind):
        self.params = MODELS[kind]
        self.exact = Enumerated(self.params)
        self.x, self.z = np.float32(self.exact.x), np.float32(self.exact.z)
        rows = with_holes(self.exact.draw(5), 0.4)
        x, seen = observe(self.params, rows)
        self.batch = Batch(x, jnp.full(5, 0.2), seen)
        self.completions = np.float32(self.exact.completions(rows))

    def decode(self, params, z):
        return jnp.exp(log_softmax((z @ params.w.T + params.a[None]) @ self.x.T))

    def mean_log(self, params, law, z):
        return jnp.log(law @ self.decode(params, z) @ self.completions.T).mean()

    def stationary(self, params):
        matrix = self.decode(params, self.z) @ jnp.exp(log_encode(params, self.x, self.z))
        return self.mean_log(params, jnp.linalg.matrix_power(matrix, 64)[0], self.z)

    def last_two_steps(self, params):
        law = np.float32(self.exact.visible_distribution) @ jnp.exp(
            log_encode(params, self.x, self.z)
        )
        return self.mean_log(params, law, self.z)


@pytest.mark.parametrize("kind", MODELS)
def test_two_step_is_the_derivative_of_its_surrogate(kind):
    problem = Problem(kind)
    _, path = kernels.run_chain(jax.random.key(0), problem.params, problem.x[0], 40)

    def surrogate(params):
        encode = jnp.diag(log_encode(params, path.x, path.z))
        return problem.mean_log(params, jnp.exp(encode - stop_gradient(encode)) / 40, path.z)

    value, gradient = jax.jit(jax.value_and_grad(surrogate))(problem.params)
    estimate = jax.jit(two_step_estimate)(problem.params, path, problem.batch)
    np.testing.assert_allclose(flat(estimate.gradient), flat(gradient), atol=5e-6)
    assert float(estimate.log_likelihood) == pytest.approx(float(value), abs=1e-5)


@SLOW
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("name", ["exact", "posterior", "guided"])
def test_the_sampled_rules_average_to_autodiff(kind, name):
    problem = Problem(kind)
    params, exact = problem.params, problem.exact
    guides = init_guides(None, params, 500)

    def gradient(key):
        def drawn(table, law):
            return jax.random.choice(jax.random.fold_in(key, 9), table, (500,), p=np.float32(law))

        rule, chains = (
            partial(kernels.posterior_rule, sweeps=6),
            drawn(problem.x, exact.visible_distribution),
        )
        if name == "exact":
            rule = partial(kernels.exact_rule, draws=1000, mixing=0)
        if name == "guided":
            rule = partial(guided_rule, step=jnp.int32(1), sweeps=12)
            chains = guides._replace(pool=guides.pool._replace(states=drawn(problem.z, exact.law)))
        return rule(key, params, chains, problem.batch)[1].gradient

    estimates = jax.jit(partial(jax.lax.map, gradient))(jax.random.split(jax.random.key(0), 400))
    objective = problem.stationary if name == "exact" else problem.last_two_steps
    assert within_errors(flat(estimates), flat(jax.jit(jax.grad(objective))(params)))


def test_a_categorical_rbms_exact_rule_is_autodiff():
    params = categorical_params(1, (3, 2, 5), 2, tied=True)
    x, z = np.float32(Enumerated(params).x), np.float32(Enumerated(params).z)

    def log_likelihood(params):
        coupling = (x - params.center[None]) @ params.w @ z.T
        marginal = logsumexp(coupling + (z @ params.a_bar)[None], 1) + x @ params.a
        return log_softmax(marginal)[:4].mean()

    batch = kernels.Batch(x[:4], jnp.full(4, 0.25))
    estimate = jax.jit(kernels.rbm_exact_rule)(jax.random.key(0), params, x[:1], batch)[1]
    truth = jax.jit(jax.grad(log_likelihood))(params)
    np.testing.assert_allclose(flat(estimate.gradient), flat(kernels.tie_weights(truth)), atol=1e-5)


@SLOW
@pytest.mark.parametrize(
    "given",
    [
        {"hidden": 2},
        {"hidden": 3, "gradient": "two-step", "chain_length": 64},
        {"hidden": 6, "gradient": "posterior", "epochs": 450},
        {"hidden": 6, "gradient": "guided", "hidden_bias": -1, "chains": 256},
        {"hidden": 4, "model": "rbm", "gradient": "pcd"},
    ],
    ids=str,
)
def test_every_rule_recovers_planted_categories_through_the_missing_entries(given):
    planted = Enumerated(categorical_params(0, (3, 2, 4, 5, 3), 2, decoder=2))
    rows = with_holes(planted.draw(200_000), 0 if "model" in given else 0.4)
    # The planted weights are weak: the penalty, or a small batch's noise, would hide a rule's bias.
    given = {"epochs": 150, "penalty": 0, "batch_size": 256} | given
    settings = nelc.Settings(preset="best", models=1, monitor_every=0, **given)
    law = planted.visible_distribution

    def divergence(other):
        return law @ np.log(law / other)

    marginals = planted.probabilities(np.full((1, 5), np.nan))[0]
    independent = divergence(marginals[np.arange(5), planted.codes].prod(1))
    run = nelc.train(nelc.load_data(rows, categorical=True), settings)
    assert divergence(Enumerated(run.member(0)).visible_distribution) < 0.1 * independent


def test_whole_weights_give_the_batches_penalty_and_recipe_of_repeated_rows():
    rows, counts = np.eye(5, 40, dtype=np.uint8), np.array([0, 3000, 1000, 0, 6000])
    weighted, repeated = (
        nelc.load_data(rows, weights=counts, survey=False),
        nelc.load_data(rows.repeat(counts, 0)),
    )
    best = nelc.Settings(preset="best")
    assert plan_run(best, weighted) == plan_run(best, repeated)
    ours, theirs = training_rows(weighted), training_rows(repeated)
    assert ours.effective_rows == theirs.effective_rows and (ours.center == theirs.center).all()
    batch = jax.device_put(ours).draw(jax.random.key(0), 20_000, 20_000)
    assert_drawn_from(np.asarray(batch.x).argmax(1), counts / counts.sum())


def test_a_half_observed_column_is_penalised_as_in_half_the_rows():
    params = MODELS["bits"]
    halved = 1000 * penalty(params, 1000, jnp.full(5, 0.5))
    assert float(halved) == pytest.approx(float(500 * penalty(params, 500)), rel=1e-5)


def test_what_cannot_be_trained_is_refused_before_it_starts():
    holed, rbm = with_holes(np.eye(8)), nelc.Settings(model="rbm")
    for data, test in ((holed, None), (np.eye(8), holed)):
        with pytest.raises(nelc.NelcError, match="An RBM takes no missing entries"):
            nelc.train(data, rbm, test=test)
    with pytest.raises(nelc.NelcError, match=r"Every entry .* is missing"):
        nelc.train(np.full((3, 3), np.nan), rbm.replace(model="nelc"))
