"""What each part of the `best` preset is worth, on rows held out of MNIST's training images.

python -m experiments.benchmarks.ablate_best [--out results/ablations] [--quick]
"""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np

import nelc_jax as nelc
from experiments.benchmarks.chain_measures import accuracies
from experiments.common import markdown, one_job_a_core, remembered

CHANGES: dict[str, dict[str, Any]] = {
    "nothing": {},
    "hidden biases from zero": {"hidden_bias": 0},
    "no echo": {"echo": 0},
    "no price on units": {"sparsity": 0},
    "a memory of 6 steps": {"memory": 6},
    "no limit on memory": {"memory": 1e6},
}


def measure(path: Path, given: dict[str, Any]) -> list[str]:
    def compute() -> list[str]:
        bits = nelc.load_data("mnist").bits
        train, held_out = np.split(bits, [-1024])
        run = nelc.train(train, nelc.Settings(**given))
        report = nelc.analyze(run, held_out)
        (member,), quality = report.members, report.to_dict()["sample_quality"]
        return [
            f"{member.log_likelihood:.1f}",
            "trapped" if member.trapped else f"{member.log_likelihood_gap:.1f}",
            f"{member.decorrelation_time or math.inf:.1f}",
            accuracies(quality),
        ]

    return remembered(path, compute)


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/ablations"))
    parser.add_argument("--quick", action="store_true", help="one change, barely trained")
    arguments = parser.parse_args(words)
    base = {"preset": "best", "models": 1, "hidden": 192, "epochs": 120, "monitor_every": 0}
    out, changes = arguments.out, CHANGES
    if arguments.quick:
        out, changes = out / "quick", {"nothing": {"epochs": 1, "hidden": 3}}
    paths = (out / f"change-{index}.json" for index in range(len(changes)))
    with one_job_a_core() as pool:
        results = pool.map(measure, paths, (base | change for change in changes.values()))
        table = [(name, *cells) for name, cells in zip(changes, results, strict=True)]
    headings = "log-likelihood", "gap", "tau", "adversarial accuracy"
    print(markdown(("change to `best`", *headings), table))


if __name__ == "__main__":
    main()
