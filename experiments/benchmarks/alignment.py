"""A protein family under `best`, untuned and with a swept penalty, beside two baselines.

python -m experiments.benchmarks.alignment --data FOLDER | --quick
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

import nelc_jax as nelc
from experiments.benchmarks.datasets import kunitz_split
from experiments.common import (
    isolated,
    markdown,
    peak_gigabytes,
    remembered,
    set_up,
    timed,
    timed_training,
)

LETTERS = np.array(list("-ACDEFGHIKLMNPQRSTVWY"))
RIDGES = 1.0, 3.0, 10.0
PENALTIES = 0.05, 0.15, 0.3, 0.5, 0.75, 1.5


def one_hot(codes: np.ndarray) -> np.ndarray:
    return np.eye(len(LETTERS), dtype=np.float32)[codes]


def independent_sites(train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Each test row's log-likelihood, with half a count for every letter."""
    counts = one_hot(train).sum(0) + 0.5
    return (one_hot(test) * np.log(counts / counts.sum(1, keepdims=True))).sum((1, 2))


def autoregression(train: np.ndarray, test: np.ndarray, ridge: float) -> np.ndarray:
    """Each site is a softmax regression on those before it, from the most conserved on."""
    frequencies = (one_hot(train).sum(0) + 0.5) / (len(train) + len(LETTERS) / 2)
    rank = np.argsort(np.argsort(-(frequencies * np.log(frequencies)).sum(1))).repeat(len(LETTERS))
    is_earlier = rank[:, None] < rank
    x, new = (one_hot(rows).reshape(len(rows), -1) for rows in (train, test))
    center = x.mean(0)
    centred = x - center

    def log_probs(free: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        weights = np.zeros(is_earlier.shape, np.float32)
        weights[is_earlier] = free[len(rank) :]
        logits = inputs @ weights + np.float32(np.log(frequencies).ravel() + free[: len(rank)])
        return log_softmax(logits.reshape(len(inputs), -1, len(LETTERS)), 2).reshape(inputs.shape)

    def loss(free: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_probs(free, centred)
        errors = np.exp(logs) - x
        slope = np.concatenate([errors.sum(0), (centred.T @ errors)[is_earlier]])
        return ridge / 2 * free @ free - (logs * x).sum(dtype=np.float64), slope + ridge * free

    start = np.zeros(len(rank) + is_earlier.sum())
    fitted = minimize(loss, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-6}).x
    return (log_probs(fitted, new - center) * new).sum(1)


def baselines(train: np.ndarray, test: np.ndarray) -> dict[str, Any]:
    held = np.arange(len(train)) % 5 == 4
    ridge = max(RIDGES, key=lambda ridge: autoregression(train[~held], train[held], ridge).mean())
    results = {
        f"autoregressive softmax regression, ridge {ridge:g}": timed(
            lambda: autoregression(train, test, ridge)
        ),
        "independent sites": timed(lambda: independent_sites(train, test)),
    }
    return {
        name: [float(rows.mean()), float(rows.std(ddof=1) / np.sqrt(len(rows))), seconds]
        for name, (seconds, rows) in results.items()
    }


def write_fasta(path: Path, codes: np.ndarray) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f">{at}\n{''.join(row)}\n" for at, row in enumerate(LETTERS[codes])))
    return path.resolve()


def ours(out: Path, train: np.ndarray, test: np.ndarray, flags: tuple) -> dict[str, Any]:
    """The whole command from a cold cache, as a user runs it."""
    files = write_fasta(out / "train.fasta", train), "--test", write_fasta(out / "test.fasta", test)
    run = out.resolve() / "run"
    common = "--preset", "best", "--out", run, "--overwrite"
    (seconds,), _ = isolated(timed_training, *files, *common, *flags)
    return json.loads((run / "summary.json").read_text()) | {"seconds": seconds}


def tuned(out: Path, train: Path, test: Path, given: dict[str, Any], quick: bool) -> dict[str, Any]:
    """Choose the penalty on a fifth of the training rows, and only then train on them all."""
    settings = nelc.Settings(preset="best", **given)
    over = {"penalty": PENALTIES[-2:] if quick else PENALTIES}
    bare = settings.replace(balance=False, monitor_every=0)
    swept = nelc.sweep(train, bare, over=over, holdout=0.2, out=out / "sweep")
    assert swept.best is not None
    chosen = settings.replace(**swept.best.settings)
    run = nelc.train(train, chosen, out=out / "tuned", overwrite=True)
    return nelc.score(run, test).to_dict() | {"table": repr(swept), "penalty": chosen.penalty}


def random_family(rows: int, sites: int) -> np.ndarray:
    """Mutants of a few ancestors."""
    rng = np.random.default_rng(0)
    ancestors = rng.integers(len(LETTERS), size=(max(rows // 100, 2), sites), dtype=np.uint8)
    others = rng.integers(len(LETTERS), size=(rows, sites), dtype=np.uint8)
    kin = ancestors[rng.integers(len(ancestors), size=rows)]
    return np.where(rng.random((rows, sites), np.float32) < 0.1, others, kin)


def reweighting_cost(path: Path) -> tuple[float, float]:
    seconds, _ = timed(lambda: nelc.load_data(path, reweight=0.8))
    return seconds, peak_gigabytes()


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--data", type=Path)
    source.add_argument("--quick", action="store_true", help="a small random family")
    parser.add_argument("--out", type=Path, default=Path("results/alignment"))
    arguments = parser.parse_args(words)
    out, quick = arguments.out / ("quick" * arguments.quick), arguments.quick

    costs = []
    for rows, sites in [(300, 8)] if quick else [(50_000, 53), (50_000, 300)]:
        path = write_fasta(out / "family.fasta", random_family(rows, sites))
        seconds, gigabytes = isolated(reweighting_cost, path)
        costs.append([f"{rows:,} x {sites}", f"{seconds:.1f}", f"{gigabytes:.2f}"])
    print(markdown(("read with --reweight 0.8", "seconds", "GB"), costs))

    if quick:
        train, test = np.split(random_family(300, 8), [240])
    else:
        train, test = (data.bits for data in kunitz_split(arguments.data))
    flags = ("--hidden", 2, "--epochs", 5, "--models", 1) if quick else ()
    run = remembered(out / "nelc.json", lambda: ours(out, train, test, flags))
    set_up()
    given = {"hidden": 2, "epochs": 5, "models": 1} if quick else {}
    files = out / "train.fasta", out / "test.fasta"
    swept = remembered(out / "tuned.json", lambda: tuned(out, *files, given, quick))
    print(swept["table"], end="\n\n")
    # A report measures only as finely as its rows warrant, and these models share their rows.
    scored = remembered(out / "scored.json", lambda: nelc.score(out / "run", files[1]).to_dict())
    table = [
        [
            f"`best`{name}, L = {run['hidden']}, member {member['member']}",
            f"{member['log_likelihood']:.2f} ± {member['log_likelihood_row_stderr']:.2f}",
            f"{member['log_likelihood_gap'] or 0:.2g}",
            seconds,
        ]
        for name, own, seconds in (
            ("", scored, f"{run['seconds']:.0f}"),
            (f" with a penalty of {swept['penalty']:g}", swept, ""),
        )
        for member in own["members"]
    ]
    peers = remembered(out / "baselines.json", lambda: baselines(train, test))
    for name, (mean, error, seconds) in peers.items():
        table.append([name, f"{mean:.2f} ± {error:.2f}", "0", f"{seconds:.0f}"])
    print(markdown(("model", "test log-likelihood", "gap", "seconds"), table))


if __name__ == "__main__":
    main()
