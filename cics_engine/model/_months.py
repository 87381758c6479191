"""Calendar months, as a bill counts them."""

from datetime import timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from cics_engine.model.hours import day_of, hours_of


class Month(NamedTuple):
    """A local month. An hour belongs to the one in which it starts."""

    name: str
    """Such as `2026-11`."""
    first_hour: int
    end_hour: int

    @property
    def hours(self) -> range:
        return range(self.first_hour, self.end_hour)


def month_of(hour: int, zone: ZoneInfo) -> Month:
    first_day = day_of(hour, zone).replace(day=1)
    next_first_day = (first_day + timedelta(days=31)).replace(day=1)
    return Month(f"{first_day:%Y-%m}", hours_of(first_day, zone).start, hours_of(next_first_day, zone).start)


def months_of(hours: range, zone: ZoneInfo) -> list[Month]:
    """The months that these hours fall in, in order."""
    months = [month_of(hours.start, zone)]
    while months[-1].end_hour < hours.stop:
        months.append(month_of(months[-1].end_hour, zone))
    return months
