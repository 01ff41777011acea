import jax
import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.training import member as one_member
from nelc_jax.training.ensemble import Ensemble, Job
from nelc_jax.training.member import hyperparameters_of, optimizer_at, structure_of
from tests.commands import SMALL, assert_same_run, succeed
from tests.reference import Enumerated, random_params, three_patterns

DATA = three_patterns()
BITS = DATA.bits
QUICK = nelc.Settings(models=3, hidden=3, epochs=4, schedule_epochs=30, monitor_every=0)


def test_a_whole_run_is_traced_once(monkeypatch):
    traces, step = [], one_member.train_step

    def counted(*arguments, **options):
        traces.append(1)
        return step(*arguments, **options)

    monkeypatch.setattr(one_member, "train_step", counted)
    nelc.train(BITS, QUICK.replace(chain_length=13))
    assert len(traces) == 1


def test_a_member_depends_on_the_seed_and_its_index_alone():
    three, again = nelc.train(BITS, QUICK), nelc.train(BITS, QUICK)
    five, other = (nelc.train(BITS, QUICK.replace(**new)) for new in ({"models": 5}, {"seed": 1}))
    np.testing.assert_array_equal(three.params.w, again.params.w)
    np.testing.assert_array_equal(three.params.w, five.params.w[:3])
    assert len(np.unique([*five.params.w[:, 0, 0], *other.params.w[:, 0, 0]])) == 8


def test_where_a_run_is_cut_changes_nothing():
    settings = QUICK.replace(final_chain_length=9, schedule_epochs=6)
    whole, cut = (Ensemble(Job((settings,), DATA), np.arange(3)) for _ in range(2))
    means = whole.advance(1000)
    assert whole.step == 90, "the chain's length changes there"
    parts = [cut.advance(stop) for stop in (1, 13, 30, 47, 90)]
    assert [part.shape[1] for part in parts] == [0, 0, 1, 0, 2]
    np.testing.assert_array_equal(means, np.hstack(parts))
    np.testing.assert_equal(whole.arrays(), cut.arrays())


def test_each_epoch_of_a_long_call_has_its_own_batch_size():
    def after(*stops):
        ensemble = Ensemble(Job((QUICK,), DATA), np.arange(3))
        while stops := [stop for stop in stops if stop > ensemble.step]:
            ensemble.advance(stops[0])
        return ensemble.arrays()

    np.testing.assert_equal(after(30 * 70), after(*range(30, 30 * 71, 30)))


def test_vmapping_all_members_as_on_an_accelerator_gives_the_same_steps():
    ensembles = [Ensemble(Job((QUICK.replace(models=4),), DATA), np.arange(4)) for _ in range(2)]
    ensembles[1].one_at_a_time = False
    for ensemble in ensembles:
        ensemble.advance(3)
    for name, array in ensembles[0].arrays().items():
        np.testing.assert_allclose(ensembles[1].arrays()[name], array, atol=1e-4)


@pytest.mark.slow
def test_the_number_of_devices_changes_no_bit(tmp_path, patterns_file):
    """Rounding depends on the compiler's settings, so this uses the command's own."""
    train = "train", patterns_file, *SMALL, "--epochs", 3, "--no-report"
    for models, devices in ((30, 1), (30, 4), (1, 8)):
        arguments = [*train, "--out", tmp_path / str(devices)]
        arguments[arguments.index("--models") + 1] = models
        succeed(*arguments, config={"jax_num_cpu_devices": devices}, environment={"XLA_FLAGS": ""})
    assert_same_run(tmp_path / "1", tmp_path / "4")
    thirty, one = (nelc.open_run(tmp_path / name).params.w for name in ("4", "8"))
    assert len(thirty) == 30
    np.testing.assert_array_equal(one, thirty[:1])


def test_the_papers_optimiser_is_plain_rmsprop():
    params, slope = random_params(0), random_params(1)
    optimizer = optimizer_at(
        structure_of(paper := nelc.Settings()),
        hyperparameters_of(paper),
        None,
        np.int32(2500),
        None,
    )
    move, _ = optimizer.update(slope, optimizer.init(params), params)
    np.testing.assert_allclose(move.w, -0.1 * slope.w / np.sqrt(0.1 * slope.w**2 + 1e-4), rtol=1e-5)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_short_run_learns_real_digits():
    run = nelc.train("mnist-012", nelc.Settings(models=2, epochs=15))
    report = nelc.analyze(run)
    independent_pixels = -205.05
    assert (report.values("log_likelihood") > independent_pixels + 45).all()
    sigma, error = report.values("entropy_production"), report.values("entropy_production_stderr")
    assert (sigma > 1).all() and (error < 0.02 * sigma).all()

    def monitor_excess(name):
        errors = run.history[f"{name}_stderr"][:, -1] + report.values(f"{name}_stderr")
        return run.history[name][:, -1] - report.values(name), 5 * errors

    # The monitor uses other methods: its sigma agrees, and its likelihood is a close lower bound.
    excess, allowed = monitor_excess("entropy_production")
    assert (np.abs(excess) < allowed).all()
    excess, allowed = monitor_excess("log_likelihood")
    assert (excess < allowed).all() and (excess > -0.3 - allowed).all()


@pytest.mark.parametrize(
    "given",
    [{"hidden": 2}, {"hidden": 10, "epochs": 100}],
    ids=str,
)
@pytest.mark.slow
def test_best_recovers_a_planted_distribution(given):
    planted = Enumerated(random_params(0, 8, 2, decoder=3))
    rows = planted.draw(20_000)
    run = nelc.train(rows, nelc.Settings(preset="best", models=3, monitor_every=0, **given))

    def divergence(log_probs):
        return planted.visible_distribution @ (np.log(planted.visible_distribution) - log_probs)

    learned = [
        divergence(np.log(Enumerated(run.member(index)).visible_distribution)) for index in range(3)
    ]
    independent = planted.x @ np.log(rows.mean(0)) + (1 - planted.x) @ np.log(1 - rows.mean(0))
    assert np.median(learned) < 0.05 * divergence(independent)


@pytest.mark.slow
def test_the_penalty_keeps_best_from_learning_noise():
    noise = np.random.default_rng(0).integers(0, 2, (2400, 60))
    settings = nelc.Settings(preset="best", hidden=5, models=1, epochs=100, monitor_every=0)
    guarded, unguarded = (
        -60 * np.log(2) - nelc.score(nelc.train(noise[:400], each), noise[400:]).rows.mean()
        for each in (settings, settings.replace(penalty=0))
    )
    assert 0 < guarded < unguarded / 2


def test_another_rate_or_penalty_compiles_nothing_and_trains_otherwise(caplog):
    settings = nelc.Settings(models=1, hidden=3, epochs=2, penalty=1.0, monitor_every=0)
    first = nelc.train(three_patterns(), settings)
    with jax.log_compiles():
        others = [
            nelc.train(three_patterns(), settings.replace(**change))
            for change in ({"learning_rate": 0.03}, {"penalty": 3.0}, {"init_scale": 1.0})
        ]
    assert "_member_of_all" not in caplog.text
    assert not any(np.allclose(run.params.w, first.params.w) for run in others)
    with jax.log_compiles():
        nelc.train(three_patterns(), settings.replace(chain_length=3))
    assert "advance_member_of_all" in caplog.text
