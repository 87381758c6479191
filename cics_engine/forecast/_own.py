"""Our own forecast of a grid's intensity, from nothing but its measurements."""

import numpy as np

from cics_engine.forecast._usual import KEPT_HOURS, PERSISTENCE, usual
from cics_engine.forecast.carbon import LEAST_KNOWN_HOURS
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import Hourly

AHEAD_HOURS = 7 * 24
"""How far it is made ahead, which is the longest that work may be delayed."""
_WEEK_HOURS = 7 * 24
# A few weeks hold few of each weekday, and one windy Tuesday would otherwise pass for a habit.
_WEEKDAY_WEIGHT = 0.25
_JUDGED_DAYS = 14


def latest_weeks(actual: Hourly) -> Hourly:
    """The part of a grid's past that the forecast uses: the weeks that end with its last known hour."""
    known = np.flatnonzero(np.isfinite(actual.values))
    if not len(known):
        return Hourly()
    end = actual.first_hour + int(known[-1]) + 1
    return actual.within(range(end - KEPT_HOURS, end))


def own_forecast(actual: Hourly, hours: range) -> Hourly:
    """The intensity in those of `hours` that follow the last measurement, however long ago that was.

    Each is the usual one for its time of day and weekday, plus the last measurement's departure from the usual, which
    fades. The forecast is empty with under 12 measurements, and NaN at a time of day that was never measured.
    """
    past = latest_weeks(actual)
    known, end = past.values[np.isfinite(past.values)], past.hours.stop
    hours = range(max(hours.start, end), hours.stop)
    if len(known) < LEAST_KNOWN_HOURS or not hours:
        return Hourly()
    expected = usual(past.over(range(end - KEPT_HOURS, end)), _WEEK_HOURS, weekday_weight=_WEEKDAY_WEIGHT)
    departure = np.nan_to_num(known[-1] - expected[KEPT_HOURS - 1])
    lead = np.arange(hours.start, hours.stop) - end
    values = expected[KEPT_HOURS + lead % _WEEK_HOURS] + departure * PERSISTENCE ** (lead + 1)
    return Hourly(hours.start, np.maximum(values, 0.0))


def past_error_pct(actual: Hourly, lag_hours: int) -> float | None:
    """The error over the last two measured weeks, each day forecast from what was `lag_hours` old as it began."""
    past = latest_weeks(actual)
    judged = range(past.hours.stop - _JUDGED_DAYS * 24, past.hours.stop)
    forecasts = []
    for first in judged[::24]:
        day = range(first, first + 24)
        known_then = past.within(range(past.first_hour, first - lag_hours))
        forecasts.append(own_forecast(known_then, day).over(day))
    return error_pct(np.concatenate(forecasts), past.over(judged))


def error_pct(forecast: Floats, actual: Floats) -> float | None:
    """The mean absolute error as a percentage of the mean intensity. None where there is nothing to compare."""
    both = np.isfinite(forecast) & np.isfinite(actual)
    total = actual[both].sum()
    return float(100 * np.abs(forecast - actual)[both].sum() / total) if total else None
