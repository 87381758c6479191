"""Sources that have only measurements: which hours to ask for, and the forecast that we make from them."""

from dataclasses import dataclass

from cics_engine.forecast._own import AHEAD_HOURS, own_forecast, past_error_pct
from cics_engine.forecast._usual import KEPT_HOURS
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.model.snapshot import Carbon

# Providers complete and correct their latest days.
_REVISED_HOURS = 3 * 24


@dataclass(frozen=True)
class OwnForecast:
    """What is known of a forecast that we made ourselves."""

    measured_until_s: float
    error_pct: float | None
    """How far off the same method was in the last two measured weeks. None until there are enough days."""


def hours_to_ask_for(known: Hourly, hour: int) -> range:
    """Those that may have come or changed since these were measured."""
    first = min(known.hours.stop, hour) - _REVISED_HOURS if known else 0
    return range(max(first, hour - KEPT_HOURS), hour)


def has_only_the_past(file: Carbon, hour: int) -> bool:
    """Whether a file ends with its measurements, and those by the present hour."""
    return bool(file.actual) and file.forecast.hours.stop <= file.actual.hours.stop <= hour + 1


def forecast_from(actual: Hourly, hour: int) -> tuple[Hourly, OwnForecast | None]:
    """Our forecast from the last measurement on, which stands in for those still to come, and its record."""
    forecast = own_forecast(actual, range(hour - AHEAD_HOURS, hour + AHEAD_HOURS))
    if not forecast:
        return forecast, None
    end = actual.hours.stop
    own = OwnForecast(measured_until_s=end * HOUR_S, error_pct=past_error_pct(actual, max(hour - end, 0)))
    # A measurement of the current hour is the best that can be said of it.
    return forecast.filled_from(actual.within(range(hour, end))), own
