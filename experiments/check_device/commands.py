"""Whole commands, as a user types them, and whether their results are the known ones."""

import json
import os
import subprocess
import time
from pathlib import Path
from typing import Any

import numpy as np

from experiments.check_device import inputs
from experiments.check_device.processes import HOST, Context, Failure, Outcome, Target

# The paper's medians lie between -145 and -148, and `best` reaches about -70 on a CPU.
_LEAST_OF_THE_PAPER, _LEAST_OF_BEST = -148.0, -73.0
_PAPER_STEPS_PER_EPOCH, _ENDLESS_EPOCHS = 30, 20_000


def _train(context: Context, target: Target, name: str, *arguments: object) -> dict[str, Any]:
    """The summary of a run that has its report and figures."""
    context.run(target, "nelc_jax", "train", *arguments, "--out", name)
    run = context.folder / name
    if not (run / "report.html").is_file() or not any(run.glob("figures/*.png")):
        raise Failure("it wrote no report or no figures")
    summary = json.loads((run / "summary.json").read_bytes())
    if any(member["diverged"] for member in summary["members"]):
        raise Failure("a member diverged")
    return summary


def _judge_fit(summary: dict[str, Any], least: float | None = None) -> Outcome:
    """On the test rows if there are any. A short run need only beat independent columns."""
    field = "log_likelihood"
    if summary["independent_test_log_likelihood"] is not None:
        field = "test_log_likelihood"
    least = summary[f"independent_{field}"] if least is None else least
    median = summary["medians"][field]
    figures = {"medians": summary["medians"], "least": least, "warnings": summary["warnings"]}
    return Outcome(f"log-likelihood {median:.1f}, must exceed {least:.1f}", figures, median > least)


def _default(context: Context, target: Target, name: str) -> Outcome:
    if context.quick:
        return _judge_fit(_train(context, target, name, "--models", 2, "--epochs", 10))
    return _judge_fit(_train(context, target, name), _LEAST_OF_THE_PAPER)


def default(context: Context) -> Outcome:
    return _default(context, context.device, "default")


def default_on_host(context: Context) -> Outcome:
    return _default(context, HOST, "default-on-host")


def best(context: Context) -> Outcome:
    if context.quick:
        np.save(context.folder / "digits.npy", inputs.recording(300)[:, 70:126])
        flags = "digits.npy", "--preset", "best", "--hidden", 20, "--epochs", 10, "--models", 1
        return _judge_fit(_train(context, context.device, "best", *flags))
    summary = _train(context, context.device, "best", "mnist", "--preset", "best")
    return _judge_fit(summary, _LEAST_OF_BEST)


def recording(context: Context) -> Outcome:
    """The bound must show the arrow, and must not exceed the true entropy production."""
    np.save(context.folder / "recording.npy", inputs.recording(1500 if context.quick else 6000))
    # A fifth of the quick check's steps would be too few, so it cross-validates.
    quick = ["--hidden", 4, "--epochs", 20, "--models", 1]
    size = quick if context.quick else ["--hidden", 32, "--holdout", 0.2]
    flags = "recording.npy", "--ordered", *size
    summary = _train(context, context.device, "recording", *flags)
    member, truth = summary["members"][summary["best_member"]], inputs.RECORDED_ENTROPY_PRODUCTION
    bound, error = member["entropy_production_bound"], member["entropy_production_bound_stderr"]
    return Outcome(
        f"entropy production at least {bound:.2f} +- {error:.2f}, truly {truth:.2f}",
        {"bound": bound, "stderr": error, "truth": truth, "medians": summary["medians"]},
        4 * error < bound < truth + 4 * error,
    )


def categories(context: Context) -> Outcome:
    rows, hidden, epochs = (500, 10, 10) if context.quick else (2000, 32, 50)
    np.save(context.folder / "categories.npy", inputs.categories(rows))
    flags = "categories.npy", "--categorical", "--holdout", 0.1, "--preset", "best"
    size = "--hidden", hidden, "--epochs", epochs, "--models", 1 if context.quick else 2
    return _judge_fit(_train(context, context.device, "categories", *flags, *size))


def resume(context: Context) -> Outcome:
    """A run that is killed and resumed must end with the bits of one that was left alone."""
    # A GPU otherwise chooses its kernels, and with them its rounding, by timing them.
    xla_flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_deterministic_ops=true".strip()
    size = ["--models", 2] if context.quick else []
    train = "train", "--no-report", "--schedule-epochs", 120, *size
    killed, whole = context.folder / "killed", context.folder / "undisturbed"
    endless = *train, "--epochs", _ENDLESS_EPOCHS, "--out", killed.name
    with context.started(context.device, "nelc_jax", *endless, XLA_FLAGS=xla_flags) as process:
        while not _last_saved_step(killed):
            if process.poll() is not None:
                raise Failure(f"it ended with code {process.returncode} before it was killed")
            if context.seconds_left < 0:
                raise subprocess.TimeoutExpired(process.args, 0)
            time.sleep(0.05)
    step = _last_saved_step(killed)
    epochs = "--epochs", step // _PAPER_STEPS_PER_EPOCH + 5
    context.run(context.device, "nelc_jax", "resume", killed.name, *epochs, XLA_FLAGS=xla_flags)
    undisturbed = *train, *epochs, "--out", whole.name
    context.run(context.device, "nelc_jax", *undisturbed, XLA_FLAGS=xla_flags)
    with np.load(killed / "params.npz") as resumed, np.load(whole / "params.npz") as expected:
        same = all(np.array_equal(resumed[name], expected[name]) for name in expected)
    remark = f"killed after step {step:,}, and ended with {'the same' if same else 'other'} bits"
    return Outcome(remark, {"killed_after_step": step, "same_bits": same}, same)


def _last_saved_step(run: Path) -> int:
    names = (path.name for path in run.glob("checkpoints/*"))
    return max(map(int, filter(str.isdigit, names)), default=0)
