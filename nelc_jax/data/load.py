"""The one entry point for data, shared by the command and the API."""

import operator
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.choices import NO_CHOICES, Choices, file_and_column, names_column, start_reading
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.formats.data_files import read_either_way_round
from nelc_jax.data.formats.label_files import ATTACH, read_label_file
from nelc_jax.data.how_read import RowFormat
from nelc_jax.data.mnist import BUILT_IN_NAMES, load_mnist
from nelc_jax.data.reading import Reading, listing, quoted
from nelc_jax.data.table.arrays import as_table
from nelc_jax.data.table.joining import by_name, question_order
from nelc_jax.data.table.labels import row_vector
from nelc_jax.data.table.reader import read_table, ready_made
from nelc_jax.data.weight_kinds import with_kind_of_weights
from nelc_jax.data.weights import reweighted
from nelc_jax.errors import caution


def load_data(
    source: Any = "mnist-012",
    *,
    labels: Any = None,
    array: str | None = None,
    threshold: float | None = None,
    header: bool | None = None,
    index_column: bool | None = None,
    image_shape: Sequence[int] | None = None,
    encoding: str | None = None,
    missing: Any = (),
    categorical: bool = False,
    alphabet: Any = None,
    weights: Any = None,
    reweight: float | None = None,
    drop: Any = (),
    transpose: bool | None = None,
    column_axis: int | None = None,
    survey: bool | None = None,
) -> Dataset:
    """Read data as rows of bits or categories, one row for each sample.

    Args:
        source: a built-in name (`mnist-012`, `mnist-5k`, `mnist`, `mnist-test`); the path of a
            text, alignment, VCF, Excel, Parquet, .npy, .npz, IDX, MATLAB or HDF5 file, compressed,
            zipped or not; an array, sparse matrix, data frame, list of rows or stack of images; or
            a Dataset.
        labels: a column's name or number (from 0; -1 is the last), the name of an array in the
            same file, the path of a file of labels (with ":COLUMN" after it for a table), the
            labels themselves, or a dict of them by row name.
        array: which array, sheet or zipped file to read from a file that holds several.
        threshold: values above it are 1. Without it, values must be 0/1, -1/+1, true/false or
            grey levels (0 to 255 or 0 to 1), which are cut at half.
        header: whether a text file has a line of column names. None works it out.
        index_column: whether the first column names the rows. None works it out for text.
        image_shape: (height, width), if each row is a flattened image.
        encoding: of text files. None works it out.
        missing: one or more marks of a missing entry, beside NaN, masks, empty cells, NA and ?.
        categorical: each column's different values, up to 64, are its categories.
        alphabet: the categories of every column: "protein", "dna", "rna" or a list of symbols.
        weights: how many rows each row counts for, given in any of the ways that labels are.
        reweight: instead, weigh a row by one over the number of rows that agree with it in at
            least this share of the columns.
        drop: one or more columns to leave out: names, numbers, or ranges such as "2-5".
        transpose: whether the samples lie along the last axis. None takes the first, and warns
            if the shape suggests another.
        column_axis: instead, the axis that holds the variables; all the others count samples.
        survey: whether the weights are a survey's, whose scale means nothing, and not counts.
            None works it out, and warns if that matters.

    Raises:
        NelcError: for data that cannot be read with certainty, naming the place and the remedy.

    Warns:
        NelcWarning: for a decision that loses information or could be wrong.

    >>> load_data([[1, -1, -1], [-1, 1, 1]], labels=["left", "right"])
    Dataset('memory', 2 x 3, spin, 2 classes)
    """
    choices = Choices(
        labels, array, threshold, header, index_column, image_shape, encoding,
        missing, categorical, alphabet, weights, reweight, drop, transpose, column_axis, survey,
    )  # fmt: skip
    return read_like(None, source, choices)


def read_like(
    like: RowFormat | None,
    source: Any,
    choices: Choices = NO_CHOICES,
    verbatim: bool = False,
) -> Dataset:
    """`load_data`, deciding as it did for the training rows. `match_rows` checks the result."""
    is_path = isinstance(source, str | os.PathLike)
    is_built_in = isinstance(source, str) and source in BUILT_IN_NAMES
    name = os.fsdecode(source) if is_path else "memory"
    reading = start_reading(source.source if isinstance(source, Dataset) else name, choices, like)
    reading.verbatim = verbatim
    if is_path and not is_built_in:
        dataset, reading = read_either_way_round(reading)
    else:
        reading.refuse_array_choice()
        if is_built_in or isinstance(source, Dataset):
            dataset = ready_made(load_mnist(source) if is_built_in else source, reading)
        else:
            dataset = read_table(as_table(source, reading), reading)
    if not isinstance(source, Dataset):
        _announce_missing(dataset, reading)
        how_read = dataset._how_read._replace(
            missing=tuple(dict.fromkeys((*dataset._how_read.missing, *reading.missing))),
            dropped_samples=reading.dropped_samples,
            transpose=bool(reading.transpose) or None,
            column_axis=None if reading.column_axis is None else int(reading.column_axis),
        )
        dataset = replace(dataset, _how_read=how_read)

    for noun, choice in (("labels", choices.labels), ("weights", choices.weights)):
        if file := file_and_column(choice):
            dataset = _attach_file(dataset, noun, *file, reading)
        elif isinstance(choice, Mapping):
            values = {str(name): value for name, value in choice.items()}
            dataset = ATTACH[noun](
                dataset, by_name(dataset.row_names, values, noun, reading), reading
            )
        elif choice is not None and not names_column(choice):
            question_order(dataset.row_names, choice, noun, reading)
            dataset = ATTACH[noun](dataset, row_vector(choice, reading, noun), reading)
    if choices.reweight is not None:
        dataset = reweighted(dataset, choices.reweight)
        reading.note(
            f"A row weighs one over the number of rows that are at least {choices.reweight:g} "
            "identical to it."
        )
    dataset = with_kind_of_weights(dataset, choices.survey, reading)
    if choices.image_shape is not None:
        dataset = replace(
            dataset, image_shape=_checked_shape(choices.image_shape, dataset, reading)
        )
    for warning in reading.warnings:
        prefix = "" if reading.source == "memory" else f"{reading.source}: "
        caution(prefix + warning)
    if dataset is source:
        return dataset
    return replace(dataset, source=reading.source, notices=(*dataset.notices, *reading.notices))


def _announce_missing(dataset: Dataset, reading: Reading) -> None:
    if not (count := dataset.missing):
        return
    size = dataset.bits.size
    message = (
        f"{count:,} of the {size:,} entries {'is' if count == 1 else 'are'} missing "
        f"({100 * count / size:.3g}%)."
    )
    empty_rows, empty_columns = (
        np.flatnonzero(dataset.bits.min(axis) == MISSING) for axis in (1, 0)
    )
    names = dataset.column_names
    for noun, found in (
        ("row", [str(row + 1) for row in empty_rows]),
        (
            "column",
            [quoted(names[column]) if names else str(column + 1) for column in empty_columns],
        ),
    ):
        if found:
            message += (
                f" Nothing is observed in {noun}{'s' * (len(found) > 1)} {listing(found, 5)}."
            )
    reading.warn(message)


def _attach_file(
    dataset: Dataset, noun: str, path: str, column: str | None, reading: Reading
) -> Dataset:
    own = Reading(path, encoding=reading.encoding)
    dataset = ATTACH[noun](dataset, read_label_file(dataset, column, own, noun), own)
    reading.note(f"{noun.capitalize()} are from the file {path}.")
    for notice in own.notices:
        record = reading.warn if notice in own.warnings else reading.note
        record(f"In {path}: {notice}")
    return dataset


def _checked_shape(image_shape: Any, dataset: Dataset, reading: Reading) -> tuple[int, int]:
    try:
        height, width = map(operator.index, image_shape)
    except (TypeError, ValueError):
        height = width = 0
    if height < 1 or height * width != dataset.columns:
        raise reading.error(
            f"--image-shape (image_shape=) is {image_shape!r}, but must be a height and a width "
            f"whose product is the number of columns, {dataset.columns:,}."
        )
    return height, width
