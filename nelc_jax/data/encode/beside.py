"""The values beside the data: labels and sequences as numbers, and the rows' order in time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.notes import counted, fault, note, quoted, warn
from nelc_jax.data.spelling import (
    in_natural_order,
    is_missing,
    look_alikes,
    parse_number,
    without_decimals,
)
from nelc_jax.data.weights import with_weights

Place = Callable[[int], str]  # What messages call a row.


def row_vector(labels: Any, noun: str) -> Sequence[Any]:
    """An array-like of labels or weights as a flat list; a single row or column counts as flat."""
    # As objects, since NumPy would turn the NaN in a list of strings into the text "nan".
    array = np.asarray(labels, dtype=object if isinstance(labels, list | tuple) else None)
    if array.ndim == 0 or sum(size > 1 for size in array.shape) > 1:
        raise fault(f"the {noun} have shape {array.shape}, but there must be one for each row.")
    # tolist would widen a float32 0.1 to 0.10000000149.
    return list(array.ravel()) if array.dtype.kind in "fM" else array.ravel().tolist()


def _numbered(labels: Sequence[Any], noun: str, place: Place) -> tuple[np.ndarray, tuple[str, ...]]:
    texts = [_as_text(label) for label in labels]
    name_of = {text: without_decimals(text) if text.strip() else "" for text in set(texts)}
    numbers = {name: parse_number(name) for name in name_of.values()}
    words = {name for name, number in numbers.items() if number is None}
    # Among words "NA" may be a class, such as a country; among numbers it marks a gap.
    gaps = words if words != numbers.keys() and all(map(is_missing, words)) else words & {""}
    if gaps:
        row = next(row for row, text in enumerate(texts) if name_of[text] in gaps)
        raise fault(f"the {noun} is missing. Fill it in or remove the row.", place(row))
    for one, other in islice(look_alikes(words), 3):
        warn(f"The {noun}s {one!a} and {other!a} were read as two{' classes' * (noun == 'label')}.")
    names = in_natural_order(numbers)
    code_of = {name: code for code, name in enumerate(names)}
    codes = np.fromiter((code_of[name_of[text]] for text in texts), np.int32, len(texts))
    return codes, tuple(names)


def _as_text(label: Any) -> str:
    if isinstance(label, str):
        return str(label)
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    text = str(label)
    return "" if is_missing(text) else text


def attached(
    dataset: Dataset, noun: str, values: Sequence[Any], place: Place = lambda row: f"row {row + 1}"
) -> Dataset:
    """With its labels, weights or sequences, as `noun` says."""
    if len(values) != dataset.rows:
        raise fault(f"there are {len(values):,} {noun} for {dataset.rows:,} rows.")
    if noun == "weights":
        return with_weights(dataset, values, place)
    numbers, names = _numbered(values, noun.removesuffix("s"), place)
    if noun == "sequences":
        return _regrouped(dataset, numbers, names)
    return replace(dataset, labels=numbers, class_names=names)


def in_order(dataset: Dataset, places: np.ndarray, lengths: Sequence[int], spacing: int) -> Dataset:
    """`places` are where the rows stood in the source, `spacing` apart if none was left out."""
    sequences = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    if gaps := int((is_gap := np.diff(places) > spacing).sum()):
        note(f"No step crosses the {counted(gaps, 'place')} where a line was left out.")
    times = np.arange(dataset.rows) + np.concatenate([[0], np.cumsum(is_gap)])
    return replace(dataset, sequences=sequences, _times=times, _sequence_names=())


def _regrouped(dataset: Dataset, numbers: np.ndarray, names: tuple[str, ...]) -> Dataset:
    """With each row in the sequence of this number. The rows are in order already."""
    assert dataset.sequences is not None and dataset._times is not None
    is_break = (np.abs(np.diff(dataset._times)) != 1) | (np.diff(dataset.sequences) != 0)
    order = np.argsort(numbers, kind="stable")
    is_same, is_apart = np.diff(numbers[order]) == 0, np.diff(order) > 1
    if 2 * np.count_nonzero(returns := is_same & is_apart) > np.count_nonzero(is_same):
        note("The sequences are interleaved, and each was followed through the table.")
    elif returns.any():
        is_break |= np.diff(numbers) != 0
        name = quoted(names[numbers[order[returns.argmax()]]])
        warn(f"The sequence {name} comes back after another. No step joins such parts.")
    # A lost row may have been any sequence's, so it breaks all that pass over it.
    times = np.argsort(order) + np.concatenate([[0], np.cumsum(is_break)])
    return replace(dataset, sequences=numbers, _times=times, _sequence_names=names)


def announce_order(dataset: Dataset) -> None:
    assert dataset.sequences is not None
    lengths = np.unique(dataset.sequences, return_counts=True)[1]
    sizes = " to ".join(f"{length:,}" for length in sorted({lengths.min(), lengths.max()}))
    note(f"In time order: {counted(len(lengths), 'sequence')} of {sizes} rows.")
    times = np.array(list(map(parse_number, dataset.row_names or ())), float)
    if len(times) and np.isfinite(times).all():
        moves = np.diff(times)[np.diff(dataset.sequences) == 0]
        usual = np.median(moves) if len(moves) else 0
        if uneven := int((np.abs(moves - usual) > abs(usual) / 2).sum()):
            warn(
                f"The rows' names are numbers that jump in {counted(uneven, 'place')}. "
                "They were not read as times: each row follows the one above it. Mark breaks "
                "with --sequences (sequences=)."
            )
