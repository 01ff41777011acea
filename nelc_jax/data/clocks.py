"""Finding a recording's clock: the one that was named, or else one that is plainly there."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from nelc_jax.data.columns import Roles
from nelc_jax.data.dates import looks_like_dates, time_stamps
from nelc_jax.data.how_read import SECOND
from nelc_jax.data.intervals import Neighbours, intervals_between, restarts, usual_interval
from nelc_jax.data.keys import Key, column_key
from nelc_jax.data.options import Options
from nelc_jax.data.values import DOUBTFUL_COMMA, with_doubtful_comma
from nelc_jax.io.memory import array_table
from nelc_jax.io.notes import listing, note, quoted, refusal, warn
from nelc_jax.io.spelling import parse_number
from nelc_jax.io.table import ENOUGH_ROWS, FIRST_ROWS, Table

NO_CLOCK = "`time=False` takes the rows as they lie, and looks for no clock."
_TIME_WORDS = re.compile(
    r"(?i)(?<![a-z])((date)?time(stamp|point|step)?|date|frame|wave|step|bin|tick|visit|period"
    r"|year|quarter|month|week|day|hour|minute|second|sec)s?(?![a-z])|^(ms|ts|t(\W.*|_m?s)?)$"
)
_OUTER_COLUMNS = 32  # Of a wide table, so many at each end may be counters without a title.
_DISTINCT = 0.98
_EVEN = 0.8  # The share of a counter's differences that are its usual one.


# An option, a frame's index, the column of the rows' names, or another column.
Origin = Literal["asked", "index", "names", "dropped", "variable"]


class Clock(NamedTuple):
    key: Key
    stamps: np.ndarray  # NaN where one is missing.
    unit: str | None  # `SECOND` or its name. A mere counter of rows has none.
    origin: Origin = "asked"

    @property
    def may_reorder(self) -> bool:
        """Any other that runs backwards may belong to rows that were reversed on purpose."""
        return self.origin == "asked" or (self.origin == "index" and bool(self.unit))


def asked_clock(keys: list[Key], options: Options) -> Clock | None:
    """Read the times among these keys. Several columns, such as a date and an hour, are joined."""
    if not (times := [key for key in keys if key.noun == "time"]):
        return None
    key = times[0]
    if len(times) > 1:
        cells = map(" ".join, zip(*(one.values.texts(0) for one in times), strict=True))
        joined = array_table(np.array(list(cells), object)[:, None])
        values = replace(key.values, cells=joined.cells, words=joined.words, is_text=joined.is_text)
        key = Key("time", ",".join(one.name for one in times), values)
    stamps, are_seconds = time_stamps(key.values, options.spelling)
    return Clock(key, stamps, SECOND if are_seconds else key.name or "time")


def check_stamps(clock: Clock, may_be_missing: np.ndarray | bool = False) -> None:
    values = clock.key.values
    if np.any(values.is_text):
        is_used = np.bincount(values.cells[:, 0].astype(int), minlength=len(values.words)) > 0
        if word := with_doubtful_comma(values, is_used):
            raise refusal(f"the comma in the time {word!r} {DOUBTFUL_COMMA}")
    is_bad = np.isinf(clock.stamps) | (np.isnan(clock.stamps) > may_be_missing)
    if is_bad.any():
        row = int(is_bad.argmax())
        problem = (
            "the time is missing or unreadable. Fill it in or remove the row."
            if np.isnan(clock.stamps[row])
            else f"the time {quoted(values.row(row)[0])} is no number, or no date like the others. "
            "Dates are safest as in 2024-01-31 13:05:00."
        )
        raise refusal(problem, values.place(row))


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


def _free_levels(table: Table, keys: list[Key], options: Options) -> list[Key]:
    used = {*options.chosen_columns.values(), *(key.name for key in keys if key.column is None)}
    return [Key("time", name, load()) for name, load in table.beside.items() if name not in used]


def _is_titled(key: Key, options: Options) -> bool:
    """Whether its name or its cells speak of time."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", key.name)
    return bool(_TIME_WORDS.search(name)) or looks_like_dates(key.values, options.spelling)


def find_clock(
    roles: Roles, keys: list[Key], sequences: np.ndarray, options: Options
) -> tuple[Clock | None, Roles]:
    """The rows' clock if they have one, and the roles with no clock left among the data."""
    table, clock, neighbours = roles.table, asked_clock(keys, options), Neighbours.within(sequences)
    variables = {
        at: own
        for at in _suspects(roles, neighbours, options)
        if (own := _as_clock(column_key("time", table, at), "variable", neighbours, options))
    }
    for at, name in ((at, own.key.name) for at, own in variables.items() if not own.unit):
        raise refusal(
            "it counts the rows, and as a variable it would make a false arrow of time. Give "
            f"`time={name!r}` if it is the clock, `sequences={name!r}` if it numbers the trials, "
            f"or `drop={name!r}`. {NO_CLOCK}",
            table.describe(at),
        )
    if clock is None:
        aside: list[tuple[Key, Origin]] = [
            (key, "index") for key in _free_levels(table, keys, options)
        ]
        if roles.index is not None and roles.index not in roles.dropped:
            aside.append((column_key("time", table, roles.index), "names"))
        for at in _outer_or_titled(table, sorted(roles.dropped)):
            aside.append((column_key("time", table, at), "dropped"))
        found = [*(_as_clock(*pair, neighbours, options) for pair in aside), *variables.values()]
        clock = max(filter(None, found), key=_merit, default=None)
        if clock and clock.unit:
            note(f"Times are from {clock.key.title}. {NO_CLOCK}")
    if spare := {at for at, own in variables.items() if own is not clock}:
        warn(f"Left out {table.describe(*sorted(spare))}, since a clock is no variable.")
    return clock, replace(
        roles, dropped=roles.dropped | spare, keys=roles.keys | {*variables} - spare
    )


def _merit(clock: Clock) -> tuple[bool, int]:
    return bool(clock.unit), len(np.unique(clock.stamps))


def _outer_or_titled(table: Table, columns: list[int]) -> list[int]:
    names = table.column_names
    titled = (at for at in columns if names and _TIME_WORDS.search(names[at]))
    return sorted({*columns[:_OUTER_COLUMNS], *columns[-_OUTER_COLUMNS:], *titled})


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
        if name in (known or ()) or set(cells) <= {"0", "1", "-1", ""}:
            continue
        moves = np.diff(values[:FIRST_ROWS])
        is_steady = max(np.sum(moves > 0), np.sum(moves < 0)) > _EVEN * len(moves)
        if is_steady or not (values % 1 > 0).any() or _TIME_WORDS.search(name):
            yield at


def _as_clock(key: Key, origin: Origin, neighbours: Neighbours, options: Options) -> Clock | None:
    """Judge a column by its title and by how it moves within the sequences.

    It is a clock if it holds dates, or is called a time and moves as one. Under any other name it
    takes more evidence, and is then a mere counter of rows.
    """
    stamps, are_seconds = time_stamps(key.values, options.spelling)
    is_titled, seen = _is_titled(key, options), stamps[np.isfinite(stamps)]
    if 2 * len(seen) <= np.count_nonzero(~np.isnan(stamps)) or np.isin(seen, (-1, 0, 1)).all():
        return None
    clock = Clock(key, stamps, SECOND if are_seconds else key.name, origin)
    if looks_like_dates(key.values, options.spelling):
        return clock
    stamps = np.where(np.isinf(stamps), np.nan, stamps)
    moves = neighbours.moves(stamps)
    changes = moves[moves != 0]
    if len(changes) < (1 if is_titled or origin == "index" else ENOUGH_ROWS):
        return None
    is_monotone = changes.min() > 0 or changes.max() < 0
    seldom_stays = len(changes) >= _EVEN * len(moves)
    if is_titled:
        changed = seen[np.diff(seen, prepend=np.nan) != 0]  # As a month does in daily rows.
        tried = (stamps, neighbours), (changed, Neighbours.within(np.zeros(len(changed), int)))
        is_cyclic = any(restarts(*pair) is not None for pair in tried)
        return clock if is_monotone or is_cyclic or _is_even(stamps, neighbours) else None
    if origin != "variable" and np.count_nonzero(np.diff(stamps) != 1) < max(
        len(key.values.lengths), 1
    ):
        return None  # It only numbers the rows as they lie.
    if origin == "variable":  # A trial's number stays for a while, and never comes back.
        is_counter = is_monotone and (seldom_stays or neighbours.is_same.all())
    else:
        is_counter = is_monotone and seldom_stays and origin != "dropped"
    if seldom_stays and not is_counter:
        runs = restarts(stamps, neighbours)
        shortest = ENOUGH_ROWS if origin == "variable" else 1
        is_cyclic = runs is not None and len(runs) >= shortest * (runs.max() + 1)
        is_counter = is_cyclic or _is_even(stamps, neighbours)
    is_real = origin in ("index", "names") and (seen % 1).any()
    return clock._replace(unit=clock.unit if is_real else None) if is_counter else None


def _is_even(stamps: np.ndarray, neighbours: Neighbours) -> bool:
    """Whether the stamps of each sequence differ, and once sorted are mostly one interval apart."""
    moves = Neighbours.within(neighbours.sequences, stamps).moves(stamps)
    # A variable that mostly advances, as on a ring, still comes back to a value now and then.
    if len(changes := moves[moves > 0]) <= _DISTINCT * len(moves):
        return False
    steps = np.count_nonzero(intervals_between(changes, usual_interval(changes)) == 1)
    return bool(steps >= _EVEN * len(moves))
