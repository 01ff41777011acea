"""Lower bounds and their gaps, on small models side by side, whose likelihood is known."""

from functools import cache
from itertools import count, islice

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import comb, expit, logsumexp

import nelc_jax as nelc
from nelc_jax.diagnostics.monitoring import monitor_member
from nelc_jax.inference import likelihood as by_enumeration
from nelc_jax.inference.ais import draw_own_rows
from nelc_jax.inference.annealer import Annealer, annealing_scorer
from nelc_jax.inference.sampling import thinning_for
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.parallel.jit import draw_keys
from tests.reference import (
    Enumerated,
    random_params,
    side_by_side,
    stack,
    with_idle_columns,
    with_idle_units,
    within_errors,
)

pytestmark = [pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning"), pytest.mark.optimised]


@cache
def known_model(hidden, scale, visible=6, rows=128):
    """The model, rows that it drew, and their true scores."""

    def mixes(part):
        return np.sort(abs(np.linalg.eigvals(np.exp(Enumerated(part).log_matrix))))[-2] < 0.9

    candidates = (random_params(seed, visible, 2, scale, scale) for seed in count())
    parts = list(islice(filter(mixes, candidates), hidden // 2))
    exact = list(map(Enumerated, parts))
    pieces = [model.draw(rows, seed) for seed, model in enumerate(exact)]
    return side_by_side(parts), np.hstack(pieces), sum(map(Enumerated.log_probs, exact, pieces))


def padded_score(params, rows, visible, hidden):
    model = with_idle_columns(with_idle_units(params, hidden), visible)
    return nelc.score(model, np.pad(rows, ((0, 0), (0, visible - rows.shape[1])))).members[0]


def assert_brackets(member, truth):
    slack = 4 * member.log_likelihood_stderr + 1e-4
    assert member.log_likelihood_is_lower_bound
    assert -slack < truth - member.log_likelihood < member.log_likelihood_gap + slack


def test_both_directions_are_unbiased_however_fast():
    model, rows, truths = known_model(20, 1)
    annealer = Annealer(SteadyState(model, 0))
    ratios = np.exp(annealer.forwards(np.tile(rows, (32, 1)), 5).reshape(32, -1) - truths)
    assert within_errors(ratios.ravel(), 1) and not within_errors(np.log(ratios.ravel()), 0)

    parts = [Enumerated(random_params(seed, 6, 2)) for seed in range(10)]
    annealer = Annealer(SteadyState(side_by_side([random_params(s, 6, 2) for s in range(10)]), 0))
    inverse_ratios = []
    make = jax.jit(draw_own_rows, static_argnames="count")
    for key in draw_keys(np.random.default_rng(0), 64):
        drawn = np.asarray(make(annealer._params, key, annealer._pool, annealer.block)[0][:128])
        upper = annealer.own_rows_both_ways(key, 5)[1]
        truths = sum(map(Enumerated.log_probs, parts, np.split(drawn, 10, axis=1)))
        inverse_ratios.extend(np.exp(truths - upper))
    assert within_errors(inverse_ratios, 1) and not within_errors(np.log(inverse_ratios), 0)


def test_the_gap_covers_the_truth_and_decides_convergence_and_effort_closes_it(hasty_annealing):
    model, rows, truths = known_model(20, 4)
    hasty, slow = (nelc.score(model, rows, effort=effort) for effort in (1, 128))
    for scores in (hasty, slow):
        assert_brackets(scores.members[0], truths.mean())
    assert hasty.rows.mean() < 1.01 * truths.mean(), "short by more than convergence allows"
    assert not hasty.members[0].log_likelihood_converged
    assert "nats higher" in hasty.warnings[0] and "--effort" in hasty.warnings[0]
    assert slow.members[0].log_likelihood_converged and not slow.warnings


@pytest.mark.parametrize(
    ("most", "gap", "effort", "chosen"),
    [
        (100, 0.2, 1, 100),
        (100, 0.9, 1, 200),
        (100, 0.9, 3, 600),
        (100, 3, 1, 100),
        (150, 1, 1, 150),
    ],
)
def test_a_short_schedule_is_doubled_only_where_that_decides_convergence(
    monkeypatch, most, gap, effort, chosen
):
    """A score of -200 has converged if its gap is under 1."""

    def both_ways(self, key, temperatures):
        return np.full(128, -200.0), np.full(128, gap * most / temperatures - 200)

    monkeypatch.setattr(Annealer, "own_rows_both_ways", both_ways)
    monkeypatch.setattr(Annealer, "most_temperatures", most)
    annealer = Annealer(SteadyState(known_model(20, 1)[0], 0), effort)
    assert annealer.schedule == (chosen, pytest.approx(gap * most / chosen))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hidden", "scale", "within"),
    [(48, 5, 1.5), (256, 1.5, np.inf)],
)
def test_wide_models(hidden, scale, within):
    model, rows, truths = known_model(hidden, scale, 8)
    (member,) = nelc.score(model, rows).members
    assert_brackets(member, truths.mean())
    assert truths.mean() - member.log_likelihood < within


@pytest.mark.slow
def test_a_rows_score_is_the_same_in_any_company():
    model, rows, _ = known_model(20, 4)
    (few, among_many) = (nelc.score(model, np.tile(rows, (n, 1))) for n in (1, 10))
    errors = [scores.members[0].log_likelihood_stderr for scores in (few, among_many)]
    assert abs(few.rows.mean() - among_many.rows.mean()) < 4 * np.hypot(*errors)
    assert few.members[0].log_likelihood_gap == pytest.approx(
        among_many.members[0].log_likelihood_gap, abs=0.3
    )
    # The stated error is that of a mean of 128 rows, of which the long table holds ten.
    spread = among_many.rows.reshape(10, -1).mean(1).std(ddof=1)
    fewest, most = np.sqrt(np.array(stats.chi2.interval(0.999, 9)) / 9)
    assert fewest < spread / errors[0] < most


@pytest.mark.parametrize(
    ("shape", "method"),
    [((12, 9), "enumeration"), ((60, 20), "annealing")],
)
@pytest.mark.slow
def test_rows_that_need_states_the_chain_never_visits(shape, method):
    """One unit is on once in 10^8 steps, and these rows cannot do without it."""
    fields = np.full((10, 1), 8), np.full(10, -4), np.zeros((1, 10)), [-18.4], np.zeros(10)
    rare = nelc.Params(*map(np.float32, fields))
    rows = np.ones((8, 10), np.uint8)
    member = padded_score(rare, rows, *shape)
    assert member.log_likelihood_method == method and member.log_likelihood_gap < 1
    assert_brackets(member, Enumerated(rare).log_probs(rows).mean())


def test_the_monitor_is_near_the_truth_of_a_wide_model():
    model, rows, truths = known_model(20, 1)
    assert monitor_member(model, nelc.load_data(rows), 0)[0] == pytest.approx(
        truths.mean(), abs=0.3
    )


def test_the_error_of_few_rows_is_the_spread_of_their_mean(hasty_annealing):
    """They share one tile with their own repeats, from which the error comes."""
    model, rows, _ = known_model(20, 4)
    score, few = annealing_scorer(Annealer(SteadyState(model, 0))), nelc.load_data(rows[:10])
    results = [score(few) for _ in range(40)]
    stated = np.mean([result.stderr**2 for result in results])
    fewest, most = np.array(stats.chi2.interval(0.999, 39)) / 39
    assert fewest < np.var([result.value for result in results], ddof=1) / stated < most


def test_enumeration_is_tight_on_an_enumerable_model():
    params = random_params(6, 10, 9, 0.7)
    exact = Enumerated(params)
    rows = exact.draw(100)
    member = padded_score(params, rows, 12, 9)
    assert member.log_likelihood_converged
    assert (
        abs(member.log_likelihood - exact.log_probs(rows).mean()) < 5 * member.log_likelihood_stderr
    )


def test_the_gap_of_enumeration_is_that_of_one_ideal_fantasy(monkeypatch):
    """Ordinary rows then need no annealing."""
    monkeypatch.setattr(by_enumeration, "Annealer", None)
    params = random_params(6, 12, 9, 0.7)
    exact = Enumerated(params)
    rows = exact.draw(100)
    member = nelc.score(params, rows).members[0]
    on = expit(exact.z @ np.float64(params.w).T + params.a)
    best = np.where(rows[:, None], on, 1 - on).prod(2).max(1)
    fantasies = 128 * 1024 / thinning_for(SteadyState(params, 0, 0).timescale)
    surplus = np.log1p(best / np.exp(exact.log_probs(rows)) / fantasies)
    assert member.log_likelihood_gap == pytest.approx(surplus.mean(), rel=0.1)
    assert_brackets(member, exact.log_probs(rows).mean())


@pytest.mark.slow
def test_a_report_on_very_many_rows_allows_for_thinning_them(monkeypatch):
    model, rows, truths = known_model(20, 1)
    measure = "nelc_jax.diagnostics.members"
    monkeypatch.setattr(f"{measure}._THINNED_BEYOND", 100)
    monkeypatch.setattr(f"{measure}._THINNED_ROWS", 64)
    monkeypatch.setattr(f"{measure}.measure_by_trajectories", lambda *_: None)
    report = nelc.analyze(model, rows)
    assert "64 random rows" in repr(report)
    assert_brackets(report.members[0], truths.mean())
    # Half of the rows leave the same error as all of them do of the whole population.
    row_error = pytest.approx(truths.std(ddof=1) / np.sqrt(128), rel=0.3)
    assert report.members[0].log_likelihood_row_stderr == row_error
    assert report.members[0].log_likelihood_stderr == row_error


@pytest.mark.slow
def test_an_rbms_partition_function_does_not_come_from_its_trapped_chain():
    """Each part has two modes of unequal weight, between which its chain never moves."""
    w = np.full((12, 1), 8)
    fields = w, np.full(12, -4), w.T, [1.5], np.full(12, 0.5)
    parts = [
        nelc.Params(*map(np.float32, fields)),
        *(random_params(s, 4, 2, 2, tied=True) for s in range(13)),
    ]
    exact = list(map(Enumerated, parts))
    pieces = [model.draw(20) for model in exact]
    (member,) = nelc.score(side_by_side(parts), np.hstack(pieces)).members
    assert member.trapped and member.log_likelihood_method == "annealed-partition"
    assert member.log_likelihood_converged and not member.log_likelihood_is_lower_bound
    truth = sum(map(Enumerated.log_probs, exact, pieces)).mean()
    assert abs(member.log_likelihood - truth) < 4.5 * member.log_likelihood_stderr < 0.2


def score_rbm_of_two_modes(rows, hidden_bias):
    """Runs from the column means all end with nothing on. The other mode has everything on."""
    w = np.full((64, 32), 0.4)
    fields = w, np.full(64, -4), w.T, np.full(32, hidden_bias + 0.02 * 0.4 * 64), np.full(64, 0.02)
    (member,) = nelc.score(nelc.Params(*map(np.float32, fields)), rows).members
    on = np.arange(65)
    log_weights = -4 * on + 32 * np.logaddexp(0, 0.4 * on + hidden_bias)
    return member, log_weights[int(rows[0].sum())] - logsumexp(log_weights, b=comb(64, on))


@pytest.mark.parametrize("hidden_bias", [-9, -17, -18], ids=["far heavier", "heavier", "lighter"])
@pytest.mark.parametrize("bit", [0, 1])
def test_an_rbm_mode_that_is_hard_to_reach_gets_its_weight(hidden_bias, bit):
    member, truth = score_rbm_of_two_modes(np.full((4, 64), bit), hidden_bias)
    assert abs(member.log_likelihood - truth) < 4.5 * member.log_likelihood_stderr + 1e-3 < 0.2
    assert member.log_likelihood_gap < 0.1


@pytest.mark.parametrize("hidden_bias", [-9, -17.5])
def test_an_rbm_mode_that_is_left_out_shows_in_the_gap(monkeypatch, hidden_bias):
    monkeypatch.setattr("nelc_jax.inference.rbm._HEAVIER", np.inf)
    member, truth = score_rbm_of_two_modes(np.ones((4, 64)), hidden_bias)
    assert member.log_likelihood_gap > member.log_likelihood - truth > 1
    assert not member.log_likelihood_converged


@pytest.mark.slow
def test_the_error_includes_that_of_a_slow_chains_finite_run():
    """Two equal modes, each kept for about a hundred steps, and rows from one of them."""
    w = np.full((12, 18), 0.34)
    fields = w, np.full(12, -9 * 0.34), 1.3 * w.T, np.zeros(18), np.full(12, 0.5)
    model = stack([nelc.Params(*map(np.float32, fields))] * 8)
    scores = nelc.score(model, np.ones((64, 12)))
    ratio = (
        scores.values("log_likelihood").std(ddof=1) / scores.values("log_likelihood_stderr").mean()
    )
    fewest, most = np.sqrt(np.array(stats.chi2.interval(0.999, 7)) / 7)
    assert fewest < ratio < most


@pytest.mark.slow
def test_an_rbms_annealed_partition_function_is_the_exact_one(monkeypatch):
    params, rows = random_params(5, 30, 20, 1, tied=True), np.eye(30)
    (exact,) = nelc.score(params, rows).members
    monkeypatch.setattr(SteadyState, "max_exact_rbm_hidden", 0)
    (annealed,) = nelc.score(params, rows, effort=2).members
    assert (exact.log_likelihood_method, exact.log_likelihood_gap) == ("exact", 0)
    error = annealed.log_likelihood_stderr
    assert 0 < abs(annealed.log_likelihood - exact.log_likelihood) < 4.5 * error < 0.2


@pytest.mark.parametrize("effort", [0, 1.5, "much"])
def test_a_bad_effort_is_named(effort):
    with pytest.raises(nelc.NelcError, match="effort must be a whole number from 1"):
        nelc.score(random_params(0), np.eye(8), effort=effort)
