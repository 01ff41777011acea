"""How often Rubin's 95% intervals cover a known truth, for each kind of draws.

python -m experiments.benchmarks.bootstrap [--trials N]

Each trial draws 1,000 rows of four columns from two classes. The first column is then hidden in
90% of the rows, more often where the second is on, so its observed entries are a biased sample.
"""

import argparse
import warnings
from typing import Any

import numpy as np
from scipy import stats

import nelc_jax as nelc
from experiments.common import markdown

ROWS, DRAWS = 1000, 20
MEANS = np.array([[0.3, 0.1, 0.1, 0.1], [0.7, 0.9, 0.9, 0.9]])
TRUTH = MEANS[:, 0].mean()
# Each has changes to the settings, and options of `impute`.
VARIANTS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "the default, from refits": ({}, {}),
    "`--bootstrap`": ({"bootstrap": True}, {}),
    "`--member 0`, conditional samples": ({}, {"member": 0}),
}


def rubin(tables: np.ndarray) -> tuple[float, float, float]:
    """The mean of the first column, its pooled error, and half the width of its interval."""
    means, count = tables[:, :, 0].mean(1), len(tables)
    within, between = (means * (1 - means)).mean() / ROWS, (1 + 1 / count) * means.var(ddof=1)
    error, freedom = (within + between) ** 0.5, (count - 1) * (1 + within / between) ** 2
    return means.mean(), error, error * stats.t.ppf(0.975, freedom)


def incomplete_rows(seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    rows = (rng.random((ROWS, 4)) < MEANS[rng.integers(2, size=ROWS)]).astype(float)
    rows[rng.random(ROWS) > np.where(rows[:, 1], 0.06, 0.14), 0] = np.nan
    return rows


def trial(seed: int, changes: dict[str, Any], options: dict[str, Any]) -> tuple[float, ...]:
    rows = incomplete_rows(seed)
    settings = nelc.Settings(
        preset="best",
        hidden=2,
        epochs=30,
        monitor_every=0,
        seed=seed,
        balance=False,
    )
    with warnings.catch_warnings(action="ignore", category=nelc.NelcWarning):
        run = nelc.train(rows, settings.replace(**changes))
        return rubin(nelc.impute(run, rows, draws=DRAWS, **options))


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    trials, lines = parser.parse_args(words).trials, []
    for name, replicate in VARIANTS.items():
        means, errors, widths = np.array([trial(seed, *replicate) for seed in range(trials)]).T
        covered = np.mean(abs(means - TRUTH) < widths)
        lines.append(
            [
                name,
                f"{covered:.1%} ± {(covered * (1 - covered) / trials) ** 0.5:.1%}",
                f"{np.mean(errors**2) ** 0.5:.3f}",
                f"{np.mean((means - TRUTH) ** 2) ** 0.5:.3f}",
                f"{means.mean() - TRUTH:.3f}",
            ]
        )
    print(markdown(["draws", "covered", "pooled error", "true error", "of it, bias"], lines))


if __name__ == "__main__":
    main()
