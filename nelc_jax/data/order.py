"""Giving each row of a recording its sequence and its time, from which all steps follow."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nelc_jax.coding import are_empty
from nelc_jax.data.clock_search import NO_CLOCK, find_clock, index_keys
from nelc_jax.data.clocks import Clock, check_stamps
from nelc_jax.data.columns import Roles
from nelc_jax.data.dataset import Dataset, stretches_of
from nelc_jax.data.how_read import SECOND
from nelc_jax.data.intervals import Neighbours, intervals_between, restarts, usual_interval
from nelc_jax.data.keys import (
    Key,
    column_key,
    combined,
    keys_given,
    keys_in,
    names_of,
    sequences_of,
)
from nelc_jax.data.metadata import numbered
from nelc_jax.data.options import Options
from nelc_jax.io.memory import names_as_index
from nelc_jax.io.notes import AS_EVENTS, counted, note, quoted, refusal, warn
from nelc_jax.io.table import ENOUGH_ROWS, Table

_AS_CONSECUTIVE = (
    "`consecutive=True` makes a step from each row to the next, whatever lies between."
)
_GAP = 2**20  # For a gap of unknown length, across which no model remembers.
_FEW = 0.1  # A clock may have this share of gaps, or of stamps that come too soon, as it is.
_SAME_RATE = 1.15


class Order(NamedTuple):
    """What a table shows of its rows' order, before their values are read."""

    roles: Roles
    keys: list[Key]
    sequences: np.ndarray
    clock: Clock | None


def find_order(
    roles: Roles, keys: list[Key], names: tuple[str, ...] | None, options: Options
) -> Order:
    """Complete the keys that were chosen in the table, whose rows have these names."""
    table, keys = roles.table, keys + keys_given(roles.table, names, options)
    if _ignores_time(options):
        return Order(roles, keys, sequences_of(table, keys), None)
    keys += index_keys(table, keys, options)
    sequences = sequences_of(table, keys)
    clock, roles = find_clock(roles, keys, sequences, options)
    found = sorted(roles.keys - {key.column for key in keys})
    return Order(roles, keys + [column_key("time", table, at) for at in found], sequences, clock)


def _ignores_time(options: Options) -> bool:
    return options.trained.ignores_time if options.time is None else options.time is False


def put_in_order(data: Dataset, order: Order, options: Options) -> Dataset:
    """Give the rows their sequences and times. They stay where they lie."""
    roles, keys, sequences, clock = order
    found: dict[str, Any] = {
        "keys": names_of(keys),
        "consecutive": bool(options.consecutive or options.trained.consecutive),
        "ignores_time": _ignores_time(options),
    }
    if clock is not None:
        sequences, clock = _settle(data, sequences, clock, found["consecutive"])
    if clock is not None and clock.unit:
        times, interval = _times_by_clock(sequences, clock, found["consecutive"], options)
        found |= {"by_time": True, "interval": interval, "time_unit": interval and clock.unit}
    else:
        times = _times_by_place(sequences, roles.table, clock, found["consecutive"])
    for key in keys:  # Such names may group a stack's trials, between which no step goes.
        if key.noun == "sequences" and not key.name and len(roles.table.lengths) > 1:
            sequences = numbered(key.values, "sequence", "sequences")[0]
    columns = {key.column: key for key in keys if key.column is not None and options.verbatim}
    names = roles.table.column_names
    return replace(
        data,
        sequences=sequences,
        _times=times,
        _how_read=data._how_read._replace(sequence_column=None, **found),
        _key_columns=tuple(
            (roles.position(at), names[at] if names else "", key.values.texts(0))
            for at, key in columns.items()
        ),
    )


def _settle(
    data: Dataset, sequences: np.ndarray, clock: Clock, are_consecutive: bool
) -> tuple[np.ndarray, Clock | None]:
    """Deal with stamps that repeat or run backwards. A clock that orders nothing is given up."""
    is_empty = are_empty(data.bits)
    check_stamps(clock, is_empty | (clock.unit is None))
    stamps, place, title = (
        np.where(is_empty, np.nan, clock.stamps),
        clock.key.values.place,
        clock.key.title,
    )
    clashes = _clashes(data, sequences, stamps)
    overlaps = not len(clashes) and _overlaps_itself(sequences, stamps)
    runs = restarts(stamps, Neighbours.within(sequences)) if len(clashes) or overlaps else None
    if runs is not None and clock.unit != SECOND:
        note(f"A new sequence begins wherever {title} starts again.")
        sequences, clashes = runs.astype(np.int32), clashes[:0]
    elif overlaps:
        raise refusal(
            f"{title} runs through the same times again, between its earlier stamps. Name the "
            "sequences with `sequences=`, or sort the rows if they are one."
        )
    neighbours = Neighbours.within(sequences)
    goes_back = neighbours.is_same & (np.diff(stamps[neighbours.rows]) < 0)
    if goes_back.any() and not clock.may_reorder:
        raise refusal(
            f"the rows do not lie in the order of {title}. Give `time={clock.key.name!r}` to put "
            f"them in it, with `sequences=` if there are several. {NO_CLOCK}",
            place(neighbours.rows[goes_back.argmax() + 1]),
        )
    if not len(clashes):
        return sequences, clock
    if (are_consecutive or not clock.unit) and not goes_back.any():
        note(
            f"Times repeat in {title}, so the rows follow each other as they lie. If they belong "
            "to several sequences, give `sequences=`.",
            is_warning=not are_consecutive,
        )
        return sequences, None
    first, second = clashes[0]
    raise refusal(
        f"the time stamp {quoted(clock.key.values.row(second)[0])} of {title} is repeated from "
        f"{place(first)}, with other values. If the rows belong to several sequences, give "
        f"`sequences=`. {AS_EVENTS} {'' if goes_back.any() else _AS_CONSECUTIVE}".strip(),
        place(second),
    )


def _overlaps_itself(sequences: np.ndarray, stamps: np.ndarray) -> bool:
    """Whether the rows lie in even runs, which sorting would shuffle into each other."""
    moves = Neighbours.within(sequences).moves(stamps)
    if len(moves) < 2 * ENOUGH_ROWS or moves.min() >= 0 or moves.max() <= 0:
        return False
    usual, merged = np.median(moves), Neighbours.within(sequences, stamps).moves(stamps)
    merged = merged[merged > 0]
    if np.mean(np.abs(moves - usual) < abs(usual) / 2) < 1 - _FEW:
        return False
    is_one_grid = np.mean(np.isclose(merged, np.median(merged), 0.01)) > 1 - 2 * _FEW
    return bool(np.mean(merged < abs(usual) * 0.6) > 2 * _FEW and not is_one_grid)


def _clashes(data: Dataset, sequences: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """The pairs of rows that have one sequence and time, but other values."""
    _, rows, is_same = Neighbours.within(sequences, stamps)
    at = np.flatnonzero(is_same & (np.diff(stamps[rows]) == 0))
    pairs = np.column_stack([rows[at], rows[at + 1]])
    return pairs[(data.bits[pairs[:, 0]] != data.bits[pairs[:, 1]]).any(1)]


def _times_by_clock(
    sequences: np.ndarray, clock: Clock, are_consecutive: bool, options: Options
) -> tuple[np.ndarray, float | None]:
    """Each row's time in whole intervals, and the interval if the clock keeps one."""
    neighbours, trained = Neighbours.within(sequences, clock.stamps), options.trained
    moves = np.diff(clock.stamps[neighbours.rows])
    is_move = neighbours.is_same & (moves > 0)
    ticks = np.where(is_move, 1, np.where(neighbours.is_same & (moves == 0), 0, _GAP))
    if repeats := np.count_nonzero(ticks == 0):
        note(f"Counted only once: {counted(repeats, 'row')} with the time and values of another.")
    if are_consecutive or not is_move.any():
        return neighbours.sums(ticks), None
    interval = usual_interval(moves := moves[is_move])
    if len(moves) < ENOUGH_ROWS and trained.time_unit == clock.unit:
        interval = trained.interval or interval
    counts = intervals_between(moves, interval)
    if np.count_nonzero(counts == 1) >= ENOUGH_ROWS:  # Jitter cancels in the sum of all steps.
        interval = float(f"{moves[counts == 1].mean():.6g}")
    usual = duration_in_words(interval, clock.unit)
    _check_rates(sequences[neighbours.rows[1:][is_move]], moves, clock)
    if (early := np.count_nonzero(counts == 0)) > _FEW * len(counts):
        if clock.origin != "dropped":
            raise refusal(
                f"the times of {clock.key.title} keep no interval: they are most often {usual} "
                f"apart, but {early / len(counts):.0%} are closer than half of that. {AS_EVENTS} "
                f"Otherwise resample them. {_AS_CONSECUTIVE}"
            )
        note(f"The times of {clock.key.title} keep no interval, so each row follows the last.")
        return neighbours.sums(ticks), None
    note(f"The interval between rows is {usual}.")
    if early:
        warn(f"No step leads to {counted(early, 'row')} that came within half an interval.")
    _announce_gaps(counts > 1, "in time")
    ticks[is_move] = np.where(counts == 0, _GAP, counts)
    return neighbours.sums(ticks), interval


def _check_rates(sequences: np.ndarray, moves: np.ndarray, clock: Clock) -> None:
    """Refuse sequences that each keep an interval, but not the same one."""
    parts = np.split(moves, np.flatnonzero(np.diff(sequences)) + 1)
    medians = [(part, np.median(part)) for part in parts if len(part) >= 2 * ENOUGH_ROWS]
    own = [usual for part, usual in medians if np.mean(np.abs(part / usual - 1) < 0.1) > 1 - _FEW]
    if own and max(own) > _SAME_RATE * min(own):
        raise refusal(
            f"the sequences have different intervals, from {min(own):g} to "
            f"{duration_in_words(max(own), clock.unit)}. Resample them to one. {_AS_CONSECUTIVE}"
        )


def _times_by_place(
    sequences: np.ndarray, table: Table, counter: Clock | None, are_consecutive: bool
) -> np.ndarray:
    """Each row's place in its sequence, with a gap where a line or a count was left out."""
    neighbours = Neighbours.within(sequences)
    returns = neighbours.is_same & (np.diff(neighbours.rows) > 1)
    if 0 < np.count_nonzero(returns) < _FEW * len(returns):
        warn(
            f"A sequence goes on at {table.place(neighbours.rows[returns.argmax() + 1])}, after "
            "others. If its name only recurs there, give `sequences=` a further column."
        )
    places = table.places if counter is None else counter.stamps
    if places is None or are_consecutive:
        return neighbours.sums(np.where(neighbours.is_same, 1, _GAP))
    moves, ranks = np.diff(places[neighbours.rows].astype(float)), np.arange(len(places))
    if counter is not None:
        distinct, ranks = np.unique(places, return_inverse=True)
    # Numbers that count all rows leave out those of other sequences, which makes no gap.
    is_next = np.diff(ranks[neighbours.rows]) == 1
    is_judged = (
        neighbours.is_same
        & (moves > 0)
        & (is_next | (counter is not None and len(distinct) < len(places)))
    )
    spacing = 1.0
    if counter is not None and is_judged.any():
        spacing = usual_interval(moves[is_judged])
    elif table.separator and not len(table.empty_lines):  # Some programs write every other line.
        spacing = moves[is_judged].min(initial=np.inf)
    is_gap = is_judged & (moves >= 1.5 * spacing)
    where = "where a line was left out" if counter is None else f"in {counter.key.title}"
    _announce_gaps(is_gap, where)
    ticks = np.where(neighbours.is_same & ~is_gap, 1, _GAP)
    if counter is not None:  # It tells how many frames were lost.
        ticks[is_gap] = np.rint(moves[is_gap] / spacing).clip(2, _GAP)
    return neighbours.sums(ticks)


def _announce_gaps(is_gap: np.ndarray, where: str) -> None:
    if gaps := np.count_nonzero(is_gap):
        message = f"No step crosses the {counted(gaps, 'gap')} {where}. {_AS_CONSECUTIVE}"
        note(message, is_warning=bool(gaps > max(_FEW * len(is_gap), 1)))


def duration_in_words(length: float, unit: str | None) -> str:
    return f"{length:g} s" if unit == SECOND else f"{length:g} in units of {quoted(unit or '')}"


def announce_order(data: Dataset) -> None:
    assert data.sequences is not None
    lengths = np.unique(data.sequences, return_counts=True)[1]
    sizes = " to ".join(f"{length:,}" for length in sorted({lengths.min(), lengths.max()}))
    note(f"In time order: {counted(len(lengths), 'sequence')} of {sizes} rows.")
    if empty := data.missing and np.count_nonzero(are_empty(data.bits)):
        note(f"Taken as gaps: {counted(empty, 'row')} in which nothing is observed.")


def order_dataset(data: Dataset, options: Options) -> Dataset:
    """Give a Dataset an order, or part the sequences that it has."""
    table = Table(data.bits, is_all_data=True)
    if data.sequences is None:
        table = replace(table, beside=names_as_index(data.row_names, data._how_read.index_column))
        order = find_order(Roles(table), keys_in(table, options), data.row_names, options)
        return put_in_order(data, order, options)
    if options.time is not None or options.consecutive:
        raise refusal("these rows have their times already. Give the option with their source.")
    if options.sequences is None:
        return data
    keys = keys_in(table, options) + keys_given(table, data.row_names, options)
    sequences, (rows, stretch) = sequences_of(table, keys), stretches_of(data, with_empty=True)
    # Within each stretch, a new sequence is followed from one of its rows to the next.
    neighbours = Neighbours.within(combined(stretch, sequences[rows]))
    times = np.full(data.rows, -_GAP)
    times[rows] = neighbours.sums(np.where(neighbours.is_same, 1, _GAP))
    return replace(data, sequences=sequences, _times=times)
