"""A recording's measures against enumeration and chains of known entropy production."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import nelc_jax as nelc
from nelc_jax.data.steps import steps_of
from nelc_jax.diagnostics.counting import Reference, count_in
from nelc_jax.diagnostics.drift import drifts
from nelc_jax.diagnostics.phases import cloud_of, recorded_phases
from nelc_jax.inference import jackknife
from tests.reference import (
    Enumerated,
    categorical_params,
    noisy_ring,
    random_params,
    side_by_side,
    step_matrix,
    walk,
    with_holes,
)

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
MODEL = random_params(0, 5, 3, 2.0, 2.0)
CODES, MATRIX = Enumerated(MODEL).codes, step_matrix(MODEL)
LAW = Enumerated(MODEL).visible_distribution
FLUX = LAW[:, None] * MATRIX


def recording(rows, **options):
    return nelc.load_data(rows, ordered=True, **options)


def all_steps(codes):
    return np.stack(np.broadcast_arrays(codes[:, None], codes), 2).reshape(-1, 2, codes.shape[1])


@pytest.mark.parametrize("params", [MODEL, categorical_params(0, (2, 3, 4))], ids=["bits", "mixed"])
def test_step_probabilities_are_exact_and_sum_to_one(params):
    codes = Enumerated(params).codes
    rows = nelc.score(
        params, recording(all_steps(codes), categorical=bool(params.categories))
    ).rows[0]
    found = np.exp(rows[1::2]).reshape(len(codes), -1)
    assert np.isnan(rows[::2]).all()
    np.testing.assert_allclose(found, step_matrix(params), rtol=1e-4)
    np.testing.assert_allclose(found.sum(1), 1, rtol=1e-5)


def test_missing_entries_are_summed_over_in_the_later_row_and_cost_little_in_the_earlier():
    model, path = Enumerated(MODEL), walk(MATRIX, 2, np.random.default_rng(0), (3000,))
    later = np.stack([CODES[path[:, 0]], with_holes(CODES[path[:, 1]])], 1)
    truth = np.log((MATRIX[path[:, 0]] * model.completions(later[:, 1])).sum(1))
    truth[np.isnan(later[:, 1]).all(1)] = np.nan  # A row with nothing observed is a gap.
    np.testing.assert_allclose(nelc.score(MODEL, recording(later)).rows[0, 1::2], truth, atol=1e-4)

    earlier = np.stack([with_holes(CODES[path[:, 0]], 0.1), CODES[path[:, 1]]], 1)
    ours = np.nanmean(nelc.score(MODEL, recording(earlier)).rows[0, 1::2])
    summed = np.log((model.conditional_law(earlier[:, 0]) * MATRIX[:, path[:, 1]].T).sum(1)).mean()
    without_parent, whole = np.log(LAW[path[:, 1]]).mean(), np.log(MATRIX[*path.T]).mean()
    # A tenth of the entries at their means lose under a tenth of what the parent tells, beyond
    # what summing over them would lose.
    assert 0 < summed - ours < 0.1 * (whole - without_parent)


def test_features_and_imputations_are_given_the_row_before():
    model, rng = Enumerated(MODEL), np.random.default_rng(0)
    path = walk(MATRIX, 2, rng, (50,))
    stack = np.stack([CODES[path[:, 0]], with_holes(CODES[path[:, 1]], 0.4)], 1)
    agrees, prior = model.completions(stack[:, 1]), np.exp(model.log_encode[path[:, 0]])
    states, rows = prior * (agrees @ np.exp(model.log_decode).T), agrees * MATRIX[path[:, 0]]
    features = nelc.features(MODEL, recording(stack))[1::2]
    np.testing.assert_allclose(features, states @ model.z / states.sum(1)[:, None], atol=1e-4)
    truth = (rows @ CODES / rows.sum(1)[:, None]).clip(0, 1)
    found = nelc.impute(MODEL, recording(stack), probabilities=True)[1::2]
    np.testing.assert_allclose(found, truth, atol=1e-4)
    drawn = nelc.impute(MODEL, recording(stack), draws=400)[:, 1::2].mean(0)
    assert (np.abs(drawn - truth) <= 4.5 * np.sqrt(truth * (1 - truth) / 400) + 1 / 400).all()


@pytest.mark.slow
def test_annealing_bounds_the_truth_within_its_gap_and_finds_the_features():
    parts, rng = (
        [random_params(seed, 5, 3, 2.0, 2.0) for seed in range(5)],
        np.random.default_rng(0),
    )
    matrices = list(map(step_matrix, parts))
    paths = [walk(matrix, 1000, rng) for matrix in matrices]
    truth = sum(np.log(of[path[:-1], path[1:]]) for of, path in zip(matrices, paths, strict=True))
    data = recording(np.hstack([CODES[path] for path in paths]))
    member = nelc.score(side_by_side(parts), data).members[0]
    loss, error = truth.mean() - member.log_likelihood, member.log_likelihood_stderr
    assert member.log_likelihood_is_lower_bound and member.log_likelihood_converged
    assert -4 * error < loss < member.log_likelihood_gap + 4 * error
    exact = nelc.features(parts[0], recording(CODES[paths[0]]))
    # Two runs of 32 sweeps have an error of at most 0.5 / 8, if the sweeps are independent.
    assert np.std(nelc.features(side_by_side(parts), data)[:, :3] - exact) < 0.5 / 8


def test_the_arrow_is_sigma_under_the_right_model_and_the_bound_is_below_it_under_any():
    sigma, rng = (FLUX * np.log(FLUX / FLUX.T)).sum(), np.random.default_rng(0)
    trials = [recording(CODES[path]) for path in walk(MATRIX, 3000, rng, (16,))]
    right, wrong = (
        [nelc.score(params, data).members[0] for data in trials]
        for params in (MODEL, random_params(1, 5, 3, 6.0, 6.0))
    )
    excess = [(of.arrow_of_time - sigma) / of.arrow_of_time_stderr for of in right]
    assert abs(np.mean(excess)) < 4 / 16**0.5 and 0.5 < np.std(excess) < 1.6
    for of in right + wrong:
        assert of.entropy_production_bound < sigma + 3 * of.entropy_production_bound_stderr
    assert np.mean([of.entropy_production_bound for of in right]) > 0.6 * sigma


@pytest.mark.slow
def test_reversible_recordings_show_no_arrow_whatever_the_model_the_gaps_and_the_weights():
    rng, claims = np.random.default_rng(0), 0
    flux = (FLUX + FLUX.T) / 2
    for trial, path in enumerate(walk(flux / LAW[:, None], 400, rng, (200,))):
        rows, weights = CODES[path], None
        if trial % 4 == 1:
            rows = rows[np.cumsum(rng.random(400) < 0.1)]
        elif trial % 4 == 2:
            holes = rng.random((100, 4, 5)) < np.linspace(0, 0.6, 4)[:, None]
            rows = np.where(holes, np.nan, rows.reshape(holes.shape))
        elif trial % 4 == 3:
            weights = 1 / LAW[path] ** 0.5
        claims += "irreversible" in nelc.score(MODEL, recording(rows, weights=weights)).summary[0]
    assert stats.binomtest(claims, 200, 0.01, alternative="greater").pvalue > 0.01


def test_errors_allow_for_dependence_in_time():
    rng = np.random.default_rng(0)
    steps = steps_of(recording(np.zeros((4001, 2))))
    series = np.cumsum(rng.random((300, 4000)) < 0.01, 1) % 2  # Each value lasts 100 steps.
    errors = [
        jackknife.block_stderr(jackknife.block_replicates(of, steps.weights, steps.blocks))
        for of in series
    ]
    assert np.mean(errors) == pytest.approx(series.mean(1).std(), rel=0.2)


def counted(data):
    phases = recorded_phases(steps_of(data), cloud_of(data))
    return count_in(data, Reference.from_data(data, phases)), phases


def test_counted_cycles_and_leads_are_the_true_ones_and_reverse_with_the_recording():
    rows, _ = noisy_ring(6000)
    (found, phases), (back, same) = counted(recording(rows)), counted(recording(rows[::-1]))
    block = phases.means.reshape(3, 3, 4).mean(2).argmax(1)
    (cycle,) = found.cycles
    assert (np.diff([block[phases.names.index(name)] for name in cycle.classes]) % 3 == 1).all()
    assert abs(cycle.flux - 0.45 / 3) < 4 * cycle.flux_stderr
    assert abs(cycle.affinity - 3 * np.log(10)) < 4 * cycle.affinity_stderr
    assert found.leads and all((of.follower // 4 - of.leader // 4) % 3 == 1 for of in found.leads)
    lagged = np.corrcoef(rows[:-1].T, rows[1:].T)[:12, 12:]
    np.testing.assert_allclose(found.correlations, lagged, atol=1e-3)
    assert found.autocorrelations[0] == pytest.approx(np.diag(lagged).mean(), abs=1e-3)
    np.testing.assert_array_equal(phases.means, same.means)
    np.testing.assert_allclose(back.phase_currents, -found.phase_currents, atol=1e-12)
    assert back.cycles[0].classes == (cycle.classes[0], *cycle.classes[:0:-1])
    still = counted(recording(noisy_ring(6000, 0.2, 0.2)[0]))[0]
    assert not still.cycles and not still.leads


def test_a_drift_and_a_relaxation_are_noticed_and_a_steady_cycle_is_not():
    rng = np.random.default_rng(0)
    ramp = rng.random((3000, 8)) < expit(np.linspace(-1, 0, 3000))[:, None]
    relaxing = (rng.random((100, 60, 8)) < 0.5) & (np.arange(60) > 0)[:, None]
    found = [
        drifts(data, cloud_of(data).projection)
        for data in map(recording, (ramp, relaxing, noisy_ring()[0]))
    ]
    assert found == [True, True, False]


@pytest.mark.slow
def test_a_few_heavy_sequences_or_a_rarely_seen_column_count_as_few_blocks():
    rng, claims, leads = np.random.default_rng(0), 0, 0
    weights = np.where(np.arange(960) // 30 % 17 == 3, 100, 1)
    for _ in range(40):
        stack = rng.integers(2, size=(32, 30, 5)).astype(float)
        claims += (
            "irreversible"
            in nelc.score(MODEL, recording(stack, weights=weights, survey=False)).summary[0]
        )
        stack[2:, :, 0] = np.nan
        leads += bool(counted(recording(stack))[0].leads)
    assert stats.binomtest(claims, 40, 0.01, alternative="greater").pvalue > 0.01
    assert stats.binomtest(leads, 40, 0.001, alternative="greater").pvalue > 0.01
