"""Corrects the source's carbon forecast by its own past errors, and extends it past its end.

For each lead, a ridge regression gives the error to expect from the latest error, the usual error and the usual
intensity at that time of day, and how far the grid is from usual. Without actuals nothing is corrected.
"""

from dataclasses import dataclass, field

import numpy as np

from cics_engine.forecast.carbon import complete
from cics_engine.model.arrays import Floats, Ints, no_floats
from cics_engine.model.hours import Hourly
from cics_engine.model.snapshot import Carbon

_LEADS = 48
_SIGNS = 7
_KEPT_HOURS = 42 * 24
_WEEK_DAYS = 7
# The prior counts for this many hours of evidence. It holds that the latest error fades by a tenth an hour.
_PRIOR_HOURS = 24.0
_PRIOR = np.outer(0.9 ** np.arange(1, _LEADS + 1), np.arange(_SIGNS) == 0)
# Sources publish their actuals up to a few hours late.
_LATEST_HOURS = 3


@dataclass(frozen=True, eq=False)
class Grid:
    """The past, which sources do not keep for long, and what was fitted to it."""

    forecast: Hourly = field(default_factory=Hourly)
    actual: Hourly = field(default_factory=Hourly)
    weights: Floats = field(default_factory=no_floats)
    fitted_day: int = 0
    fitted_days_ahead: int = 0


def remembered(grid: Grid, carbon: Carbon, hour: int) -> Grid:
    past = range(hour - _KEPT_HOURS, hour)
    forecast, actual = (
        new.within(past).filled_from(old.within(past))
        for new, old in ((carbon.forecast, grid.forecast), (carbon.actual, grid.actual))
    )
    return Grid(forecast, actual, grid.weights, grid.fitted_day, grid.fitted_days_ahead)


def outlook(grid: Grid, carbon: Carbon, hour: int, count: int) -> tuple[Grid, Floats | None]:
    """The grid with any new fit, and the intensity in `count` hours from `hour` on: None without a forecast."""
    known = np.flatnonzero(np.isfinite(carbon.forecast.over(range(hour, hour + count))))
    sight = max(24, int(known[-1]) + 1 if len(known) else 0)
    completed = complete(carbon.forecast.filled_from(grid.forecast), range(hour, hour + sight))
    if completed is None:
        return grid, None
    values = _repeating_last_day(completed.values, max(sight, _LEADS))

    past = range(hour - _KEPT_HOURS, hour)
    actual = grid.actual.over(past)
    if np.isfinite(actual).any():
        signs = _Signs(past.start, np.concatenate((grid.forecast.over(past), values[:_LEADS])), actual)
        days_ahead = 2 if sight >= _LEADS else 1
        if (grid.fitted_day, grid.fitted_days_ahead, len(grid.weights)) != (hour // 24, days_ahead, _PRIOR.size):
            grid = Grid(grid.forecast, grid.actual, _fit(signs, days_ahead).ravel(), hour // 24, days_ahead)
        now = signs.at(np.array([len(past)]), 2)[1][:, 0]
        correction = (now * grid.weights.reshape(_LEADS, _SIGNS)).sum(axis=1)
        values[:_LEADS] += correction
        values[_LEADS:] += correction[-24:].mean()
    return grid, np.maximum(_repeating_last_day(values, count), 0.0)


def _repeating_last_day(values: Floats, count: int) -> Floats:
    return np.concatenate((values, np.resize(values[-24:], max(0, count - len(values)))))[:count]


class _Signs:
    """What can be known at the start of an hour about the error of each later one."""

    def __init__(self, first_hour: int, forecast: Floats, actual: Floats) -> None:
        self.first_hour, self.forecast, self.actual = first_hour, forecast, actual
        self.error = actual - forecast[: len(actual)]
        for _ in range(_LATEST_HOURS):
            self.error[1:] = np.where(np.isnan(self.error[1:]), self.error[:-1], self.error[1:])
        self.usual, self.usual_error = _week_mean(actual), _week_mean(self.error)

    def at(self, moments: Ints, days_ahead: int) -> tuple[Floats, Floats]:
        """The forecast by lead and moment, and the signs by lead, moment and kind. An unknown sign is zero."""
        lead = np.arange(_LEADS)[:, None]
        base = self.forecast[moments + lead % (24 * days_ahead)]
        day_before, last = moments + lead % 24 - 24, moments - 1
        signs = np.empty((_LEADS, len(moments), _SIGNS))
        signs[..., 0] = self.error[last]
        signs[..., 1] = self.error[last] - self.error[last - 1]
        signs[..., 2] = self.usual_error[day_before]
        signs[..., 3] = self.usual[day_before] - base
        signs[..., 4] = self.actual[last] - self.usual[last - 24]
        signs[..., 5] = self.forecast[moments + 23] - self.usual[last]
        # A day-ahead forecast starts afresh each day, and its errors with it.
        signs[..., 6] = self.error[last] * ((last + self.first_hour) % 24 + lead < 23)
        signs[np.isnan(signs)] = 0.0
        return base, signs


def _week_mean(values: Floats) -> Floats:
    """For each hour, the mean of that time of day over the week up to it."""
    days = values.reshape(-1, 24)
    known = ~np.isnan(days)
    week = np.tri(len(days)) - np.tri(len(days), k=-_WEEK_DAYS)
    counts = week @ known
    return np.asarray(week @ np.where(known, days, 0.0) / np.where(counts, counts, np.nan)).ravel()


def _fit(signs: _Signs, days_ahead: int) -> Floats:
    moments = np.arange(25, len(signs.actual) - _LEADS)
    base, seen = signs.at(moments, days_ahead)
    missed = signs.actual[moments + np.arange(_LEADS)[:, None]] - base
    known = ~np.isnan(missed)
    seen, missed = seen * known[..., None], np.where(known, missed, 0.0)
    strength = _PRIOR_HOURS * (missed**2).sum(axis=1) / np.maximum(known.sum(axis=1), 1) + 1e-3
    across = seen.transpose(0, 2, 1)
    gram = across @ seen + strength[:, None, None] * np.eye(_SIGNS)
    return np.asarray(np.linalg.solve(gram, across @ missed[..., None] + (strength[:, None] * _PRIOR)[..., None]))[
        ..., 0
    ]
