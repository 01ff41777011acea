"""Time stamps as numbers: plain ones as they are, and dates and times of day in seconds."""

import re
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from nelc_jax.data.intervals import intervals_between, usual_interval
from nelc_jax.io.notes import note, quoted, refusal
from nelc_jax.io.spelling import Spelling
from nelc_jax.io.table import FIRST_ROWS, Table

_YEARLESS = "%b %d"
# A date is matched against all of these, once its separators are spaces.
_FORMATS = {
    "%Y %m %d": "year, month, day",
    "%d %m %Y": "day, month, year",
    "%m %d %Y": "month, day, year",
    "%d %m %y": "day, month, year",
    "%m %d %y": "month, day, year",
    "%y %m %d": "year, month, day",
    "%Y %b %d": "year, month, day",
    "%d %b %Y": "day, month, year",
    "%d %b %y": "day, month, year",
    "%b %d %Y": "month, day, year",
    "%Y %m": "year, month",
    "%Y %b": "year, month",
    "%m %Y": "month, year",
    "%b %Y": "month, year",
    "%b %y": "month, year",
    "%G W %V %u": "year, week",
    _YEARLESS: "month, day",
}
_TIME_OF_DAY = re.compile(
    r"(?i)(?:^|(?<=\d)T|[ _,]+\+?)(?P<hours>\d+):(?P<minutes>\d\d)(?::(?P<seconds>\d\d))?"
    r"(?P<fraction>[.,]\d+)? ?(?P<half>[ap])?(?:\.?m\.?)? ?(?:Z|UTC|GMT)?(?P<zone>[+-]\d\d:?\d\d)?$"
)
_DURATION = re.compile(r"(-?\d+) days?|()")
_PACKED = re.compile(r"(\d{4})-?(\d\d)(?:-?(\d\d)(?:[T_ ]?(\d\d)[-:]?(\d\d)(?:[-:]?(\d\d))?)?)?")
_YEAR_LAST = re.compile(r"([0-3]?\d)([0-3]\d)((?:19|20)\d\d)")
_NUMBERED = re.compile(r"([^\W\d]+[ .-]?)(\d+)")
_WEEKDAY = re.compile(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b")
_QUARTERS = {"q1": "Jan", "q2": "Apr", "q3": "Jul", "q4": "Oct"}
_YEARS = 1800, 2200  # Whole numbers such as 20240131 are dates within these.
# In 31012024: the digits after each part, the modulus, and its least and greatest value.
_PARTS_BEFORE_A_YEAR = (0, 10**4, 1900, 2099), (4, 100, 1, 31), (6, 10**9, 1, 31)
DAY = 86_400


def time_stamps(
    column: Table, spelling: Spelling, is_time: bool = False, may_wrap: bool = True
) -> tuple[np.ndarray, bool]:
    """Each row's time, and whether that is in seconds. NaN is missing, and infinity unreadable.

    In a column that `is_time`, words such as W1 and W2 count as their numbers.
    """
    first = _first_cell(column, spelling)
    are_dates = looks_like_dates(column, spelling)
    is_numbered = is_time and _NUMBERED.fullmatch(first) and not are_dates
    if not (is_numbered or are_dates):
        numbers = column.numbers(spelling)
        if not _are_packed_dates(numbers):
            return numbers, False
    texts, codes = next(column.columns())
    is_given = np.array([not spelling.is_missing(text) for text in texts])
    given = [text for text, keep in zip(texts, is_given, strict=True) if keep]
    values = np.full(len(texts), np.nan)
    if is_numbered:
        numbers_in = [text.removeprefix(first.rstrip("0123456789")) for text in given]
        values[is_given] = [int(text) if text.isdecimal() else np.inf for text in numbers_in]
        return values[codes], False
    values[is_given] = _seconds(given)
    stamps = values[codes]
    # 12:30 may be hours and minutes, or minutes and seconds.
    are_seconds = not re.fullmatch(r"\d+:\d\d", first)
    if may_wrap and is_time_of_day(column, spelling) and np.isfinite(stamps).all():
        # Rows that lie in order show where midnight was passed.
        unwrapped = np.unwrap(stamps, period=DAY if are_seconds else DAY / 60)
        moves = np.diff(unwrapped)
        stamps = unwrapped if (moves >= 0).all() or (moves <= 0).all() else stamps
    return stamps, are_seconds


def _first_cell(column: Table, spelling: Spelling) -> str:
    cells = column.first(FIRST_ROWS).texts(0) if np.any(column.is_text) else ()
    return next((cell for cell in cells if not spelling.is_missing(cell)), "0")


def is_time_of_day(column: Table, spelling: Spelling) -> bool:
    return not _day_and_time(_first_cell(column, spelling))[0]


def looks_like_dates(column: Table, spelling: Spelling) -> bool:
    """Whether the first cell that is there is a date or a time of day."""
    if spelling.is_value(first := _first_cell(column, spelling)):
        return False
    day = _day_and_time(first)[0]
    return bool(_DURATION.fullmatch(day)) or any(
        np.isfinite(_midnight(day, form)) for form in _FORMATS
    )


def _are_packed_dates(numbers: np.ndarray) -> bool:
    """Whether they are all dates without separators, such as 20240131, 202401 or 31012024."""
    digits = len(f"{np.fmin.reduce(numbers):.0f}")
    if digits not in (6, 7, 8, 12, 14) or (numbers[:FIRST_ROWS] % 1 > 0).any():
        return False
    seen = numbers[~np.isnan(numbers)]

    def lie_within(places: int, size: int, least: int, most: int) -> bool:
        parts = seen // 10**places % size
        return bool(least <= parts.min() and parts.max() <= most)

    if digits in (7, 8) and all(lie_within(*part) for part in _PARTS_BEFORE_A_YEAR):
        return bool(np.ptp(seen) >= 10**4)  # Or else it could be a short stretch of a counter.
    return (
        digits != 7
        and lie_within(digits - 4, 10**9, *_YEARS)
        and lie_within(digits - 6, 100, 1, 12)
        and (digits == 6 or lie_within(digits - 8, 100, 1, 31))
    )


def _seconds(texts: list[str]) -> np.ndarray:
    with suppress(ValueError):
        if texts[0][4:5] == "-":
            moments = map(datetime.fromisoformat, texts)
            return np.array([one.replace(tzinfo=one.tzinfo or UTC).timestamp() for one in moments])
    written, times = zip(*map(_day_and_time, texts), strict=True)
    days, index = np.unique(written, return_inverse=True)
    if all(durations := list(map(_DURATION.fullmatch, days))):
        return np.array([int(found[1] or 0) * DAY for found in durations if found])[index] + times
    # Dates with full stops never begin with the month.
    forms = [form for form in _FORMATS if not (form[:5] == "%m %d" and "." in days[0])]
    readings = {
        form: np.array([_midnight(day, form) for day in days])[index] + times for form in forms
    }
    fitting = {form: values for form, values in readings.items() if np.isfinite(values).all()}
    if not fitting:
        return max(readings.values(), key=lambda values: np.isfinite(values).sum())
    form = _likeliest(fitting, texts[0])
    if form == _YEARLESS:
        raise refusal(f"dates such as {quoted(texts[0])} lack a year. Write them as in 2024-01-31.")
    note(f"Dates were read as {_FORMATS[form]}.")
    return fitting[form]


def _day_and_time(text: str) -> tuple[str, float]:
    """Split a stamp into the text of its date, and the seconds since that day began in UTC."""
    if (packed := _PACKED.fullmatch(text)) and int(packed[2]) <= 12:
        hours, minutes, seconds = (int(part or 0) for part in packed.groups()[3:])
        return " ".join(filter(None, packed.groups()[:3])), 3600 * hours + 60 * minutes + seconds
    if packed := _YEAR_LAST.fullmatch(text):
        return " ".join(packed.groups()), 0
    if text[-5:-4] == " " and text[-8:-7] == ":":  # C's ctime puts the year after the time.
        text = f"{text[:-14]}{text[-5:]}{text[-14:-5]}"
    if not (found := _TIME_OF_DAY.search(text)):
        return text, 0
    hours, minutes, day = int(found["hours"]), int(found["minutes"]), text[: found.start()]
    fraction = float((found["fraction"] or "0").replace(",", "."))
    if not (day or found["seconds"] or found["half"]):
        return day, 60 * hours + minutes + fraction
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"] in "pP")
    if zone := found["zone"]:
        hours, minutes = hours - int(zone[:3]), minutes - int(zone[0] + zone[-2:])
    return day, 3600 * hours + 60 * minutes + int(found["seconds"] or 0) + fraction


def _midnight(day: str, form: str) -> float:
    """The date in seconds since 1970, or infinity if it does not have this format."""
    day = re.sub(r"/\d{4}-\d\d-\d\d$", "", _WEEKDAY.sub("", day))  # pandas writes a week as a span.
    day = re.sub(r"W(\d\d)$", r"W \1 1", day)
    if form == _YEARLESS:
        day, form = f"{day} 2024", f"{form} %Y"
    parts = re.findall(r"(?i)q[1-4]|\d+|[a-z]+", re.sub(r"(?<=\d{4})[mM](?=\d)", " ", day))
    words = (_QUARTERS.get(part.lower(), part if part.isdigit() else part[:3]) for part in parts)
    try:
        return datetime.strptime(" ".join(words), form).replace(tzinfo=UTC).timestamp()
    except ValueError:
        return np.inf


def _likeliest(readings: dict[str, np.ndarray], example: str) -> str:
    """The format under which the stamps have the fewest gaps. A tie must make no difference."""
    spans = {form: np.ptp(values) for form, values in readings.items()}
    intervals, gaps = {}, {}
    for form, values in readings.items():
        # Days that are taken for years scatter over decades.
        if form != "%y %m %d" or spans[form] == min(spans.values()):
            moves = np.diff(np.unique(values))
            intervals[form] = usual_interval(moves) if len(moves) else 1.0
            gaps[form] = np.count_nonzero(intervals_between(moves, intervals[form]) != 1)
    best, *tied = (form for form in gaps if gaps[form] == min(gaps.values()))
    for other in tied:
        one, two = (np.argsort(readings[form], kind="stable") for form in (best, other))
        if not (np.isclose(intervals[best], intervals[other], 0.05) and (one == two).all()):
            raise refusal(
                f"dates such as {quoted(example)} could be {_FORMATS[best]}, or "
                f"{_FORMATS[other]}. Write them as in 2024-01-31, or ignore them with `time=False`."
            )
    return best
