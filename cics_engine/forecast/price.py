"""Series that follow the local clock: the price of electricity, and a typical day of carbon."""

from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from typing import get_args
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from cics_engine.forecast.carbon import complete
from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.spec.prices import PriceWindow, Weekday
from cics_engine.spec.shaping import Settings

_DAY_MINUTES = 24 * 60
# 1 January 1970 was a Thursday.
_FIRST_WEEKDAY = 3


def hourly_price(settings: Settings, price: Hourly, hours: range) -> Floats:
    """The price of a kWh in each hour: from the series `price` if it has one, else from `spec.price`, else 0.

    A series is completed as a carbon forecast is. Where it cannot be, the price is flat and so moves no work.
    """
    if price and (completed := complete(price, hours)):
        return completed.values
    if settings.price is None:
        return np.zeros(len(hours))
    minutes = _local_quarters(hours, settings.zone)
    prices = np.full(minutes.shape, settings.price.per_kilowatt_hour)
    for window in reversed(settings.price.windows or ()):
        prices[_inside(window, minutes)] = window.per_kilowatt_hour
    return np.asarray(prices.mean(axis=1))


def repeat_day(day: Sequence[float], zone: ZoneInfo, hours: range) -> Hourly:
    """The same 24 values, from local midnight on, for every day."""
    return Hourly(hours.start, np.asarray(day, float)[_local_quarters(hours, zone) // 60 % 24].mean(axis=1))


@lru_cache(maxsize=8)
def _local_quarters(hours: range, zone: ZoneInfo) -> Ints:
    """The wall clock at each hour's four quarters, in minutes since 1970. Every UTC offset is whole quarters."""
    offsets = (datetime.fromtimestamp(hour * HOUR_S, zone).utcoffset() for hour in hours)
    shifts = np.array([offset.total_seconds() // 60 if offset else 0 for offset in offsets], dtype=np.int64)
    return (np.arange(hours.start, hours.stop) * 60 + shifts)[:, None] + np.arange(0, 60, 15)


def _inside(window: PriceWindow, minutes: Ints) -> NDArray[np.bool_]:
    """A window that runs past midnight belongs to the day on which it starts."""
    start, end = (int(clock[:-3]) * 60 + int(clock[-2:]) for clock in (window.start, window.end))
    days, since_start = np.divmod(minutes - start, _DAY_MINUTES)
    inside: NDArray[np.bool_] = since_start < ((end - start) % _DAY_MINUTES or _DAY_MINUTES)
    if window.days:
        inside &= np.isin((days + _FIRST_WEEKDAY) % 7, [get_args(Weekday).index(day) for day in window.days])
    if window.months:
        inside &= np.isin(days.astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12 + 1, window.months)
    return inside
