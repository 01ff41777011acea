"""Writing results, scores and samples to files."""

import csv
import re
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from nelc_jax.data import Dataset
from nelc_jax.data.spelling import is_missing, parse_value, with_formula_guard
from nelc_jax.errors import NelcError
from nelc_jax.reports.results import Report
from nelc_jax.runs.files import replacing, write_json
from nelc_jax.runs.folder import RunFolder

_PLAIN_NAME = re.compile(r"[\w'][\w'=+\-@.:]*")
_PLAIN_CELL = re.compile(r"[\w'=+\-@.:/]+")

Column = tuple[str, Sequence[Any]]  # Its title and its cells.


def write_summary(folder: RunFolder, report: Report) -> None:
    """summary.json and, for a model small enough to have them, the matrices."""
    write_json(folder.summary, report.to_dict())
    measured = [member for member in report.members if member.currents is not None]
    if not measured:
        return
    missing = np.full_like(measured[0].currents, np.nan)
    arrays: dict[str, Any] = {
        name: np.array(
            [missing if item.diverged else getattr(item, name) for item in report.members]
        )
        for name in ("log_transition_matrix", "currents")
    }
    with replacing(folder.transitions) as partial:
        np.savez(partial, **arrays)


def check_output(path: Path, suffixes: Sequence[str], *inputs: str | Path) -> None:
    """Refuse a bad file name before any work is done for it."""
    if path.suffix.lower() not in suffixes:
        raise NelcError(f"--out must end in one of {', '.join(suffixes)}; {path} does not.")
    if path.exists() and any(Path(given).exists() and path.samefile(given) for given in inputs):
        raise NelcError(f"--out {path} is one of the inputs. Choose another name.")


def _is_plainly_a_name(name: str) -> bool:
    """Whether a reader could not take it for a value, a comment or several cells."""
    return bool(_PLAIN_NAME.fullmatch(name)) and parse_value(name) is None and not is_missing(name)


def _as_text(cell: str) -> str:
    """A spreadsheet runs neither a number nor a lone sign."""
    return cell if len(cell) == 1 or parse_value(cell) is not None else with_formula_guard(cell)


def name_column(data: Dataset, untitled: str = "name") -> list[Column]:
    """The rows' names under their own title, if there are any."""
    return [(data._how_read.index_column or untitled, data.row_names)] if data.row_names else []


def write_array(
    path: Path,
    table: np.ndarray,
    header: Sequence[str] | None = None,
    before: Sequence[Column] = (),
) -> None:
    """A .npy file, or a .csv file with an optional header and other columns before the table."""
    with replacing(path) as partial:
        if path.suffix.lower() == ".npy":
            with partial.open("wb") as binary:
                np.save(binary, table)
            return
        quoting: Any
        with partial.open("w", encoding="utf-8", newline="") as file:
            if header:
                names = list(map(with_formula_guard, [*(title for title, _ in before), *header]))
                plain = all(map(_is_plainly_a_name, names))
                quoting = csv.QUOTE_MINIMAL if plain else csv.QUOTE_ALL
                csv.writer(file, lineterminator="\n", quoting=quoting).writerow(names)
            rows: Iterable[list[Any]] = (row.tolist() for row in table)
            parts = [cells for _, cells in before]
            if before:
                rows = ([*cells, *row] for *cells, row in zip(*parts, rows, strict=True))
            symbols = (row.tolist() for row in table) if table.dtype.kind in "OU" else ()
            texts = {
                cell for part in chain(parts, symbols) for cell in part if isinstance(cell, str)
            }
            safe = {cell: _as_text(cell) for cell in texts}
            if any(cell != written for cell, written in safe.items()):
                rows = ([safe.get(cell, cell) for cell in row] for row in rows)
            plain = all(map(_PLAIN_CELL.fullmatch, safe.values()))
            quoting = csv.QUOTE_MINIMAL if plain else csv.QUOTE_NONNUMERIC
            csv.writer(file, lineterminator="\n", quoting=quoting).writerows(rows)
