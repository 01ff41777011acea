"""The estimators against enumeration."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import nelc_jax as nelc
from nelc_jax.diagnostics.dynamics import trajectory_entropy_production
from nelc_jax.inference import jackknife
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.inference.transitions import FEW_DRAWS, Entries
from tests.reference import Enumerated, cycling_model, random_params, stack, with_idle_units

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")


def assert_covered(member, name, truth):
    error = getattr(member, f"{name}_stderr")
    assert abs(getattr(member, name) - truth) <= 5 * error + 1e-5 * abs(truth), name


def test_sigma_of_saturated_models():
    members = [random_params(seed, 12, 3, 25, 25) for seed in range(6)]
    exact = list(map(Enumerated, members))
    assert min(model.log_matrix.min() for model in exact) < -40
    for member, model in zip(nelc.analyze(stack(members)).members, exact, strict=True):
        assert_covered(member, "entropy_production", model.sigma)


def test_a_tiny_sigma_that_rests_on_a_rare_step_has_an_honest_error():
    params = random_params(1, 12, 3, 25, 25)
    truth = Enumerated(params).sigma
    assert truth < 1e-6
    for member in nelc.analyze(stack([params] * 12)).members:
        assert_covered(member, "entropy_production", truth)


@pytest.mark.parametrize("per_group", [8, FEW_DRAWS])
def test_entries_far_below_e_minus_40(per_group):
    params = cycling_model(12, 4)
    exact = Enumerated(params)
    assert exact.log_matrix.min() < -40
    states = exact.z.astype(np.uint8)
    entries = Entries(
        params, states.repeat(8, 0), np.tile(states, (8, 1)), np.random.default_rng(0), per_group
    )
    entries.refine(np.ones(64), 2**15 // per_group)
    for replicates, truth in zip(entries.replicates().T, exact.log_matrix.ravel(), strict=True):
        assert abs(replicates[0] - truth) < 5 * jackknife.stderr(replicates) + 1e-3


@pytest.mark.parametrize(("share", "batches"), [(1, [2]), (0.2, [2, 8])])
def test_sigma_takes_more_draws_only_if_their_error_shows(share, batches, monkeypatch):
    """So many chains leave little error but that of the draws."""
    monkeypatch.setattr("nelc_jax.diagnostics.dynamics._NEGLIGIBLE_SHARE", share)
    monkeypatch.setattr("nelc_jax.diagnostics.dynamics._DEAR_WEIGHTS", 0)
    chains, steps = 4096, 64
    params, rng = random_params(3, 8, 3, 2, 2), np.random.default_rng(0)
    exact, taken, start = Enumerated(params), [], Entries.start_again
    monkeypatch.setattr(Entries, "start_again", lambda *both: (taken.append(both[1]), start(*both)))
    ends, path = np.exp(exact.log_matrix).cumsum(1), [rng.choice(8, chains, p=exact.law)]
    for _ in range(steps):
        path.append((rng.random((chains, 1)) > ends[path[-1], :-1]).sum(1))
    sigma = trajectory_entropy_production(params, np.uint8(exact.z)[np.transpose(path)], rng, 1)
    assert taken == batches
    assert abs(sigma.value - exact.sigma) < 4 * sigma.stderr


@pytest.mark.parametrize("params", [random_params(1), random_params(2, 8, 3, 4, 4)])
def test_the_matrix_method(params):
    exact = Enumerated(params)
    rows = exact.draw(600)
    labels = rows[:, 0] + 0
    (member,) = nelc.analyze(params, nelc.load_data(rows, labels=labels)).members
    matrix = np.exp(exact.log_matrix)
    assert_covered(member, "entropy_production", exact.sigma)
    assert member.entropy_production_stderr < max(0.0041 * exact.sigma, 0.002), "as documented"
    assert_covered(member, "chain_entropy_production", exact.chain_sigma)
    assert_covered(member, "log_likelihood", exact.log_probs(rows).mean())
    assert_covered(member, "mean_diagonal", np.trace(matrix) / 8)
    assert_covered(
        member, "decorrelation_time", -1 / np.log(np.sort(abs(np.linalg.eigvals(matrix)))[-2])
    )

    images = expit(exact.z @ params.w.T + params.a)
    means = np.array([rows[labels == label].mean(0) for label in (0, 1)])
    nearest = ((images[:, None] - means) ** 2).sum(-1).argmin(1)
    tells_apart = ((means @ means.T).argmax(1) == (0, 1)).all()
    by_overlap = (images @ means.T).argmax(1) if tells_apart else nearest
    assert tells_apart == ("class_map" not in member.notes)
    for suffix, class_map in (("", by_overlap), ("_nearest", nearest)):
        np.testing.assert_array_equal(getattr(member, f"class_map{suffix}"), class_map)
        kl = stats.entropy(np.bincount(labels), np.bincount(class_map, exact.law, 2))
        if np.isfinite(kl):
            assert_covered(member, f"kl{suffix}", kl)
    assert_covered(member, "sampling_gain", nelc.markov.sampling_gain(matrix, nearest))


@pytest.mark.parametrize("method", ["matrix", pytest.param("trajectories", marks=pytest.mark.slow)])
@pytest.mark.optimised
def test_standard_errors_cover_the_truth_at_their_rate(method, monkeypatch, careless_annealing):
    if method == "trajectories":
        monkeypatch.setattr(SteadyState, "max_matrix_hidden", 0)
    params, repeats = random_params(3, 8, 3, 2, 2), 60
    exact = Enumerated(params)
    rows = exact.draw(50)
    report = nelc.analyze(stack([params] * repeats), rows)
    assert report.members[0].entropy_production_method == method
    truths = {
        "entropy_production": exact.sigma,
        "chain_entropy_production": exact.chain_sigma,
        "log_likelihood": exact.log_probs(rows).mean(),
    }
    # With 16 groups the errors follow Student's t, so one error covers 66.7%.
    fewest, most = stats.binom.interval(0.999, repeats, 2 * stats.t.cdf(1, 15) - 1)
    for name, truth in truths.items():
        covered = np.abs(report.values(name) - truth) < report.values(f"{name}_stderr")
        assert fewest <= covered.sum() <= most, name


@pytest.mark.parametrize("hidden", [3, 10])
def test_an_rbm_is_in_equilibrium_and_its_likelihood_is_exact(hidden):
    params = random_params(4, 8, hidden, tied=True)
    exact = Enumerated(params)
    (member,) = nelc.analyze(params).members
    assert member.entropy_production <= 4 * member.entropy_production_stderr < 0.1
    assert member.chain_entropy_production == 0 and not member.cycles
    scores = nelc.score(params, exact.x)
    assert scores.members[0].log_likelihood_method == "exact"
    np.testing.assert_allclose(scores.rows[0], np.log(exact.visible_distribution), atol=2e-5)


def test_an_rbm_of_20_units_is_normalised():
    scores = nelc.score(random_params(5, 8, 20, 0.5, tied=True), Enumerated(random_params(0)).x)
    assert np.exp(scores.rows).sum() == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_trajectories_agree_with_the_matrix_on_a_trained_model(small_run, small_report):
    by_matrix = small_report.members[0]
    (wide,) = nelc.analyze(with_idle_units(small_run.member(0), 20), small_run.data).members
    assert wide.entropy_production_method == wide.decorrelation_time_method == "trajectories"
    assert by_matrix.decorrelation_time_method == "matrix" and "2^20" in wide.notes["stationary"]
    assert wide.entropy_production == pytest.approx(by_matrix.entropy_production, rel=0.05)
    names = "log_likelihood", "chain_entropy_production", "sampling_gain", "kl_nearest"
    for name in (*names, "decorrelation_time"):
        errors = [getattr(member, f"{name}_stderr") for member in (wide, by_matrix)]
        assert abs(getattr(wide, name) - getattr(by_matrix, name)) < 5 * np.hypot(*errors), name
    # Three standard errors of a frequency among the 40,000 steps from each class.
    np.testing.assert_allclose(wide.class_matrix, by_matrix.class_matrix, atol=0.01)


@pytest.mark.slow
def test_256_hidden_units_are_measured():
    params = random_params(8, 8, 3, 2, 2)
    exact, wide = Enumerated(params), with_idle_units(params, 256)
    rows = exact.draw(8)
    (member,) = nelc.analyze(wide, rows).members
    assert_covered(member, "entropy_production", exact.sigma)
    assert_covered(member, "log_likelihood", exact.log_probs(rows).mean())
    assert nelc.sample(wide, 5).shape == (5, 8)


def test_a_planted_cycle_is_found_and_counting_misses_it():
    params = cycling_model(decoder=4, encoder=2)
    data = nelc.load_data(np.repeat(np.eye(3), 4, axis=1), labels=["a", "b", "c"])
    (member,) = nelc.analyze(params, data).members
    assert_covered(member, "entropy_production", Enumerated(params).sigma)
    assert member.cycles[0].states == (1, 2, 4) and member.cycles[0].classes == ("a", "b", "c")
    assert member.dominant_period == 3
    assert member.one_way_flux_share > 0.5
    assert member.entropy_production_counted < member.entropy_production / 2


@pytest.mark.parametrize("hidden", [1, pytest.param(9, marks=pytest.mark.optimised)])
def test_traps_are_reported_and_an_endless_tau_is_not_printed(hidden):
    fields = np.full((12, 1), 20), np.full(12, -10), np.full((1, 12), 9), [0], np.full(12, 0.5)
    params = with_idle_units(nelc.Params(*map(np.float32, fields)), hidden)
    with pytest.warns(nelc.NelcWarning, match="practically never leaves"):
        report = nelc.analyze(params)
    assert report.members[0].trapped and report.members[0].decorrelation_time is None
    assert "too long" in repr(report)
