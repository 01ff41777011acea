"""Carrying a sweep out: each cell is trained and measured as a run is."""

import json
import re
import signal
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from nelc_jax.data import Dataset
from nelc_jax.errors import Interrupted, NelcWarning, advising, warn_user
from nelc_jax.parallel.cluster import Cluster
from nelc_jax.plots.files import write_sweep_page
from nelc_jax.progress import announce, deferred_signals, progress_bar
from nelc_jax.reports.analyze import measure_run, write_summary
from nelc_jax.reports.sweep import Cell, Sweep, cell_name, scalars_of, some_names
from nelc_jax.runs.checkpoints import Checkpoint, load_checkpoint
from nelc_jax.runs.folder import RunFolder
from nelc_jax.runs.train import (
    checked_settings,
    how_to_go_on,
    is_finished,
    load_rows,
    resume_locked,
    train_job,
)
from nelc_jax.sweeps.folder import Plan, SweepFolder
from nelc_jax.sweeps.grid import cells_of, checked_over, plan_cells
from nelc_jax.training.ensemble import Job, shared_by_a_job
from nelc_jax.training.limits import runs_at_once
from nelc_jax.training.settings import Settings

_MEMBERS = re.compile(r"^Members? [\d, ]+: ")


@advising("function")
def sweep(
    data: Any = "mnist-012",
    settings: Settings | None = None,
    *,
    over: Mapping[str, Sequence[Any]] | None = None,
    out: str | Path | None = None,
    test: Any = None,
    overwrite: bool = False,
    holdout: float | None = None,
) -> Sweep:
    """Train and measure an ensemble for every cell of a grid of settings.

    On a CPU each cell has the bits that `train` gives with its settings. On an accelerator, the
    cells that differ only in their seed and in plain numbers, such as the rate, train at once.

    Args:
        data: a `Dataset`, or anything that `load_data` takes.
        settings: those that all cells share.
        over: the values of each swept setting. Given `out` alone, that sweep is resumed.
        out: a folder for the cells' runs, the table and the page. Cells that it already holds are
            not trained again. Without it only the results are kept.
        test: held-out rows, on which the best cell is chosen.
        overwrite: train anew the cells that are already in `out`.
        holdout: instead of `test`, set this share of the rows aside, as `train` does.

    Example:
        >>> settings = nelc.Settings(models=2, epochs=5)
        >>> result = nelc.sweep("mnist-012", settings, over={"learning_rate": [0.03, 0.1]})
        >>> [cell.settings for cell in result.cells]
        [{'learning_rate': 0.03}, {'learning_rate': 0.1}]
    """
    is_alone = all(own is None for own in (over, settings, test, holdout)) and not overwrite
    if is_alone and out is not None and isinstance(data, str) and data == "mnist-012":
        folder = SweepFolder(out)
        folder.read_plan()
        with folder.locked():
            return finish(folder)
    settings = checked_settings(settings)
    grid, (rows, test) = checked_over(over, settings), load_rows(data, test)
    planned = plan_cells(grid, settings, rows, test, holdout)
    inputs = [own.source for own in (rows, test) if own]
    with ExitStack() as held:
        folder = SweepFolder(held.enter_context(TemporaryDirectory()) if out is None else out)
        held.enter_context(folder.created(Plan(grid), planned, overwrite, inputs=inputs))
        if out is not None:
            return finish(folder)
        result = measure_cells(folder, is_kept=False)
    return replace(result, cells=[cell._replace(path=None) for cell in result.cells], path=None)


def finish(folder: SweepFolder) -> Sweep:
    """Do what is left of a sweep, and write its table and page. The caller holds its lock."""
    result = measure_cells(folder)
    folder.write_table(result)
    data, plan = folder.cells(result.over)[0].read_data()[0], folder.read_plan()
    write_sweep_page(result, folder.path, plan.formats, data, plan.command)
    return result


def measure_cells(folder: SweepFolder, is_kept: bool = True) -> Sweep:
    over = folder.read_plan().over
    runs = folder.cells(over)
    train_cells(folder, [run for run in runs if _stored_results(run) is None], is_kept=is_kept)
    cells, problems, of_recording = [], defaultdict(list), False
    for settings, run in zip(cells_of(over), runs, strict=True):
        results = _stored_results(run)
        assert results is not None
        cells.append(Cell(settings, results["members"], run.path))
        of_recording = "recording" in results
        for message in results["warnings"]:
            problems[_MEMBERS.sub("in one or more members, ", message)].append(cell_name(settings))
    messages = []
    for problem, names in problems.items():
        where = "every cell" if len(names) == len(runs) else some_names(names)
        messages.append(f"At {where}: {problem}")
        warn_user(messages[-1])
    return Sweep(over, cells, folder.path, messages, of_recording)


def _stored_results(run: RunFolder) -> dict[str, Any] | None:
    """Read a cell's summary.json, unless it is missing, damaged or of an unfinished run."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        results = json.loads(run.summary.read_bytes())
        if is_finished(run, run.read_settings()):
            return results | {"members": list(map(scalars_of, results["members"]))}
    return None


def train_cells(
    folder: SweepFolder, runs: list[RunFolder], measure: bool = True, is_kept: bool = True
) -> None:
    """Finish these cells, and write each one's summary.json. One job is in memory at a time."""
    done = 0
    with progress_bar("Sweeping", len(runs)) as advance:
        try:
            for group, data in _groups(runs):
                more = f" and {len(group) - 1} more" if len(group) > 1 else ""
                announce(f"Cell {done + 1} of {len(runs)}: {group[0].path.name}{more}")
                with ExitStack() as locks:
                    for run in group:
                        locks.enter_context(run.locked())
                    if len(group) > 1:
                        _train_together(group, data)
                    for run in group:
                        _finish_cell(run, measure)
                        advance(1)
                done += len(group)
        except KeyboardInterrupt as stop:
            message = f"Stopped. {how_to_go_on(folder.path)}" if is_kept else "Stopped."
            raise Interrupted(message, getattr(stop, "signal_number", signal.SIGINT)) from None


def _groups(runs: list[RunFolder]) -> Iterator[tuple[list[RunFolder], Dataset]]:
    """Yield the cells that can be one job, with their rows."""
    alike = defaultdict(list)
    for run in runs:
        alike[shared_by_a_job(run.read_settings())].append(run)
    for group in alike.values():
        data = group[0].read_data()[0]
        size = runs_at_once(group[0].read_settings(), data)
        yield from ((group[at : at + size], data) for at in range(0, len(group), size))


def _train_together(runs: list[RunFolder], data: Dataset) -> None:
    # A kill while they were being saved leaves the cells at different steps.
    by_progress = defaultdict(list)
    for run in runs:
        settings, start = run.read_settings(), load_checkpoint(run.checkpoints)
        if not is_finished(run, settings):
            run.remove_results()
            names = start and tuple(sorted(start.arrays))
            by_progress[start and start.step, names].append((run, settings, start))
    for (step, names), cells in by_progress.items():
        folders, each, starts = zip(*cells, strict=True)
        joined = {
            name: np.concatenate([own.arrays[name] for own in starts]) for name in names or ()
        }
        with deferred_signals() as stop:
            start = None if step is None else Checkpoint(step, joined)
            train_job(folders, Job(each, data), start, Cluster(), stop)


def _finish_cell(folder: RunFolder, measure: bool) -> None:
    # The summary has what matters of these warnings, and the sweep repeats it with the cell's name.
    with warnings.catch_warnings(action="ignore", category=NelcWarning):
        with deferred_signals() as stop:
            run = resume_locked(folder, None, Cluster(), stop)
        if stop.signal_number:
            raise Interrupted("Stopped.", stop.signal_number)
        if measure:
            report = measure_run(run, run.data)
            report.sample_quality = None  # It would take longer than a small cell's training.
            write_summary(folder, report)
