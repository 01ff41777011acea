"""A model that remembers several rows, against its definition."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.models.params import with_categories
from nelc_jax.training.batches import training_rows
from tests.reference import bit_table, random_params, with_idle_units, within_errors

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
PAST = 6
BLOCKS = [0], [1], [2], [3], [4, 5]
CODES = np.float32(bit_table(5))


def remembering(hidden=3):
    rng, plain = np.random.default_rng(0), with_idle_units(random_params(0, 5, 3, 2.0, 2.0), hidden)
    w_past, w_own = rng.normal(0, 0.7, (4, hidden, 5)), rng.normal(0, 0.7, (5, 5))
    return with_categories((*plain, *map(np.float32, (w_past, w_own))), None, PAST)


MODEL = remembering()


def joint(params, before):
    """p(z, x | the rows before, the latest first), where NaN is taken at its column's mean."""
    centred = np.zeros((PAST, 5)) + jnp.nan_to_num(before - params.center[None])
    summary = jnp.stack([centred[np.array(block)].mean(0) for block in BLOCKS])
    encoder = jnp.concatenate([params.w_bar[None], params.w_past])
    z = bit_table(params.a_bar.size)
    prior = jax.nn.softmax(z @ (jnp.einsum("blv,bv->l", encoder, summary) + params.a_bar))
    logits = z @ params.w.T + (params.a + (summary * params.w_own).sum(0))[None]
    return prior[:, None] * jax.nn.softmax(logits @ CODES.T)


def pasts(rows, lag=1):
    padded = np.vstack([np.full((lag * PAST, 5), np.nan), rows])
    return np.stack([padded[lag * (PAST - at) :][: len(rows)] for at in range(1, PAST + 1)], 1)


def laws(rows, params=MODEL, lag=1):
    return np.float64(jax.jit(jax.vmap(joint, (None, 0)))(params, pasts(rows, lag)))


def log_probs(rows, params=MODEL, lag=1):
    agrees = (np.isnan(rows[:, None]) | (rows[:, None] == CODES)).all(2)
    return np.log((laws(rows, params, lag).sum(1) * agrees).sum(1))


ROWS = np.random.default_rng(0).integers(2, size=(60, 5)).astype(float)


def test_scores_use_the_past_across_lost_frames_and_missing_entries():
    rows = ROWS.copy()
    rows[[20, 31, 32]] = rows[::7, 2] = np.nan
    truth = log_probs(rows)
    truth[[0, 20, 21, 31, 32, 33]] = np.nan  # These end no step.
    data = nelc.load_data(rows, ordered=True)
    np.testing.assert_allclose(nelc.score(MODEL, data).rows[0], truth, atol=1e-4)
    is_kept = ~np.isnan(rows).all(1)
    found = nelc.score(MODEL, data.take(is_kept)).rows[0]
    np.testing.assert_allclose(found, truth[is_kept], atol=1e-4)


def test_the_arrow_is_the_log_ratio_of_a_path_and_its_reverse():
    truth = (log_probs(ROWS)[1:] - log_probs(ROWS[::-1])[1:]).mean()
    for sign in (1, -1):
        found = nelc.score(MODEL, nelc.load_data(ROWS[::sign], ordered=True)).members[0]
        assert found.arrow_of_time == pytest.approx(sign * truth, abs=1e-4)


@pytest.mark.slow
def test_annealing_finds_the_same_scores():
    params = remembering(9)
    member = nelc.score(params, nelc.load_data(ROWS, ordered=True)).members[0]
    loss, error = (
        log_probs(ROWS, params)[1:].mean() - member.log_likelihood,
        member.log_likelihood_stderr,
    )
    assert -4 * error < loss < member.log_likelihood_gap + 4 * error


def test_lost_frames_are_forecast_from_the_rows_before_them():
    rows = ROWS.copy()
    rows[[20, 21]] = rows[10, :2] = np.nan
    data, law = nelc.load_data(rows, ordered=True), laws(rows)
    posterior = law[15] @ (rows[15] == CODES).all(1)
    features = nelc.features(MODEL, data)
    np.testing.assert_allclose(features[15], posterior @ bit_table(3) / posterior.sum(), atol=1e-4)

    first, options = law[20].sum(0), np.repeat(pasts(rows)[21:22], len(CODES), 0)
    options[:, 0] = CODES
    second = np.float64(jax.vmap(joint, (None, 0))(MODEL, options)).sum(1)
    found = nelc.impute(MODEL, data, probabilities=True, effort=16)
    np.testing.assert_allclose(found[20], first @ CODES, atol=1e-4)
    # That effort asks for an error of 0.025 / 4.
    np.testing.assert_allclose(found[21], first @ second @ CODES, atol=4 * 0.025 / 4)
    drawn = nelc.impute(MODEL, data, draws=300)[:, 20:22].astype(float)
    both = CODES.T @ (first[:, None] * second) @ CODES
    assert within_errors(drawn[:, 0, :, None] * drawn[:, 1, None], both)


def test_a_sequel_follows_the_whole_past():
    after = nelc.load_data(ROWS[:-1], ordered=True)
    firsts = np.array([nelc.sample(MODEL, 1, seed=seed, after=after)[0] for seed in range(200)])
    assert within_errors(np.float64(firsts), laws(ROWS)[-1].sum(0) @ CODES)


@pytest.mark.parametrize("hidden", [3, pytest.param(9, marks=pytest.mark.slow)])
def test_the_gradient_is_autodiffs(hidden):
    params, rows = remembering(hidden), training_rows(nelc.load_data(ROWS, ordered=True), PAST)
    batch = jax.jit(lambda rows: rows.draw(jax.random.key(0), 16, 16))(rows)

    def mean_log_prob(params):
        before = jnp.where(batch.seen_before > 0, batch.before, np.nan)
        law = jax.vmap(joint, (None, 0))(params._replace(center=MODEL.center), before).sum(1)
        return batch.weights @ jnp.log(
            jnp.where((batch.x[:, None] == CODES[None]).all(2), law, 0).sum(1)
        )

    rule = jax.vmap(lambda key: nelc.kernels.ordered_rule(key, params, None, batch, sweeps=12)[1])
    estimate = jax.jit(rule)(jax.random.split(jax.random.key(1), 400))
    for ours, truth in zip(
        estimate.gradient, jax.jit(jax.grad(mean_log_prob))(params), strict=True
    ):
        assert within_errors(ours, np.float64(truth))


def test_a_batch_holds_the_true_past_at_any_lag_and_leaves_out_its_fold():
    # A row spells its own number.
    numbers = np.delete(np.arange(256), [50, 51, 90])
    data = nelc.load_data(bit_table(8), sequences=np.arange(256) // 128).take(numbers)
    data = nelc.data.steps.at_lag(data, 2)
    rows, steps = training_rows(data, PAST, 4), nelc.data.steps.steps_of(data)
    draw = jax.jit(lambda rows, fold: rows.draw(jax.random.key(0), 4000, 4000, None, fold))
    folds = nelc.data.folds.fold_numbers(steps)
    for fold in (-2, 0, 3):
        batch = draw(rows, fold)
        later, before = (np.int64(own) @ 2 ** np.arange(8) for own in (batch.x, batch.before))
        assert set(later) == set(numbers[steps.later[folds != fold]])
    expected, is_seen = later[:, None] - 2 * np.arange(1, PAST + 1), batch.seen_before[..., 0] > 0
    exists = np.isin(expected, numbers) & (expected // 128 == later[:, None] // 128)
    assert (before == expected)[is_seen].all() and is_seen[:, 0].all()
    assert 0.85 < (is_seen == exists).all(1).mean() < 0.95 and not (is_seen & ~exists).any()


def test_it_keeps_its_past_when_stored_and_is_refused_where_a_chain_is_needed(tmp_path):
    nelc.runs.run.as_run(MODEL).save(tmp_path / "params.npz")
    for copy in (
        nelc.open_run(tmp_path / "params.npz").member(0),
        pickle.loads(pickle.dumps(MODEL)),
    ):
        assert copy.past == PAST and all(map(np.array_equal, copy, MODEL))
    calls = nelc.score, nelc.analyze, nelc.features, nelc.kernels.encoder_logits
    for call in calls:
        with pytest.raises(nelc.NelcError, match="remembers 6 rows"):
            call(MODEL, ROWS)
    arrays = dict(np.load(tmp_path / "params.npz"))
    for name in ("past", "w_own"):
        np.savez(tmp_path / "less.npz", **{own: arrays[own] for own in arrays.keys() - {name}})
        with pytest.raises(nelc.NelcError, match=name):
            nelc.open_run(tmp_path / "less.npz")
