"""Hourly series laid out as local days of 24 clock hours, so that a pattern keeps its place when the clocks change."""

from datetime import date, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.hours import hours_of, start_of

# A day with fewer known hours says too little about its total.
LEAST_KNOWN_HOURS = 12


@lru_cache(maxsize=4096)
def clock_hours(day: date, zone: ZoneInfo) -> tuple[int, ...]:
    """What the local clock shows in each hour of a day. A long day shows one hour twice, a short one skips one."""
    hours = hours_of(day, zone)
    return tuple(range(24)) if len(hours) == 24 else tuple(start_of(hour).astimezone(zone).hour for hour in hours)


@lru_cache(maxsize=32)
def hour_grid(day: date, zone: ZoneInfo, count: int) -> Ints:
    """The UTC hour of each clock hour, a row for each of `count` days before `day`. A skipped hour takes the next."""
    rows = []
    for earlier in (day - timedelta(days=back) for back in range(count, 0, -1)):
        clock = clock_hours(earlier, zone)
        rows.append(hours_of(earlier, zone).start + np.searchsorted(clock, np.arange(24)).clip(max=len(clock) - 1))
    grid = np.array(rows, dtype=np.int64)
    grid.flags.writeable = False
    return grid


def known_mean(values: Floats, axis: int) -> Floats:
    """The mean of what is known, and NaN without a warning where nothing is."""
    known = np.isfinite(values)
    return divided(np.where(known, values, 0.0).sum(axis), known.sum(axis).astype(float))


def divided(top: Floats, bottom: Floats) -> Floats:
    """NaN wherever `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.nan)


def whole_days(days: Floats) -> Floats:
    """Each day complete or wholly unknown. A gap takes the usual value of its clock hour, at that day's level."""
    known = np.isfinite(days)
    if (known == known[:, :1]).all():
        return days
    usual = np.nan_to_num(known_mean(days, axis=0), nan=days[known].mean() if known.any() else 0.0)
    guess = np.maximum(usual + known_mean(days - usual, axis=1)[:, None], 0.0)
    return np.where(known.sum(axis=1, keepdims=True) >= LEAST_KNOWN_HOURS, np.where(known, days, guess), np.nan)
