"""Hourly load and carbon, and the views of them that the page shows."""

from dataclasses import dataclass, fields
from datetime import date
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.hours import start_of

_WEEK_DAYS = 7


@dataclass(frozen=True, eq=False)
class Timeline:
    """Hourly means. NaN means unknown, or for `limit` that there was none."""

    first_hour: int
    zone: ZoneInfo
    service: Floats
    batch: Floats
    unshaped: Floats
    """The same batch work with no limit."""
    limit: Floats
    carbon: Floats
    forecast: Floats

    def __len__(self) -> int:
        return len(self.batch)

    def cut(self, start: int, stop: int) -> "Timeline":
        """By position."""
        series = (getattr(self, column.name)[start:stop] for column in fields(self)[2:])
        return Timeline(self.first_hour + start, self.zone, *series)

    @cached_property
    def clock(self) -> Ints:
        """Each hour's local time of day."""
        return np.array([start_of(self.first_hour + i).astimezone(self.zone).hour for i in range(len(self))])

    @cached_property
    def day_starts(self) -> Ints:
        """The position at which each local day begins. The first day may be a part of one."""
        return np.flatnonzero(np.r_[True, np.diff(self.clock) < 0])

    def date_at(self, position: int) -> date:
        return start_of(self.first_hour + int(position)).astimezone(self.zone).date()

    @property
    def saved(self) -> Floats:
        """For each hour, in units times g/kWh. Work that is still held is taken to run later at the mean intensity."""
        known = np.isfinite(self.carbon)
        mean = self.carbon[known].mean() if known.any() else 0.0
        return np.nan_to_num((self.unshaped - self.batch) * (self.carbon - mean))

    def daily_peaks(self, batch: Floats) -> Floats:
        return np.fmax.reduceat(self.service + batch, self.day_starts)

    def mean_day(self, values: Floats) -> Floats:
        known = np.isfinite(values)
        counts = np.bincount(self.clock[known], minlength=24)
        return np.bincount(self.clock[known], values[known], 24) / np.where(counts, counts, np.nan)

    def typical_week(self) -> "Timeline":
        """The whole week with the median saving, so neither the best nor the worst. All of a shorter timeline."""
        edges = np.r_[self.day_starts, len(self)]
        whole = edges[int(self.clock[0] != 0) : len(edges) - int(self.clock[-1] != 23)]
        weeks = [
            self.cut(int(a), int(b)) for a, b in zip(whole[::_WEEK_DAYS], whole[_WEEK_DAYS::_WEEK_DAYS], strict=False)
        ]
        weeks = [week for week in weeks if np.isfinite(week.batch).mean() > 0.5 and np.nansum(week.batch) > 0]
        if not weeks:
            return self.cut(max(0, len(self) - 24 * _WEEK_DAYS), len(self))
        weeks.sort(key=lambda week: week.saved.sum() / (np.nansum(week.unshaped * week.carbon) or 1.0))
        return weeks[(len(weeks) - 1) // 2]
