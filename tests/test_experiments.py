import numpy as np
import pytest
from scipy import stats

import nelc_jax as nelc
from experiments import ablate_best, baselines, bench_likelihood, planted, reproduce, studies
from experiments.claims import FAILS, HOLDS, OPEN, correlation_verdict
from experiments.intervals import Interval, cycles_regularly, spearman
from tests.reference import ring, three_patterns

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
        (studies, "| 60:30:10 | 3 |"),
        (bench_likelihood, "| -205.09 |"),
        (ablate_best, "| nothing | -"),
    ],
    ids=["studies", "likelihood", "ablations"],
)
@pytest.mark.slow
def test_quick_modes(script, expected, tmp_path, capsys):
    script.main(["--quick", "--out", str(tmp_path)])
    assert expected in capsys.readouterr().out


@pytest.mark.slow
def test_the_planted_study(capsys):
    planted.main(["--quick"])
    assert "| exact, best | " in capsys.readouterr().out


def test_the_speed_baselines_learn_as_the_library_does():
    bits, models = three_patterns().bits, 12
    run = nelc.train(bits, nelc.Settings(models=models, epochs=6, monitor_every=0))
    ours = run.history["batch_log_likelihood"][:, -1]
    in_numpy = [baselines.plain_numpy(bits, 6, seed) for seed in range(models)]
    for theirs in (baselines.textbook_jax(bits, models, 6)(), in_numpy):
        assert stats.mannwhitneyu(ours, theirs).pvalue > 1e-3


@pytest.mark.parametrize(
    ("low", "high", "verdicts"),
    [
        (0.4, 0.8, [FAILS, FAILS, HOLDS]),
        (-0.1, 0.1, [FAILS, HOLDS, FAILS]),
        (-0.5, 0.2, [OPEN, OPEN, OPEN]),
    ],
)
def test_verdicts_follow_the_interval(low, high, verdicts):
    rho = Interval((low + high) / 2, low, high)
    assert [correlation_verdict(rho, sign) for sign in (-1, 0, 1)] == verdicts


def test_rank_correlation_and_regular_cycles():
    pairs = np.random.default_rng(0).normal(size=(3, 2))
    matrices = ring(3, 0.95, 0), ring(3, 0.6, 0.3), np.eye(3)[[1, 0, 0]]
    members = [
        {"diverged": False, "x": x, "y": y, "class_matrix_nearest": matrix}
        for (x, y), matrix in zip(pairs, matrices, strict=True)
    ]
    assert spearman({"members": members}, "x", "y").value == pytest.approx(
        stats.spearmanr(pairs)[0]
    )
    assert cycles_regularly({"members": members}).tolist() == [True, False, False]
