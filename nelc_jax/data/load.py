"""The one entry point for data, shared by the command and the API."""

import math
import numbers
import operator
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.formats.containers import describe_arrays, list_arrays, open_entry
from nelc_jax.data.formats.detection import open_file
from nelc_jax.data.formats.label_files import read_label_array, read_label_file
from nelc_jax.data.formats.stored_array import Entry
from nelc_jax.data.how_read import RowFormat
from nelc_jax.data.mnist import BUILT_IN_NAMES, load_mnist
from nelc_jax.data.reading import Reading
from nelc_jax.data.storage import DESCRIPTION_KEY, open_dataset
from nelc_jax.data.table.arrays import as_table, read_table
from nelc_jax.data.table.labels import attach_labels, label_vector
from nelc_jax.data.text.reader import read_text
from nelc_jax.errors import NelcError, NelcWarning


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
) -> Dataset:
    """Read data as rows of bits, one row for each sample.

    Args:
        source: a built-in name (`mnist-012`, `mnist-5k`, `mnist`, `mnist-test`); the path of a
            text, .npy, .npz, IDX, MATLAB or HDF5 file, gzipped or not; an array, sparse matrix,
            data frame, list of rows or stack of images; or a Dataset.
        labels: a column's name or number (from 0; -1 is the last), the name of an array in the
            same file, the path of a file of labels, or the labels themselves.
        array: which array to read from a file that holds several.
        threshold: values above it are 1. Without it, values must be 0/1, -1/+1, true/false or
            grey levels (0 to 255 or 0 to 1), which are cut at half.
        header: whether a text file has a line of column names. None works it out.
        index_column: whether the first column names the rows. None works it out for text.
        image_shape: (height, width), if each row is a flattened image.
        encoding: of text files. None works it out.

    Raises:
        NelcError: for data that cannot be read with certainty, naming the place and the remedy.

    Warns:
        NelcWarning: for a decision that loses information or could be wrong.

    >>> load_data([[1, -1, -1], [-1, 1, 1]], labels=["left", "right"])
    Dataset('memory', 2 x 3, spin, 2 classes)
    """
    return read_like(
        None,
        source,
        labels=labels,
        array=array,
        threshold=threshold,
        header=header,
        index_column=index_column,
        image_shape=image_shape,
        encoding=encoding,
    )


def read_like(
    like: RowFormat | None,
    source: Any,
    *,
    labels: Any = None,
    array: str | None = None,
    threshold: float | None = None,
    header: bool | None = None,
    index_column: bool | None = None,
    image_shape: Sequence[int] | None = None,
    encoding: str | None = None,
) -> Dataset:
    """`load_data`, deciding as it did for the training rows. `match_rows` checks the result."""
    is_path = isinstance(source, str | os.PathLike)
    is_built_in = isinstance(source, str) and source in BUILT_IN_NAMES
    name = os.fsdecode(source) if is_path else "memory"
    labels_are_in_file = is_label_file(labels)
    names_column = isinstance(labels, str | numbers.Integral) and not labels_are_in_file
    reading = Reading(
        source.source if isinstance(source, Dataset) else name,
        label_column=_column_choice(labels) if names_column else None,
        threshold=_checked_threshold(threshold),
        header=header,
        index_column=index_column,
        encoding=encoding,
        like=like,
    )
    if is_path and not is_built_in:
        dataset = _read_file(array, reading)
    else:
        _refuse_array_choice(array, reading)
        if is_built_in or isinstance(source, Dataset):
            dataset = _ready_made(load_mnist(source) if is_built_in else source, reading)
        else:
            dataset = read_table(as_table(source, reading), reading)

    if labels_are_in_file:
        dataset = _attach_label_file(dataset, os.fsdecode(labels), reading)
    elif labels is not None and not names_column:
        dataset = attach_labels(dataset, label_vector(labels, reading), reading)
    if image_shape is not None:
        dataset = replace(dataset, image_shape=_checked_shape(image_shape, dataset, reading))
    for warning in reading.warnings:
        prefix = "" if reading.source == "memory" else f"{reading.source}: "
        warnings.warn(prefix + warning, NelcWarning, stacklevel=3)
    if dataset is source:
        return dataset
    return replace(dataset, source=reading.source, notices=(*dataset.notices, *reading.notices))


def _read_file(array: str | None, reading: Reading) -> Dataset:
    with open_file(reading) as (stream, kind):
        reading.note(f"Format: {kind}.")
        if kind == "text":
            _refuse_array_choice(array, reading)
            return read_text(stream, reading)
        entries = list_arrays(stream, kind, reading)
        if DESCRIPTION_KEY in entries:
            return _ready_made(open_dataset(Path(reading.source).expanduser()), reading)
        label_name = str(reading.label_column).removeprefix("/")
        label_entry = None
        if reading.label_column is not None and len(entries) > 1:
            if label_name in entries:
                label_entry, reading.label_column = entries.pop(label_name), None
                reading.note(f"Labels are from the array {label_name}.")
            elif not label_name.removeprefix("-").isdigit():
                raise reading.error(
                    f"--labels (labels=) is {label_name!r}, which is neither an array nor a "
                    f"file. The arrays are {describe_arrays(entries)}."
                )
        table = open_entry(_choose_array(entries, array, reading), kind, reading)
        dataset = read_table(table, reading)
        if label_entry is None:
            return dataset
        return attach_labels(dataset, read_label_array(label_entry, kind, reading), reading)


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
    """Data that are bits already, to which the options for reading a table cannot apply."""
    if reading.label_column is not None:
        raise reading.error(
            f"--labels (labels=) is {reading.label_column!r}, which is not a file, and these "
            "data have no column of labels."
        )
    if reading.threshold is not None or reading.index_column:
        reading.warn("These data are bits already: the threshold and index column do not apply.")
    return dataset


def is_label_file(labels: Any) -> bool:
    if not isinstance(labels, str):
        return isinstance(labels, os.PathLike)
    # Unlike Path's methods, these do not raise for a column name that could be no path.
    path = os.path.expanduser(labels)  # noqa: PTH111
    return os.path.exists(path) and not os.path.isdir(path)  # noqa: PTH110, PTH112


def _column_choice(labels: Any) -> str | int:
    if isinstance(labels, bool):
        raise NelcError(f"labels must be a column, a file or an array, not {labels}.")
    return labels if isinstance(labels, str) else int(labels)


def _attach_label_file(dataset: Dataset, path: str, reading: Reading) -> Dataset:
    label_reading = Reading(path, encoding=reading.encoding)
    dataset = attach_labels(dataset, read_label_file(dataset.rows, label_reading), label_reading)
    reading.note(f"Labels are from the file {path}.")
    for notice in label_reading.notices:
        record = reading.warn if notice in label_reading.warnings else reading.note
        record(f"In {path}: {notice}")
    return dataset


def _checked_threshold(threshold: Any) -> float | None:
    if threshold is None:
        return None
    try:
        if math.isfinite(threshold):
            return float(threshold)
    except TypeError:
        pass
    raise NelcError(f"--threshold (threshold=) must be a finite number, not {threshold!r}.")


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
