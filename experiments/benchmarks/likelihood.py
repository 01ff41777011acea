"""The untuned `best` preset on six sets of data: likelihood, mixing, samples, time and memory.

python -m experiments.benchmarks.likelihood [--data FOLDER] [--only NAME ...] [--models N] [--quick]

Without FOLDER only the bundled MNIST is measured. With --models, only mixing is.
"""

import argparse
import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import nelc_jax as nelc
from experiments.benchmarks.chain_measures import accuracies
from experiments.benchmarks.datasets import Split, load_split
from experiments.common import (
    independent_bits,
    isolated,
    markdown,
    remembered,
    save_small,
    set_up,
    timed_training,
)

TASKS: dict[str, tuple[str, tuple[object, ...]]] = {
    "mnist-012": ("3,000 digits, training", ("--hidden", 5)),
    "mnist": ("MNIST", ()),
    "mnist-random": ("MNIST, binarised at random", ()),
    "genomes": ("genomes", ()),
    "dna": ("DNA", ()),
    "nltcs": ("NLTCS", ()),
}
HEADINGS = (
    "data",
    "L",
    "log-likelihood",
    "error: estimator / rows",
    "gap",
    "independent bits",
    "tau",
    "adversarial accuracy",
    "monitor lower by",
    "seconds",
    "GB",
)


def measure(folder: Path, split: Split, flags: tuple[object, ...]) -> dict[str, Any]:
    """The whole command from a cold cache, as a user runs it."""
    folder.mkdir(parents=True, exist_ok=True)
    train, test, out = (folder.resolve() / name for name in ("train.npy", "test.npy", "run"))
    np.save(train, split[0])
    np.save(test, split[1])
    common = "--test", test, "--preset", "best", "--out", out, "--overwrite"
    (seconds,), gigabytes = isolated(timed_training, train, *common, *flags)
    run, cost = nelc.open_run(out), {"seconds": seconds, "gigabytes": gigabytes}
    if "--no-report" in flags:
        return {"members": nelc.analyze(run.params).to_dict()["members"]}
    save_small(out / "figures" / "samples.png", folder.with_suffix(".png"))
    monitored = {"monitored": run.history["log_likelihood"][:, -1].tolist()}
    return cost | monitored | json.loads((out / "summary.json").read_text())


def times_of(result: dict[str, Any]) -> list[float]:
    return sorted(member["decorrelation_time"] or np.inf for member in result["members"])


def table_row(title: str, split: Split, result: dict[str, Any]) -> list[object]:
    def of_members(suffix: str) -> list[float]:
        return [member[f"test_log_likelihood{suffix}"] or 0 for member in result["members"]]

    values = of_members("")
    scored = [member["log_likelihood"] for member in result["members"]]
    digits = 3 if values[0] > -10 else 2
    return [
        title,
        result["hidden"],
        f"{np.median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})",
        f"{max(of_members('_stderr')):.1g} / {max(of_members('_row_stderr')):.2g}",
        f"{max(of_members('_gap')):.2g}",
        f"{independent_bits(*map(nelc.load_data, split)):.2f}",
        f"{max(times_of(result)):.1f}",
        accuracies(result["sample_quality"]),
        f"{np.mean(np.subtract(scored, result['monitored'])):.2g}",
        f"{result['seconds']:.0f}",
        f"{result['gigabytes']:.1f}",
    ]


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--models", type=int)
    parser.add_argument("--out", type=Path, default=Path("results/likelihood"))
    parser.add_argument("--quick", action="store_true", help="the first task, barely trained")
    arguments = parser.parse_args(words)
    set_up()
    out, names, more = arguments.out, arguments.only, []
    if arguments.quick:
        out, names, more = out / "quick", names[:1], ["--models", 1, "--epochs", 2]
    if arguments.models:
        out, more = (
            out / f"{arguments.models}-models",
            ["--no-report", "--models", arguments.models],
        )
    rows = []
    for name in names:
        if (split := load_split(name, arguments.data)) is None:
            continue
        title, flags = TASKS[name]
        result = remembered(
            out / f"{name}.json", partial(measure, out / name, split, (*flags, *more))
        )
        times = ", ".join(f"{time:.1f}" for time in times_of(result))
        rows.append([title, times] if arguments.models else table_row(title, split, result))
    print(markdown(("data", "each member's tau") if arguments.models else HEADINGS, rows))


if __name__ == "__main__":
    main()
