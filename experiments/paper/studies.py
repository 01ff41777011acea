"""What the paper could not afford, with 95% intervals. Run it again to go on after a stop.

python -m experiments.paper.studies [--out results/studies] [--quick]
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import nelc_jax as nelc
from experiments.common import finished_run, markdown, remembered, save_small, set_up
from experiments.intervals import Summary, column, median, share, spearman
from experiments.paper import mechanism
from experiments.paper.claims import LOW_KL

BALANCED, SKEWED, FOUR = (1000, 1000, 1000), (1800, 900, 300), (750, 750, 750, 750)
# Balancing would blur what the training rules do by themselves.
_TUNED = {"preset": "best", "balance": False, "hidden": 5, "epochs": 200, "models": 20}
# name: (rows of each digit, settings)
ARMS: dict[str, tuple[tuple[int, ...], dict[str, Any]]] = {
    "two-step, paper": (BALANCED, {"models": 300}),
    "60:30:10": (SKEWED, {"models": 60}),
    "four classes": (FOUR, {"models": 60}),
    "exact, paper": (BALANCED, {"gradient": "exact", "models": 20}),
    "two-step, best": (BALANCED, _TUNED | {"gradient": "two-step"}),
    "exact, best": (BALANCED, _TUNED),
    "RBM CD-10, paper": (BALANCED, {"model": "rbm", "models": 20}),
    "RBM PCD-5, best": (BALANCED, _TUNED | {"model": "rbm", "gradient": "pcd"}),
    "RBM exact, best": (BALANCED, _TUNED | {"model": "rbm"}),
}
SIGMAS = {"entropy_production": "true sigma", "entropy_production_counted": "counted sigma"}


def measure_arm(name: str, out: Path, quick: bool) -> Summary:
    counts, given = ARMS[name]
    folder = out / "".join(char if char.isalnum() else "-" for char in name.replace(",", ""))

    def measure() -> Summary:
        mnist = nelc.load_data("mnist")
        rows = [np.flatnonzero(mnist.labels == digit)[:count] for digit, count in enumerate(counts)]
        # Another seed than the reproduction's, so that these are independent models.
        sizes: dict[str, Any] = {"models": 3, "epochs": 2} if quick else {}
        settings = nelc.Settings(**(given | sizes), seed=1, monitor_every=0)
        report = nelc.analyze(finished_run(folder, mnist.take(np.concatenate(rows)), settings))
        return mechanism.summary_of(report) if name == "two-step, paper" else report.to_dict()

    return remembered(folder / "study.json", measure)


def correlations(summary: Summary) -> str:
    others = "kl", "kl_nearest", "log_likelihood", "decorrelation_time"
    rows = [
        (label, *(spearman(summary, name, other).text(".2f") for other in others))
        for name, label in SIGMAS.items()
    ]
    with_tau = (spearman(summary, "decorrelation_time", other).text(".2f") for other in others[:3])
    headings = "Spearman's rho of", "KL by overlap", "KL by nearest mean", "log-likelihood", "tau"
    sigma = column(summary, "entropy_production")
    low = column(summary, "kl") < LOW_KL
    regular = sigma[column(summary, "cycles_regularly")]
    extras = (
        f"\n{len(sigma)} models. KL < {LOW_KL} in {low.sum()}, of which "
        f"{(low & (sigma < np.median(sigma))).sum()} are below the median sigma. Least sigma "
        f"{sigma.min():.1f}; longest tau {column(summary, 'decorrelation_time').max():.2g}; "
        f"mean diagonal above 1/32 in {(column(summary, 'mean_diagonal') > 1 / 32).sum()}. "
        f"Least sigma of a regular cycle {min(regular, default=np.nan):.1f}; "
        f"{(sigma < min(regular, default=np.nan)).sum()} models are below that. "
        f"Counted over true sigma: median "
        f"{median(column(summary, 'entropy_production_counted') / sigma).text('.2f')}.\n"
    )
    return markdown(headings, [*rows, ("tau", *with_tau, "")]) + extras


def class_balance(arms: dict[str, Summary]) -> str:
    rows = []
    for label, name in (
        ("three equal", "two-step, paper"),
        ("60:30:10", "60:30:10"),
        ("four equal", "four classes"),
    ):
        kl, regular = column(arms[name], "kl_nearest"), column(arms[name], "cycles_regularly")
        groups = (
            median(part).text(".1e") if len(part) else "-"
            for part in (kl, kl[regular], kl[~regular])
        )
        rho = spearman(arms[name], "entropy_production", "kl_nearest")
        rows.append((label, len(kl), share(regular).text(".2f"), *groups, rho.text(".2f")))
    headings = "classes", "models", "share cycling regularly", "median KL", "regular only", "others"
    return markdown((*headings, "rho of sigma and KL"), rows)


def training_rules(arms: dict[str, Summary]) -> str:
    styles = {
        "log_likelihood": ".1f",
        "entropy_production": ".1f",
        "decorrelation_time": ".2g",
        "sampling_gain": ".2g",
    }
    rows = [
        (
            name,
            *(median(column(summary, field)).text(style) for field, style in styles.items()),
            f"{np.median((column(summary, 'stationary') > 1e-3).sum(1)):.0f}",
            f"{column(summary, 'cycles_regularly').sum()} of {len(summary['members'])}",
        )
        for name, summary in arms.items()
        if ARMS[name][0] == BALANCED
    ]
    headings = "gradient, preset", "log-likelihood", "sigma", "tau", "sampling gain"
    return markdown((*headings, "states above 0.1%", "cycling regularly"), rows)


def draw(arms: dict[str, Summary]) -> Figure:
    figure = Figure(figsize=(11, 7), layout="constrained")
    panels = figure.subplot_mosaic("abc;ddd")
    summary = arms["two-step, paper"]
    kl, regular = column(summary, "kl"), column(summary, "cycles_regularly")
    labels = {name: f"{label} (nats / step)" for name, label in SIGMAS.items()}
    for panel, (name, label) in zip(
        "abc", (labels | {"decorrelation_time": "tau (steps)"}).items(), strict=True
    ):
        x, axes = column(summary, name), panels[panel]
        axes.plot(x[~regular], kl[~regular], ".", color="#0072B2", label="other models")
        axes.plot(x[regular], kl[regular], "x", color="#D55E00", label="regular cycle of 3 digits")
        axes.set(xlabel=label, ylabel="KL by overlap (nats)", yscale="log")
    panels["c"].set_xscale("log")
    panels["b"].legend(loc="lower right", fontsize=8)
    balanced = [name for name in arms if ARMS[name][0] == BALANCED]
    for index, name in enumerate(balanced):
        values = column(arms[name], "log_likelihood")
        colour = "#D55E00" if name.startswith("RBM") else "#0072B2"
        panels["d"].plot(index + np.linspace(-0.25, 0.25, len(values)), values, ".", color=colour)
    panels["d"].set_xticks(range(len(balanced)), balanced)
    panels["d"].set(ylabel="log-likelihood (nats)")
    panels["d"].set_ylim(bottom=max(panels["d"].get_ylim()[0], -220))
    return figure


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/studies"))
    parser.add_argument("--quick", action="store_true", help="tiny runs; the numbers mean nothing")
    arguments = parser.parse_args(words)
    set_up()
    out = arguments.out / "quick" if arguments.quick else arguments.out
    names = list(ARMS)[:4] if arguments.quick else list(ARMS)
    arms = {name: measure_arm(name, out, arguments.quick) for name in names}
    paper = arms["two-step, paper"]
    parts = correlations(paper), class_balance(arms), training_rules(arms)
    text = "\n".join([*parts, mechanism.study(paper, out, arguments.quick)])
    (out / "studies.md").write_text(text, encoding="utf-8")
    draw(arms).savefig(out / "studies.png", dpi=150)
    save_small(out / "studies.png", out / "studies.png")
    print(f"{text}\nThe tables and the figures are in {out}")


if __name__ == "__main__":
    main()
