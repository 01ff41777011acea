"""Check that the package works on this machine's devices, and time it there.

python -m experiments.check_device [--quick] [--only CHECK ...] [--out FOLDER]

Run it in a copy of the project, which need not be installed. It uses no network, and with an
accelerator it ends within eight minutes. The exit code is 0 if everything agreed, and else 1.
"""

import argparse
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from experiments.check_device import agreement, commands, machine, timings
from experiments.check_device.processes import FOUND, HOST, STAND_IN, Context, Failure, Outcome
from experiments.common import markdown
from nelc_jax.reports.tables import plain
from nelc_jax.runs.files import numbered, write_json

PASSED, FAILED, TIMED_OUT, NOT_RUN, SKIPPED = "ok", "FAILED", "timed out", "not run", "skipped"
_ALL_SECONDS = 470  # Eight minutes, less this program's own start.
_PATIENCE = 6  # A CPU, and checks that were asked for by name, get this many times as long.
_LOG_LINES = 30

Results = dict[str, dict[str, Any]]


class Check(NamedTuple):
    run: Callable[[Context], Outcome]
    seconds: float  # its time limit
    needs: str | None = None  # the check whose run it uses
    is_timing: bool = False  # Running out of time then leaves a gap, and is no disagreement.
    against: str | None = None  # the check that its time is divided by
    for_accelerators: bool = False


def _timing(run: Callable[[Context], Outcome], against: str | None = None, **others: Any) -> Check:
    return Check(run, 90, is_timing=True, against=against, **others)


# The most important come first, since the last may find no time left.
CHECKS = {
    "devices": Check(machine.devices, 60),
    "default": Check(commands.default, 120),
    "best": Check(commands.best, 240),
    "recording": Check(commands.recording, 100),
    "categories": Check(commands.categories, 120),
    "resume": Check(commands.resume, 100),
    "fixed-states": Check(agreement.fixed_states, 90),
    "reports": Check(agreement.reports, 90, needs="default"),
    "training": _timing(timings.training),
    "textbook": _timing(timings.textbook, "training"),
    "training-on-host": _timing(timings.training_on_host, "training", for_accelerators=True),
    "plain-chain": _timing(timings.plain_chain, "training", for_accelerators=True),
    "windows": _timing(timings.windows, needs="best", for_accelerators=True),
    "plain-sweep": _timing(timings.plain_sweep, "windows", needs="best", for_accelerators=True),
    "many-members": _timing(timings.many_members, "training"),
    "default-on-host": _timing(commands.default_on_host, "default", for_accelerators=True),
}


def _with_prerequisites(names: Sequence[str]) -> list[str]:
    wanted = {"devices", *names}
    for name, check in reversed(CHECKS.items()):
        if name in wanted:
            wanted |= set(filter(None, (check.needs, check.against)))
    return [name for name in CHECKS if name in wanted]


def _attempt(check: Check, context: Context) -> dict[str, Any]:
    began, limit = time.monotonic(), context.seconds_left
    try:
        remark, figures, agrees = check.run(context)
        status = PASSED if agrees else FAILED
    except subprocess.TimeoutExpired:
        status, remark, figures = TIMED_OUT, f"stopped after {limit:.0f} s", {}
    except Exception as error:  # One check's surprise must not cost the others.
        status, remark, figures = FAILED, str(error) if type(error) is Failure else repr(error), {}
    result = {"status": status, "seconds": time.monotonic() - began, "remark": remark} | figures
    if status != PASSED and context.log.exists():
        text = context.log.read_text(errors="replace")
        result["end_of_log"] = text.splitlines()[-_LOG_LINES:]
    return result


def _add_ratio(result: dict[str, Any], name: str, other: dict[str, Any]) -> None:
    if result["status"] == other["status"] == PASSED:
        field = "training_seconds" if "training_seconds" in result else "seconds"
        result["ratio"] = result[field] / other[field]
        result["remark"] += f"; {result['ratio']:.2f} times as long as {name}"


def run_checks(results: Results, folder: Path, quick: bool, hurried: bool) -> None:
    """Fill in the results in their order, and write them out after each."""
    began = time.monotonic()
    for name in results:
        check, platform = CHECKS[name], results["devices"].get("platform")
        # Without an accelerator, the CPU's plan and the accelerator's are compared on the CPU.
        device, reference = FOUND, HOST
        if platform == "cpu":
            device, reference = (STAND_IN, HOST) if quick else (HOST, STAND_IN)
        limit = _PATIENCE * check.seconds
        if hurried and platform != "cpu":
            limit = min(check.seconds, began + _ALL_SECONDS - time.monotonic())

        if check.for_accelerators and device == HOST:
            results[name] = {"status": SKIPPED, "remark": "it needs an accelerator"}
        elif check.needs and not (folder / check.needs / "summary.json").exists():
            results[name]["remark"] = f"it needs the run of {check.needs}"
        elif limit <= 0:
            results[name]["remark"] = "no time was left"
        else:
            print(f"Checking {name} ...", file=sys.stderr, flush=True)
            with tempfile.TemporaryDirectory() as scratch:
                log, deadline = folder / f"{name}.log", time.monotonic() + limit
                context = Context(folder, Path(scratch), log, deadline, quick, device, reference)
                results[name] = _attempt(check, context)
            if check.against:
                _add_ratio(results[name], check.against, results[check.against])
        _write(results, folder, quick)
        if results["devices"]["status"] != PASSED:
            return


def verdict(results: Results, quick: bool) -> tuple[bool, str]:
    """Whether everything agreed, and the same in words."""
    failed = [name for name in results if results[name]["status"] == FAILED]
    unfinished = [name for name in results if results[name]["status"] in (TIMED_OUT, NOT_RUN)]
    agreed = not failed and all(CHECKS[name].is_timing for name in unfinished)
    sentences = [f"Everything agreed on {results['devices']['devices']}."] if agreed else []
    if failed:
        sentences.append(f"These checks failed: {', '.join(failed)}.")
    if unfinished and "devices" not in failed:
        sentences.append(f"These did not finish. Try --only {' '.join(unfinished)}")
    if results["devices"].get("platform") == "cpu":
        sentences.append("No accelerator was used.")
    if quick:
        sentences.append("With --quick the times mean nothing.")
    return agreed, "\n".join(sentences)


def _write(results: Results, folder: Path, quick: bool) -> None:
    agreed, words = verdict(results, quick)
    content = {"agreed": agreed, "verdict": words, "quick": quick, "checks": results}
    write_json(folder / "results.json", plain(content))


def _table(results: Results) -> str:
    rows = [
        (name, row["status"], f"{row['seconds']:.0f}" if "seconds" in row else "", row["remark"])
        for name, row in results.items()
    ]
    return markdown(("check", "result", "seconds", "found"), rows)


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "python -m experiments.check_device",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes; a CPU takes the accelerator's plan"
    )
    parser.add_argument(
        "--only",
        nargs="+",
        choices=CHECKS,
        metavar="CHECK",
        help=f"these and what they need, with longer limits: {', '.join(CHECKS)}",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default="results/check-device",
        help="a folder for results.json, the logs and the runs; numbered if it is taken",
    )
    arguments = parser.parse_args(words)
    names = _with_prerequisites(arguments.only or list(CHECKS))
    results: Results = {name: {"status": NOT_RUN, "remark": ""} for name in names}
    try:
        folder = _new_folder(arguments.out)
    except OSError as error:
        parser.error(f"Cannot make the folder {arguments.out}: {error.strerror}.")
    _write(results, folder, arguments.quick)
    with suppress(KeyboardInterrupt):
        run_checks(results, folder, arguments.quick, hurried=not arguments.only)
    agreed, words_of_verdict = verdict(results, arguments.quick)
    print(_table(results), words_of_verdict, sep="\n")
    print(f"For a bug report, attach {folder / 'results.json'}. The logs and runs are beside it.")
    return 0 if agreed else 1


def _new_folder(wanted: Path) -> Path:
    """Earlier results are never replaced."""
    folders = numbered(wanted.expanduser().resolve())
    folder = next(path for path in folders if not path.exists() or not any(path.iterdir()))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


if __name__ == "__main__":
    # So that a job's end, like Ctrl-C, stops the running check's process too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(main())
