"""Time as the engine counts it: whole UTC hours since 1970, and seconds since 1970 in names that end in `_s`."""

import math
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from cics_engine.model._plain import rfc3339 as rfc3339
from cics_engine.model.arrays import Floats, no_floats

HOUR_S = 3600


def hour_of(moment: datetime) -> int:
    return int(moment.timestamp() // HOUR_S)


def start_of(hour: int) -> datetime:
    return datetime.fromtimestamp(hour * HOUR_S, UTC)


def day_of(hour: int, zone: ZoneInfo) -> date:
    """An hour belongs to the local day in which it starts, so each has exactly one day at any UTC offset."""
    return datetime.fromtimestamp(hour * HOUR_S, zone).date()


def hours_of(day: date, zone: ZoneInfo) -> range:
    """The hours of a local day: 24, or 23 or 25 when the clocks change."""
    first, end = (datetime.combine(d, time(), zone).timestamp() for d in (day, day + timedelta(days=1)))
    return range(math.ceil(first / HOUR_S), math.ceil(end / HOUR_S))


@dataclass(frozen=True, eq=False)
class Hourly:
    """One value for each hour from `first_hour` on. NaN means unknown."""

    first_hour: int = 0
    values: Floats = field(default_factory=no_floats)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def hours(self) -> range:
        return range(self.first_hour, self.first_hour + len(self.values))

    def at(self, hour: int) -> float:
        index = hour - self.first_hour
        return float(self.values[index]) if 0 <= index < len(self.values) else math.nan

    def over(self, hours: range) -> Floats:
        """A copy of the values of these hours, NaN outside the series."""
        result = np.full(len(hours), np.nan)
        first, end = max(hours.start, self.first_hour), min(hours.stop, self.hours.stop)
        if first < end:
            result[first - hours.start : end - hours.start] = self.values[
                first - self.first_hour : end - self.first_hour
            ]
        return result

    def within(self, hours: range) -> "Hourly":
        """The part of the series that lies in these hours."""
        first, end = max(hours.start, self.first_hour), min(hours.stop, self.hours.stop)
        return Hourly(first, self.values[first - self.first_hour : end - self.first_hour]) if first < end else Hourly()

    def filled_from(self, other: "Hourly") -> "Hourly":
        """This series, with `other` wherever this one is unknown."""
        if not self or not other:
            return self or other
        hours = range(min(self.first_hour, other.first_hour), max(self.hours.stop, other.hours.stop))
        own = self.over(hours)
        return Hourly(hours.start, np.where(np.isnan(own), other.over(hours), own))
