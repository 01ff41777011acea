"""The values beside the data: labels, weights and sequences."""

import math
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.joining import values_in_file, values_in_memory
from nelc_jax.data.options import file_and_column
from nelc_jax.data.order import with_sequences
from nelc_jax.data.weights import with_weights
from nelc_jax.io.notes import note, refusal, taking_notes, warn
from nelc_jax.io.spelling import (
    FAILED_FORMULA,
    SPREADSHEET_ERROR,
    in_natural_order,
    is_missing,
    look_alikes,
    parse_number,
    plain_text,
    without_decimals,
)
from nelc_jax.io.table import Table


def attach(dataset: Dataset, noun: str, values: Table) -> Dataset:
    """Add labels, weights or sequences, as `noun` says, from a table of one row or column."""
    shape = values.cells.shape
    if sum(size > 1 for size in shape) > 1:
        raise refusal(f"the {noun} have shape {shape}, but there must be one for each row.")
    if math.prod(shape) != dataset.rows:
        raise refusal(f"there are {math.prod(shape):,} {noun} for {dataset.rows:,} rows.")
    if shape != (dataset.rows, 1):
        values = values.as_text() if np.any(values.is_text) else values
        values = Table(values.cells.reshape(-1, 1), values.words, np.any(values.is_text))
    texts, codes = next(values.columns())
    if noun == "weights":
        return with_weights(dataset, texts, codes, values.place)
    names = [without_decimals(plain_text(text)) for text in texts]
    words = {name for name in names if parse_number(name) is None}
    # Among words "NA" may be a class, such as a country; among numbers it marks a gap.
    are_numbers = words != set(names) and all(map(is_missing, words))
    for at, name in enumerate(names):
        if not name or (are_numbers and name in words) or SPREADSHEET_ERROR.fullmatch(name):
            problem = (
                "is missing. Fill it in or remove the row." if is_missing(name) else FAILED_FORMULA
            )
            raise refusal(f"the {noun[:-1]} {problem}", values.place(int((codes == at).argmax())))
    for one, other in islice(look_alikes(words), 3):
        warn(f"{one!a} and {other!a} were read as two {'classes' if noun == 'labels' else noun}.")
    number_of = {name: number for number, name in enumerate(in_natural_order(set(names)))}
    numbers = np.array([number_of[name] for name in names], np.int32)[codes]
    if noun == "sequences":
        return with_sequences(dataset, numbers, tuple(number_of))
    return replace(dataset, labels=numbers, class_names=tuple(number_of))


def attach_given(
    dataset: Dataset, noun: str, given: Any, index: Any, encoding: str | None
) -> Dataset:
    """From a file, a dict, a series or an array. `index` is the rows' pandas index, if any."""
    if file := file_and_column(given):
        with taking_notes(file[0]) as notes:
            dataset = attach(dataset, noun, values_in_file(*file, dataset, noun, encoding))
        note(f"{noun.capitalize()} are from the file {file[0]}.")
        for notice, is_warning in notes.items():
            note(f"In {file[0]}: {notice}", is_warning)
        return dataset
    return attach(dataset, noun, values_in_memory(given, index, dataset, noun))
