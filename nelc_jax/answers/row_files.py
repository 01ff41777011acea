"""Writing rows in the user's own symbols, and numbers for each row, as .npy, CSV or FASTA."""

import csv
import re
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from nelc_jax.answers.own_form import with_observed_values, with_other_columns
from nelc_jax.data import Dataset
from nelc_jax.data.how_read import Categories
from nelc_jax.errors import NelcError
from nelc_jax.io.alignments import FASTA_SUFFIXES
from nelc_jax.io.spelling import is_missing, parse_value, with_formula_guard
from nelc_jax.runs.files import replacing
from nelc_jax.runs.folder import refuse_to_replace

NUMBER_SUFFIXES = ".npy", ".csv"
ROW_SUFFIXES = *NUMBER_SUFFIXES, *FASTA_SUFFIXES
_PLAIN_NAME = re.compile(r"[\w'][\w'=+\-@.:]*")
_PLAIN_CELL = re.compile(r"[\w'=+\-@.:/]+")

Column = tuple[str, Sequence[Any]]  # Its title and its cells.


def check_output(path: Path, suffixes: Sequence[str], model: Path, *inputs: str | Path) -> None:
    """Refuse a bad file name before any work is done for it."""
    if path.suffix.lower() not in suffixes:
        raise NelcError(f"--out must end in one of {', '.join(suffixes)}; {path} does not.")
    refuse_to_replace(path, model, inputs)


def _is_plainly_a_name(name: str) -> bool:
    """Whether a reader could not take it for a value, a comment or several cells."""
    return bool(_PLAIN_NAME.fullmatch(name)) and parse_value(name) is None and not is_missing(name)


def _as_text(cell: str) -> str:
    """Guard a cell against being run as a formula, which a number or a lone sign never is."""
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


def check_row_file(path: Path, categories: Categories | None) -> None:
    if path.suffix.lower() not in FASTA_SUFFIXES:
        return
    symbols = set().union(*categories or [("not letters",)])
    if any(len(symbol) > 1 or symbol in ">#;" for symbol in symbols):
        raise NelcError(f"FASTA takes categories of one letter each. Choose .csv for {path}.")


def write_rows(path: Path, codes: np.ndarray, expected: Dataset, nameless: str) -> None:
    """Category numbers (rows, columns) or (draws, rows, columns), written as `expected` was."""
    suffix, values = path.suffix.lower(), with_observed_values(codes, expected)
    if suffix == ".npy":
        write_array(path, values.astype(str) if values.dtype == object else values)
    elif suffix == ".csv":
        write_array(path, *_as_one_table(values, expected))
    else:
        count = codes.shape[-2]
        names = expected.row_names or [f"{nameless}_{row + 1}" for row in range(count)]
        if codes.ndim == 3:
            names = [_with_draw(name, draw + 1) for draw in range(len(codes)) for name in names]
        _write_fasta(path, names, values.reshape(-1, codes.shape[-1]))


def _with_draw(name: str, draw: int) -> str:
    identifier, *description = name.split(" ", 1)
    return " ".join([f"{identifier}_draw{draw}", *description])


def _write_fasta(path: Path, names: Iterable[str], values: np.ndarray) -> None:
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="\n") as file:
        for name, row in zip(names, values, strict=True):
            file.write(f">{name}\n{''.join(map(str, row.tolist()))}\n")


def _as_one_table(
    values: np.ndarray, expected: Dataset
) -> tuple[np.ndarray, list[str] | None, list[Column]]:
    """One table with labels and weights in place, its header, and what stands before it."""
    draws = len(values) if values.ndim == 3 else 1
    # Without a title, the names are taken for an index when they are read again.
    before: list[Column] = [(title, [*names] * draws) for title, names in name_column(expected, "")]
    if values.ndim == 3:
        before.insert(0, ("draw", np.arange(1, draws + 1).repeat(values.shape[1]).tolist()))
    return *with_other_columns(values.reshape(-1, expected.columns), expected), before


def write_probabilities(path: Path, values: np.ndarray, expected: Dataset) -> None:
    """Write probabilities. In CSV each category gets a column, named column=symbol."""
    header = expected.column_names
    if path.suffix.lower() == ".csv" and expected.categories:
        coding = expected._coding
        names = header or [str(column + 1) for column in range(expected.columns)]
        units = list(zip(coding.column, coding.category, strict=True))
        if values.ndim == 3:
            units = [(at, code) for at, size in enumerate(coding.sizes) for code in range(size)]
            values = values[:, np.arange(values.shape[2]) < np.array(coding.sizes)[:, None]]
        header = tuple(f"{names[at]}={expected.categories[at][code]}" for at, code in units)
    write_array(path, values, header, name_column(expected))
