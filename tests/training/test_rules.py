"""Every gradient rule against autodiff or the paper's formulas, on enumerated models."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.nn import log_sigmoid, logsumexp
from scipy.special import expit

import nelc_jax as nelc
from nelc_jax import kernels
from nelc_jax.training.rules.two_step import two_step_estimate
from tests.reference import Enumerated, bit_table, random_params, within_errors

X, Z = np.float32(bit_table(6)), np.float32(bit_table(2))
ROWS = X[[3, 17, 40, 41, 62]]
BATCH = kernels.Batch(jnp.asarray(ROWS), jnp.full(5, 0.2))


def flat(gradient):
    """The four trained fields, with any leading axis of repeats kept."""
    lead = gradient.a.shape[:-1]
    return np.concatenate([np.reshape(field, (*lead, -1)) for field in gradient[:4]], axis=-1)


def log_decode(params, z, x):
    logits = z @ params.w.T + params.a[None]
    return log_sigmoid(logits) @ x.T + log_sigmoid(-logits) @ (1 - x).T


def log_encode(params, x, z):
    logits = (x - params.center[None]) @ params.w_bar.T + params.a_bar[None]
    return log_sigmoid(logits) @ z.T + log_sigmoid(-logits) @ (1 - z).T


def stationary_log_likelihood(params):
    matrix = jnp.exp(log_decode(params, Z, X)) @ jnp.exp(log_encode(params, X, Z))
    law = jnp.linalg.matrix_power(matrix, 64)[0]
    return logsumexp(jnp.log(law)[:, None] + log_decode(params, Z, ROWS), 0).mean()


def repeated(rule, params, chains, repeats):
    keys = jax.random.split(jax.random.key(0), repeats)
    return flat(
        jax.jit(jax.vmap(lambda key: rule(key, params, chains(key), BATCH)[1].gradient))(keys)
    )


def stationary_chains(params, count):
    law = np.float32(Enumerated(params).visible_distribution)
    return lambda key: jnp.asarray(X)[
        jax.random.choice(jax.random.fold_in(key, 9), 64, (count,), p=law)
    ]


def papers_formulas(params):
    """The four averages of the paper's section III, summed over all x' and z."""
    exact = Enumerated(params)
    fantasy_then_state = exact.visible_distribution[:, None] * np.exp(exact.log_encode)
    mean_x = expit(Z @ params.w.T + params.a)
    mean_z = expit((X - params.center) @ params.w_bar.T + params.a_bar)
    w, a, w_bar, a_bar = (np.zeros(field.shape) for field in params[:4])
    for x in ROWS:
        decode = np.exp(exact.log_decode[:, (x == X).all(1).argmax()])
        for (fantasy, state), joint in np.ndenumerate(fantasy_then_state):
            weight = joint * decode[state] / (exact.law @ decode) / len(ROWS)
            w += weight * np.outer(x - mean_x[state], Z[state])
            a += weight * (x - mean_x[state])
            w_bar += weight * np.outer(Z[state] - mean_z[fantasy], X[fantasy] - params.center)
            a_bar += weight * (Z[state] - mean_z[fantasy])
    return flat(kernels.Params(w, a, w_bar, a_bar, None))


@pytest.mark.parametrize("steps", [3, 40], ids=["without the table", "with the table"])
@pytest.mark.parametrize("seed", range(3))
def test_two_step_is_the_derivative_of_its_surrogate(seed, steps):
    params = random_params(seed, 6, 2)
    _, path = kernels.run_chain(jax.random.key(seed), params, jnp.zeros(6), steps)

    def surrogate(params):
        encode = jnp.diag(log_encode(params, path.x, path.z))
        terms = (encode - jax.lax.stop_gradient(encode))[:, None] + log_decode(params, path.z, ROWS)
        return (logsumexp(terms, 0) - np.log(steps).item()).mean()

    value, gradient = jax.jit(jax.value_and_grad(surrogate))(params)
    estimate = jax.jit(two_step_estimate)(params, path, BATCH)
    np.testing.assert_allclose(flat(estimate.gradient), flat(gradient), atol=2e-6)
    assert float(estimate.log_likelihood) == pytest.approx(float(value), abs=1e-5)


@pytest.mark.parametrize(
    "rule",
    [partial(kernels.two_step_rule, steps=8), partial(kernels.posterior_rule, sweeps=6)],
    ids=["two-step", "posterior"],
)
@pytest.mark.optimised
def test_many_fantasies_give_the_papers_formulas(rule):
    params = random_params(4, 6, 2)
    estimates = repeated(rule, params, stationary_chains(params, 1000), 400)
    assert within_errors(estimates, papers_formulas(params))


@pytest.mark.optimised
def test_the_exact_rule_is_autodiff_through_the_stationary_distribution():
    params = random_params(4, 6, 2)
    truth = flat(jax.jit(jax.grad(stationary_log_likelihood))(params))
    rule = partial(kernels.exact_rule, draws=1000, mixing=0)
    estimates = repeated(rule, params, lambda _: jnp.zeros((1, 6)), 400)
    assert within_errors(estimates, truth)
    assert not within_errors(estimates, papers_formulas(params)), "the dropped term must show"


def test_rbm_rules_are_autodiff_of_the_partition_function():
    params = random_params(5, 6, 2, tied=True)

    def log_likelihood(params):
        def log_weights(x):
            energy = (x - params.center[None]) @ params.w @ Z.T + (Z @ params.a_bar)[None]
            return logsumexp(energy, 1) + x @ params.a

        return log_weights(ROWS).mean() - logsumexp(log_weights(X))

    value, truth = jax.jit(jax.value_and_grad(log_likelihood))(params)
    truth = flat(kernels.tie_weights(truth))
    estimate = kernels.rbm_exact_rule(jax.random.key(0), params, jnp.zeros((1, 6)), BATCH)[1]
    np.testing.assert_allclose(flat(estimate.gradient), truth, atol=2e-6)
    assert float(estimate.log_likelihood) == pytest.approx(float(value), abs=1e-5)
    chains = stationary_chains(params, 20)
    assert within_errors(repeated(kernels.pcd_rule, params, chains, 2000), truth)
    assert within_errors(repeated(partial(kernels.cd_rule, steps=40), params, chains, 2000), truth)
    assert not within_errors(
        repeated(partial(kernels.cd_rule, steps=1), params, chains, 2000), truth
    )


RULES = {
    "two-step": kernels.two_step_rule,
    "exact": kernels.exact_rule,
    "posterior": kernels.posterior_rule,
    "cd": kernels.cd_rule,
    "rbm-exact": kernels.rbm_exact_rule,
}


@pytest.mark.parametrize("name", RULES)
def test_wide_saturated_models_stay_finite(name):
    rule, key = jax.jit(RULES[name]), jax.random.key(0)
    rows = np.random.default_rng(0).integers(0, 2, (9, 10_000), np.uint8)
    for scale in (0.1, 300):
        params = random_params(0, 10_000, 3, decoder=scale, encoder=scale)
        estimate = rule(key, params, np.float32(rows[:4]), kernels.draw_batch(key, rows, 5))[1]
        assert np.isfinite(flat(estimate.gradient)).all()
        assert name == "cd" or np.isfinite(estimate.log_likelihood)


def test_padding_has_no_effect():
    params, key = random_params(0, 6, 2), jax.random.key(0)
    padded = kernels.draw_batch(key, np.uint8(X), 10, 4)
    exact_size = kernels.Batch(padded.x[:4], jnp.full(4, 0.25))
    rule = jax.jit(kernels.two_step_rule)
    one, other = (rule(key, params, jnp.zeros((1, 6)), batch)[1] for batch in (padded, exact_size))
    np.testing.assert_allclose(flat(one.gradient), flat(other.gradient), atol=1e-6)


def test_any_optimiser_leaves_the_center_alone():
    params, key, optimizer = (
        random_params(0, 6, 2),
        jax.random.key(0),
        optax.chain(optax.add_decayed_weights(1.0), optax.sgd(0.1)),
    )
    step = jax.jit(partial(kernels.train_step, rule=kernels.two_step_rule, optimizer=optimizer))
    state, _ = step(key, kernels.init_state(key, params, optimizer), BATCH)
    np.testing.assert_array_equal(state.params.center, params.center)
    assert (state.params.w != params.w).all()


def tied_move(rule, params, chains, batch, key):
    sgd = optax.sgd(1.0)
    state = kernels.TrainState(params, sgd.init(params), chains)
    moved = kernels.train_step(key, state, batch, rule, sgd, tied=True)[0].params
    return jax.tree.map(jnp.subtract, moved, params)


@pytest.mark.parametrize(
    "rule",
    [partial(kernels.exact_rule, draws=1000, mixing=0), kernels.rbm_exact_rule, kernels.pcd_rule],
    ids=["exact", "rbm-exact", "pcd"],
)
@pytest.mark.optimised
def test_a_tied_step_follows_autodiff_of_the_tied_model(rule):
    params = random_params(5, 6, 2, tied=True)
    truth = jax.jit(jax.grad(lambda own: stationary_log_likelihood(kernels.tie_weights(own))))
    chains, keys = stationary_chains(params, 20), jax.random.split(jax.random.key(0), 400)
    moves = jax.jit(jax.vmap(lambda key: tied_move(rule, params, chains(key), BATCH, key)))(keys)
    moves, expected = flat(moves), flat(kernels.tie_weights(truth(params)))
    if rule is kernels.rbm_exact_rule:  # It draws nothing, so only float32's rounding is left.
        np.testing.assert_allclose(moves[0], expected, atol=1e-5)
    else:
        assert within_errors(moves, expected)


def test_a_tied_step_of_a_recording_follows_autodiff():
    params, key = random_params(5, 6, 2, tied=True), jax.random.key(0)
    batch = kernels.draw_batch(key, nelc.load_data(np.uint8(X), ordered=True), 8)

    def log_likelihood(params):
        tied = kernels.tie_weights(params)
        terms = log_encode(tied, batch.before, Z) + log_decode(tied, Z, batch.x).T
        return logsumexp(terms, 1).mean()

    move = jax.jit(partial(tied_move, kernels.ordered_rule))(params, None, batch, key)
    truth = kernels.tie_weights(jax.jit(jax.grad(log_likelihood))(params))
    np.testing.assert_allclose(flat(move), flat(truth), atol=5e-6)
