"""A sweep's folder: its plan, a run folder for each cell, and its table."""

import csv
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from nelc_jax.errors import NelcError, option
from nelc_jax.reports.members import HEADINGS
from nelc_jax.reports.sweep import Sweep, cell_name
from nelc_jax.runs.files import real_path, replacing, write_json
from nelc_jax.runs.folder import FORMAT_VERSION, SWEEP_PLAN, RunFolder, is_litter, remove
from nelc_jax.sweeps.grid import Over, PlannedCell, cells_of, checked_over
from nelc_jax.training.settings import Settings

_LOCK = ".nelc-sweep-lock"  # Not a run's, so that no run can overwrite this folder.


class Plan(NamedTuple):
    """What a sweep was asked to do."""

    over: Over
    command: str | None = None
    formats: Sequence[str] = ("png",)


class SweepFolder:
    def __init__(self, path: str | Path) -> None:
        self._as_run = RunFolder(path, _LOCK)
        self.path, self.locked = self._as_run.path, self._as_run.locked
        self.plan, self.table = self.path / SWEEP_PLAN, self.path / "sweep.csv"

    def cells(self, over: Over) -> list[RunFolder]:
        # Sorted, so that the same grid in another order finds its cells again.
        names = (cell_name(dict(sorted(values.items()))) for values in cells_of(over))
        return [RunFolder(self.path / name) for name in names]

    @contextmanager
    def created(
        self,
        plan: Plan,
        planned: list[PlannedCell],
        overwrite: bool,
        data_arguments: list[str] | None = None,
        inputs: Sequence[str] = (),
    ) -> Iterator[None]:
        """Make the cells that are missing, and hold the lock. A cell that was begun is kept."""
        is_ours = self.plan.exists() or (self.path / _LOCK).exists()
        if self.path.is_file() or not (is_ours or all(map(is_litter, self.path.glob("*")))):
            raise NelcError(f"{self.path} holds other files. Choose a new or empty folder.")
        if inner := [name for name in inputs if real_path(self.path) in real_path(name).parents]:
            raise NelcError(f"A sweep in {self.path} could replace its input {inner[0]}. Move it.")
        with self.locked():
            with suppress(OSError):
                self.path.chmod(0o700)
            cells, new, sharing = zip(self.cells(plan.over), planned, strict=True), [], {}
            for folder, cell in cells:
                if overwrite or not folder.has_config():
                    new.append((folder, cell))
                else:
                    _check_cell(
                        folder, asdict(cell.settings), folder.has_rows(cell.data, cell.test)
                    )
                    sharing[id(cell.data)] = folder
            # The plan goes first and comes last: a folder with one has all that a resume needs.
            drawn = (
                self._as_run.figures.glob(f"{name}.*") for name in (*HEADINGS, "cycles_regularly")
            )
            remove(
                self.plan, self.table, self._as_run.page, *(path for own in drawn for path in own)
            )
            for folder, cell in new:
                same_rows = sharing.get(id(cell.data))
                with folder.created(*cell, overwrite, data_arguments, inputs, same_rows=same_rows):
                    sharing[id(cell.data)] = folder
            each = [
                {"settings": asdict(cell.settings), "rows": cell.data.digest} for cell in planned
            ]
            write_json(
                self.plan, {"format_version": FORMAT_VERSION, **plan._asdict(), "cells": each}
            )
            yield

    def read_plan(self) -> Plan:
        """Return the plan, provided that every cell is still the run that it asked for."""
        if not self.plan.is_file():
            raise NelcError(f"{self.path} holds no sweep. To start one, say what to sweep over.")
        try:
            stored = json.loads(self.plan.read_bytes())
            plan = Plan(
                checked_over(stored["over"], Settings()), stored["command"], stored["formats"]
            )
            asked = [(cell["settings"], cell["rows"]) for cell in stored["cells"]]
            cells = list(zip(self.cells(plan.over), asked, strict=True))
        except (ValueError, KeyError, TypeError):
            raise NelcError(f"{self.plan} is damaged. Repeat the sweep to write it anew.") from None
        for folder, (settings, digest) in cells:
            if not folder.has_config():
                raise NelcError(f"The cell {folder.path} is gone. Repeat the sweep to train it.")
            _check_cell(folder, settings, folder.read_digest() == digest)
        return plan

    def write_table(self, result: Sweep) -> None:
        rows = result._rows()
        with (
            replacing(self.table) as partial,
            partial.open("w", encoding="utf-8", newline="") as file,
        ):
            writer = csv.DictWriter(file, rows[0], lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)


def _check_cell(folder: RunFolder, asked: dict[str, Any], has_the_rows: bool) -> None:
    """Refuse a cell that is another run than the one asked for. Monitoring changes no result."""
    stored = asdict(folder.read_settings())
    others = [
        f"{name} = {stored[name]}"
        for name in sorted(asked.keys() - {"monitor_every"})
        if json.dumps(stored[name]) != json.dumps(asked[name])
    ]
    if others or not has_the_rows:
        raise NelcError(
            f"{folder.path} was trained with {', '.join(others) or 'other rows'}, unlike this "
            "sweep. Move that cell away and repeat the sweep, choose another folder, or train all "
            f"cells anew with {option('overwrite', True, 'sweep')}."
        )
