"""Training, timed. Each timing has a process of its own, for its compilation and peak memory."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import jax
import numpy as np

import nelc_jax as nelc
from experiments.benchmarks import speed
from experiments.check_device.plans import plain_forms
from experiments.check_device.processes import HOST, Context, Outcome, Target
from experiments.common import peak_gigabytes, timed
from nelc_jax.runs.checkpoints import load_checkpoint
from nelc_jax.training.ensemble import Ensemble, Job

_SWEPT_STEPS = 100


def measure(plain: bool, benchmark: Callable[..., tuple[float, float]], *arguments: Any) -> Outcome:
    """`benchmark` gives its seconds without compilation, and its last batches' log-likelihood."""
    compilations: list[float] = []

    def note(event: str, duration_secs: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/backend_compile"):
            compilations.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(note)
    with plain_forms() if plain else nullcontext():
        seconds, log_likelihood = benchmark(*arguments)
    # A CPU has no such statistics, and its memory is the process's own.
    statistics = [device.memory_stats() or {} for device in jax.local_devices()]
    peak = max(own.get("peak_bytes_in_use", 0) for own in statistics) / 1e9 or peak_gigabytes()
    figures = {
        "training_seconds": seconds,
        "compile_seconds": sum(compilations),
        "peak_gigabytes": peak,
        "batch_log_likelihood": log_likelihood,
    }
    remark = f"{seconds:.2f} s, compiled in {sum(compilations):.1f} s, {peak:.2f} GB"
    return Outcome(remark, figures, bool(np.isfinite(log_likelihood)))


def _paper(context: Context, times: int = 1) -> nelc.Settings:
    settings = nelc.Settings(models=2, epochs=2) if context.quick else nelc.Settings()
    return settings.replace(models=times * settings.models)


def _ours(context: Context, target: Target, times: int = 1, plain: bool = False) -> Outcome:
    settings = _paper(context, times)
    return context.call(target, measure, plain, speed.training_seconds, "mnist-012", settings)


def training(context: Context) -> Outcome:
    return _ours(context, context.device)


def textbook(context: Context) -> Outcome:
    return context.call(context.device, measure, False, speed.textbook_seconds, _paper(context))


def training_on_host(context: Context) -> Outcome:
    return _ours(context, HOST)


def plain_chain(context: Context) -> Outcome:
    return _ours(context, context.device, plain=True)


def many_members(context: Context) -> Outcome:
    return _ours(context, context.device, times=4 if context.quick else 100)


def last_steps_seconds(folder: Path) -> tuple[float, float]:
    """Of a trained model, since a sweep by windows takes longer the more units flip."""
    run, checkpoint = nelc.open_run(folder), load_checkpoint(folder / "checkpoints")
    assert run.settings and run.data and checkpoint
    ensemble = Ensemble(Job((run.settings,), run.data), np.arange(len(run)))
    ensemble.restore(checkpoint.arrays, checkpoint.step - _SWEPT_STEPS - 1)
    ensemble.advance(ensemble.step + 1)
    seconds, scores = timed(lambda: ensemble.advance(checkpoint.step))
    return seconds, float(np.median(scores[:, -1]))


def windows(context: Context) -> Outcome:
    return context.call(context.device, measure, False, last_steps_seconds, context.folder / "best")


def plain_sweep(context: Context) -> Outcome:
    return context.call(context.device, measure, True, last_steps_seconds, context.folder / "best")
