"""What the experiments share: tables, isolated processes, and runs that are never redone."""

import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from PIL import Image
from threadpoolctl import threadpool_limits

import nelc_jax as nelc

_Result = TypeVar("_Result")


def markdown(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def timed(
    function: Callable[[], _Result], clock: Callable[[], float] = time.perf_counter
) -> tuple[float, _Result]:
    start = clock()
    result = function()
    return clock() - start, result


def cpu_timed(function: Callable[[], _Result]) -> tuple[float, _Result]:
    """For a job that is held to one core: its own seconds, whatever else runs there."""
    return timed(function, time.process_time)


def isolated(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call a function in a new process, with its own JAX set-up and its own peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def timed_commands(commands: Sequence[Sequence[object]]) -> list[float]:
    """Seconds of each `nelc` command, of which the first finds an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"XDG_CACHE_HOME": folder}

        def run(arguments: Sequence[object]) -> None:
            command = [sys.executable, "-m", "nelc_jax", *map(str, arguments)]
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)

        return [timed(partial(run, arguments))[0] for arguments in commands]


def timed_training(*arguments: object, repeats: int = 1) -> tuple[list[float], float]:
    """Seconds of each `nelc train` from an empty cache on, and the peak memory in GB."""
    seconds = timed_commands([("train", *arguments)] * repeats)
    return seconds, peak_gigabytes(resource.RUSAGE_CHILDREN)


def peak_gigabytes(whose: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(whose).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def _take_a_core(cores: "multiprocessing.Queue[int]") -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})
    # BLAS started its threads on import, so they would use other cores, and count as they spin.
    threadpool_limits(1)
    set_up()


def one_job_a_core() -> ProcessPoolExecutor:
    """Workers that are each held to one core, where the system allows, so that times compare."""
    context = multiprocessing.get_context("spawn")
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
    cores = context.Queue()
    for core in allowed:
        cores.put(core)
    return ProcessPoolExecutor(len(allowed), context, _take_a_core, (cores,))


def set_up() -> None:
    nelc.use_all_cores()
    # Trapped RBMs and loose bounds are expected here, and the tables report them.
    warnings.simplefilter("ignore", nelc.NelcWarning)


def independent_bits(train: nelc.Dataset, test: nelc.Dataset) -> float:
    means = (train.bits.sum(0) + 0.5) / (train.rows + 1)
    observed = test.bits.mean(0)
    return float(observed @ np.log(means) + (1 - observed) @ np.log1p(-means))


def save_small(source: Path, target: Path) -> None:
    """A figure at a size and with a palette that suit the manual."""
    with Image.open(source) as image:
        small = image.convert("RGB")
    small.thumbnail((1100, 1100), Image.Resampling.LANCZOS)
    small.quantize(128, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE).save(
        target, optimize=True
    )


def finished_run(folder: Path, data: Any, settings: nelc.Settings) -> "nelc.Run":
    """Train into a folder, or finish what an earlier call began there."""
    if not (folder / "config.json").exists():
        return nelc.train(data, settings, out=folder)
    run = nelc.resume(folder)
    if run.settings != settings:
        raise SystemExit(f"{folder} was trained with other settings. Remove it, or change --out.")
    return run


def remembered(path: Path, compute: Callable[[], Any]) -> Any:
    """The JSON result of `compute`, from the file if an earlier call got that far."""
    if not path.exists():
        result, unfinished = compute(), path.with_suffix(".partial")
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished.write_text(json.dumps(result))
        unfinished.replace(path)
    return json.loads(path.read_text())
