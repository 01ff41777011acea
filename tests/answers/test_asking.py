"""`impute` and `features` against enumeration."""

import numpy as np
import pandas as pd
import pytest

import nelc_jax as nelc
from nelc_jax.inference.posterior import posterior_of
from tests.models.test_sweep import assert_drawn_from
from tests.reference import (
    Enumerated,
    categorical_params,
    random_params,
    side_by_side,
    stack,
    with_holes,
    with_idle_units,
)

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
MODELS = {
    "bits": random_params(9, 8, 3, 2),
    "mixed": categorical_params(2, (3, 2, 5, 4), 3, 1.5, 2),
}
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("kind", "hidden"), [("bits", 3), ("mixed", 3), pytest.param("bits", 12, marks=SLOW)]
)
def test_narrow_models(kind, hidden):
    exact, model = Enumerated(MODELS[kind]), with_idle_units(MODELS[kind], hidden)
    rows = with_holes(exact.draw(40), 0.4)
    rows[0], rows[1] = np.nan, exact.codes[0]
    truth, observed = exact.probabilities(rows), ~np.isnan(rows)
    # The stationary law is known to 0.005.
    np.testing.assert_allclose(nelc.features(model, rows)[:, :3], exact.features(rows), atol=0.015)
    found = nelc.impute(model, rows, probabilities=True)
    np.testing.assert_allclose(found, truth[..., 1] if kind == "bits" else truth, atol=0.015)
    assert np.isin(found[observed], (0, 1)).all()
    likeliest = np.take_along_axis(truth, nelc.impute(model, rows)[..., None].astype(int), 2)
    np.testing.assert_allclose(likeliest[..., 0], truth.max(2), atol=0.03)
    draws = nelc.impute(model, rows[[0, 5]], draws=3000)
    for drawn, law in zip(draws.swapaxes(0, 1), exact.conditional_law(rows[[0, 5]]), strict=True):
        assert_drawn_from(exact.completions(drawn).argmax(1), law)


@pytest.mark.parametrize(
    ("kind", "hidden"),
    [
        ("bits", 24),
        ("mixed", 24),
        ("bits", 64),
    ],
)
@SLOW
def test_wide_models_are_within_two_hundredths_and_say_their_error(kind, hidden):
    parts = [
        random_params(seed, 4, 2, 3)
        if kind == "bits"
        else categorical_params(seed, (3, 2, 5, 4), 2, 2)
        for seed in range(hidden // 2)
    ]
    exact, model = list(map(Enumerated, parts)), side_by_side(parts)
    pieces = [with_holes(each.draw(64, seed), seed=seed) for seed, each in enumerate(exact)]
    rows = np.hstack(pieces)
    truth = np.hstack(list(map(Enumerated.probabilities, exact, pieces)))
    errors = nelc.impute(model, rows, probabilities=True) - (
        truth[..., 1] if kind == "bits" else truth
    )
    assert np.abs(errors[np.isnan(rows)]).mean() < 0.02
    errors = nelc.features(model, rows) - np.hstack(list(map(Enumerated.features, exact, pieces)))
    assert np.abs(errors).mean() < 0.02
    stated = posterior_of(model, 0, 0).features(np.uint8(np.nan_to_num(rows, nan=255)), 1).error
    assert 2 / 3 < np.sqrt((errors**2).mean()) / stated < 3 / 2

    drawn = nelc.impute(model, rows[:1], draws=2000)[:, 0]
    for each, piece, part in zip(exact, pieces, np.split(drawn, len(parts), 1), strict=True):
        assert_drawn_from(each.completions(part).argmax(1), each.conditional_law(piece[:1])[0])


def test_a_repeated_call_simulates_nothing_and_an_edited_model_is_a_new_one(monkeypatch):
    params = random_params(3)
    rows = Enumerated(params).draw(9)
    first = nelc.features(params, rows)
    monkeypatch.setattr("nelc_jax.inference.steady_state.estimate_matrix", None)
    np.testing.assert_array_equal(nelc.features(params, rows[::-1]), first[::-1])
    np.testing.assert_allclose(nelc.features(params, rows[:2]), first[:2], atol=1e-6)
    monkeypatch.undo()
    params.a_bar[0] += 3
    assert (nelc.features(params, rows) - first)[:, 0].min() > 0


def test_a_long_table_is_imputed_in_parts(monkeypatch):
    params = MODELS["mixed"]
    rows = with_holes(Enumerated(params).draw(40), 0.1)
    whole = nelc.impute(params, rows, probabilities=True)
    monkeypatch.setattr("nelc_jax.answers.asking._PART_FLOATS", 60)
    np.testing.assert_allclose(nelc.impute(params, rows, probabilities=True), whole, atol=1e-6)


def test_an_rbms_features_are_exact_at_any_width():
    params = random_params(1, 8, 3, tied=True)
    rows = Enumerated(params).draw(9)
    found = nelc.features(with_idle_units(params, 40), rows)
    np.testing.assert_allclose(found[:, :3], Enumerated(params).features(rows), atol=1e-6)


def test_a_diverged_member_is_passed_over():
    params, rows = MODELS["bits"], with_holes(np.eye(8))
    model = stack([params._replace(a=params.a * np.nan), params])
    np.testing.assert_array_equal(nelc.features(model, rows), nelc.features(model, rows, member=1))
    with pytest.raises(nelc.NelcError, match="Member 0 diverged"):
        nelc.impute(model, rows, member=0)


def test_spins_and_truth_values_come_back_as_they_came():
    params = MODELS["bits"]
    bits = with_holes(Enumerated(params).draw(9))
    filled = nelc.impute(params, bits).astype(int)
    np.testing.assert_array_equal(nelc.impute(params, 2 * bits - 1), 2 * filled - 1)
    np.testing.assert_array_equal(
        nelc.impute(params, bits.reshape(9, 2, 4)), filled.reshape(9, 2, 4)
    )
    for dtype in (float, "Int8", "boolean", "category"):
        frame = pd.DataFrame(bits, index=[*"abcdefghi"]).astype(dtype)
        found = nelc.impute(params, frame)
        assert found.index.equals(frame.index) and frame.isna().any(axis=None)
        assert list(map(str, found.dtypes)) == list(map(str, frame.dtypes))
        np.testing.assert_array_equal(found.to_numpy(int), filled)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 2, "probabilities": True}, "not both"),
        ({"draws": 0}, "draws must be"),
        ({"member": 1}, "member must be"),
        ({"effort": 0}, "effort must be"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(nelc.NelcError, match=message):
        nelc.impute(MODELS["bits"], np.eye(8), **options)
