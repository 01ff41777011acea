"""Untuned `best` beside PCD-trained RBMs that are tuned on validation rows.

python -m experiments.benchmarks.compare_rbm [--data FOLDER] [--out results/rbm] [--quick]

Without FOLDER only MNIST is measured. DsysDML's `rbms` takes part if it is installed.
"""

import argparse
from concurrent.futures import Future
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import nelc_jax as nelc
from experiments.benchmarks.chain_measures import (
    accuracies,
    principal_axes,
    some_rows,
    steps_per_independent_sample,
    walk,
)
from experiments.benchmarks.datasets import load_split
from experiments.common import cpu_timed, markdown, one_job_a_core, remembered, set_up

_WIDE, _VALIDATION_SHARE, _MOST_VALIDATION_ROWS, _TEST_ROWS = 500, 0.1, 2000, 2000
_CHAINS, _STEPS, _BURN_IN = 64, 8192, 1000
_PCD: dict[str, Any] = {
    "model": "rbm",
    "gradient": "pcd",
    "chain_length": 10,
    "epochs": 300,
    "rms_decay": 0.99,
    "rms_eps": 1e-6,
    "warmup": 0.03,
}
# Each is a rate, a start of the hidden biases and a penalty.
_PCD_GRID = (
    (0.01, 0, 0),
    (0.003, -4, 0),
    (0.003, 0, 0.5),
    (0.01, -4, 0.5),
    (0.02, -4, 0.5),
    (0.04, -4, 0.5),
    (0.02, -4, 1),
)
# The wide RBM tries the winner and this one, since its best rate can be lower.
_WIDE_ALSO = 0.01, -4, 0.5
_RBMS_RATES = 0.05, 0.2, 0.6, 1.8


class Task(NamedTuple):
    """All models are trained on the same rows. Test rows are seen only by those chosen."""

    folder: Path
    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray


def _train(task: Task, given: dict[str, Any]) -> nelc.Run:
    if "rbms_rate" in given:
        from experiments.benchmarks.rbms_peer import train_with_rbms

        return nelc.Run(train_with_rbms(task.train, given["hidden"], given["rbms_rate"]))
    return nelc.train(task.train, nelc.Settings(preset="best", models=1, monitor_every=0, **given))


def _name(given: dict[str, Any]) -> str:
    return "-".join(map(str, ["model", *given.values()]))


def candidate(task: Task, given: dict[str, Any], is_tuned: bool = True) -> dict[str, Any]:
    def compute() -> dict[str, Any]:
        seconds, run = cpu_timed(lambda: _train(task, given))
        run.save(task.folder / f"{_name(given)}.npz", overwrite=True)
        fit = nelc.score(run, task.validation).rows.mean() if is_tuned else 0
        return {"given": given, "hidden": run.params.w.shape[2], "seconds": seconds, "fit": fit}

    return remembered(task.folder / f"{_name(given)}.json", compute)


def measured(task: Task, chosen: dict[str, Any], steps: int) -> dict[str, Any]:
    def compute() -> dict[str, Any]:
        run = nelc.open_run(task.folder / f"{_name(chosen['given'])}.npz")
        (score,) = nelc.score(run, task.test).members
        params, axes = jax.device_put(run.member(0)), principal_axes(task.train)
        # Starting from data favours a chain that cannot travel.
        ends = walk(params, some_rows(task.train, 1000), axes, min(_BURN_IN, steps))[0]
        chains = walk.lower(params, ends[:_CHAINS], axes, steps, 1).compile()
        starts = jax.block_until_ready(ends[:_CHAINS])
        seconds, paths = cpu_timed(lambda: np.asarray(chains(params, starts, axes, 1)[1]))
        pace = _CHAINS * steps / seconds
        return chosen | {
            "value": score.log_likelihood,
            "gap": score.log_likelihood_gap or 0,
            "spacing": steps_per_independent_sample(paths),
            "pace": pace,
            "accuracy": accuracies(nelc.compare(task.test, np.asarray(ends)).to_dict()),
        }

    return remembered(task.folder / f"{_name(chosen['given'])}-measured.json", compute)


def _rounded(value: float) -> str:
    return f"{float(format(value, '.2g')):,g}"


def table_row(data: str, model: str, result: dict[str, Any], steps: int) -> list[object]:
    more, fewer = ("over ", "under ") if result["spacing"] > steps / 4 else ("", "")
    tuned = ("learning_rate", "hidden_bias", "penalty", "rbms_rate")
    return [
        data,
        model,
        result["hidden"],
        ", ".join(str(result["given"][name]) for name in tuned if name in result["given"]),
        f"{result['value']:.1f}",
        f"{result['gap']:.2g}",
        f"{result['seconds']:.0f}",
        more + _rounded(result["spacing"]),
        fewer + _rounded(result["pace"] / result["spacing"]),
        result["accuracy"],
    ]


def _ranked(futures: list[Future]) -> list[dict[str, Any]]:
    results = (future.result() for future in futures)
    return sorted(results, key=lambda result: -np.nan_to_num(result["fit"], nan=-np.inf))


def compare(name: str, task: Task, quick: bool) -> list[list[object]]:
    small: dict[str, Any] = {"hidden": 4, "epochs": 2} if quick else {}
    steps, grid = (64, _PCD_GRID[:1]) if quick else (_STEPS, _PCD_GRID)
    shortest = nelc.Settings(preset="best", models=1, epochs=1, steps_per_epoch=1, monitor_every=0)
    hidden = small.get("hidden") or nelc.train(task.train, shortest).params.w.shape[2]
    with one_job_a_core() as pool:

        def submit(given: dict[str, Any], is_tuned: bool = True) -> Future:
            return pool.submit(candidate, task, given, is_tuned)

        ours = submit(small, False)
        names = "learning_rate", "hidden_bias", "penalty"
        pcd = [_PCD | {"hidden": hidden} | dict(zip(names, values, strict=True)) for values in grid]
        groups = {"`best`": [ours], "PCD-10 RBM": [submit(given | small) for given in pcd]}
        if find_spec("rbms") and not quick:
            groups["`rbms`"] = [
                submit({"hidden": hidden, "rbms_rate": rate}) for rate in _RBMS_RATES
            ]
        if not quick:
            winner = _ranked(groups["PCD-10 RBM"])[0]["given"]
            groups["wide PCD-10 RBM"] = [
                submit(_PCD | {"hidden": _WIDE} | dict(zip(names, values, strict=True)))
                for values in sorted({tuple(winner[name] for name in names), _WIDE_ALSO})
            ]
        chosen = {
            model: pool.submit(measured, task, _ranked(futures)[0], steps)
            for model, futures in groups.items()
        }
        return [table_row(name, model, future.result(), steps) for model, future in chosen.items()]


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--out", type=Path, default=Path("results/rbm"))
    parser.add_argument("--quick", action="store_true", help="tiny models, barely trained")
    arguments = parser.parse_args(words)
    set_up()
    rows = []
    for name in ("mnist-012",) if arguments.quick else ("genomes", "mnist"):
        if (split := load_split(name, arguments.data)) is None:
            continue
        shuffled = some_rows(split[0], len(split[0]))
        held = min(round(_VALIDATION_SHARE * len(shuffled)), _MOST_VALIDATION_ROWS)
        test = some_rows(split[1], _TEST_ROWS)
        task = Task(arguments.out / name, shuffled[held:], shuffled[:held], test)
        task.folder.mkdir(parents=True, exist_ok=True)
        rows += compare(name, task, arguments.quick)
    headings = "data", "model", "L", "chosen", "test log-lik.", "gap", "training seconds"
    mixing = "steps an independent sample", "independent samples per second"
    print(markdown((*headings, *mixing, "adversarial accuracy"), rows))


if __name__ == "__main__":
    main()
