"""A recording's clock, read from one column or joined from several."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from nelc_jax.data.dates import DAY, is_time_of_day, looks_like_dates, time_stamps
from nelc_jax.data.how_read import SECOND
from nelc_jax.data.keys import Key
from nelc_jax.data.options import Options
from nelc_jax.data.values import DOUBTFUL_COMMA, with_doubtful_comma
from nelc_jax.io.memory import array_table
from nelc_jax.io.notes import quoted, refusal

DATE_FIELDS = "year|quarter|month|week|day|hour|minute|second"
SECONDS_IN = {"hour": 3600, "minute": 60, "second": 1}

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
    times = [key for key in keys if key.noun == "time"]
    if len(times) != 1:
        return joined_clock(times, options) if times else None
    stamps, are_seconds = time_stamps(times[0].values, options.spelling, is_time=True)
    return Clock(times[0], stamps, SECOND if are_seconds else times[0].name or "time")


def field_of(key: Key, options: Options) -> str:
    """Which part of a date a column holds: one of `DATE_FIELDS`, "date" or "time"; or else none."""
    if looks_like_dates(key.values, options.spelling):
        return "time" if is_time_of_day(key.values, options.spelling) else "date"
    name = key.name.lower().removesuffix("s")
    return name if name in DATE_FIELDS.split("|") else ""


def joined_clock(keys: list[Key], options: Options) -> Clock:
    """One clock from several columns, such as a date and an hour, or a year and a month."""
    fields, seconds, dates = [field_of(key, options) for key in keys], np.zeros(1), []
    for key, field in zip(keys, fields, strict=True):
        if field in SECONDS_IN:
            seconds = seconds + SECONDS_IN[field] * key.values.numbers(options.spelling)
        elif field == "time":
            stamps, are_seconds = time_stamps(key.values, options.spelling, may_wrap=False)
            seconds = seconds + stamps * (1 if are_seconds else 60)
        else:
            prefix = "Q" if field == "quarter" else ""
            dates.append([prefix + cell.lstrip(prefix) for cell in key.values.texts(0)])
    joined = array_table(
        np.array(list(map(" ".join, zip(*dates, strict=True))) or ["0"], object)[:, None]
    )
    days, are_seconds = time_stamps(joined, options.spelling)
    name = ",".join(key.name for key in keys)
    if not (are_seconds or not dates or (len(dates) == 1 and "day" in fields)):
        raise refusal(f"the columns {quoted(name)} do not make a date together.")
    values = keys[0].values
    if dates:
        values = replace(values, cells=joined.cells, words=joined.words, is_text=joined.is_text)
    return Clock(Key("time", name, values), days * (1 if are_seconds else DAY) + seconds, SECOND)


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
