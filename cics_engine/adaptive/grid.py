"""Corrects the source's carbon forecast by its own past errors, and extends it past its end.

Two forecasts are blended, each weighted by the inverse of its past squared error: the source's less its usual error,
and the grid's usual day. Both begin from the latest measurement. Without actuals nothing is corrected.
"""

from dataclasses import dataclass, field

import numpy as np

from cics_engine.forecast._usual import KEPT_HOURS, PERSISTENCE, usual
from cics_engine.forecast.carbon import complete
from cics_engine.model.arrays import Floats, no_floats
from cics_engine.model.hours import Hourly
from cics_engine.model.snapshot import Carbon

_LEAST_HOURS = 48
# The part of an error that is left an hour later, while it may be a mere offset.
_FIRST_PERSISTENCE = 0.9
# The leads at which the two forecasts are judged, which are those over which most work is moved.
_JUDGED_LEADS = (3, 6, 12)
# In (g/kWh)². A source that misses by less has nothing to gain from the blend, however regular the grid has been.
_NEGLIGIBLE_MISS = 1.0
# Sources publish their actuals up to a few hours late.
_LATEST_HOURS = 3


@dataclass(frozen=True, eq=False)
class Grid:
    """The past, which sources do not keep for long."""

    forecast: Hourly = field(default_factory=Hourly)
    actual: Hourly = field(default_factory=Hourly)
    weights: Floats = field(default_factory=no_floats)
    """This and the next two are not used. Released programs may pass them."""
    fitted_day: int = 0
    fitted_days_ahead: int = 0
    source: str = ""


def remembered(grid: Grid, carbon: Carbon, hour: int) -> Grid:
    grid, past = _of_source(grid, carbon), range(hour - KEPT_HOURS, hour)
    forecast, actual = (
        new.within(past).filled_from(old.within(past))
        for new, old in ((carbon.forecast, grid.forecast), (carbon.actual, grid.actual))
    )
    return Grid(forecast, actual, source=carbon.source or grid.source)


def _of_source(grid: Grid, carbon: Carbon) -> Grid:
    return Grid() if grid.source and carbon.source not in ("", grid.source) else grid


def outlook(grid: Grid, carbon: Carbon, hour: int, count: int) -> tuple[Grid, Floats | None]:
    """The grid, and the intensity in `count` hours from `hour` on: None without a forecast."""
    grid = _of_source(grid, carbon)
    known = np.flatnonzero(np.isfinite(carbon.forecast.over(range(hour, hour + count))))
    sight = max(24, int(known[-1]) + 1 if len(known) else 0)
    completed = complete(carbon.forecast.filled_from(grid.forecast), range(hour, hour + sight))
    if completed is None:
        return grid, None
    values, past = _repeating_last_day(completed.values, count), range(hour - KEPT_HOURS, hour)
    if carbon.is_own_forecast:
        # It is made from the measurements, so they have nothing more to add.
        return grid, values
    actual = (grid.actual if carbon.actual else carbon.actual).over(past)
    error, lead = actual - grid.forecast.over(past), np.arange(1, count + 1)
    if np.isfinite(actual).sum() < _LEAST_HOURS:
        return grid, np.maximum(values + _latest(error) * _FIRST_PERSISTENCE**lead, 0.0)

    bias = np.nan_to_num(usual(error, count, weekday_weight=0.0))
    usual_day = usual(actual, count, weekday_weight=1.0)
    error, anomaly = error - bias[:KEPT_HOURS], actual - usual_day[:KEPT_HOURS]
    source = values + bias[KEPT_HOURS:] + _latest(error) * PERSISTENCE**lead
    own = usual_day[KEPT_HOURS:] + _latest(anomaly) * PERSISTENCE**lead
    misses = _squared_miss(error), _squared_miss(anomaly)
    share = misses[0] / sum(misses) if misses[0] > _NEGLIGIBLE_MISS else 0.0
    return grid, np.maximum(np.where(np.isnan(own), source, source + share * (own - source)), 0.0)


def _repeating_last_day(values: Floats, count: int) -> Floats:
    return np.concatenate((values, np.resize(values[-24:], max(0, count - len(values)))))[:count]


def _latest(values: Floats) -> float:
    recent = values[-1 - _LATEST_HOURS :]
    return float(recent[np.isfinite(recent)][-1]) if np.isfinite(recent).any() else 0.0


def _squared_miss(error: Floats) -> float:
    """The mean square of what is left of an error once the earlier one has been carried forward. NaN if unknown."""
    missed = np.concatenate([error[lead:] - PERSISTENCE**lead * error[:-lead] for lead in _JUDGED_LEADS])
    missed = missed[np.isfinite(missed)]
    return float(missed @ missed / len(missed)) if len(missed) else np.nan
