"""Balancing: its response against an exact derivative, and what it does to planted models."""

import json
import signal
from dataclasses import replace
from unittest.mock import Mock

import jax
import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.diagnostics import side_effects
from nelc_jax.diagnostics.side_effects import does_no_harm
from nelc_jax.errors import Interrupted
from nelc_jax.estimator import LatentCycleModel
from nelc_jax.runs import loop
from nelc_jax.training.balance import stage
from nelc_jax.training.balance.features import features, find_clusters
from nelc_jax.training.balance.newton import apply_update, innovations, response, strides_of, walk
from nelc_jax.training.balance.outcome import OUTCOME, Outcome
from nelc_jax.training.balance.stage import Distance, judge_update, reason_to_skip
from nelc_jax.training.ensemble import Ensemble, Job, params_in
from tests.reference import (
    Enumerated,
    categorical_params,
    cycling_model,
    random_params,
    with_idle_units,
    within_errors,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*(are missing|weights were):nelc_jax.NelcWarning"),
    pytest.mark.optimised,
]
SHORT = nelc.Settings(balance=True, models=2, hidden=3, epochs=4, monitor_every=0)
MODELS = {"bits": random_params(0), "categories": categorical_params(1, (3, 2, 4, 3))}


def dataset(params, codes, **options):
    data = nelc.load_data(codes, categorical=params.categories is not None, **options)
    assert data._coding.units == len(params.a)
    return data


@pytest.mark.parametrize("name", [pytest.param("bits", marks=pytest.mark.slow), "categories"])
def test_the_response_is_the_derivative_of_the_enumerated_steady_state(name):
    params = MODELS[name]
    exact = Enumerated(params)
    kinds = find_clusters(dataset(params, exact.draw(400)))
    points = np.float32(exact.x - params.center) @ kinds.axes
    strides = (points[:, None] - points)[..., : strides_of(kinds)] ** 2
    shape = 3, kinds.axes.shape[1] + 1

    def mean_features(move):
        new = Enumerated(apply_update(params, kinds, np.float32(move)))
        pairs = new.visible_distribution[:, None] * (
            np.exp(new.log_encode) @ np.exp(new.log_decode)
        )
        return np.r_[
            new.visible_distribution @ features(kinds, points), np.tensordot(pairs, strides)
        ]

    steps = 0.02 * np.eye(np.prod(shape)).reshape(-1, *shape)
    slopes = [(mean_features(step) - mean_features(-step)) / 0.04 for step in steps]

    def measured(key):
        path = walk(key, params, kinds, np.float32(exact.x[:1].repeat(2048, 0)), 60)[1]
        path = jax.tree.map(lambda along: along[20:], path)
        return [response(path, innovations(path), discount).jacobian for discount in (1, 0.6)]

    whole, discounted = jax.lax.map(measured, jax.random.split(jax.random.key(0), 32))
    truth = np.reshape(slopes, whole.shape[1:])
    assert within_errors(whole, truth) and not within_errors(whole, 1.2 * truth)
    # Newton's steps need no more than the right direction and roughly the right size.
    assert np.linalg.norm(discounted.mean(0) - truth) < 0.1 * np.linalg.norm(truth)


def balanced(params, data, settings=SHORT, side_by_side=False):
    """The outcomes and members after balancing, from copies of these parameters."""
    ensemble = Ensemble(Job((settings,), data), np.arange(settings.models))
    ensemble.one_at_a_time = not side_by_side
    center = ensemble.arrays()["params.center"][0]
    own = params._replace(
        center=center, a_bar=params.a_bar + params.w_bar @ (center - params.center)
    )
    given = {
        f"params.{name}": np.float32([of] * settings.models) for name, of in own._asdict().items()
    }
    ensemble.restore(ensemble.arrays() | given, 0)

    def are_harmless(trials):
        return [does_no_harm(old, new, data, drawn(), {}, at) for at, old, new, drawn in trials]

    rounds = stage.balance(
        settings, data, ensemble, lambda _, of, rows: completed(of, rows), are_harmless
    )
    with pytest.raises(StopIteration) as end:
        while True:
            next(rounds)
    both = params_in(ensemble.arrays() | end.value.value, data)
    members = [jax.tree.map(lambda of, at=at: of[at], both) for at in range(settings.models)]
    return end.value.value[OUTCOME].tolist(), members


def completed(params, codes):
    rows = nelc.Dataset(codes)
    with pytest.warns(nelc.NelcWarning, match="conditional samples"):
        return nelc.impute(params, rows, draws=1)[0]


def distance(params, truth):
    return (
        np.abs(
            Enumerated(params).visible_distribution - Enumerated(truth).visible_distribution
        ).sum()
        / 2
    )


def biased(params):
    return params._replace(a_bar=params.a_bar + np.float32([1, -1, 0.7]))


@pytest.mark.parametrize(
    "how",
    [
        "bits",
        pytest.param("categories", marks=pytest.mark.slow),
        "counts",
        pytest.param("side by side", marks=pytest.mark.slow),
    ],
)
def test_a_biased_encoder_is_moved_back_to_the_true_distribution(how):
    truth = MODELS.get(how, MODELS["bits"])
    exact = Enumerated(truth)
    data = dataset(truth, exact.draw(20_000))
    if how == "counts":
        data = dataset(
            truth, exact.codes, weights=20_000 * exact.visible_distribution, survey=False
        )
    outcomes, members = balanced(biased(truth), data, side_by_side=how == "side by side")
    assert outcomes == [Outcome.BALANCED] * 2
    assert all(distance(of, truth) < distance(biased(truth), truth) / 4 for of in members)


@pytest.mark.slow
def test_missing_entries_that_depend_on_the_row_do_not_bias_a_true_model():
    truth = MODELS["bits"]
    rows = Enumerated(truth).draw(20_000).astype(float)
    rows[rows[:, 0] == 1, 1:6] = np.nan
    data = nelc.load_data(rows)
    assert balanced(truth, data)[0] == [Outcome.WITHIN_NOISE] * 2
    members = balanced(biased(truth), data)[1]
    # The biased model fills the holes, so like one step of EM this goes only part of the way.
    assert all(distance(of, truth) < distance(biased(truth), truth) for of in members)


@pytest.mark.slow
def test_the_noise_of_a_few_hundred_rows_is_not_chased():
    truth = MODELS["bits"]
    sets = (dataset(truth, Enumerated(truth).draw(300, seed)) for seed in range(10))
    outcomes = [balanced(truth, data, SHORT.replace(models=1))[0][0] for data in sets]
    # The rule errs about once in twenty, and three of ten would then be a chance of 1%.
    assert outcomes.count(Outcome.WITHIN_NOISE) > 7


@pytest.mark.slow
def test_each_member_of_a_bootstrap_is_balanced_to_its_own_weights():
    truth = MODELS["bits"]
    data = dataset(truth, Enumerated(truth).draw(2500))

    points = (Enumerated(truth).x - data.bits.mean(0)) @ find_clusters(data).axes

    def spread(bootstrap):
        """Of the mean of the first principal component, over the error that the rows leave it."""
        settings = SHORT.replace(models=16, bootstrap=bootstrap)
        outcomes, members = balanced(biased(truth), data, settings)
        assert set(outcomes) == {Outcome.BALANCED}
        means = [Enumerated(of).visible_distribution @ points[:, 1] for of in members]
        return np.std(means, ddof=1) * 2500**0.5

    # Three standard errors of a spread among 16.
    assert spread(False) < 0.45 < spread(True) < 1.55


def test_slow_and_diverged_members_are_left_as_they_were():
    locked = cycling_model(decoder=12, encoder=8)
    data = dataset(locked, np.random.default_rng(0).integers(2, size=(2000, len(locked.a))))
    settings = SHORT.replace(hidden=len(locked.a_bar), models=1)
    outcomes, (member,) = balanced(locked, data, settings)
    assert outcomes == [Outcome.TOO_SLOW]
    np.testing.assert_array_equal(member.w_bar, np.float32(locked.w_bar))
    assert balanced(locked._replace(w=locked.w * np.nan), data, settings)[0] == [Outcome.DIVERGED]


@pytest.mark.parametrize(
    "hidden", [3, *(pytest.param(units, marks=pytest.mark.slow) for units in (9, 20))]
)
def test_a_move_may_cost_a_thousandth_of_the_enumerated_likelihood_and_no_more(hidden, monkeypatch):
    monkeypatch.setattr(side_effects, "_covariances_worsen", lambda *_: False)
    truth = MODELS["bits"]
    exact = Enumerated(truth)
    rows = exact.draw(2**16)
    for step, is_harmless in ((0.05, True), (0.7, False)):
        new = truth._replace(a_bar=truth.a_bar + step * np.float32([1, -1, 0.7]))
        loss = Enumerated(new).log_probs(rows).mean() / exact.log_probs(rows).mean() - 1
        assert loss < 0.0003 if is_harmless else loss > 0.002
        pair = (with_idle_units(params, hidden) for params in (truth, new))
        assert does_no_harm(*pair, nelc.Dataset(rows), np.arange(len(rows)), {}, 0) == is_harmless


def test_a_move_must_not_worsen_the_covariances(monkeypatch):
    monkeypatch.setattr(side_effects, "_change", lambda *_: (-1, 0, 0))
    right, data = two_clusters(encoder=0.1, share=0.5)
    lopsided, rows = right._replace(a_bar=right.a_bar + 1.5), np.arange(data.rows)
    assert does_no_harm(lopsided, right, data, rows, {}, 0)
    assert does_no_harm(right, right, data, rows, {}, 0)
    assert not does_no_harm(right, lopsided, data, rows, {}, 0)


def test_a_second_trial_measures_only_its_own_move(monkeypatch):
    changes, scores = Mock(wraps=side_effects._change), Mock(wraps=side_effects._score)
    monkeypatch.setattr(side_effects, "_change", changes)
    monkeypatch.setattr(side_effects, "_score", scores)
    model, data = two_clusters(encoder=0.1, share=0.5)
    moved, rows = model._replace(a_bar=model.a_bar + 0.01), np.arange(2**16) % data.rows
    kept = {}
    assert does_no_harm(model, moved, data, rows, kept, 0)
    rounds = changes.call_count
    assert does_no_harm(model, moved, data, rows, kept, 0)
    assert scores.call_count == 3 * rounds
    np.testing.assert_equal(changes.call_args.args, changes.call_args_list[rounds - 1].args)


@pytest.mark.slow
def test_a_costly_move_is_not_kept(rows, whole, monkeypatch):
    monkeypatch.setattr(loop, "does_no_harm", lambda *arguments: arguments[-1] == 1)
    with pytest.warns(nelc.NelcWarning, match="Member 0: left unbalanced.*cost likelihood"):
        run = nelc.train(rows, SHORT)
    plain = nelc.train(rows, SHORT.replace(balance=False))
    np.testing.assert_array_equal(run.params.w_bar, [plain.params.w_bar[0], whole.params.w_bar[1]])


def test_a_move_must_be_surely_better_and_hardly_slower():
    before = Distance(0.2, 0.01, 10)
    assert reason_to_skip(before, 0.01, 20) is None
    assert judge_update(before, Distance(0.01, 0.01, 13), 0.01) == Outcome.BALANCED
    assert judge_update(before, Distance(0.13, 0.01, 10), 0.01) == Outcome.NO_BETTER
    assert judge_update(before, Distance(0.13, 0.01, 10), 0.1) == Outcome.BALANCED
    assert judge_update(before, Distance(0.01, 0.01, 21), 0.01) == Outcome.SLOWED


@pytest.fixture(scope="module")
def rows():
    """Two clusters, 4 to 1."""
    rng = np.random.default_rng(0)
    return rng.random((20_000, 8)) < rng.choice([0.25, 0.75], (20_000, 1), p=[0.8, 0.2])


@pytest.fixture
def whole(rows):
    """So short a training leaves errors that no encoder mends, so here any move is kept."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stage, "judge_update", lambda *_: Outcome.BALANCED)
        patch.setattr(loop, "does_no_harm", lambda *_: True)
        yield nelc.train(rows, SHORT)


def test_only_the_encoder_moves_and_each_member_by_itself(rows, whole):
    plain = nelc.train(rows, SHORT.replace(balance=False))
    np.testing.assert_array_equal(whole.params.w, plain.params.w)
    assert (whole.params.a_bar != plain.params.a_bar).all()
    alone = nelc.train(rows, SHORT.replace(models=1))
    np.testing.assert_array_equal(alone.params.w_bar[0], whole.params.w_bar[0])


@pytest.mark.slow
def test_a_run_that_is_stopped_while_balancing_resumes_to_the_same_bits(
    rows, whole, tmp_path, monkeypatch
):
    def interrupted(*arguments):
        rounds = stage.balance(*arguments)
        for _ in range(8):
            yield next(rounds)
        signal.raise_signal(signal.SIGTERM)
        yield from rounds

    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(loop, "balance", interrupted)
        nelc.train(rows, SHORT, out=tmp_path)
    with pytest.warns(nelc.NelcWarning, match="unfinished"):
        nelc.open_run(tmp_path)
    for _ in range(2):
        np.testing.assert_equal(nelc.resume(tmp_path).params, whole.params)
    np.testing.assert_equal(nelc.open_run(tmp_path).params, whole.params)
    assert json.loads((tmp_path / "config.json").read_text())["balance"] == ["balanced"] * 2


@pytest.mark.slow
def test_a_saved_run_is_extended_from_before_its_balancing(rows, whole, tmp_path):
    whole.save(tmp_path / "run")
    longer = nelc.train(rows, SHORT.replace(epochs=6, schedule_epochs=4))
    np.testing.assert_equal(nelc.resume(tmp_path / "run", epochs=6).params, longer.params)
    edited = whole.params._replace(a_bar=whole.params.a_bar + 1)
    replace(whole, params=edited).save(tmp_path / "edited")
    np.testing.assert_equal(nelc.resume(tmp_path / "edited").params, edited)


@pytest.mark.slow
def test_the_estimator_balances_its_tally_of_rows_to_their_weights(rows, monkeypatch):
    targets = Mock(wraps=stage.target_of)
    monkeypatch.setattr(stage, "target_of", targets)
    monkeypatch.setattr(stage, "judge_update", lambda *_: Outcome.BALANCED)
    monkeypatch.setattr(loop, "does_no_harm", lambda *_: True)
    model = LatentCycleModel(3, n_iter=4, gradient="two-step", random_state=0).fit(rows)
    _, tally, _, drawn, _ = targets.call_args.args
    # Four standard errors of the mean of 131,072 rows.
    assert tally.rows <= 256 and tally.bits[drawn].mean() == pytest.approx(rows.mean(), abs=0.003)
    assert list(model.run_._outcomes) == [Outcome.BALANCED]


@pytest.mark.slow
def test_a_member_that_was_left_is_named(rows, monkeypatch):
    monkeypatch.setattr(stage, "judge_update", lambda *_: Outcome.SLOWED)
    with pytest.warns(nelc.NelcWarning, match="Members 0, 1: left unbalanced.*slowed"):
        run = nelc.train(rows, SHORT)
    np.testing.assert_equal(run.params, nelc.train(rows, SHORT.replace(balance=False)).params)
    assert "It was left unbalanced" in " ".join(nelc.analyze(run).summary)


def test_it_is_on_in_best_alone_and_never_for_an_rbm():
    presets = "paper", "paper-large", "best"
    assert [nelc.Settings(preset=of).balance for of in presets] == [False, False, True]
    assert not nelc.Settings(preset="best", model="rbm", balance=True).balance


def test_rows_that_are_all_alike_have_no_kinds():
    assert find_clusters(nelc.Dataset(np.ones((50, 4), np.uint8))) is None
    assert find_clusters(nelc.Dataset(np.uint8([[0, 1]]))) is None
    assert find_clusters(nelc.Dataset(np.uint8([[0], [1]]))) is not None


def two_clusters(encoder, share):
    """A model that gives each cluster half of its rows, and data that give the first this share."""
    sign = np.float32(2 * (np.arange(12) % 2) - 1)
    fields = 2.4 * sign[:, None], -1.2 * sign, encoder * sign[None], [0], np.full(12, 0.5)
    rng = np.random.default_rng(0)
    sides = rng.choice([1, -1], (20_000, 1), p=[share, 1 - share])
    means = 1 / (1 + np.exp(-1.2 * sign * sides))
    return nelc.Params(*map(np.float32, fields)), nelc.load_data(rng.random(means.shape) < means)


@pytest.mark.slow
def test_a_slow_chain_that_is_a_little_off_is_not_taken_for_right():
    # The share is off by 14 of the rows' standard errors.
    params, data = two_clusters(encoder=3, share=0.55)
    outcomes, _ = balanced(params, data, SHORT.replace(hidden=1, models=6))
    assert not {Outcome.WITHIN_NOISE, Outcome.TOO_SLOW} & set(outcomes)


@pytest.mark.slow
def test_a_slow_chain_gets_its_shares_without_lingering():
    # The chain crosses about once in twenty steps.
    params, data = two_clusters(encoder=1.1, share=0.7)
    outcomes, members = balanced(params, data, SHORT.replace(hidden=1))
    assert outcomes == [Outcome.BALANCED] * 2

    def crossings(model):
        exact = Enumerated(model)
        return exact.law[0] * np.exp(exact.log_matrix[0, 1])

    for member in members:
        # 100,000 steps of this chain tell the share to 0.006, and the rows to 0.003.
        assert Enumerated(member).law[1] == pytest.approx(0.7, abs=0.025)
        assert crossings(member) > 0.9 * crossings(params)
