"""Looking for a clock that nobody named, in the index and the columns."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nelc_jax.data.clocks import (
    DATE_FIELDS,
    SECONDS_IN,
    Clock,
    Origin,
    asked_clock,
    field_of,
    joined_clock,
)
from nelc_jax.data.columns import Roles
from nelc_jax.data.dates import looks_like_dates, time_stamps
from nelc_jax.data.how_read import SECOND
from nelc_jax.data.intervals import Neighbours, intervals_between, restarts, usual_interval
from nelc_jax.data.keys import Key, column_key
from nelc_jax.data.options import Options
from nelc_jax.io.notes import listing, note, refusal, warn
from nelc_jax.io.spelling import parse_number
from nelc_jax.io.table import ENOUGH_ROWS, FIRST_ROWS, Table

NO_CLOCK = "`time=False` takes the rows as they lie, and looks for no clock."
_COUNTS = "frame|wave|step|bin|tick|visit|period"
_WORDS = rf"(date[ _]?)?time([ _]?(stamp|point|step))?|date|{_COUNTS}|{DATE_FIELDS}"
# A title that is such a word, as "Time (s)" is, and one that only has it, as "dwell_time" does.
_TIME_TITLE = re.compile(
    rf"((?i:({_WORDS}|sec)s?|ms|ts)|t)(?i:[ _.]?([(\[].*|[mun]?s|sec|id|no|number|index))?"
)
_TIME_WORD = re.compile(rf"(?i)(?<![a-z])({_WORDS})s?(?![a-z])")
_TRIAL_TITLE = re.compile(
    r"(?i)(trial|session|run|block|repeat|sweep)[ _.]?(id|no|num|number|index)?"
)
_DATES = ("date",), ("year", "month", "day"), ("year", "month"), ("year", "quarter")
_OUTER_COLUMNS = 32  # Of a wide table, so many at each end may be counters without a title.
_MOSTLY = 0.6  # Three waves make two even jumps for each one back.
_DISTINCT = 0.98
_EVEN = 0.8  # The share of a counter's differences that are its usual one.


def index_keys(table: Table, keys: list[Key], options: Options) -> list[Key]:
    """Take a MultiIndex's level of times as the clock, and its other levels as the sequences."""
    if len(table.beside) < 2 or not (free := _free_levels(table, keys, options)):
        return []
    nouns = {key.noun for key in keys}
    times = [] if "time" in nouns else [key for key in free if _is_titled(key, options)]
    if "sequences" in nouns:
        return times if len(times) == 1 else []
    if "time" in nouns and len(free) == len(table.beside):
        return []
    if "time" not in nouns and len(times) != 1:
        raise refusal(
            f"the index has the levels {listing(key.title for key in free)}. Name that of the "
            f"times with `time=`, or those of the sequences with `sequences=`. {NO_CLOCK}"
        )
    others = [key._replace(noun="sequences") for key in free if not (times and key is times[0])]
    note(f"Sequences are from the index: {listing(key.title for key in others)}.")
    return times + others


def find_clock(
    roles: Roles, keys: list[Key], sequences: np.ndarray, options: Options
) -> tuple[Clock | None, Roles]:
    """The rows' clock if they have one, and the roles with no clock left among the data."""
    table, clock, neighbours = roles.table, asked_clock(keys, options), Neighbours.within(sequences)
    variables = {}
    for at in _suspects(roles, neighbours, options):
        key = column_key("time", table, at)
        if own := _as_clock(key, "variable", neighbours, options, is_second=bool(clock)):
            variables[at] = own
        if own and not own.unit:
            raise refusal(
                "it counts the rows, and as a variable it would make a false arrow of time. Give "
                f"`time={key.name!r}` if it is the clock, `sequences={key.name!r}` if it numbers "
                f"the trials, or `drop={key.name!r}`. {NO_CLOCK}",
                table.describe(at),
            )
    used: list[Clock] = []
    if clock is None:
        aside: list[tuple[Key, Origin]] = [
            (key, "index") for key in _free_levels(table, keys, options)
        ]
        if roles.index is not None and roles.index not in roles.dropped:
            aside.append((column_key("time", table, roles.index), "names"))
        for at in _outer_or_titled(table, sorted(roles.dropped)):
            aside.append((column_key("time", table, at), "dropped"))
        found = [*(_as_clock(*pair, neighbours, options) for pair in aside), *variables.values()]
        clock, used = _best_clock(list(filter(None, found)), options)
        if clock and clock.origin != "index" and not neighbours.moves(clock.stamps).any():
            clock, used = None, []  # Such as each session's date.
        if clock and clock.unit:
            note(f"Times are from {clock.key.title}. {NO_CLOCK}")
    if spare := variables.keys() - {one.key.column for one in used}:
        warn(f"Left out {table.describe(*sorted(spare))}, since a clock is no variable.")
    return clock, replace(
        roles, dropped=roles.dropped | spare, keys=roles.keys | {*variables} - spare
    )


def _free_levels(table: Table, keys: list[Key], options: Options) -> list[Key]:
    used = {*options.chosen_columns.values(), *(key.name for key in keys if key.column is None)}
    return [Key("time", name, load()) for name, load in table.beside.items() if name not in used]


def _suspects(roles: Roles, neighbours: Neighbours, options: Options) -> Iterator[int]:
    """The variables that could be clocks, to judge by some of their rows."""
    table, expected = roles.table, options.expected
    if table.is_all_data or len(roles.data) <= (expected.columns if expected else 1):
        return
    rows = np.concatenate(
        [neighbours.rows[:FIRST_ROWS], neighbours.rows[:: table.rows // FIRST_ROWS + 1]]
    )
    some, known = replace(table, cells=table.cells[rows]), expected and expected.column_names
    for at in _outer_or_titled(table, roles.data):
        name, cells = table.column_names[at] if table.column_names else "", some.texts(at)
        values = np.array(list(map(parse_number, cells)), float)
        is_titled = _speaks_of_time(name) or names_trials(name)
        if name in (known or ()) or (set(cells) <= {"0", "1", "-1", ""} and not is_titled):
            continue
        moves = np.diff(values[:FIRST_ROWS])
        is_steady = max(np.sum(moves > 0), np.sum(moves < 0)) > _EVEN * len(moves)
        if is_steady or not (values % 1 > 0).any() or is_titled:
            yield at


def _outer_or_titled(table: Table, columns: list[int]) -> list[int]:
    names = table.column_names
    titled = (at for at in columns if names and _speaks_of_time(names[at]))
    return sorted({*columns[:_OUTER_COLUMNS], *columns[-_OUTER_COLUMNS:], *titled})


def _as_clock(
    key: Key, origin: Origin, neighbours: Neighbours, options: Options, is_second: bool = False
) -> Clock | None:
    """Judge a column by its title and by how it moves within the sequences.

    The less its title says, the more it takes. Beside a clock that was named, `is_second` is set,
    and a variable that merely rises is a drift.
    """
    is_time = bool(_TIME_TITLE.fullmatch(key.name))
    stamps, are_seconds = time_stamps(key.values, options.spelling, is_time)
    seen = stamps[np.isfinite(stamps)]
    if 2 * len(seen) <= np.count_nonzero(~np.isnan(stamps)):
        return None
    clock = Clock(key, stamps, SECOND if are_seconds else key.name, origin)
    if looks_like_dates(key.values, options.spelling):
        return clock
    counter, stamps = clock._replace(unit=None), np.where(np.isinf(stamps), np.nan, stamps)
    moves = neighbours.moves(stamps)
    if not len(changes := moves[moves != 0]):  # The year may stay the same throughout.
        is_field = any(key.name.lower() in fields for fields in _DATES)
        return clock if is_field and len(seen) > ENOUGH_ROWS and not np.ptp(seen) else None
    is_monotone = changes.min() > 0 or changes.max() < 0
    seldom_stays = len(changes) >= _EVEN * len(moves)
    are_bits = np.isin(seen, (-1, 0, 1)).all()
    if names_trials(key.name) and origin == "variable" and (is_monotone or not are_bits):
        return counter
    if are_bits:  # Two waves may be numbered as bits are.
        return clock if is_time and _is_even(stamps, neighbours) else None
    if is_time:
        # A month in daily rows stays for a while, and mostly goes on by the same amount.
        jumps = np.diff(seen)[np.diff(seen) != 0]
        advances = np.mean(jumps == np.median(jumps)) > _MOSTLY
        is_cyclic = advances or restarts(stamps, neighbours) is not None
        return clock if is_monotone or is_cyclic or _is_even(stamps, neighbours) else None
    is_even = seldom_stays and _is_even(stamps, neighbours)
    if _speaks_of_time(key.name) and (is_even or (is_monotone and seldom_stays)):
        return clock
    if len(changes) < ENOUGH_ROWS and origin != "index":
        return None
    if origin == "variable":
        # A trial's number stays for a while, and never comes back.
        rises = is_monotone and (seldom_stays or neighbours.is_same.all()) and not is_second
        runs = restarts(stamps, neighbours) if seldom_stays else None
        is_cyclic = runs is not None and len(runs) >= ENOUGH_ROWS * (runs.max() + 1)
        is_steady = np.mean(np.isclose(changes, np.median(changes), 0.1)) >= _EVEN
        return counter if rises or is_even or (is_cyclic and is_steady) else None
    if np.count_nonzero(np.diff(stamps) != 1) < max(len(key.values.lengths), 1):
        return None  # It only numbers the rows as they lie.
    rises = is_monotone and origin != "dropped"
    if not (seldom_stays and (rises or is_even or restarts(stamps, neighbours) is not None)):
        return None
    return clock if origin != "dropped" and (seen % 1).any() else counter


def _is_even(stamps: np.ndarray, neighbours: Neighbours) -> bool:
    """Whether the stamps of each sequence differ, and once sorted are mostly one interval apart."""
    moves = Neighbours.within(neighbours.sequences, stamps).moves(stamps)
    # A variable that mostly advances, as on a ring, still comes back to a value now and then.
    if len(changes := moves[moves > 0]) <= _DISTINCT * len(moves):
        return False
    steps = np.count_nonzero(intervals_between(changes, usual_interval(changes)) == 1)
    return bool(steps >= _EVEN * len(moves))


def _best_clock(found: list[Clock], options: Options) -> tuple[Clock | None, list[Clock]]:
    """The finest of these clocks, or the join of a date's parts; and those that it is made of."""

    def merit(clock: Clock) -> tuple[bool, int]:
        return bool(clock.unit), len(np.unique(clock.stamps))

    if (best := max(found, key=merit, default=None)) is None:
        return None, []
    by_field = {field_of(one.key, options): one for one in found if one.key.column is not None}
    days = next((fields for fields in _DATES if by_field.keys() >= {*fields}), ())
    hours = ["time"] if "time" in by_field else SECONDS_IN
    parts = [by_field[field] for field in (*days, *hours) if field in by_field]
    if not days or len(parts) < 2:
        return best, [best]
    joined = joined_clock([one.key for one in parts], options)._replace(origin=parts[0].origin)
    # A full stamp may have its hour beside it, which must not be added again.
    is_better = merit(joined) > merit(parts[0]) and merit(joined) >= merit(best)
    return (joined, parts) if is_better and best.origin != "index" else (best, [best])


def _is_titled(key: Key, options: Options) -> bool:
    """Whether its name or its cells speak of time."""
    return _speaks_of_time(key.name) or looks_like_dates(key.values, options.spelling)


def _speaks_of_time(name: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return bool(_TIME_TITLE.fullmatch(name) or _TIME_WORD.search(words))


def names_trials(name: str) -> bool:
    return bool(_TRIAL_TITLE.fullmatch(name))
