"""Training from the caller's own start, optimiser and rule."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import nelc_jax as nelc
from nelc_jax import kernels
from nelc_jax.models.params import without_past
from nelc_jax.models.past import given_codes, recentred, with_past
from tests.reference import random_params, three_patterns

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
DATA = three_patterns()
SETTINGS = nelc.Settings(models=3, hidden=3, epochs=2, batch_size=50, monitor_every=0)


@pytest.fixture
def standard_promotion():
    """Most of optax is not written for strict promotion."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def counting_rule(key, params, count, batch, *, step):
    """Its gradient is the step's number in a, and its own count of steps in a_bar."""
    zeros = jax.tree.map(jnp.zeros_like, params)
    gradient = zeros._replace(a=zeros.a + step.astype(jnp.float32), a_bar=zeros.a_bar + count)
    return count + 1, kernels.Estimate(gradient, jnp.float32(-1))


COUNTING = kernels.GradientRule(lambda *_: jnp.float32(1), counting_rule)


@pytest.mark.parametrize(
    ("changes", "kernel"),
    [
        ({"chain_length": 7}, kernels.two_step_rule),
        pytest.param(
            {"preset": "best", "hidden": 9, "balance": False},
            kernels.guided_rule,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_variant_that_changes_nothing_has_the_usual_bits(changes, kernel):
    def variant(*arguments, **options):
        return kernel(*arguments, **options)

    settings = SETTINGS.replace(**changes)
    np.testing.assert_equal(
        nelc.train(DATA, settings, rule=variant).params, nelc.train(DATA, settings).params
    )


def test_the_papers_optimiser_is_rmsprop_as_written():
    optimizer, gradient = kernels.paper_optimizer(), jnp.array([0.01, -2.0])
    update, _ = optimizer.update(gradient, optimizer.init(gradient))
    np.testing.assert_allclose(update, -0.1 * gradient / np.sqrt(0.1 * gradient**2 + 1e-4), 1e-6)


def test_all_three_are_used_and_a_resume_asks_for_them(tmp_path):
    start = random_params(0, 24)._replace(center=DATA.bits.mean(0, np.float32))
    own = {"optimizer": optax.sgd(0.5), "rule": COUNTING}
    settings = nelc.Settings(models=2, epochs=1, steps_per_epoch=4, monitor_every=0)
    nelc.train(DATA, settings, init=start, out=tmp_path / "a", **own).save(tmp_path / "b")
    for wrong, message in (
        ({}, r"nelc.resume\(path, optimizer=..., rule=...\)"),
        (own | {"optimizer": optax.sgd(0.25)}, "not what this run began with"),
        (own | {"init": random_params(1, 24)}, "not what this run began with"),
    ):
        with pytest.raises(nelc.NelcError, match=message):
            nelc.resume(tmp_path / "b", epochs=2, **wrong)
    assert nelc.resume(tmp_path / "b").settings.epochs == 1
    run = nelc.resume(tmp_path / "b", epochs=2, optimizer=optax.sgd(0.5), rule=COUNTING)
    np.testing.assert_allclose(run.member(1).a, start.a + 0.5 * sum(range(8)), 1e-5)
    np.testing.assert_allclose(run.member(1).a_bar, start.a_bar + 0.5 * sum(range(1, 9)), 1e-5)
    np.testing.assert_equal(run.member(0).w, start.w)
    with pytest.raises(nelc.NelcError, match="bootstrap=True"):
        nelc.impute(run, np.full((1, 24), np.nan), draws=2)


@pytest.mark.usefixtures("standard_promotion")
def test_an_optimiser_with_keys_counts_and_the_loss_resumes_to_the_same_bits(tmp_path):
    def optimizer():
        noise = optax.add_noise(0.01, 0.5, jax.random.key(0))
        return optax.chain(noise, optax.adam(0.05), optax.contrib.reduce_on_plateau())

    nelc.train(DATA, SETTINGS.replace(epochs=1), optimizer=optimizer(), out=tmp_path)
    whole = nelc.train(DATA, SETTINGS, optimizer=optimizer())
    np.testing.assert_equal(
        nelc.resume(tmp_path, epochs=2, optimizer=optimizer()).params, whole.params
    )


@pytest.mark.parametrize("past", [1, 6])
def test_another_centre_leaves_the_model_as_it_is(past):
    rng, params = np.random.default_rng(0), with_past(jax.random.key(0), random_params(0), past)
    params = jax.tree.map(lambda array: array + np.float32(rng.normal(size=array.shape)), params)
    before = rng.integers(2, size=(5, past, 8), dtype=np.uint8)
    moved, z = recentred(params, np.float32(rng.random(8))), np.ones((5, 3), np.float32)
    old, new = (given_codes(own, before) for own in (params, moved))
    np.testing.assert_allclose(new.prior, old.prior, atol=1e-4)
    logits = new.logits(without_past(moved), z), old.logits(without_past(params), z)
    np.testing.assert_allclose(*logits, atol=1e-4)


def test_the_models_that_judge_an_arrow_never_start_from_a_model_that_saw_their_fold(small_run):
    recording, settings = nelc.load_data(DATA, ordered=True), nelc.Settings(epochs=1, snapshots=[0])
    first = nelc.train(recording, settings.replace(monitor_every=0), init=small_run).snapshots[0]
    np.testing.assert_equal(first.params.w, small_run.params.w)
    assert len(first._folds.params.w) == 4 and np.abs(first._folds.params.w).max() < 0.5


@pytest.mark.parametrize(
    ("changes", "own", "message"),
    [
        ({"learning_rate": 0.2}, {"optimizer": optax.sgd(1.0)}, "learning_rate.*no effect"),
        ({"chain_length": 9}, {"rule": partial(kernels.two_step_rule, steps=3)}, "no effect"),
        ({"chains": 9}, {"rule": COUNTING}, "chains.*no effect"),
        ({"gradient": "exact"}, {"rule": kernels.two_step_rule}, "does not fit"),
        ({}, {"optimizer": optax.adam}, "optax optimiser"),
        ({}, {"rule": "two-step"}, "must be a function"),
        ({}, {"rule": lambda key, params, chains, batch: params}, "cannot take a step"),
        ({}, {"init": random_params(0, 8)}, "8 columns"),
        ({}, {"init": random_params(0, 24, 4)}, "hidden = 4"),
        ({}, {"init": random_params(0, 24, decoder=1e9)}, "not finite"),
        ({"model": "rbm"}, {"init": random_params(0, 24)}, "tied"),
    ],
)
def test_what_does_not_fit_is_refused_before_a_folder_is_made(changes, own, message, tmp_path):
    with pytest.raises(nelc.NelcError, match=message):
        nelc.train(DATA, SETTINGS.replace(**changes), out=tmp_path / "run", **own)
    assert not (tmp_path / "run").exists()


def test_a_start_that_has_seen_the_test_rows_is_refused():
    rows = nelc.load_data(np.random.default_rng(0).integers(2, size=(90, 24)))
    saw_all = nelc.train(rows, SETTINGS)
    for init, own in (
        (saw_all, {"holdout": 0.3}),
        (saw_all.params, {"holdout": 0.3}),
        (saw_all, {"test": rows.bits[:30]}),
    ):
        with pytest.raises(nelc.NelcError, match="trained on the test rows"):
            nelc.train(rows.bits[30:] if "test" in own else rows, SETTINGS, init=init, **own)
    honest = nelc.train(rows, SETTINGS, holdout=0.3)
    assert nelc.train(rows, SETTINGS, init=honest, holdout=0.3).test.digest == honest.test.digest


def test_a_start_that_knows_its_columns_in_another_order_is_refused(small_run):
    names = tuple(f"c{column}" for column in range(24))
    start = replace(small_run, data=replace(DATA, column_names=names))
    with pytest.raises(nelc.NelcError, match="another order"):
        nelc.train(replace(DATA, column_names=names[::-1]), SETTINGS, init=start)
