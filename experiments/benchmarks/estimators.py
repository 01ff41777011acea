"""The limits of some estimators, on models whose answers are known.

python -m experiments.benchmarks.estimators [--quick]
"""

import argparse
import itertools
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import logit

import nelc_jax as nelc
from experiments.common import markdown, set_up
from experiments.enumeration import log_conditionals, log_matrix, stacked

_VISIBLE, _HIDDEN, _SAMPLED_ROWS = 12, 3, 5000


def padded(params: nelc.Params) -> nelc.Params:
    """Widen to 16 units, with fair coins that have no effect."""
    extra = (0, 16 - params.a_bar.shape[1])
    fields: dict[str, Any] = {
        "w": np.pad(params.w, ((0, 0), (0, 0), extra)),
        "w_bar": np.pad(params.w_bar, ((0, 0), extra, (0, 0))),
        "a_bar": np.pad(params.a_bar, ((0, 0), extra)),
    }
    return params._replace(**fields)


def random_model(rng: np.random.Generator, scale: float) -> nelc.Params:
    w, encoder = scale * rng.normal(size=(2, _VISIBLE, _HIDDEN)) / np.sqrt(_HIDDEN)
    fields: list[Any] = [w, -w.sum(1) / 2, encoder.T, np.zeros(_HIDDEN), np.full(_VISIBLE, 0.5)]
    return nelc.Params(*(field.astype(np.float32) for field in fields))


def entries(scales: tuple[float, ...], count: int) -> str:
    rng, rows = np.random.default_rng(0), []
    for scale in scales:
        models = [random_model(rng, scale) for _ in range(count)]
        report = nelc.analyze(stacked(models))
        truths = [log_matrix(*log_conditionals(model)) for model in models]
        errors = np.abs(report.values("log_transition_matrix") - np.array(truths))
        sigmas = [nelc.markov.entropy_production(truth, log=True) for truth in truths]
        misses = np.abs(report.values("entropy_production") - sigmas)
        distances = misses / report.values("entropy_production_stderr")
        covered = (f"{(distances < bound).sum()} of {count}" for bound in (2, 4))
        rows.append([scale, f"{np.median(errors):.2f}", f"{errors.max():.1f}", *covered])
    headings = "size of the logits", "median error of ln M", "largest"
    return markdown((*headings, "sigma within 2 errors", "within 4"), rows)


def switch(time: float) -> nelc.Params:
    """One unit that one column copies. Its correlation falls by e in `time` steps."""
    stay = logit((1 + np.exp(-1 / time)) / 2)
    values = [[60]], [-30], [[2 * stay]], [0], [0.5]
    fields: list[Any] = [np.array(field, np.float32) for field in values]
    return nelc.Params(*fields)


def times(truths: tuple[float, ...]) -> str:
    report, rows = nelc.analyze(padded(stacked(list(map(switch, truths))))), []
    for truth, member in zip(truths, report.members, strict=True):
        time, note = member.decorrelation_time, member.notes.get("decorrelation_time", "")
        found = "unresolved" if time is None else f"{time:.3g}"
        rows.append([f"{truth:g}", "at most " * ("upper limit" in note) + found])
    return markdown(("tau", "from the chains"), rows)


def stated_worth(model: nelc.Params, seed: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        nelc.Run(stacked([model])).save(Path(folder, "model.npz"))
        words = f"sample model.npz --out rows.npy -n {_SAMPLED_ROWS} --seed {seed}".split()
        command = [sys.executable, "-m", "nelc_jax", *words]
        said = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
    (number,) = re.findall(r"size is (?:about )?([\d,]+)", said.stderr)
    return float(number.replace(",", ""))


def worth(truths: tuple[float, ...], seeds: int) -> str:
    rows, lags = [], np.arange(1, _SAMPLED_ROWS)
    for time in truths:
        truth = _SAMPLED_ROWS / (1 + 2 * (1 - lags / _SAMPLED_ROWS) @ np.exp(-lags / time))
        found = sorted(map(stated_worth, itertools.repeat(switch(time)), range(seeds)))
        rows.append([f"{time:g}", f"{truth:,.0f}", f"{found[0]:,.0f} to {found[-1]:,.0f}"])
    return markdown(("tau", f"effective sample size of {_SAMPLED_ROWS:,} rows", "stated"), rows)


def monitor(settings: nelc.Settings) -> str:
    run = nelc.train("mnist-012", settings)
    lower = (
        nelc.score(run, run.data).values("log_likelihood") - run.history["log_likelihood"][:, -1]
    )
    return (
        f"For the paper's {len(run)} models the monitor's last log-likelihood is low by a median "
        f"of {np.median(lower):.2f} nats, and at most {lower.max():.2f}.\n"
    )


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one case of each")
    quick = parser.parse_args(words).quick
    set_up()
    some = 1 if quick else None
    print(entries((2, 8, 25)[:some], 2 if quick else 100))
    print(times((0.1, 0.3, 1, 30, 300, 1000, 3000, 10_000)[:some]))
    print(worth((1, 10, 100)[:some], 1 if quick else 4))
    print(monitor(nelc.Settings(models=2, epochs=1) if quick else nelc.Settings()))


if __name__ == "__main__":
    main()
