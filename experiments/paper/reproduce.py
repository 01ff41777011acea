"""The paper's figures 2 to 6 and a table of its claims. Run it again to go on after a stop.

python -m experiments.paper.reproduce [--out results/paper] [--quick]
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import nelc_jax as nelc
from experiments.common import independent_bits, markdown, save_small
from experiments.intervals import Summary
from experiments.paper.claims import Claim, ensemble_claims, large_claims, rbm_claims

RUNS = {
    "paper": ["mnist-012"],
    "rbm": ["mnist-012", "--model", "rbm", "--monitor-every", "40"],
    "large": ["mnist-5k", "--preset", "paper-large", "--models", "4"],
}
# Each figure is the first of these that its run has drawn.
FIGURES = {
    "figure2": ("paper", "ensemble"),
    "figure3a": ("paper", "member_high_sigma", "member"),
    "figure3b": ("paper", "member_low_sigma", "member"),
    "cycle": ("paper", "cycles"),
    "figure4": ("rbm", "member", "member_high_sigma"),
    "figure5": ("large", "member_high_sigma", "member"),
    "figure6": ("large", "trajectory"),
    "digit-currents": ("large", "cycles"),
}


def reported_run(folder: Path, flags: list[str]) -> Summary:
    """Train and report with the `nelc` command, unless that was finished earlier."""
    finished = folder / "finished"
    if not finished.exists():
        begun = (folder / "config.json").exists()
        words = ["resume", str(folder)] if begun else ["train", *flags, "--out", str(folder)]
        subprocess.run([sys.executable, "-m", "nelc_jax", *words], check=True, stdout=sys.stderr)
        finished.touch()
    return json.loads((folder / "summary.json").read_text())


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    parser.add_argument("--quick", action="store_true", help="tiny runs; the verdicts mean nothing")
    arguments = parser.parse_args(words)
    out, runs = arguments.out, RUNS
    if arguments.quick:
        out = out / "quick"
        runs = {
            "paper": ["--models", "3", "--epochs", "4"],
            "rbm": ["--model", "rbm", "--models", "1", "--epochs", "2"],
            "large": ["mnist-5k", "--hidden", "9", "--models", "1", "--epochs", "10"],
        }
    paper, rbm, large = (reported_run(out / name, flags) for name, flags in runs.items())
    for name, (run, *choices) in FIGURES.items():
        paths = (out / run / "figures" / f"{choice}.png" for choice in choices)
        save_small(next(path for path in paths if path.exists()), out / f"{name}.png")
    digits = nelc.load_data("mnist-5k")
    claims = ensemble_claims(paper) + rbm_claims(rbm)
    table = markdown(Claim._fields, claims + large_claims(large, independent_bits(digits, digits)))
    (out / "claims.md").write_text(table, encoding="utf-8")
    print(f"{table}\nThe table and the figures are in {out}")


if __name__ == "__main__":
    main()
