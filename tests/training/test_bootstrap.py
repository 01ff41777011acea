"""The Bayesian bootstrap, against Dirichlet's law."""

import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import nelc_jax as nelc
from nelc_jax.training.batches import training_rows
from nelc_jax.training.member import advance_member, hyperparameters_of, init_member, structure_of
from tests.reference import three_patterns, with_holes

BOOTSTRAP = nelc.Settings(bootstrap=True, models=3, hidden=2, epochs=4, monitor_every=0)
GROUP = np.arange(40) < 10
pytestmark = pytest.mark.filterwarnings("ignore:.*(are missing|weights|units):nelc_jax.NelcWarning")


def shares_of_group(data, members=400):
    """Each member's weight of the rows whose first column is on, from 12,800 draws."""
    rows = jax.device_put(training_rows(data))

    def share(key):
        batch = lambda step: rows.draw(jax.random.fold_in(key, step), 64, 64, key).x  # noqa: E731
        return jax.vmap(batch)(np.arange(10**6, 10**6 + 200))[..., 0].mean()

    return np.asarray(jax.lax.map(share, jax.random.split(jax.random.key(0), members)), float)


@pytest.mark.parametrize(
    ("rows", "weights"),
    [
        (GROUP, None),
        ([1, 0], [10, 30]),
        pytest.param(np.repeat(GROUP, 8), np.full(320, 1 / 8), marks=pytest.mark.slow),
    ],
    ids=["rows", "counts", "fractions"],
)
@pytest.mark.optimised
def test_ten_rows_of_forty_weigh_as_beta_10_30(rows, weights):
    options = {} if weights is None else {"weights": weights, "survey": False}
    shares = shares_of_group(nelc.load_data(np.c_[rows, rows].astype(int), **options))
    assert stats.kstest(shares, stats.beta(10, 30).cdf).pvalue > 1e-3
    assert shares.std() == pytest.approx(stats.beta(10, 30).std(), rel=4 / 800**0.5)


@pytest.mark.optimised
def test_a_surveys_row_is_one_person_whatever_its_weight():
    weights = np.where(GROUP, 300, 100)
    shares = shares_of_group(nelc.load_data(np.c_[GROUP, GROUP], weights=weights, survey=True))
    assert stats.kstest(shares / (3 - 2 * shares), stats.beta(10, 30).cdf).pvalue > 1e-3


def test_a_member_depends_on_seed_and_index_alone_and_resumes_exactly(tmp_path):
    data = three_patterns()
    whole = nelc.train(data, BOOTSTRAP)
    nelc.train(data, BOOTSTRAP.replace(models=2, epochs=2, schedule_epochs=4), out=tmp_path / "run")
    resumed = nelc.resume(tmp_path / "run", epochs=4)
    np.testing.assert_array_equal(resumed.params.w, whole.params.w[:2])
    assert "spread" in repr(nelc.analyze(resumed))


def test_members_side_by_side_need_no_memory_for_each_row():
    def scratch(rows):
        data = training_rows(nelc.load_data(np.resize(np.eye(3, dtype=np.uint8), (rows, 3))))

        def train(data, index):
            run = structure_of(BOOTSTRAP), hyperparameters_of(BOOTSTRAP), data
            member = init_member(*run, np.uint32(0), index)
            return advance_member(*run, jax.numpy.array([10]), 0, 30, member)

        program = jax.jit(jax.vmap(train, (None, 0))).lower(data, np.arange(30)).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert scratch(300_000) - scratch(3000) < 300_000


def test_draws_come_from_the_members_in_turn_or_are_called_conditional(tmp_path):
    run, rows = nelc.train(three_patterns(), BOOTSTRAP), with_holes(three_patterns().bits[:9])
    drawn = nelc.impute(run, rows, draws=3)
    for member in range(3):
        np.testing.assert_array_equal(
            drawn[member], nelc.impute(run, rows, draws=1, member=member)[0]
        )
    run.save(tmp_path / "params.npz")
    np.testing.assert_array_equal(nelc.impute(tmp_path / "params.npz", rows, draws=3), drawn)
    with pytest.warns(nelc.NelcWarning, match="spread is too small"):
        nelc.impute(run, rows, draws=5)
    for model, options in ((run, {"member": 0}), (run.member(0), {}), (run.params, {})):
        with pytest.warns(nelc.NelcWarning, match="conditional samples of member"):
            nelc.impute(model, rows, draws=5, **options)


def test_a_bootstrap_has_enough_members_unless_they_are_named():
    best = nelc.Settings(preset="best", bootstrap=True)
    assert [best.models, best.replace(models=3).models, best.replace(preset="paper").models] == [
        20,
        3,
        30,
    ]


@pytest.mark.optimised
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.slow
def test_default_draws_carry_the_error_of_the_parameters(ordered, tmp_path):
    """A fair bit, independent of all else, is seen in 100 of 1,000 rows."""
    rows = np.random.default_rng(0).integers(2, size=(1000, 4)).astype(float)
    rows[np.arange(1000) % 10 > 0, 0] = np.nan
    settings = nelc.Settings(preset="best", hidden=2, epochs=30, balance=False, monitor_every=0)
    run = nelc.train(nelc.load_data(rows, ordered=ordered), settings, out=tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*multiple imputation")
        drawn = nelc.impute(run, rows, draws=20)
    # The filled 90% share the error of a mean of 100, beside their own noise.
    expected = np.hypot(0.9 * 0.5 / 100**0.5, 0.5 * 900**0.5 / 1000)
    ratio = 19 * drawn[:, :, 0].mean(1).var(ddof=1) / expected**2
    assert 1e-3 < stats.chi2(19).cdf(ratio) < 1 - 1e-3
    np.testing.assert_array_equal(nelc.impute(tmp_path, rows, draws=20), drawn)
