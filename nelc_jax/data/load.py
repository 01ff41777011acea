"""The one entry point for data, shared by the command and the API."""

import operator
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.choices import NO_CHOICES, Choices, is_file, names_column, start_reading
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.formats.containers import describe_arrays, list_arrays, open_entry
from nelc_jax.data.formats.detection import open_file
from nelc_jax.data.formats.fasta import read_fasta
from nelc_jax.data.formats.label_files import read_label_array, read_label_file
from nelc_jax.data.formats.stored_array import Entry
from nelc_jax.data.how_read import RowFormat
from nelc_jax.data.mnist import BUILT_IN_NAMES, load_mnist
from nelc_jax.data.reading import Reading, listing, quoted
from nelc_jax.data.storage import DESCRIPTION_KEY, open_dataset
from nelc_jax.data.table.arrays import as_table, read_table
from nelc_jax.data.table.labels import attach_labels, row_vector
from nelc_jax.data.text.reader import read_text
from nelc_jax.data.weights import attach_weights, reweighted
from nelc_jax.errors import NelcWarning

_ATTACH: dict[str, Callable[[Dataset, Sequence[Any], Reading], Dataset]] = {
    "labels": attach_labels,
    "weights": attach_weights,
}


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
) -> Dataset:
    """Read data as rows of bits or categories, one row for each sample.

    Args:
        source: a built-in name (`mnist-012`, `mnist-5k`, `mnist`, `mnist-test`); the path of a
            text, FASTA, .npy, .npz, IDX, MATLAB or HDF5 file, gzipped or not; an array, sparse
            matrix, data frame, list of rows or stack of images; or a Dataset.
        labels: a column's name or number (from 0; -1 is the last), the name of an array in the
            same file, the path of a file of labels, or the labels themselves.
        array: which array to read from a file that holds several.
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

    Raises:
        NelcError: for data that cannot be read with certainty, naming the place and the remedy.

    Warns:
        NelcWarning: for a decision that loses information or could be wrong.

    >>> load_data([[1, -1, -1], [-1, 1, 1]], labels=["left", "right"])
    Dataset('memory', 2 x 3, spin, 2 classes)
    """
    choices = Choices(
        labels, array, threshold, header, index_column, image_shape, encoding,
        missing, categorical, alphabet, weights, reweight,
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
        dataset = _read_file(choices.array, reading)
    else:
        _refuse_array_choice(choices.array, reading)
        if is_built_in or isinstance(source, Dataset):
            dataset = _ready_made(load_mnist(source) if is_built_in else source, reading)
        else:
            dataset = read_table(as_table(source, reading), reading)
    if not isinstance(source, Dataset):
        _announce_missing(dataset, reading)
        marks = tuple(dict.fromkeys((*dataset._how_read.missing, *reading.missing)))
        dataset = replace(dataset, _how_read=dataset._how_read._replace(missing=marks))

    for noun, choice in (("labels", choices.labels), ("weights", choices.weights)):
        if is_file(choice):
            dataset = _attach_file(dataset, noun, os.fsdecode(choice), reading)
        elif choice is not None and not names_column(choice):
            dataset = _ATTACH[noun](dataset, row_vector(choice, reading, noun), reading)
    if choices.reweight is not None:
        dataset = reweighted(dataset, choices.reweight)
        reading.note(
            f"A row weighs one over the number of rows that are at least {choices.reweight:g} "
            "identical to it."
        )
    if choices.image_shape is not None:
        dataset = replace(
            dataset, image_shape=_checked_shape(choices.image_shape, dataset, reading)
        )
    for warning in reading.warnings:
        prefix = "" if reading.source == "memory" else f"{reading.source}: "
        warnings.warn(prefix + warning, NelcWarning, stacklevel=3)
    if dataset is source:
        return dataset
    return replace(dataset, source=reading.source, notices=(*dataset.notices, *reading.notices))


def _read_file(array: str | None, reading: Reading) -> Dataset:
    with open_file(reading) as (stream, kind):
        reading.note(f"Format: {kind}.")
        if kind in ("text", "FASTA"):
            _refuse_array_choice(array, reading)
            return (read_text if kind == "text" else read_fasta)(stream, reading)
        entries = list_arrays(stream, kind, reading)
        if DESCRIPTION_KEY in entries:
            return _ready_made(open_dataset(Path(reading.source).expanduser()), reading)
        beside, several = {}, len(entries) > 1
        for noun, role in (("labels", "label_column"), ("weights", "weight_column")):
            name = str(getattr(reading, role)).removeprefix("/")
            if getattr(reading, role) is None or not several:
                continue
            if name in entries:
                beside[noun] = entries.pop(name)
                setattr(reading, role, None)
                reading.note(f"{noun.capitalize()} are from the array {name}.")
            elif not name.removeprefix("-").isdigit():
                raise reading.error(
                    f"--{noun} ({noun}=) is {name!r}, which is neither an array nor a "
                    f"file. The arrays are {describe_arrays(entries)}."
                )
        table = open_entry(_choose_array(entries, array, reading), kind, reading)
        dataset = read_table(table, reading)
        for noun, entry in beside.items():
            dataset = _ATTACH[noun](dataset, read_label_array(entry, kind, reading, noun), reading)
        return dataset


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


def _choose_array(entries: dict[str, Entry], array: str | None, reading: Reading) -> Entry:
    if "" in entries:
        _refuse_array_choice(array, reading)
        return entries[""]
    only_name = next(iter(entries)) if len(entries) == 1 else None
    name = only_name if array is None else array.removeprefix("/")
    if name is None or name not in entries:
        problem = "it holds several arrays" if array is None else f"it has no array {array!r}"
        raise reading.error(
            f"{problem}. Choose with --array NAME (array=NAME) from: {describe_arrays(entries)}."
        )
    reading.note(f"Read the array {name}.")
    return entries[name]


def _refuse_array_choice(array: str | None, reading: Reading) -> None:
    if array is not None:
        raise reading.error(f"it has no named arrays, so leave out --array (array={array!r}).")


def _ready_made(dataset: Dataset, reading: Reading) -> Dataset:
    """Data that were read already, to which the options for reading a table cannot apply."""
    for noun, column in (("labels", reading.label_column), ("weights", reading.weight_column)):
        if column is not None:
            raise reading.error(
                f"--{noun} ({noun}=) is {column!r}, which is not a file, and these data have no "
                f"column of {noun}."
            )
    if reading.threshold is not None or reading.index_column:
        reading.warn("These data are bits already: the threshold and index column do not apply.")
    if reading.like is None and (reading.missing or reading.alphabet):
        reading.warn("These data were read already: --missing and --alphabet do not apply.")
    return dataset


def _attach_file(dataset: Dataset, noun: str, path: str, reading: Reading) -> Dataset:
    own = Reading(path, encoding=reading.encoding)
    dataset = _ATTACH[noun](dataset, read_label_file(dataset.rows, own, noun), own)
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
