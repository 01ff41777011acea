import subprocess

import numpy as np
import pytest
from scipy import signal, stats
from threadpoolctl import threadpool_info

import nelc_jax as nelc
from experiments import run_all
from experiments.benchmarks import (
    alignment,
    balance,
    baselines,
    bootstrap,
    chain_measures,
    compare_rbm,
    complete_digits,
    estimators,
    imputation,
    likelihood,
    planted,
    recording,
    scoring,
    verdicts,
)
from experiments.common import one_job_a_core
from experiments.intervals import Interval, spearman
from experiments.paper import reproduce, studies
from experiments.paper.claims import FAILS, HOLDS, OPEN, correlation_verdict
from tests.reference import random_params, three_patterns

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.slow
def test_the_reproduction_runs_and_picks_up_where_it_stopped(tmp_path, monkeypatch):
    reproduce.main(["--quick", "--out", str(tmp_path)])
    out = tmp_path / "quick"
    table = (out / "claims.md").read_text(encoding="utf-8")
    assert len(table.splitlines()) == 2 + 13
    assert {path.stem for path in out.glob("*.png")} == set(reproduce.FIGURES)
    monkeypatch.setattr(reproduce, "subprocess", None)
    reproduce.main(["--quick", "--out", str(tmp_path)])
    assert (out / "claims.md").read_text(encoding="utf-8") == table


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        (balance, "| clusters | 0."),
        (recording, "| symmetric spins | 1 | 0 |"),
        (studies, "| 60:30:10 | 3 |"),
        (likelihood, "| -205.09 |"),
        (compare_rbm, "| PCD-10 RBM | 4 |"),
        (alignment, "| autoregressive softmax regression, ridge "),
        (imputation, "| KNNImputer ("),
    ],
    ids=[
        "balance",
        "recording",
        "studies",
        "likelihood",
        "rbm",
        "alignment",
        "imputation",
    ],
)
@pytest.mark.slow
def test_quick_modes(script, expected, tmp_path, capsys):
    script.main(["--quick", "--out", str(tmp_path)])
    assert expected in capsys.readouterr().out


@pytest.mark.slow
def test_the_planted_study(capsys):
    planted.main(["--quick"])
    assert "| exact, best | " in capsys.readouterr().out


@pytest.mark.slow
def test_the_scoring_study(capsys):
    scoring.main(["--quick"])
    assert "| weights of 1 | 18 | 1 | -" in capsys.readouterr().out


@pytest.mark.slow
def test_rubins_intervals_cover_as_a_posteriors_do_by_default_but_not_from_one_member():
    def from_beta_posteriors(seed):
        """Within each class, as the other columns vote. It covers 95% of many trials."""
        rows, rng = bootstrap.incomplete_rows(seed), np.random.default_rng([seed, 1])
        tables, is_hole = np.repeat(rows[None], bootstrap.DRAWS, 0), np.isnan(rows[:, 0])
        for is_in in (rows[:, 1:].sum(1) >= 2, rows[:, 1:].sum(1) < 2):
            seen, holes = rows[is_in & ~is_hole, 0], is_in & is_hole
            chances = rng.beta(seen.sum(), (1 - seen).sum(), (len(tables), 1))
            tables[:, holes, 0] = rng.random((len(tables), holes.sum())) < chances
        return bootstrap.rubin(tables)

    def against_them(seeds, **options):
        """The p-value of covering less often on the same rows (McNemar), and the widths' ratios."""
        pairs = [(bootstrap.trial(seed, {}, options), from_beta_posteriors(seed)) for seed in seeds]
        means, _, widths = np.transpose(pairs)
        ours, theirs = abs(means - bootstrap.TRUTH) < widths
        lost, won = int((theirs & ~ours).sum()), int((ours & ~theirs).sum())
        return stats.binom.cdf(won, won + lost, 0.5), np.log(widths[0] / widths[1])

    p_value, log_ratios = against_them(range(1000, 1060))
    assert p_value > 1e-3 and abs(log_ratios.mean()) < 4 * stats.sem(log_ratios)
    p_value, log_ratios = against_them(range(1000, 1060), member=0)
    assert p_value < 1e-3 and log_ratios.mean() < np.log(0.5)


@pytest.mark.slow
def test_the_study_of_verdicts(capsys):
    verdicts.main(["--quick"])
    assert "| 8% exact copies | 1 | 1 | 0 | 0 | 0 |" in capsys.readouterr().out


@pytest.mark.slow
def test_the_study_of_estimators(capsys):
    estimators.main(["--quick"])
    assert "| 0.1 | at most 0." in capsys.readouterr().out


def test_finished_benchmarks_are_kept_and_failed_ones_are_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run_all, "COMMANDS", {"one": "calendar 2000 2", "two": "no_such_module"})
    with pytest.raises(subprocess.CalledProcessError):
        run_all.main([])
    (table,) = (tmp_path / "results/tables").iterdir()
    run_all.COMMANDS["one"] = "calendar 2001 2"
    run_all.main(["--only", "one"])
    assert "February 2000" in table.read_text(encoding="utf-8")


def test_mixing_times_of_a_linear_process():
    decays, chains = np.exp(-1 / np.array([2.0, 10.0])), 400
    noise = np.random.default_rng(0).normal(size=(2100, chains, 2))
    paths = np.stack([signal.lfilter([1], [1, -decays[i]], noise[..., i], 0) for i in (0, 1)], -1)
    # A variance of 400 means has a relative error of 0.07.
    spacing = pytest.approx((1 + decays[1]) / (1 - decays[1]), rel=4 * 0.07)
    assert chain_measures.steps_per_independent_sample(paths[100:]) == spacing


@pytest.mark.slow
def test_the_speed_baselines_learn_as_the_library_does():
    bits, models = three_patterns().bits, 12
    run = nelc.train(bits, nelc.Settings(models=models, epochs=6, monitor_every=0))
    ours = run.history["batch_log_likelihood"][:, -1]
    in_numpy = [baselines.plain_numpy(bits, 6, seed) for seed in range(models)]
    for theirs in (baselines.textbook_jax(bits, models, 6)(), in_numpy):
        assert stats.mannwhitneyu(ours, theirs).pvalue > 1e-3


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [
        (0.4, 0.8, [FAILS, FAILS, HOLDS]),
        (-0.1, 0.1, [FAILS, HOLDS, FAILS]),
        (-0.5, 0.2, [OPEN, OPEN, OPEN]),
    ],
)
def test_verdicts_follow_the_interval(low, high, expected):
    rho = Interval((low + high) / 2, low, high)
    assert [correlation_verdict(rho, sign) for sign in (-1, 0, 1)] == expected


def test_rank_correlation_and_regular_cycles():
    pairs = np.random.default_rng(0).normal(size=(3, 2))
    members = [{"diverged": False, "x": x, "y": y} for x, y in pairs]
    assert spearman({"members": members}, "x", "y").value == pytest.approx(
        stats.spearmanr(pairs)[0]
    )


def test_the_autoregression_is_normalised_and_learns_a_copied_site():
    train = np.random.default_rng(0).integers(21, size=(2000, 1)).repeat(2, 1)
    every = np.indices((21, 21)).reshape(2, -1).T
    law = np.exp(alignment.autoregression(train, every, 0.1)).reshape(21, 21)
    assert law.sum() == pytest.approx(1, abs=1e-4) and law.trace() > 0.95


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
def test_the_picture_of_completed_digits(tmp_path):
    nelc.Run(random_params(0, 784, 2, 0.1, 0.1)).save(tmp_path / "model.npz")
    complete_digits.main([str(tmp_path / "model.npz"), "--out", str(tmp_path / "digits.png")])
    assert (tmp_path / "digits.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_job_that_is_timed_on_one_core_has_one_blas_thread(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with one_job_a_core() as pool:
        libraries = pool.submit(threadpool_info).result()
    assert {library["num_threads"] for library in libraries} == {1}
