"""The samples, likelihood and mixing of the untuned `best` preset, before and after balancing.

python -m experiments.benchmarks.balance [--data FOLDER] [--only NAME ...] [--models N] [--quick]
"""

import argparse
import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import nelc_jax as nelc
from experiments.benchmarks.datasets import kunitz_split, load_split, retina_split
from experiments.common import cpu_timed, markdown, remembered, set_up

NAMES = "clusters", "genomes", "mnist", "kunitz", "retina", "dna", "nltcs"
CLUSTER_SHARES = 0.6, 0.25, 0.1, 0.03, 0.015, 0.005
SAMPLES, COMPARED, SCORED_ENTRIES = 20_000, 2000, 200_000


def _populations(folder: Path, rows: np.ndarray) -> list[str]:
    """The continental group of each of these haplotypes."""
    known = nelc.load_data(folder / "805_SNP_1000G_real.hapt.zip")
    panel = pd.read_csv(next(folder.glob("*.panel")), sep="\t", index_col=0)["super_pop"]
    names = dict(zip(map(bytes, known.bits), known.row_names or (), strict=True))
    return [panel[names[bytes(row)][:-2]] for row in rows]


def load(name: str, folder: Path | None) -> tuple[nelc.Dataset, nelc.Dataset] | None:
    if name == "clusters":
        rng = np.random.default_rng(0)
        centres, labels = rng.random((6, 100)) < 0.5, rng.choice(6, 7000, p=CLUSTER_SHARES)
        rows = centres[labels] ^ (rng.random((7000, 100)) < 0.15)
        return nelc.load_data(rows[:5000], labels=labels[:5000]), nelc.load_data(rows[5000:])
    if name == "mnist":
        return nelc.load_data("mnist"), nelc.load_data("mnist-test")
    if folder is None:
        return None
    if name == "kunitz":
        return kunitz_split(folder)
    split = retina_split(folder) if name == "retina" else load_split(name, folder)
    assert split is not None
    train, test = split
    groups = _populations(folder / "genomes", train) if name == "genomes" else None
    return nelc.load_data(train, labels=groups), nelc.load_data(test)


def total_variation(one: np.ndarray, other: np.ndarray) -> float:
    """Between the shares of the whole numbers in two lists."""
    size = max(one.max(), other.max()) + 1
    ours, theirs = (np.bincount(of, minlength=size) / len(of) for of in (one, other))
    return float(np.abs(ours - theirs).sum() / 2)


def units_of(data: nelc.Dataset) -> np.ndarray:
    """The sets here are all bits, or share one alphabet."""
    if data.categories is None:
        return data.bits.astype(np.float32)
    return np.eye(len(data.categories[0]), dtype=np.float32)[data.bits].reshape(data.rows, -1)


def judge(run: nelc.Run, member: int, data: nelc.Dataset, test: nelc.Dataset) -> dict[str, Any]:
    drawn = nelc.sample(run, SAMPLES, member=member)
    made = nelc.load_data(drawn, alphabet=data.categories and data.categories[0])
    real, ours = units_of(data), units_of(made)
    column = np.arange(real.shape[1]) // (real.shape[1] // data.columns)
    usual, pairs = (np.cov(of.T, dtype=np.float32)[column[:, None] < column] for of in (real, ours))
    found = {"r": np.corrcoef(usual, pairs)[0, 1], "slope": np.polyfit(usual, pairs, 1)[0]}
    if data.labels is not None:
        means = np.array([real[data.labels == label].mean(0) for label in np.unique(data.labels)])
        nearest = ((of @ means.T - (means**2).sum(1) / 2).argmax(1) for of in (real, ours))
        found["classes off"] = total_variation(*nearest)
    if data.categories is None:
        found["ones"] = ours.mean() / real.mean()
        found["sizes off"] = total_variation(*(of.sum(1).astype(int) for of in (real, ours)))
    found["accuracy"] = nelc.compare(test, made, max_rows=COMPARED).adversarial_accuracy_real
    return {name: float(value) for name, value in found.items()}


def measure(folder: Path, data: nelc.Dataset, test: nelc.Dataset, **given: Any) -> dict[str, Any]:
    """Balancing is a last stage, so turning it on in a finished run gives what `best` gives."""
    settings = nelc.Settings(preset="best", balance=False, monitor_every=0, **given)
    seconds = remembered(
        folder.with_name(f"{folder.name}-seconds.json"),
        lambda: cpu_timed(lambda: nelc.train(data, settings, out=folder, overwrite=True))[0],
    )
    before, config = nelc.open_run(folder), json.loads((folder / "config.json").read_text())
    config["settings"]["balance"] = True
    before.save(copy := folder.with_name(f"{folder.name}-balanced"), overwrite=True)
    (copy / "config.json").write_text(json.dumps(config))
    added, after = cpu_timed(lambda: nelc.resume(copy))
    order = np.random.default_rng(0).permutation(test.rows)
    scored = test.take(order[: SCORED_ENTRIES // len(before.member(0).a)])
    stages = []
    for run in (before, after):
        scores, chains = nelc.score(run, scored).members, nelc.analyze(run.params).members
        stages.append(
            [
                judge(run, member, data, test)
                | {"tau": chains[member].decorrelation_time or np.inf}
                | {"score": of.log_likelihood, "error": of.log_likelihood_stderr}
                for member, of in enumerate(scores)
            ]
        )
    return {"stages": stages, "added": added / seconds}


FORMATS = {"classes off": ".3f", "ones": ".3f", "sizes off": ".3f", "accuracy": ".2f"}
FORMATS |= {"r": ".3f", "slope": ".2f", "tau": ".1f"}


def table_rows(name: str, result: dict[str, Any]) -> list[list[object]]:
    return [
        [
            name,
            *(
                f"{old[of]:{form}} → {new[of]:{form}}" if of in old else ""
                for of, form in FORMATS.items()
            ),
            f"{new['score'] - old['score']:+.3f} ± {np.hypot(old['error'], new['error']):.3f}",
            f"{result['added']:.0%}",
        ]
        for old, new in zip(*result["stages"], strict=True)
    ]


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--models", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("results/balance"))
    parser.add_argument("--quick", action="store_true", help="the first set, barely trained")
    arguments = parser.parse_args(words)
    set_up()
    out, names, given = arguments.out, arguments.only, {"models": arguments.models}
    if arguments.quick:
        out, names, given = out / "quick", names[:1], {"models": 1, "epochs": 10, "hidden": 6}
    rows = []
    for name in names:
        if split := load(name, arguments.data):
            result = remembered(out / f"{name}.json", partial(measure, out / name, *split, **given))
            rows += table_rows(name, result)
    print(markdown(["data", *FORMATS, "log-likelihood", "added time"], rows))


if __name__ == "__main__":
    main()
