"""Labels of any kind, as class numbers and class names."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.reading import Reading
from nelc_jax.data.table.spelling import (
    in_natural_order,
    is_missing,
    look_alikes,
    parse_number,
    without_decimals,
)

MISSING_LABEL = "the label is missing. Fill it in or remove the row."


def row_vector(labels: Any, reading: Reading, noun: str) -> Sequence[Any]:
    """An array-like of labels or weights as a flat list; a single row or column counts as flat."""
    # As objects, since NumPy would turn the NaN in a list of strings into the text "nan".
    array = np.asarray(labels, dtype=object if isinstance(labels, list | tuple) else None)
    if array.ndim == 0 or sum(size > 1 for size in array.shape) > 1:
        raise reading.error(
            f"the {noun} have shape {array.shape}, but there must be one for each row."
        )
    # tolist would widen a float32 0.1 to 0.10000000149.
    return list(array.ravel()) if array.dtype.kind in "fM" else array.ravel().tolist()


def attach_labels(dataset: Dataset, labels: Sequence[Any], reading: Reading) -> Dataset:
    """`dataset` with one label for each row."""
    if len(labels) != dataset.rows:
        raise reading.error(f"there are {len(labels):,} labels for {dataset.rows:,} rows.")
    texts = [_as_text(label) for label in labels]
    name_of = {text: without_decimals(text) if text.strip() else "" for text in set(texts)}
    numbers = {name: parse_number(name) for name in name_of.values()}
    words = {name for name, number in numbers.items() if number is None}
    # Among words "NA" may be a class, such as a country; among numbers it marks a gap.
    gaps = words if words != numbers.keys() and all(map(is_missing, words)) else words & {""}
    if gaps:
        row = next(row for row, text in enumerate(texts) if name_of[text] in gaps)
        raise reading.error(MISSING_LABEL, f"row {row + 1}")
    for one, other in islice(look_alikes(words), 3):
        reading.warn(f"The labels {one!a} and {other!a} were read as two classes.")
    names = in_natural_order(numbers)
    code_of = {name: code for code, name in enumerate(names)}
    codes = np.fromiter((code_of[name_of[text]] for text in texts), np.int32, len(texts))
    return replace(dataset, labels=codes, class_names=tuple(names))


def _as_text(label: Any) -> str:
    if isinstance(label, str):
        return str(label)
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    text = str(label)
    return "" if is_missing(text) else text
