"""Hours of the week, as `cics.dev/no-wait-hours` writes them: `Mon-Fri 08:00-18:00, Sat 10:00-14:00`."""

import re
from datetime import datetime, tzinfo
from typing import NamedTuple

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_MINUTES = 24 * 60
_WEEK_MINUTES = 7 * _DAY_MINUTES
_DAY_RANGE = r"[a-z]+(?:-[a-z]+)?"
_TIME_RANGE = r"\d\d?:\d\d-\d\d?:\d\d"
_PERIOD = re.compile(
    rf"(?P<days>{_DAY_RANGE}(?:,{_DAY_RANGE})*)?[ ,]?(?P<times>{_TIME_RANGE}(?:,{_TIME_RANGE})*)?(?:[,;]|$)", re.ASCII
)


class Span(NamedTuple):
    """A stretch of each week, in minutes."""

    start: int
    """From Monday's midnight."""
    length: int


WeekHours = tuple[Span, ...]


def parse_week_hours(text: str) -> WeekHours:
    """Days without times are whole, and times without days are daily. Raises ValueError for anything else.

    Times apply to all the days that commas join before them, so `Sat,Sun; Mon-Fri 08:00-18:00` needs its semicolon.
    """
    rest = re.sub(r" ?([-,;]) ?", r"\1", " ".join(text.lower().replace("\N{EN DASH}", "-").split()))
    if rest == "none":
        return ()
    spans: list[Span] = []
    while rest or not spans:
        period = _PERIOD.match(rest)
        if not (period and (period["days"] or period["times"])):
            raise ValueError(text)
        for times in (period["times"] or "0:00-24:00").split(","):
            first, length = _first_and_length(times)
            spans += [Span(day * _DAY_MINUTES + first, length) for day in _days(period["days"] or "mon-sun")]
        rest = rest[period.end() :]
    return tuple(spans)


def is_within(hours: WeekHours, at_s: float, zone: tzinfo) -> bool:
    """Whether the clocks of that zone show one of these hours at that time."""
    moment = datetime.fromtimestamp(at_s, zone)
    minute = moment.weekday() * _DAY_MINUTES + moment.hour * 60 + moment.minute
    return any((minute - span.start) % _WEEK_MINUTES < span.length for span in hours)


def _first_and_length(times: str) -> tuple[int, int]:
    """In minutes. A range that ends before it begins runs past midnight."""
    first, last = map(_minutes, times.split("-"))
    if first in (last, _DAY_MINUTES):
        raise ValueError(times)
    return first, last - first if first < last else last - first + _DAY_MINUTES


def _days(text: str) -> list[int]:
    days = []
    for part in text.split(","):
        first, _, last = part.partition("-")
        count = (_day(last or first) - _day(first)) % 7 + 1
        days += [(_day(first) + later) % 7 for later in range(count)]
    return days


def _day(name: str) -> int:
    for number, day in enumerate(_DAYS):
        if len(name) >= 3 and day.startswith(name):
            return number
    raise ValueError(name)


def _minutes(text: str) -> int:
    hours, minutes = map(int, text.split(":"))
    if minutes >= 60 or hours * 60 + minutes > _DAY_MINUTES:
        raise ValueError(text)
    return hours * 60 + minutes
