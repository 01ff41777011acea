"""Filling in hidden entries: the untuned `best` preset beside tuned neighbours and latent classes.

python -m experiments.benchmarks.imputation [--data FOLDER] [--only NAME ...] [--quick]

Needs `pip install stepmix`. Without FOLDER only the bundled MNIST is measured.
"""

import argparse
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from matplotlib.figure import Figure

import nelc_jax as nelc
from experiments.benchmarks.datasets import Split, house_votes_folds, load_split
from experiments.common import cpu_timed, markdown, one_job_a_core, remembered

TITLES = {
    "mnist": "MNIST",
    "genomes": "genomes",
    "dna": "DNA",
    "nltcs": "NLTCS",
    "votes": "House votes",
}
HIDDEN_SHARE = 0.3
# Neighbours cost too much for more of MNIST.
MOST_TEST_ENTRIES, MOST_VALIDATION_ENTRIES, VALIDATION_SHARE = 810_000, 200_000, 0.2
NEIGHBOURS = 3, 5, 10, 20, 40, 80, 160, 320, 640
CLASSES = 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96
CLASSES_FOR_MNIST = 128, 256, 512, 1024
BINS = 10

# From training rows and a setting to a function that fills in P(1).
Fit = Callable[[np.ndarray, Any], Callable[[np.ndarray], np.ndarray]]


def hide(rows: np.ndarray, seed: int) -> np.ndarray:
    hidden = np.random.default_rng(seed).random(rows.shape) < HIDDEN_SHARE
    return np.where(hidden, np.float32("nan"), rows.astype(np.float32))


def scored_entries(truth: np.ndarray, holed: np.ndarray) -> np.ndarray:
    return np.isnan(holed) & ~np.isnan(truth)


def fit_means(rows: np.ndarray, _: None) -> Callable[[np.ndarray], np.ndarray]:
    means = np.nanmean(rows, 0)
    return lambda new: np.broadcast_to(means, new.shape)


def fit_neighbours(rows: np.ndarray, count: int) -> Callable[[np.ndarray], np.ndarray]:
    from sklearn.impute import KNNImputer

    return KNNImputer(n_neighbors=count).fit(rows).transform


def fit_classes(rows: np.ndarray, count: int) -> Callable[[np.ndarray], np.ndarray]:
    from stepmix import StepMix
    from stepmix.emission.categorical import BernoulliNan

    ones, observed = np.nan_to_num(rows).astype(np.float64), np.float64(~np.isnan(rows))

    def m_step(emission: Any, _: np.ndarray, shares: np.ndarray) -> None:
        """StepMix's own is this, but far slower, and NaN if a class never observes a column."""
        emission.parameters["pis"] = (shares.T @ ones + 1e-12) / (shares.T @ observed + 2e-12)

    model = StepMix(
        count,
        measurement="binary_nan",
        n_init=3 if rows.size < 10**6 else 1,
        max_iter=300,
        rel_tol=1e-5 if rows.size < 10**7 else 1e-4,
        random_state=0,
        progress_bar=0,
    )
    with patch.object(BernoulliNan, "m_step", m_step):
        model.fit(rows.astype(np.float64))
    means = model.get_parameters()["measurement"]["pis"]
    return lambda new: np.asarray(model.predict_proba(new.astype(np.float64))) @ means


def tuned(fit: Fit, choices: tuple, truth: np.ndarray, holed: np.ndarray) -> Any:
    """The best on the validation rows' hidden entries. It stops after two that are worse."""
    count = min(round(VALIDATION_SHARE * len(truth)), MOST_VALIDATION_ENTRIES // truth.shape[1])
    held, rest = np.split(np.random.default_rng(0).permutation(len(truth)), [count])
    scores: list[float] = []
    for choice in choices:
        errors = fit(holed[rest], choice)(holed[held]) - truth[held]
        scores.append(float((errors[scored_entries(truth[held], holed[held])] ** 2).mean()))
        if np.isnan(scores[-1]):
            raise FloatingPointError(f"{fit.__name__} failed with {choice}.")
        if np.argmin(scores) < len(scores) - 2:
            break
    return choices[np.argmin(scores)]


def measure(name: str, method: str, splits: list[Split], out: Path, quick: bool) -> dict[str, Any]:
    """One method on one core. The same entries are hidden for every method."""

    def fit_ours(rows: np.ndarray, _: None) -> Callable[[np.ndarray], np.ndarray]:
        brief: dict[str, Any] = {"epochs": 5, "hidden": 4} if quick else {}
        run = nelc.train(rows, nelc.Settings(preset="best", models=1, monitor_every=0, **brief))
        run.save(out / f"{name}.npz", overwrite=True)
        return lambda new: nelc.impute(run, new, probabilities=True)

    classes = CLASSES_FOR_MNIST if name == "mnist" and not quick else CLASSES
    methods: dict[str, tuple[Fit, tuple]] = {
        "nelc": (fit_ours, ()),
        "KNNImputer": (fit_neighbours, NEIGHBOURS),
        "StepMix": (fit_classes, classes),
        "column means": (fit_means, ()),
    }
    fit, choices = methods[method]

    def one_split(seed: int, train: np.ndarray, test: np.ndarray) -> dict[str, Any]:
        test = test[: MOST_TEST_ENTRIES // test.shape[1]].astype(np.float32)
        holed_train, holed_test = hide(train, 2 * seed), hide(test, 2 * seed + 1)
        some, truth = choices[: 2 if quick else None], train.astype(np.float32)
        tuning, choice = cpu_timed(lambda: tuned(fit, some, truth, holed_train) if some else None)
        fitting, fill = cpu_timed(lambda: fit(holed_train, choice))
        filling, filled = cpu_timed(lambda: fill(holed_test))
        scored = scored_entries(test, holed_test)
        return {
            "choice": [choice],
            "seconds": [[tuning, fitting, filling]],
            "predicted": filled[scored].astype(float).round(6).tolist(),
            "truth": test[scored].tolist(),
            "row": (np.nonzero(scored)[0] * len(splits) + seed).tolist(),
        }

    def compute() -> dict[str, Any]:
        parts = [one_split(seed, *split) for seed, split in enumerate(splits)]
        return {key: [item for part in parts for item in part[key]] for key in parts[0]}

    return remembered(out / f"{name}-{method}.json", compute)


def mean_and_error(values: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
    """Over entries, of which those in one row are not independent."""
    by_row = np.bincount(rows, values - values.mean())
    return float(values.mean()), float(np.linalg.norm(by_row) / len(values))


def calibration(result: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each occupied bin of predictions: its share, its mean prediction and its mean truth."""
    bins = np.minimum(np.multiply(result["predicted"], BINS).astype(int), BINS - 1)
    counts = np.bincount(bins)
    predicted, truth = (
        np.bincount(bins, result[key])[counts > 0] for key in ("predicted", "truth")
    )
    counts = counts[counts > 0]
    return counts / counts.sum(), predicted / counts, truth / counts


def table_rows(name: str, results: dict[str, dict[str, Any]]) -> list[list[object]]:
    losses = {key: np.subtract(of["predicted"], of["truth"]) ** 2 for key, of in results.items()}
    rows: list[list[object]] = []
    for method, result in results.items():
        excess = mean_and_error(losses[method] - losses["nelc"], np.array(result["row"]))
        shares, predicted, truth = calibration(result)
        choices = sorted(set(filter(None, result["choice"])))
        rows.append(
            [
                TITLES[name] * (method == "nelc"),
                method + f" ({', '.join(map(str, choices))})" * bool(choices),
                f"{losses[method].mean():.4f}",
                "{:+.4f} ± {:.4f}".format(*excess) * (method != "nelc"),
                f"{shares @ np.abs(predicted - truth):.3f}",
                "{:.0f} / {:.0f} / {:.0f}".format(*np.mean(result["seconds"], 0)),
            ]
        )
    return rows


def calibration_figure(results: dict[str, dict[str, dict[str, Any]]]) -> Figure:
    figure = Figure(figsize=(2.4 * len(results) + 0.4, 2.9), dpi=100, layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    styles = {"nelc": ("#0072B2", "o"), "KNNImputer": ("#D55E00", "s"), "StepMix": ("#009E73", "^")}
    for axes, (name, by_method) in zip(panels, results.items(), strict=True):
        axes.axline((0, 0), slope=1, color="grey", linewidth=0.8)
        for method in (method for method in styles if method in by_method):
            colour, marker = styles[method]
            curve = calibration(by_method[method])[1:]
            axes.plot(*curve, color=colour, marker=marker, markersize=3, label=method)
        axes.set(title=TITLES[name], xlabel="predicted P(1)", aspect="equal", xlim=(0, 1))
    panels[0].set(ylabel="share that were 1", ylim=(0, 1))
    panels[0].legend(frameon=False, fontsize=8)
    return figure


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", choices=TITLES, default=list(TITLES))
    parser.add_argument("--out", type=Path, default=Path("results/imputation"))
    parser.add_argument("--quick", action="store_true", help="a few digits, barely trained")
    arguments = parser.parse_args(words)
    out, data = arguments.out / ("quick" * arguments.quick), {}
    methods = ["nelc", "KNNImputer", "StepMix", "column means"]
    if not find_spec("stepmix"):
        print("StepMix is left out: pip install stepmix")
        methods.remove("StepMix")
    for name in arguments.only:
        if name == "votes":
            data[name] = house_votes_folds(arguments.data) if arguments.data else []
        elif split := load_split(name, arguments.data):
            data[name] = [(split[0][:300], split[1][:50]) if arguments.quick else split]
    with one_job_a_core() as pool:
        jobs = {
            name: {
                method: pool.submit(measure, name, method, splits, out, arguments.quick)
                for method in methods
            }
            for name, splits in data.items()
            if splits
        }
        results = {
            name: {key: job.result() for key, job in of.items()} for name, of in jobs.items()
        }
    headings = "data", "method", "Brier", "above nelc", "miscalibration", "tune / fit / fill, s"
    print(markdown(headings, [row for item in results.items() for row in table_rows(*item)]))
    calibration_figure(results).savefig(out / "calibration.png")


if __name__ == "__main__":
    main()
