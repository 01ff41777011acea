"""A sweep's folder: its plan, a run folder for each cell, and its table."""

import csv
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from nelc_jax.errors import NelcError, option
from nelc_jax.reports.sweep import Sweep, cell_name
from nelc_jax.runs.files import real_path, replacing, write_json
from nelc_jax.runs.folder import FORMAT_VERSION, SWEEP_PLAN, RunFolder, is_litter, remove
from nelc_jax.sweeps.grid import Over, PlannedCell, cells_of, checked_over
from nelc_jax.training.settings import Settings

_LOCK = ".nelc-sweep-lock"  # Not a run's, so that no run can overwrite this folder.


class Origin(NamedTuple):
    """Where a sweep's rows came from, and the command that repeats it."""

    inputs: Sequence[str] = ()
    data_arguments: list[str] | None = None
    command: str | None = None


class SweepFolder:
    def __init__(self, path: str | Path) -> None:
        self._as_run = RunFolder(path, _LOCK)
        self.path, self.locked = self._as_run.path, self._as_run.locked
        self.plan, self.table = self.path / SWEEP_PLAN, self.path / "sweep.csv"

    def cells(self, over: Over) -> list[RunFolder]:
        return [RunFolder(self.path / cell_name(values)) for values in cells_of(over)]

    @contextmanager
    def created(
        self, over: Over, planned: list[PlannedCell], overwrite: bool, origin: Origin
    ) -> Iterator[None]:
        """Make the cells that are missing, and hold the lock. A cell that was begun is kept."""
        is_ours = self.plan.exists() or (self.path / _LOCK).exists()
        if self.path.is_file() or not (is_ours or all(map(is_litter, self.path.glob("*")))):
            raise NelcError(f"{self.path} holds other files. Choose a new or empty folder.")
        if inner := [
            name for name in origin.inputs if real_path(self.path) in real_path(name).parents
        ]:
            raise NelcError(
                f"A sweep in {self.path} could replace its input {inner[0]}. Move that."
            )
        with self.locked():
            with suppress(OSError):
                self.path.chmod(0o700)
            cells = list(zip(self.cells(over), planned, strict=True))
            new = [pair for pair in cells if overwrite or not self._is_begun(*pair)]
            # The plan goes first and comes last: a folder with one has all that a resume needs.
            remove(self.plan, self.table, self._as_run.page, self._as_run.figures)
            fresh = {folder.path for folder, _ in new}
            sharing = {id(cell.data): folder for folder, cell in cells if folder.path not in fresh}
            for folder, cell in new:
                given = overwrite, origin.data_arguments, origin.inputs
                with folder.created(*cell, *given, same_rows=sharing.get(id(cell.data))):
                    sharing[id(cell.data)] = folder
            plan = {"format_version": FORMAT_VERSION, "over": over, "command": origin.command}
            write_json(self.plan, plan)
            yield

    def _is_begun(self, folder: RunFolder, cell: PlannedCell) -> bool:
        if not folder.has_config():
            return False
        if folder.read_settings() != cell.settings or not folder.has_rows(cell.data, cell.test):
            raise NelcError(
                f"{folder.path} was trained with other settings or rows. Choose another folder, or "
                f"train all cells anew with {option('overwrite', True, 'sweep')}."
            )
        return True

    def read_plan(self) -> tuple[Over, str | None]:
        """Return the swept values and the command."""
        if not self.plan.is_file():
            raise NelcError(f"{self.path} holds no sweep. To start one, say what to sweep over.")
        try:
            plan = json.loads(self.plan.read_bytes())
            return checked_over(plan["over"], Settings()), plan["command"]
        except (ValueError, KeyError, TypeError):
            raise NelcError(
                f"{self.plan} is damaged. Repeat the sweep to write it again."
            ) from None

    def write_table(self, result: Sweep) -> None:
        rows = result._rows()
        with (
            replacing(self.table) as partial,
            partial.open("w", encoding="utf-8", newline="") as file,
        ):
            writer = csv.DictWriter(file, rows[0], lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
