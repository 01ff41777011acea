"""What is done alike for every table: judging its first rows, and putting the Dataset together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.reading import Reading
from nelc_jax.data.table.binarise import Binariser
from nelc_jax.data.table.categorise import Categoriser
from nelc_jax.data.table.columns import INDEX_NAMES, Columns
from nelc_jax.data.table.first_rows import ENOUGH_ROWS, FirstRows
from nelc_jax.data.table.labels import attach_labels
from nelc_jax.data.table.spelling import is_boolean, symbol_of, without_formula_guard
from nelc_jax.data.table.text_columns import refuse_text_columns
from nelc_jax.data.table.words import in_words, words_among
from nelc_jax.data.weights import attach_weights


def judge_first_rows(columns: Columns, first: FirstRows, reading: Reading) -> None:
    """Learn which words are bits, and refuse the columns that cannot be data."""
    if not first.has_text:
        return
    if reading.categorical:
        for column in filter(first.names_rows, columns.data):
            if first.count >= 2 * ENOUGH_ROWS and reading.like is None:
                reading.warn(
                    f"Each of the first rows has its own category in {columns.describe(column)}. "
                    + columns.advice(column, reading)
                )
    elif reading.threshold is None or 0 <= reading.threshold < 1:
        reading.words = words_among(list(map(first.values, columns.data)), reading)
    refuse_text_columns(columns, first, reading)


def assembled(
    values: Binariser | Categoriser,
    columns: Columns,
    first: FirstRows,
    reading: Reading,
) -> Dataset:
    """The data columns as a Dataset."""
    cut = None
    if isinstance(values, Categoriser):
        codes, categories = values.finish()
        dataset = Dataset(codes, categories=categories)
    else:
        cells = list(map(first.values, columns.data)) if first.count else []
        firsts = [column[0] for column in cells if column]
        booleans = [is_boolean(cell) or cell.lower() in reading.words for cell in firsts]
        bits, convention, cut = values.finish(booleans)
        dataset = Dataset(bits, convention=convention)
        if reading.words and cut is None:
            dataset = in_words(dataset, cells, reading)
    return replace(dataset, column_names=columns.data_names, _how_read=columns.how_read(cut))


def with_other_columns(
    dataset: Dataset, columns: Columns, aside: Mapping[int, Sequence[Any]], reading: Reading
) -> Dataset:
    """`aside` has the cells of the columns that are kept aside."""
    if columns.index is not None:
        title = columns.names[columns.index] if columns.names else ""
        dataset = replace(dataset, row_names=as_row_names(aside[columns.index], title))
    if columns.weight is not None:
        dataset = attach_weights(dataset, aside[columns.weight], reading)
    if columns.label is not None:
        dataset = attach_labels(dataset, aside[columns.label], reading)
    return dataset


def as_row_names(cells: Sequence[Any], title: str = "") -> tuple[str, ...] | None:
    """None for an index without a title that only counts the rows, as pandas and R write it."""
    names = tuple(
        without_formula_guard(cell.strip()) if isinstance(cell, str) else symbol_of(cell)
        for cell in cells
    )
    counts = enumerate(names, names[0] == "1")
    only_counts = title in INDEX_NAMES and all(name == f"{count:d}" for count, name in counts)
    return None if only_counts or not any(names) else names
