"""How often Rubin's 95% intervals cover a known truth, with and without the bootstrap.

python -m experiments.bench_bootstrap [--trials N]

Each trial draws 1,000 rows of four columns from two classes. The first column is then hidden in
90% of the rows, more often where the second is on, so its observed entries are a biased sample.
"""

import argparse
import time
import warnings

import numpy as np
from scipy import stats

import nelc_jax as nelc
from experiments.common import markdown

ROWS, MEMBERS = 1000, 20
MEANS = np.array([[0.3, 0.1, 0.1, 0.1], [0.7, 0.9, 0.9, 0.9]])
TRUTH = MEANS[:, 0].mean()


def rubin(tables: np.ndarray) -> tuple[float, float, float]:
    """The mean of the first column, its pooled error, and half the width of its interval."""
    means, count = tables[:, :, 0].mean(1), len(tables)
    within, between = (means * (1 - means)).mean() / ROWS, (1 + 1 / count) * means.var(ddof=1)
    error, freedom = (within + between) ** 0.5, (count - 1) * (1 + within / between) ** 2
    return means.mean(), error, error * stats.t.ppf(0.975, freedom)


def trial(seed: int, bootstrap: bool) -> tuple[float, float, float, float]:
    """Rubin's three numbers, and the seconds of training."""
    rng = np.random.default_rng(seed)
    rows = (rng.random((ROWS, 4)) < MEANS[rng.integers(2, size=ROWS)]).astype(float)
    rows[rng.random(ROWS) > np.where(rows[:, 1], 0.06, 0.14), 0] = np.nan
    settings = nelc.Settings(
        preset="best", models=MEMBERS, hidden=2, epochs=30, monitor_every=0, seed=seed
    )
    with warnings.catch_warnings(action="ignore", category=nelc.NelcWarning):
        start = time.perf_counter()
        run = nelc.train(rows, settings.replace(bootstrap=bootstrap))
        seconds = time.perf_counter() - start
        tables = [nelc.impute(run, rows, draws=1, member=member) for member in range(MEMBERS)]
    return *rubin(np.concatenate(tables)), seconds


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    trials, lines = parser.parse_args(words).trials, []
    for bootstrap in (False, True):
        means, errors, widths, seconds = np.array([trial(at, bootstrap) for at in range(trials)]).T
        covered = np.mean(abs(means - TRUTH) < widths)
        lines.append(
            [
                "--bootstrap" if bootstrap else "random starts alone",
                f"{covered:.1%} ± {(covered * (1 - covered) / trials) ** 0.5:.1%}",
                f"{np.mean(errors**2) ** 0.5:.3f}",
                f"{np.mean((means - TRUTH) ** 2) ** 0.5:.3f}",
                f"{np.median(seconds):.2f}",
            ]
        )
    print(markdown(["members", "covered", "pooled error", "true error", "seconds to train"], lines))


if __name__ == "__main__":
    main()
