"""The order of a recording's rows: each one's sequence, and its time within that."""

from dataclasses import replace

import numpy as np

from nelc_jax.data.dataset import Dataset
from nelc_jax.io.notes import counted, note, quoted, warn
from nelc_jax.io.spelling import parse_number
from nelc_jax.io.table import Table


def with_order(dataset: Dataset, table: Table, places: np.ndarray | None) -> Dataset:
    """The rows follow each other as they lie. `places` shows where the source had others."""
    lengths = table.lengths or [dataset.rows]
    sequences = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    steps = np.diff(np.arange(dataset.rows) if places is None else places)
    # Some programs write a blank line after every row.
    spacing = steps.min() if table.separator and len(steps) and not len(table.empty_lines) else 1
    if gaps := int((steps > spacing).sum()):
        note(f"No step crosses the {counted(gaps, 'place')} where a line was left out.")
    times = np.arange(dataset.rows) + np.concatenate([[0], np.cumsum(steps > spacing)])
    return replace(dataset, sequences=sequences, _times=times, _sequence_names=())


def with_sequences(dataset: Dataset, numbers: np.ndarray, names: tuple[str, ...]) -> Dataset:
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
