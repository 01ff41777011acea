"""How often the sentences of a comparison raise a false alarm, and how often they miss a defect.

python -m experiments.benchmarks.verdicts [--quick] [--data FOLDER] [--trials N]

Real rows, "samples" and test rows are disjoint random parts of one data set, so the samples are
perfect until a fault is planted in them.
"""

import argparse
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

import nelc_jax as nelc
from experiments.benchmarks.datasets import house_votes_folds, load_split, retina_split
from experiments.common import markdown, one_job_a_core

MISSING = 255
SIZES = (200, 200), (100, 1000), (1000, 200), (1000, 1000)  # real rows and samples
ALARM, DOUBT, NO_VERDICT, WITHIN_LIMIT, MISSED = OUTCOMES = (
    "alarm",
    "copies or duplicates",
    "no verdict",
    "passed, within its stated limit",
    "passed",
)


class Trial(NamedTuple):
    real: np.ndarray
    samples: np.ndarray
    categories: int
    rng: np.random.Generator

    def count(self, share: float) -> int:
        return max(round(share * len(self.samples)), 1)


def copy(share: float, trial: Trial, changes: int = 0) -> float:
    """Each fault changes the samples in place, and returns the share of the rows that it takes."""
    count, (real, samples, categories, rng) = trial.count(share), trial
    samples[:count] = real[np.arange(count) % len(real)]
    for row, _ in product(samples[:count], range(changes)):
        column = rng.integers(len(row))
        row[column] = (int(row[column]) + 1) % categories
    return count / len(samples)


def lose(share: float, trial: Trial) -> float:
    """The value whose frequency is nearest to the share becomes its column's commonest other."""
    shares = np.array([(trial.real == value).mean(0) for value in range(trial.categories)])
    value, column = np.unravel_index(
        np.where(shares > 0, abs(shares - share), 2).argmin(), shares.shape
    )
    taken, shares[value, column] = shares[value, column], -1
    trial.samples[trial.samples[:, column] == value, column] = shares[:, column].argmax()
    return float(taken)


def invent(share: float, trial: Trial) -> float:
    """The real rows' rarest value is struck from them, and given to a share of the samples."""
    counts = np.array([(trial.real == value).sum(0) for value in range(trial.categories)])
    value, column = np.unravel_index(counts.argmin(), counts.shape)
    for rows in trial[:2]:
        rows[rows[:, column] == value, column] = (value + 1) % trial.categories
    trial.samples[: trial.count(share), column] = value
    return share


def blank(share: float, trial: Trial) -> float:
    trial.samples[: trial.count(share)] = MISSING
    return share


# For each fault: the sentence that should tell, and how it is planted.
FAULTS: dict[str, tuple[str, Callable[[Trial], float]]] = {
    "0.5% exact copies": ("copying", partial(copy, 0.005)),
    "2% exact copies": ("copying", partial(copy, 0.02)),
    "8% exact copies": ("copying", partial(copy, 0.08)),
    "2% copies with a change": ("copying", partial(copy, 0.02, changes=1)),
    "a value of about 4% lost": ("likeness", partial(lose, 0.04)),
    "a value invented in 10%": ("likeness", partial(invent, 0.1)),
    "10% blank rows": ("likeness", partial(blank, 0.1)),
    "2% of test rows leaked": ("leak", partial(copy, 0.02)),
    "30% of test rows leaked": ("leak", partial(copy, 0.3)),
}
SYNTHETIC = "clusters", "categories", "missing"
PUBLIC = "genomes", "dna", "kunitz", "nltcs", "retina", "votes"


@cache
def population(name: str, folder: Path | None) -> nelc.Dataset:
    if name in SYNTHETIC:
        rng, kinds = np.random.default_rng(0), 4 if name == "categories" else 2
        rows = rng.integers(kinds, size=(5, 80))[rng.integers(5, size=20_000)].astype(float)
        rows = np.where(rng.random(rows.shape) < 0.5, rng.integers(kinds, size=rows.shape), rows)
        rows[rng.random(rows.shape) < 0.2 * (name == "missing")] = np.nan
        return nelc.load_data(rows, categorical=kinds > 2)
    if folder and name == "kunitz":
        return nelc.load_data(folder / "alignments" / "PF00014_mgap6.fasta.gz")
    if folder and name in ("votes", "retina"):
        split = house_votes_folds(folder)[0] if name == "votes" else retina_split(folder)
        return nelc.load_data(np.concatenate(split))
    return nelc.load_data(np.concatenate(load_split(name, folder) or ()))


def outcome(sentence: str, share: float) -> str:
    if "unless such data have duplicates" in sentence:
        return DOUBT
    if not re.search("no sign of|could not be told", sentence):
        return NO_VERDICT if re.search("judge", sentence) else ALARM
    limit = re.search(r"(?:up to|under) ([\d.]+)%", sentence)
    return WITHIN_LIMIT if limit and 0 < share <= float(limit[1]) / 100 else MISSED


def run_trial(name: str, folder: Path | None, fault: str | None, seed: int) -> dict[str, str]:
    """The outcome of each check that the trial is about."""
    data, rng = population(name, folder), np.random.default_rng(seed)
    sizes = np.minimum(SIZES[seed % len(SIZES)], data.rows // 2)
    real, samples, _ = np.split(rng.permutation(data.bits), np.cumsum(sizes))
    trial = Trial(real, samples, max(map(len, data.categories or ["01"])), rng)
    check, plant = FAULTS[fault] if fault else (None, lambda _: 0.0)
    share = plant(trial)
    base = nelc.Dataset(real, categories=data.categories)
    made = replace(base, bits=samples)
    found = {}
    if check != "leak":
        told, copied = nelc.compare(base, made, seed=seed).summary
        found = {"likeness": outcome(told, share), "copying": outcome(copied, share)}
    if check in ("leak", None):
        sentence = nelc.compare(base, made, test=made, seed=seed, max_rows=2).summary[1]
        leak = re.search("test rows (seem to|may) copy", sentence)
        found["leak"] = {"seem to": ALARM, "may": DOUBT}[leak[1]] if leak else MISSED
    return {check: found[check]} if check else found


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--trials", type=int, default=12, help="for each fault; 5 times for none")
    arguments = parser.parse_args(words)
    names = [*SYNTHETIC, "mnist", *PUBLIC * bool(arguments.data)][: 1 if arguments.quick else None]
    trials = 1 if arguments.quick else arguments.trials
    jobs = [
        (name, arguments.data, fault, seed)
        for name, fault in product(names, (None, *FAULTS))
        for seed in range(trials * (1 if fault else 5))
    ]
    counts: Counter[tuple[str, str, str]] = Counter()
    with one_job_a_core() as pool:
        results = pool.map(run_trial, *zip(*jobs, strict=True), chunksize=10)
        for (name, _, fault, _), found in zip(jobs, results, strict=True):
            for check, result in found.items():
                counts[fault or f"none, by the check of {check}", name, result] += 1

    def line(fault: str) -> list[object]:
        alarms = [
            f"{counts[fault, name, ALARM]}" + f" + {doubts}" * (doubts > 0)
            for name in names
            for doubts in [counts[fault, name, DOUBT]]
        ]
        others = [sum(counts[fault, name, result] for name in names) for result in OUTCOMES[2:]]
        return [fault, trials * (1 if fault in FAULTS else 5), *alarms, *others]

    headings = ["defect", "trials of each set", *names, *OUTCOMES[2:]]
    print(f"Alarms (+ {DOUBT}) for each set, and the other outcomes of all sets together.\n")
    print(markdown(headings, map(line, dict.fromkeys(fault for fault, _, _ in counts))))


if __name__ == "__main__":
    main()
