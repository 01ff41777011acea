import copy
import pickle
from dataclasses import asdict, replace
from typing import get_args

import jax.numpy as jnp
import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax import Settings
from nelc_jax.data import load_data
from nelc_jax.training.limits import plan_run
from nelc_jax.training.member import batch_size_at, chain_length_at
from nelc_jax.training.presets import GRADIENTS
from nelc_jax.training.sizing import DataSize, factors_in, for_data


def test_the_paper_preset_is_the_papers():
    paper = Settings()
    assert (paper.models, paper.hidden, paper.chain_length, paper.chains) == (30, 5, 40, 1)
    assert (paper.epochs, paper.steps_per_epoch, paper.learning_rate) == (120, 30, 0.1)
    assert (paper.penalty, paper.hidden_offset, paper.final_rate_fraction) == (0, 0, 1)
    assert [batch_size_at(paper, epoch) for epoch in (0, 60, 119, 500)] == [10, 30, 50, 50]


def test_the_large_preset_is_the_papers():
    large = Settings(preset="paper-large")
    assert (large.hidden, large.learning_rate) == (24, 0.02)
    assert large.epochs * large.steps_per_epoch == 12_000
    assert [batch_size_at(large, epoch) for epoch in (0, 399)] == [40, 240]
    assert [chain_length_at(large, epoch) for epoch in (0, 199, 200, 399)] == [50, 50, 100, 100]


def test_the_choices_of_gradient_are_the_table_of_rules():
    choices = get_args(Settings.__annotations__["gradient"])
    assert set(choices) == {name for rules in GRADIENTS.values() for name in rules}


def test_defaults_follow_the_model_and_its_size():
    rbm, persistent = Settings(model="rbm"), Settings(model="rbm", gradient="pcd", batch_size=20)
    assert (rbm.gradient, rbm.chain_length, rbm.final_chain_length) == ("cd", 10, 10)
    assert (persistent.chain_length, persistent.chains, persistent.final_batch_size) == (1, 20, 20)
    assert Settings(preset="best", hidden=8).gradient == "exact"
    assert Settings(preset="best", hidden=9).gradient == "guided"
    assert Settings(preset="paper-large", chain_length=7).final_chain_length == 7
    assert type(Settings(hidden=np.int64(4)).hidden) is int


DIGITS, GENOMES = DataSize(60_000, 784, 297), DataSize(4000, 805, 711)


def test_sparse_rows_get_fewer_units_and_a_finer_run_than_dense_ones():
    noise = np.random.default_rng(0).random((20_000, 160))
    sparse, dense = (
        plan_run(Settings(preset="best"), load_data(noise < rate)) for rate in (0.02, 0.5)
    )
    # A column that is on 2% of the time holds 0.141 bits.
    assert (sparse.hidden, dense.hidden) == (96, 256)
    assert sparse.learning_rate < dense.learning_rate and sparse.echo < dense.echo


def test_best_is_sized_for_the_data_except_in_what_is_named():
    best = Settings(preset="best")
    sizes = (
        DIGITS,
        GENOMES,
        DataSize(16_000, 16, 13),
        DataSize(10**6, 10**5, 9e4),
        DataSize(2, 1, 0),
    )
    assert [for_data(best, size).hidden for size in sizes] == [256, 160, 32, 64, 32]
    many = for_data(best, DIGITS)
    assert many.schedule_epochs == many.epochs > best.epochs
    assert for_data(many, GENOMES) == for_data(best, GENOMES)
    named = for_data(best.replace(hidden=128, epochs=7, echo=0.1), DIGITS)
    assert (named.hidden, named.epochs, named.schedule_epochs, named.echo) == (128, 7, 7, 0.1)
    assert for_data(Settings(**asdict(best)), DIGITS) == best


def clustered(clusters, rows, **options):
    rng = np.random.default_rng(clusters)
    chances = rng.uniform(0.1, 0.9, (clusters, 2, 40))[rng.integers(clusters, size=rows)]
    table = (rng.random(chances.shape) < chances)[:, : 1 + bool(options)].sum(1)
    return load_data(np.where(rng.random(table.shape) < 0.05, np.nan, table), **options)


@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
@pytest.mark.parametrize("options", [{}, {"categorical": True}], ids=["bits", "categories"])
@pytest.mark.parametrize("clusters", [1, 3, 6])
def test_the_means_of_so_many_clusters_span_one_factor_fewer(clusters, options):
    data = clustered(clusters, 3000, **options)
    # Noise reaches the edge now and then.
    assert factors_in(data) in (clusters - 1, clusters)
    doubled = load_data(data, weights=np.full(data.rows, 2), survey=False)
    assert factors_in(doubled) == factors_in(data.take(np.arange(6000) // 2))


@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
def test_a_table_that_teaches_little_gets_a_small_model_and_a_short_run():
    plain, rich = (plan_run(Settings(preset="best"), clustered(n, 1000)) for n in (3, 30))
    assert plain.hidden == 12 < rich.hidden and plain.epochs < rich.epochs


def test_parities_count_although_no_pair_of_columns_shows_them():
    one, other = np.random.default_rng(0).integers(2, size=(2, 1000, 5))
    data = load_data(np.hstack([one, other, one ^ other]))
    assert factors_in(data) in (25, 26)
    assert plan_run(Settings(preset="best"), data).epochs == 600


def test_the_recipe_has_no_cliff():
    """A hundredth more rows or columns changes no setting by more than its own rounding."""
    rng, best = np.random.default_rng(0), Settings(preset="best", hidden=64)
    steps = {"epochs": 15, "learning_rate": 0.0011, "sweeps": 1, "echo": 0.021, "memory": 0.2}
    edges = [(19_900, 69, 22), (19_900, 500, 200), (5000, 32, 30), (10**5, 100, 63.8)]
    for rows, columns, bits in [*edges, *np.exp(rng.uniform([4, 2, 1], [12, 8, 6], (200, 3)))]:
        one, other = (for_data(best, DataSize(k * rows, k * columns, k * bits)) for k in (1, 1.01))
        for name, step in steps.items():
            assert abs(getattr(one, name) - getattr(other, name)) <= step, (name, rows, columns)
    assert for_data(Settings(preset="best"), DataSize(17_000, 69, 55)).sweeps == 3


def test_the_released_rules_keep_their_recipe():
    posterior = for_data(Settings(preset="best", gradient="posterior"), DIGITS)
    assert (posterior.models, posterior.hidden, posterior.epochs, posterior.chains) == (
        4,
        32,
        500,
        256,
    )
    assert (posterior.learning_rate, posterior.penalty, posterior.rms_decay) == (0.05, 1, 0.9)
    assert (posterior.sweeps, posterior.hidden_bias, posterior.warmup) == (1, 0, 0)


CHOICES = {
    "preset": ["paper", "paper-large", "best"],
    "model": ["nelc", "rbm"],
    "hidden": [3, 5, 32],
    "epochs": [40, 120, 500],
    "schedule_epochs": [120, 500],
    "batch_size": [10, 64, 512],
    "final_batch_size": [50, 64],
    "chain_length": [1, 40],
    "bias_from_data": [False, True],
}


def test_replace_equals_naming_the_settings_afresh():
    """The choices include derived values, which stay once they have been named."""
    rng = np.random.default_rng(0)

    def some():
        names = rng.choice(list(CHOICES), rng.integers(4), replace=False).tolist()
        return {name: rng.choice(CHOICES[name]).item() for name in names}

    for _ in range(300):
        first, second, third = some(), some(), some()
        settings = pickle.loads(pickle.dumps(copy.copy(Settings(**first).replace(**second))))
        assert settings.replace(**third) == Settings(**first | second | third)
        assert Settings(**asdict(settings)) == settings


def test_dataclasses_replace_names_the_method_that_derives_afresh():
    for settings in (Settings(), pickle.loads(pickle.dumps(Settings(preset="best")))):
        with pytest.raises(nelc.NelcError, match=r"Use settings\.replace"):
            replace(settings, epochs=7)


def test_a_reopened_run_knows_which_settings_were_named(small_run, tmp_path):
    small_run.save(tmp_path)
    assert nelc.open_run(tmp_path).settings.replace(epochs=7).schedule_epochs == 7
    nelc.resume(tmp_path, epochs=31)
    extended = nelc.open_run(tmp_path).settings
    assert extended.replace(seed=1) == Settings(
        **asdict(small_run.settings) | {"epochs": 31, "seed": 1}
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"models": 0}, "models must be a whole number from 1"),
        ({"hidden": 2.5}, "hidden must be a whole number"),
        ({"hidden": True}, "hidden must be a whole number"),
        ({"learning_rate": float("nan")}, "learning_rate must be a finite number"),
        ({"learning_rate": float("inf")}, "learning_rate must be a finite number"),
        ({"seed": -1}, "seed must be"),
        ({"preset": "fast"}, "preset must be one of paper, paper-large, best"),
        ({"gradient": "cd"}, "does not apply to the model nelc"),
        ({"gradient": "exact", "hidden": 20}, "limited to hidden <= 10"),
        ({"gradient": "exact", "chains": 1}, "at least 2 draws"),
        ({"epochs": 10**6, "steps_per_epoch": 10**6}, "at most 2,147,483,647"),
    ],
)
def test_bad_settings_are_named(given, message):
    with pytest.raises(nelc.NelcError, match=message):
        Settings(**given)


def test_a_run_that_cannot_fit_is_refused_before_it_makes_a_folder(tmp_path):
    huge = Settings(models=10_000, hidden=1024)
    with pytest.raises(nelc.NelcError, match="GiB of memory"):
        nelc.train(np.zeros((2, 100_000), np.uint8), huge, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_number_may_be_an_array_of_no_axes():
    given = {"learning_rate": jnp.float32(0.5), "hidden": jnp.arange(9)[3], "seed": np.array(2)}
    assert Settings(**given) == Settings(learning_rate=0.5, hidden=3, seed=2)
    for bad in (jnp.float32(2.5), jnp.array(True), jnp.arange(1, 3)):
        with pytest.raises(nelc.NelcError, match="whole number"):
            Settings(hidden=bad)
