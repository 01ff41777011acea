"""Whole cold commands, each beside the same command of an earlier release.

python -m experiments.benchmarks.waits [--data FOLDER] [--release COMMIT] [--only NAME ...]

It takes both from the git history, so commit first. A task's two sides are timed back to back.
"""

import argparse
import json
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks.alignment import write_fasta
from experiments.benchmarks.datasets import kunitz_split, load_split
from experiments.common import markdown, remembered, timed

_PROJECT = Path(__file__).parents[2]
_BEST = "--preset", "best"
TASKS = "default", "tutorial", "votes", "genomes", "kunitz", "mnist"
HEADINGS = (
    "command",
    "seconds",
    "the release's",
    "ratio",
    "ratio of CPU time",
    "log-likelihood",
    "the release's",
    "gap",
    "the release's",
)


def _arguments(task: str, data: Path, folder: Path) -> list[object]:
    """Of `nelc train`, with any files that they name written to `folder`."""
    if task == "default":
        return []
    if task == "tutorial":
        page = (_PROJECT / "docs" / "tutorial.md").read_text(encoding="utf-8")
        program = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0]
        subprocess.run([sys.executable, "-c", program], cwd=folder, check=True)
        return ["birds.csv", "--drop", "site", "--labels", "habitat", "--holdout", 0.1, *_BEST]
    if task == "votes":
        votes = data / "tables" / "house-votes-84.data"
        return [votes, "--labels", "Class", "--holdout", 0.3, *_BEST]
    if task == "kunitz":
        for name, part in zip(("train", "test"), kunitz_split(data), strict=True):
            write_fasta(folder / f"{name}.fasta", part.bits)
        return ["train.fasta", "--test", "test.fasta", *_BEST]
    split = load_split(task, data)
    assert split is not None
    for name, rows in zip(("train", "test"), split, strict=True):
        np.save(folder / name, rows)
    holes = np.random.default_rng(0).random(split[1][:10].shape) < 0.3
    np.save(folder / "ten", np.where(holes, np.nan, split[1][:10]))
    return ["train.npy", "--test", "test.npy", *_BEST]


def _command(code: Path, folder: Path, cache: Path | None, *arguments: object) -> dict[str, Any]:
    """With the package in `code`. Without a `cache`, nothing is compiled yet."""

    def processor_seconds() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"PYTHONPATH": str(code), "XDG_CACHE_HOME": str(cache or empty)}
        words, before = (
            [sys.executable, "-m", "nelc_jax", *map(str, arguments)],
            processor_seconds(),
        )
        run = partial(subprocess.run, cwd=folder, env=environment, capture_output=True, text=True)
        seconds, done = timed(partial(run, words))
    if done.returncode:
        raise SystemExit(done.stderr)
    cpu = processor_seconds() - before
    return {"seconds": seconds, "cpu": cpu, "out": done.stdout, "said": done.stderr}


def _fit(summary: str) -> dict[str, float]:
    """The members' median, of the test rows if there are any, and their widest gap."""
    members = json.loads(summary)["members"]
    name = "test_log_likelihood" if members[0].get("test_log_likelihood") else "log_likelihood"
    values, gaps = ([member[name + part] or 0 for member in members] for part in ("", "_gap"))
    return {"fit": float(np.median(values)), "gap": max(gaps)}


def measure(task: str, data: Path, folder: Path, codes: dict[str, Path]) -> dict[str, list[dict]]:
    """For each command, its result under each of the `codes`."""
    folder.mkdir(parents=True, exist_ok=True)
    arguments, results = _arguments(task, data, folder), dict[str, list[dict]]()
    with tempfile.TemporaryDirectory() as caches:
        for side, code in codes.items():
            command, cache = partial(_command, code, folder), Path(caches, side)
            trained = command(cache, "train", *arguments, "--out", side, "--overwrite")
            trained |= _fit((folder / side / "summary.json").read_text())
            results.setdefault(f"`train`, {task}", []).append(trained)
            if task != "genomes":
                continue
            for name in ("score", "impute", "features"):
                output = ["--json"] if name == "score" else ["--out", f"{side}-{name}.npy"]
                output += ["--probabilities"] * (name == "impute")
                for state, used in (("", None), (", with the run's compiled code", cache)):
                    asked = command(used, name, side, "ten.npy", *output)
                    asked |= _fit(asked["out"]) if name == "score" else {}
                    results.setdefault(f"`{name}` of ten rows{state}", []).append(asked)
    return results


def table_row(title: str, old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    times = [f"{side['seconds']:.0f}" for side in (new, old)]
    ratios = [f"{new[name] / old[name]:.2f}" for name in ("seconds", "cpu")]
    formats = ("fit", ".2f"), ("gap", ".2g")
    fits = [
        format(of[name], form) if name in of else "" for name, form in formats for of in (new, old)
    ]
    return [title, *times, *ratios, *fits]


def _checked_out(commit: str, folder: Path) -> Path:
    """With its bytecode, as an installed package has it."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    archive = subprocess.check_output(["git", "archive", commit, "nelc_jax"], cwd=_PROJECT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", "."], cwd=folder, check=True)
    return folder


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="without it, only the first two tasks run")
    parser.add_argument("--release", default="83fd6fe")
    parser.add_argument("--only", nargs="+", choices=TASKS)
    parser.add_argument("--out", type=Path, default=Path("results/waits"))
    arguments = parser.parse_args(words)
    out, data = arguments.out.resolve() / arguments.release, (arguments.data or Path()).resolve()
    commits = {"release": arguments.release, "now": "HEAD"}
    codes = {side: _checked_out(commit, out / side) for side, commit in commits.items()}
    rows = []
    for task in arguments.only or (TASKS if arguments.data else TASKS[:2]):
        results = remembered(out / f"{task}.json", partial(measure, task, data, out / task, codes))
        rows += [table_row(title, *sides) for title, sides in results.items()]
    print(markdown(HEADINGS, rows))


if __name__ == "__main__":
    main()
