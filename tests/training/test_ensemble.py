from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import nelc_jax as nelc
from nelc_jax.analysis.classes import assignment
from nelc_jax.analysis.entropy import tilt
from nelc_jax.analysis.likelihood import annealing, guessing, mixture, rbm_annealing
from nelc_jax.analysis.posterior.by_enumeration import explain_block
from nelc_jax.analysis.samples import simulation
from nelc_jax.training import member as one_member
from nelc_jax.training.ensemble import Ensemble, compiled_advance
from nelc_jax.training.optimizer import make_optimizer
from nelc_jax.training.rows import training_rows
from tests.commands import SMALL, assert_same_run, succeed
from tests.reference import Enumerated, categorical_params, random_params, three_patterns

DATA = three_patterns()
BITS = DATA.bits
CATEGORICAL = nelc.load_data(np.arange(40).reshape(10, 4) % [2, 3, 5, 7], categorical=True)
MIXED = replace(
    CATEGORICAL,
    bits=np.where(np.eye(10, 4), np.uint8(255), CATEGORICAL.bits),
    weights=np.arange(10.0),
)
QUICK = nelc.Settings(models=3, hidden=3, epochs=4, schedule_epochs=30, monitor_every=0)


def test_a_whole_run_is_traced_once(monkeypatch):
    traces, step = [], one_member.train_step

    def counted(*arguments, **options):
        traces.append(1)
        return step(*arguments, **options)

    monkeypatch.setattr(one_member, "train_step", counted)
    nelc.train(BITS, replace(QUICK, learning_rate=0.0123))
    assert len(traces) == 1


def test_a_member_depends_on_the_seed_and_its_index_alone():
    three, again = nelc.train(BITS, QUICK), nelc.train(BITS, QUICK)
    five, other = (nelc.train(BITS, replace(QUICK, **new)) for new in ({"models": 5}, {"seed": 1}))
    np.testing.assert_array_equal(three.params.w, again.params.w)
    np.testing.assert_array_equal(three.params.w, five.params.w[:3])
    assert len(np.unique([*five.params.w[:, 0, 0], *other.params.w[:, 0, 0]])) == 8


def test_cutting_an_epoch_changes_nothing():
    whole, cut = (Ensemble(QUICK, DATA, np.arange(3)) for _ in range(2))
    whole.advance(100)
    for steps in (1, 12, 17):
        cut.advance(steps)
    assert whole.step == cut.step == 30
    np.testing.assert_equal(whole.snapshot(), cut.snapshot())


def test_vmapping_all_members_as_on_an_accelerator_gives_the_same_steps():
    ensembles = [Ensemble(replace(QUICK, models=4), DATA, np.arange(4)) for _ in range(2)]
    ensembles[1]._one_at_a_time = False
    for ensemble in ensembles:
        ensemble.advance(3)
    for name, array in ensembles[0].snapshot().items():
        np.testing.assert_allclose(ensembles[1].snapshot()[name], array, atol=1e-4)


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
    optimizer = make_optimizer(nelc.Settings(), 100, np.float32(0.7))
    move, _ = optimizer.update(slope, optimizer.init(params), params)
    np.testing.assert_allclose(move.w, -0.1 * slope.w / np.sqrt(0.1 * slope.w**2 + 1e-4), rtol=1e-5)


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


@pytest.mark.parametrize("given", [{"hidden": 2}, {"hidden": 10, "epochs": 100}], ids=str)
def test_best_recovers_a_planted_distribution(given):
    planted = Enumerated(random_params(0, 8, 2, decoder=3))
    rows = planted.draw(20_000)
    run = nelc.train(rows, nelc.Settings(preset="best", models=3, monitor_every=0, **given))

    def divergence(log_probs):
        return planted.visible_law @ (np.log(planted.visible_law) - log_probs)

    learned = [divergence(np.log(Enumerated(run.member(index)).visible_law)) for index in range(3)]
    independent = planted.x @ np.log(rows.mean(0)) + (1 - planted.x) @ np.log(1 - rows.mean(0))
    assert np.median(learned) < 0.05 * divergence(independent)


def test_the_penalty_keeps_best_from_learning_noise():
    noise = np.random.default_rng(0).integers(0, 2, (2400, 60))
    settings = nelc.Settings(preset="best", hidden=5, models=1, epochs=100, monitor_every=0)
    guarded, unguarded = (
        -60 * np.log(2) - nelc.score(nelc.train(noise[:400], each), noise[400:]).rows.mean()
        for each in (settings, replace(settings, penalty=0))
    )
    assert 0 < guarded < unguarded / 2


def assert_lowers(function, *arguments):
    for platform in ("tpu", "cuda"):
        text = jax.export.export(function, platforms=[platform])(*arguments).mlir_module()
        assert "f64" not in text
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products and all("HIGHEST, HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"preset": "best", "hidden": 3},
        {"preset": "best", "hidden": 12},
        {"preset": "best", "hidden": 12, "gradient": "posterior"},
        {"model": "rbm"},
        {"model": "rbm", "gradient": "pcd"},
        {"model": "rbm", "gradient": "exact"},
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", ["bits", pytest.param("mixed", marks=pytest.mark.slow)])
def test_training_lowers_for_accelerators_in_full_precision(given, kind):
    settings = nelc.Settings(**given)
    rows = training_rows(DATA if kind == "bits" else CATEGORICAL if "model" in given else MIXED)
    start = jax.vmap(partial(one_member.init_member, settings, rows, 0))
    members = jax.eval_shape(start, np.arange(2, dtype=np.int32))
    mesh = Mesh(np.array(jax.devices()[:1]), ("members",))
    advance = compiled_advance(settings, settings.chain_length, mesh, False)
    assert_lowers(advance, members, rows, *np.int32([10, 0, 30]))


def test_analysis_lowers_for_accelerators_in_full_precision():
    params, z, x = random_params(0), np.zeros((4, 3), np.uint8), np.zeros((4, 8), np.uint8)
    keys, floats = np.zeros((4, 2), np.uint32), np.zeros((4, 4), np.float32)
    assert_lowers(tilt.find_tilts, params, z, z)
    assert_lowers(tilt.draw_entries, params, keys, z, z, floats[:, :3], floats[0])
    assert_lowers(jax.jit(lambda *given: simulation.run_segment(*given, steps=8)), params, keys, z)
    assert_lowers(mixture.mix_block, z, floats[0], floats, floats)
    assert_lowers(mixture.rbm_hidden_block, params, np.arange(8, dtype=np.int32))
    assert_lowers(assignment.classify_block, params, np.float32(x), z)
    pool, count, tile = floats[:, :3], np.int32(5), annealing.TILE
    rows, start = jax.eval_shape(partial(annealing.draw_rows, count=tile), params, keys[0], pool)
    run = rows, start.logits, start, count, True, count
    assert_lowers(annealing.anneal_block, params, keys[0], pool, *run)
    assert_lowers(guessing.fit_recognition, params, keys[0], pool, count)
    base = rbm_annealing.broad_base(params, len(x))
    assert_lowers(rbm_annealing.anneal_rbm, params, keys[0], base, np.float32(x), count, True)
    assert_lowers(rbm_annealing.settle, params, keys[0], np.float32(x))


@pytest.mark.slow
def test_categories_and_missing_entries_lower_for_accelerators_in_full_precision():
    params, codes = categorical_params(0, (2, 3, 5, 7)), MIXED.bits[:4]
    z, keys, count = np.zeros((4, 3), np.float32), np.zeros((4, 2), np.uint32), np.int32(5)
    assert_lowers(tilt.find_tilts, params, z, z)
    assert_lowers(tilt.draw_entries, params, keys, z, z, z, z[:, 0])
    assert_lowers(mixture.mix_incomplete_block, params, z, z[:, 0], z, codes)
    explain = partial(explain_block, wanted="visible", has_missing=True)
    assert_lowers(jax.jit(explain), params, z[None], z.T[None], codes, np.zeros(4, "i"), keys)
    draw = partial(annealing.draw_rows, count=annealing.TILE)
    rows, start = jax.eval_shape(draw, params, keys[0], z)
    run = rows, start.logits, start, count, False, count, count
    anneal = jax.jit(partial(annealing.anneal_block, has_missing=True))
    assert_lowers(anneal, params, keys[0], z, *run)
