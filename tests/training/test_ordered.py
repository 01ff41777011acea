"""The gradient of a recording's steps, and runs that use it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.kernels import draw_batch, ordered_rule
from nelc_jax.training.batches import training_rows
from nelc_jax.training.limits import plan_run
from nelc_jax.training.sizing import DataSize, sizes_for_steps
from tests.reference import (
    bit_table,
    categorical_params,
    category_table,
    noisy_ring,
    random_params,
    with_holes,
    with_idle_units,
    within_errors,
)

SIZES = 2, 3, 4
RING = nelc.load_data(noisy_ring()[0], ordered=True)


def mean_log_prob(params, batch):
    """By summing over all states, and over all whole rows that agree with each later row."""
    z, x = bit_table(params.a_bar.size).astype("f4"), category_table(SIZES)[1].astype("f4")
    column = np.repeat(np.arange(3), [1, 3, 4])
    centred = (batch.before - params.center[None]) * batch.seen_before[:, column]
    prior = jax.nn.softmax((centred @ params.w_bar.T + params.a_bar[None]) @ z.T)
    decoded = jax.nn.softmax((z @ params.w.T + params.a[None]) @ x.T)
    agrees = ((batch.x[:, None] == x[None]) | (batch.seen[:, None, column] == 0)).all(2)
    return batch.weights @ jnp.log(jnp.where(agrees, prior @ decoded, 0).sum(1))


@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
@pytest.mark.parametrize("hidden", [3, 9])
def test_the_gradient_is_autodiffs_with_categories_and_missing_entries(hidden):
    codes = with_holes(np.arange(30)[:, None] % SIZES, 0.2)
    batch = jax.jit(
        lambda key: draw_batch(key, nelc.load_data(codes, categorical=True, ordered=True), 16)
    )(jax.random.key(0))
    params = with_idle_units(categorical_params(0, SIZES), hidden)
    value, slope = jax.jit(jax.value_and_grad(mean_log_prob))(params, batch)
    rule = jax.jit(jax.vmap(lambda key: ordered_rule(key, params, None, batch, sweeps=12)[1]))
    estimate = rule(jax.random.split(jax.random.key(1), 400))
    for ours, truth in zip(estimate.gradient[:4], slope, strict=False):
        assert within_errors(ours, np.float64(truth))
    assert estimate.log_likelihood.mean() <= value + 1e-5
    assert hidden > 8 or np.allclose(estimate.log_likelihood, value, atol=1e-5)


def test_the_rule_asks_for_steps():
    batch = nelc.kernels.Batch(np.zeros((2, 8), "f4"), np.ones(2, "f4"))
    with pytest.raises(nelc.NelcError, match="ordered=True"):
        ordered_rule(jax.random.key(0), random_params(0), None, batch)


def test_batches_hold_true_steps_by_weight_and_a_bootstrap_weighs_whole_sequences():
    # A row spells its own number. The first ten sequences weigh three times the others.
    numbers = np.arange(160)
    data = nelc.load_data(
        bit_table(8)[:160], sequences=numbers // 4, weights=1 + 2 * (numbers < 40)
    )
    rows = jax.tree.map(jnp.asarray, training_rows(data))

    @jax.jit
    def drawn(weighting):
        batch = rows.draw(jax.random.key(0), 20_000, 20_000, weighting)
        return jnp.stack([batch.before, batch.x]).astype(int) @ 2 ** np.arange(8, dtype="i4")

    before, after = np.array(drawn(None))
    assert (after == before + 1).all() and (after % 4 > 0).all()
    assert abs((after < 40).mean() - 0.5) < 4 * 0.5 / 20_000**0.5
    counts = np.bincount(drawn(jax.random.key(1))[1], minlength=160).reshape(40, 4)[10:, 1:]
    # An exponential weight spreads as much as its mean, and a sequence's steps share it.
    assert counts.mean(1).std() > 0.5 * counts.mean() > 2 * counts.std(1).mean()


def test_few_steps_for_each_column_get_a_short_run():
    sizes = [
        DataSize(rows, columns, 50) for rows, columns in ((5e3, 2000), (5e3, 100), (1e5, 2000))
    ]
    assert [sizes_for_steps({}, size)["epochs"] for size in sizes] == [30, 141, 200]


def test_a_recording_gets_best_unless_a_preset_is_named():
    planned = plan_run(nelc.Settings(epochs=7), RING)
    assert (planned.preset, planned.gradient, planned.epochs) == ("best", "ordered", 7)
    assert not planned.balance and plan_run(planned, RING) == planned
    assert plan_run(nelc.Settings().replace(seed=1), RING).preset == "best"
    assert plan_run(nelc.Settings(preset="paper"), RING).hidden == 5


@pytest.mark.parametrize(
    ("data", "given", "message"),
    [
        (RING, {"model": "rbm"}, "its chain is reversible"),
        (RING, {"gradient": "guided"}, "takes rows as independent"),
        (RING, {"chains": 8}, "runs no chain"),
        (RING, {"balance": True}, "away from the recorded steps"),
        (RING, {"lag": 1500}, "a step needs 1,501 unbroken rows"),
        (replace(RING, weights=np.arange(1500.0) % 2), {}, "a row of weight zero"),
        (RING.bits, {"lag": 2}, "needs rows in time order"),
        (RING.bits, {"gradient": "ordered"}, "needs rows in time order"),
    ],
)
def test_refusals(data, given, message):
    with pytest.raises(nelc.NelcError, match=message):
        nelc.train(data, nelc.Settings(**given))


@pytest.mark.slow
def test_slow_columns_are_fitted_about_as_well_as_by_their_true_chains():
    rows = np.cumsum(np.random.default_rng(0).random((6000, 24)) < 0.02, 0) % 2
    settings = nelc.Settings(models=1, monitor_every=0)
    run = nelc.train(nelc.load_data(rows, ordered=True), settings, holdout=0.2)
    found = nelc.score(run, run.test).to_dict()
    best, independent = (found[f"{of}_log_likelihood"] for of in ("markov", "independent"))
    assert found["members"][0]["log_likelihood"] - independent > 0.98 * (best - independent)
