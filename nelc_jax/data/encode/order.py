"""Giving rows a time order: which sequence each belongs to, and where a sequence is broken."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.notes import note, quoted, warn
from nelc_jax.data.spelling import parse_number


def in_order(dataset: Dataset, places: np.ndarray, lengths: Sequence[int], spacing: int) -> Dataset:
    """`places` are where the rows stood in the source, `spacing` apart if none was left out."""
    sequences = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    if gaps := int((is_gap := np.diff(places) > spacing).sum()):
        note(f"No step crosses the {gaps:,} place{'s' * (gaps > 1)} where a line was left out.")
    times = np.arange(dataset.rows) + np.concatenate([[0], np.cumsum(is_gap)])
    return replace(dataset, sequences=sequences, _times=times, _sequence_names=())


def regrouped(dataset: Dataset, numbers: np.ndarray, names: tuple[str, ...]) -> Dataset:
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
    note(f"In time order: {len(lengths):,} sequence{'s' * (len(lengths) > 1)} of {sizes} rows.")
    times = np.array(list(map(parse_number, dataset.row_names or ())), float)
    if len(times) and np.isfinite(times).all():
        moves = np.diff(times)[np.diff(dataset.sequences) == 0]
        usual = np.median(moves) if len(moves) else 0
        if uneven := int((np.abs(moves - usual) > abs(usual) / 2).sum()):
            warn(
                f"The rows' names are numbers that jump in {uneven:,} place{'s' * (uneven > 1)}. "
                "They were not read as times: each row follows the one above it. Mark breaks "
                "with --sequences (sequences=)."
            )
