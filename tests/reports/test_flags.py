"""A flag claims no more than is known, and what went wrong is said."""

import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.inference.mixing import some_chain_is_stuck
from nelc_jax.inference.simulation import Simulation
from nelc_jax.inference.steady_state import SteadyState
from tests.reference import random_params, stack, three_patterns, with_idle_units

pytestmark = [
    pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning"),
    pytest.mark.usefixtures("careless_annealing"),
]


def with_a_trap(pattern):
    """One state lights 40 bits, which hold it for ever. In all others the units are fair coins."""
    signs = 2 * np.asarray(pattern) - 1
    w, a = np.tile(16 * signs, (40, 1)), np.full(40, 8 - 16 * np.sum(pattern))
    return nelc.Params(*map(np.float32, (w, a, 0.9 * w.T, 0 * signs, np.zeros(40))))


@pytest.mark.parametrize(
    ("pattern", "hidden"),
    [
        pytest.param(np.ones(13), 15, marks=pytest.mark.slow),
        pytest.param(np.ones(15), 15, marks=pytest.mark.slow),
        (np.random.default_rng(0).integers(0, 2, 30), 30),
    ],
    ids=["a quarter of the chains", "a few chains", "no chain from a random start"],
)
def test_a_value_from_a_trapped_chain_is_not_called_a_bound(pattern, hidden):
    scores = nelc.score(with_idle_units(with_a_trap(pattern), hidden), np.zeros((4, 40)))
    (member,) = scores.members
    assert member.trapped and not member.log_likelihood_is_lower_bound
    assert not member.log_likelihood_converged
    assert "lower bound" not in repr(scores) + " ".join(scores.warnings)
    assert "too high" in repr(scores)


def test_a_trap_in_a_sparse_code_is_found():
    """Each unit is on 12% of the time, except that once all are off they stay off."""
    w = np.full((40, 64), 16)
    fields = w, np.full(40, -8), w.T, np.full(64, np.log(0.12 / 0.88) - 640), np.zeros(40)
    assert SteadyState(nelc.Params(*map(np.float32, fields)), 0, 0).trapped


@pytest.mark.slow
def test_several_narrow_traps_are_found():
    traps = [with_a_trap(pattern) for pattern in np.random.default_rng(0).integers(0, 2, (3, 30))]
    w, a = (np.concatenate([trap[field] for trap in traps]) for field in (0, 1))
    model = nelc.Params(w, a, 0.9 * w.T, 0 * w[0], 0 * a)
    assert SteadyState(model, 0, 0).trapped


def test_a_unit_that_is_rarely_on_is_not_unused():
    fields = np.full((784, 1), 12), np.full(784, -12), np.zeros((1, 784)), [-8.5], np.zeros(784)
    assert nelc.analyze(nelc.Params(*map(np.float32, fields))).members[0].units_unused is False


def is_stuck(z):
    return some_chain_is_stuck(np.ones((1, z.shape[2])), Simulation(z, 4.0 * z - 2, None))


def test_traps_that_differ_only_in_a_pair_of_units_are_found():
    z = np.random.default_rng(0).integers(0, 2, (128, 512, 10), np.uint8)
    assert not is_stuck(z)
    z[5, :, 1] = z[5, :, 0]
    assert is_stuck(z)


@pytest.mark.parametrize(("occupancy", "dwell"), [(0.5, 20), (0.1, 20), (0.01, 10), (0.01, 25)])
def test_units_that_come_in_bursts_are_not_traps(occupancy, dwell):
    rng = np.random.default_rng(0)
    z = np.empty((160, 512, 100), np.uint8)
    state = rng.random((160, 100)) < occupancy
    for step in range(512):
        flips = np.where(state, 1, occupancy / (1 - occupancy)) / dwell
        z[:, step] = state = state ^ (rng.random(state.shape) < flips)
    assert not is_stuck(z)


@pytest.mark.parametrize("hidden", [1, pytest.param(9, marks=pytest.mark.optimised)])
@pytest.mark.parametrize("tied", [False, True])
def test_a_trapped_member_is_not_chosen_while_another_is_free(hidden, tied):
    w = np.full((12, 1), 20)
    fields = w, np.full(12, -10), w.T * (1 if tied else 0.5), [0], np.full(12, 0.5)
    members = nelc.Params(*map(np.float32, fields)), random_params(0, 12, 1)
    model = stack([with_idle_units(member, hidden) for member in members])
    # As if it had been trained on these rows, whose mean is its center.
    model.a_bar[1] += model.w_bar[1] @ (0.5 - model.center[1])
    model.center[1] = 0.5
    rows = np.repeat([[0], [1]], 12, axis=1)
    report = nelc.analyze(model, rows)
    for result in (report, nelc.score(model, rows)):
        assert result.values("log_likelihood").argmax() == 0 and result.best_member == 1
        assert "0 (trapped)" in repr(result) and "of the untrapped" in repr(result)
        # Without an exact method, the trapped member's value is no estimate.
        counted = result.values("log_likelihood")[hidden > 8 and not tied :]
        assert result.medians["log_likelihood"] == counted.mean()
    np.testing.assert_array_equal(nelc.sample(model), nelc.sample(model, member=1))
    for shown in (report, nelc.analyze(model)):
        assert nelc.plots.member(shown).get_suptitle().startswith("Member 1,")


@pytest.mark.slow
def test_a_run_that_has_learned_nothing_says_so(small_report):
    assert small_report.warnings == []
    rng = np.random.default_rng(0)
    blocks = np.arange(600) // 20 == rng.integers(0, 3, (900, 1))
    rows = rng.random((900, 600)) < np.where(blocks, 0.12, 0.001)
    settings = nelc.Settings(preset="best", models=1, hidden=4, epochs=60, monitor_every=0)
    with pytest.warns(nelc.NelcWarning, match="Member 0: every hidden unit is unused"):
        run = nelc.train(rows, settings)
    for report in (nelc.analyze(run), nelc.analyze(run.params)):
        assert report.members[0].units_unused and "nothing was learned" in report.warnings[0]


def test_a_fit_below_independent_columns_is_said():
    data = three_patterns()
    report = nelc.analyze(nelc.Run(stack([random_params(0, 24)]), data=data))
    means = data.bits.mean(0)
    independent = np.log(np.where(data.bits, means, 1 - means)).sum(1).mean()
    assert f"independent columns, {independent:.2f} nats" in report.warnings[0]


def test_labels_that_cannot_be_used(small_run):
    too_many, single = (
        nelc.analyze(small_run, nelc.load_data(small_run.data.bits, labels=labels))
        for labels in (np.arange(300), ["a"] * 300)
    )
    assert "labels were ignored: they have 300" in too_many.warnings[0]
    assert np.isnan(single.values("sampling_gain")).all()


def test_one_row_has_no_error_from_the_choice_of_rows(small_run):
    scores = nelc.score(small_run, small_run.data.take([0]))
    assert "nan" not in repr(scores) and "log_likelihood_row_stderr" in scores.members[0].notes


@pytest.mark.slow
def test_periodic_rows_are_not_aliased():
    """Every second row is of one kind, which the model scores many nats higher."""
    rows = np.repeat(np.eye(2), 12, axis=1)[np.arange(5999) % 2]
    rows[1::2] = np.random.default_rng(0).integers(0, 2, rows[1::2].shape)
    run = nelc.train(rows, nelc.Settings(models=3, hidden=3, epochs=30))
    scores = nelc.score(run, rows).rows
    error = np.hypot(scores.std(1) / np.sqrt(3000), run.history["log_likelihood_stderr"][:, -1])
    assert (np.abs(run.history["log_likelihood"][:, -1] - scores.mean(1)) < 5 * error).all()

    striped = np.repeat(np.eye(2), 12, axis=1)[np.arange(30_000) % 2]
    drawn = nelc.plots.moments(nelc.analyze(run, striped)).axes[1].lines[-1].get_xdata()
    np.testing.assert_allclose(np.abs(drawn), 0.25, atol=1e-3)
