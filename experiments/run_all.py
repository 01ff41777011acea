"""Every figure in the manual, one command after another. Run it again to go on after a stop.

python -m experiments.run_all [--data FOLDER] [--only NAME ...]

Each command's tables go to results/tables/NAME.md, below the processor and the commit that made
them. Finished work is never redone, so remove results/ when either has changed.
"""

import argparse
import platform
import re
import shlex
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

COMMANDS = {
    "speed": "experiments.benchmarks.speed",
    "reading": "experiments.benchmarks.reading",
    "formats": "experiments.benchmarks.formats",
    "paper": "experiments.paper.reproduce",
    "studies": "experiments.paper.studies",
    "planted": "experiments.benchmarks.planted",
    "estimators": "experiments.benchmarks.estimators",
    "scoring": "experiments.benchmarks.scoring",
    "bootstrap": "experiments.benchmarks.bootstrap",
    "balance": "experiments.benchmarks.balance --data {data} --models 1",
    "recording": "experiments.benchmarks.recording --data {data}",
    "verdicts": "experiments.benchmarks.verdicts --data {data}",
    "likelihood": "experiments.benchmarks.likelihood --data {data}",
    "mixing": "experiments.benchmarks.likelihood --data {data} --only genomes --models 16",
    "imputation": "experiments.benchmarks.imputation --data {data}",
    "digits": "experiments.benchmarks.complete_digits results/imputation/mnist.npz"
    " --out results/digits.png",
    "alignment": "experiments.benchmarks.alignment --data {data}",
    "rbm": "experiments.benchmarks.compare_rbm --data {data}",
}


def provenance() -> str:
    about = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", about.read_text()) if about.exists() else []
    processor = f"{len(names)} x {names[0]}" if names else platform.processor()
    commit = ""
    with suppress(OSError):  # There may be no git.
        command = ["git", "describe", "--always", "--dirty"]
        git = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True)
        commit = git.stdout.strip()
    return f"{processor}, commit {commit or 'unknown'}"


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="without it, commands that need it are skipped")
    parser.add_argument("--only", nargs="+", choices=COMMANDS, default=list(COMMANDS))
    arguments = parser.parse_args(words)
    folder = Path("results/tables")
    folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        path, command = folder / f"{name}.md", COMMANDS[name]
        needs_data = "{data}" in command or name == "digits"
        if path.exists() or (needs_data and not arguments.data):
            print(f"{name}: {'done' if path.exists() else 'needs --data'}")
            continue
        filled = [word.format(data=arguments.data) for word in shlex.split(command)]
        origin, start = provenance(), time.monotonic()
        output = subprocess.check_output([sys.executable, "-m", *filled], encoding="utf-8")
        minutes = (time.monotonic() - start) / 60
        path.write_text(f"{origin}, {minutes:.1f} minutes\n\n{output}", encoding="utf-8")
        print(f"{name}: {path}", flush=True)


if __name__ == "__main__":
    main()
