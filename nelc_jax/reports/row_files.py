"""Writing rows in the user's own symbols, and numbers for each row, as .npy, CSV or FASTA."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from nelc_jax.data import Dataset
from nelc_jax.data.alphabets import FASTA_SUFFIXES
from nelc_jax.data.conform.results import as_written, with_other_columns
from nelc_jax.data.how_read import Categories
from nelc_jax.errors import NelcError
from nelc_jax.reports.exports import Column, name_column, write_array
from nelc_jax.runs.files import replacing

ROW_SUFFIXES = ".npy", ".csv", *FASTA_SUFFIXES


def check_row_file(path: Path, categories: Categories | None) -> None:
    if path.suffix.lower() not in FASTA_SUFFIXES:
        return
    symbols = set().union(*categories or [("not letters",)])
    if any(len(symbol) > 1 or symbol in ">#;" for symbol in symbols):
        raise NelcError(f"FASTA takes categories of one letter each. Choose .csv for {path}.")


def write_rows(path: Path, codes: np.ndarray, like: Dataset, nameless: str) -> None:
    """Category numbers (rows, columns) or (draws, rows, columns), written as `like` was."""
    suffix, values = path.suffix.lower(), as_written(codes, like.categories, like.convention)
    if suffix == ".npy":
        write_array(path, values.astype(str) if values.dtype == object else values)
    elif suffix == ".csv":
        write_array(path, *_as_one_table(values, like))
    else:
        count = codes.shape[-2]
        names = like.row_names or [f"{nameless}_{row + 1}" for row in range(count)]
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
    values: np.ndarray, like: Dataset
) -> tuple[np.ndarray, list[str] | None, list[Column]]:
    """One table with labels and weights in place, its header, and what stands before it."""
    draws = len(values) if values.ndim == 3 else 1
    # Without a title, the names are taken for an index when they are read again.
    before: list[Column] = [(title, [*names] * draws) for title, names in name_column(like, "")]
    if values.ndim == 3:
        before.insert(0, ("draw", np.arange(1, draws + 1).repeat(values.shape[1]).tolist()))
    return *with_other_columns(values.reshape(-1, like.columns), like), before


def write_probabilities(path: Path, values: np.ndarray, like: Dataset) -> None:
    """In CSV a categorical column becomes one for each category, named column=symbol."""
    header = like.column_names
    if path.suffix.lower() == ".csv" and like.categories:
        coding = like._coding
        names = header or [str(column + 1) for column in range(like.columns)]
        units = list(zip(coding.column, coding.category, strict=True))
        if values.ndim == 3:
            units = [(at, code) for at, size in enumerate(coding.sizes) for code in range(size)]
            values = values[:, np.arange(values.shape[2]) < np.array(coding.sizes)[:, None]]
        header = tuple(f"{names[at]}={like.categories[at][code]}" for at, code in units)
    write_array(path, values, header, name_column(like))
