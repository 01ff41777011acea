"""A list of events, such as spikes, as a raster: a row for each bin and a bit for each unit."""

from dataclasses import replace

import numpy as np

from nelc_jax.data.clock_search import names_trials
from nelc_jax.data.clocks import Clock, asked_clock, check_stamps
from nelc_jax.data.columns import ColumnFinder
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.how_read import HowRead
from nelc_jax.data.keys import Key, keys_given, names_of, sequences_of
from nelc_jax.data.metadata import numbered, one_for_each_row
from nelc_jax.data.options import Options
from nelc_jax.data.order import duration_in_words
from nelc_jax.io.notes import counted, listing, note, quoted, refusal
from nelc_jax.io.table import BLOCK_SIZE, ENOUGH_ROWS, MAX_VALUES, Table

_ROUNDING = 1e-6  # A time on a bin's edge, such as 0.3 in bins of 0.1, may be rounded to below it.
_LEAST_ROW_BYTES = 64  # What its sequence, time and steps take, however few the units are.


def bin_events(table: Table, keys: list[Key], options: Options) -> Dataset:
    """Bin each sequence from its first event to its last, at multiples of the width."""
    keys = keys + keys_given(table, table.row_names, options)
    clock, width = asked_clock(keys, options), options.bin_width or options.trained.interval
    if clock is None or width is None:
        raise refusal("these events need their times. Give `time=`, `events=` and `bin_width=`.")
    check_stamps(clock)
    sequences, (units, names) = sequences_of(table, keys), _units(keys, options)

    _check_times(table, keys, clock, width, options)
    eps = 2.0**-24 if clock.key.values.cells.dtype == np.float32 else 2.0**-51

    def bin_of(stamps: np.ndarray) -> np.ndarray:
        places = stamps / width
        return np.floor(places + _ROUNDING + np.abs(places) * eps)

    first, last = _spans(sequences, clock.stamps)
    first, last = bin_of(first), bin_of(last)
    lengths = np.nan_to_num(last - first + 1, nan=0, posinf=np.inf)
    if not lengths.sum() * max(len(names), _LEAST_ROW_BYTES) <= MAX_VALUES:
        raise refusal(
            f"bins of {duration_in_words(width, clock.unit)} make {lengths.sum():,.0f} rows of "
            f"{counted(len(names), 'unit')}, which is too many. `bin_width=` is in the unit of the "
            "times. Name sessions that lie far apart with `sequences=`."
        )
    raster, offsets = (
        np.zeros(int(lengths.sum()) * len(names), np.uint8),
        np.cumsum(lengths) - lengths,
    )
    occupied = crowded = 0
    for start in range(0, table.rows, BLOCK_SIZE):
        part = slice(start, start + BLOCK_SIZE)
        own = sequences[part]
        rows = (bin_of(clock.stamps[part]) - first[own] + offsets[own]).astype(np.int64)
        cells, counts = np.unique(rows * len(names) + units[part], return_counts=True)
        before = raster[cells]
        raster[cells] = after = np.minimum(before + counts, 2)
        occupied += int(np.sum(before == 0))
        crowded += int(np.sum((before < 2) & (after == 2)))
    note(
        f"Put {counted(table.rows, 'event')} into bins of {duration_in_words(width, clock.unit)}. "
        + crowding_in_words(crowded / occupied)
    )
    how_read = HowRead(
        keys=names_of(keys),
        interval=float(width),
        time_unit=clock.unit,
        crowded_bins=crowded / occupied,
        transpose=options.transpose,
    )
    data = Dataset(
        np.minimum(raster, 1, out=raster).reshape(-1, len(names)),
        column_names=names,
        sequences=np.repeat(np.arange(len(lengths), dtype=np.int32), lengths.astype(int)),
        _times=np.arange(int(lengths.sum())),
        _how_read=how_read,
    )
    return _with_labels(data, table, sequences, options)


def _spans(groups: np.ndarray, stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's first and last time, or NaN if it has no event."""
    first, last = np.full((2, groups.max() + 1), np.nan)
    for start in range(0, len(groups), BLOCK_SIZE):
        part = slice(start, start + BLOCK_SIZE)
        np.fmin.at(first, groups[part], stamps[part])
        np.fmax.at(last, groups[part], stamps[part])
    return first, last


def _check_times(
    table: Table, keys: list[Key], clock: Clock, width: float, options: Options
) -> None:
    """Refuse bins that are finer than the clock, and trials that would be laid over each other."""
    if width < 1 and table.rows >= ENOUGH_ROWS and not (clock.stamps[:BLOCK_SIZE] % 1).any():
        raise refusal(
            f"the times are whole numbers, so most bins of {width:g} could hold nothing. "
            "`bin_width=` is in the unit of the times, such as samples."
        )
    finder, names = ColumnFinder(table.width, table.column_names), table.column_names or ()
    aside = {key.column for key in keys}.union(*map(finder.several, options.drop))
    is_parted = table.lengths or any(key.noun == "sequences" for key in keys)
    for at in (at for at, name in enumerate(names) if names_trials(name) and at not in aside):
        trials = numbered(table.select([at]), "trial", "trials")[0]
        first, last = _spans(trials, clock.stamps)
        if not is_parted and (np.sort(first)[1:] < np.sort(last)[:-1]).any():
            raise refusal(
                f"its values have overlapping times. Give `sequences={names[at]!r}`, or "
                f"`drop={names[at]!r}` to pool them.",
                table.describe(at),
            )


def crowding_in_words(share: float) -> str:
    return (
        f"In {share:.1%} of the bins that a unit's events occupy, several of them fell together "
        "and count as one."
    )


def _units(keys: list[Key], options: Options) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each event's column, and their names. New events have the model's, even silent ones."""
    parts = [numbered(key.values, "event's unit", "units") for key in keys if key.noun == "events"]
    units, names = parts[0]
    for inner, own in parts[1:]:  # Such as an electrode, and a cell on it.
        pairs, units = np.unique(units.astype(np.int64) * len(own) + inner, return_inverse=True)
        names = tuple(f"{names[pair // len(own)]} {own[pair % len(own)]}" for pair in pairs)
    known = options.expected and options.expected.column_names
    if not known:
        return units, names
    column_of = {name: column for column, name in enumerate(known)}
    if unknown := [quoted(name) for name in names if name not in column_of]:
        raise refusal(
            f"the model does not know the units {listing(unknown, 6)}. Remove their events."
        )
    return np.array([column_of[name] for name in names], np.int32)[units], known


def _with_labels(data: Dataset, table: Table, sequences: np.ndarray, options: Options) -> Dataset:
    """Give each bin its sequence's label, since most bins have no event to take one from."""
    if (choice := options.chosen_columns.get("labels")) is None:
        return data
    if choice in table.beside:
        column = one_for_each_row(table.beside[str(choice)](), table.rows, "labels")
    else:
        column = table.select([ColumnFinder(table.width, table.column_names).one("labels", choice)])
    labels, names = numbered(column, "label", "classes")
    of_sequences = np.zeros(sequences.max() + 1, np.int32)
    of_sequences[sequences] = labels
    if (of_sequences[sequences] != labels).any():
        raise refusal(
            "the events of a sequence must share their label. Give it to `sequences=` too."
        )
    return replace(data, labels=of_sequences[data.sequences], class_names=names)
