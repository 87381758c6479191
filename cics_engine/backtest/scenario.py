"""What a backtest replays: a job log on a cluster and a grid."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property

import numpy as np

from cics_engine.forecast._own import AHEAD_HOURS, own_forecast
from cics_engine.model._power import AnnouncedLimit, PowerLimit
from cics_engine.model.arrays import Floats
from cics_engine.model.forecasts import IssuedForecasts
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.model.jobs import JobLog
from cics_engine.model.snapshot import Carbon

DAY_S = 24 * HOUR_S
FORECAST_HOURS = 24
"""How far ahead a policy sees a series that does not say when its values became known."""
_PAST_HOURS = 7 * 24


def _seen_hours(hour: int) -> range:
    """The hours of such a series that a policy sees in this hour."""
    return range(hour - _PAST_HOURS, hour + FORECAST_HOURS)


class Admission(StrEnum):
    QUOTA = "quota"
    """Waiting work gets in in random order, as under a ResourceQuota."""
    QUEUE = "queue"
    """The oldest work gets in first, as in a plain queue."""
    GATE = "gate"
    """Each job is released by itself, as under scheduling gates or Kueue's admission check."""


@dataclass(frozen=True, eq=False)
class Scenario:
    jobs: JobLog
    carbon: Carbon
    """Policies see `actual` once an hour is over and, without `forecasts`, `forecast` a day ahead."""
    capacity: float
    service: Hourly = field(default_factory=Hourly)
    """Inflexible load."""
    warmup_s: float = 0.0
    """From the start of the first job's UTC day. It runs unshaped and is not scored."""
    price: Hourly = field(default_factory=Hourly)
    imported: History | None = None
    """History from before the log begins."""
    admission: Admission = Admission.QUOTA
    seed: int = 0
    """Fixes the order in which work gets in under a quota."""
    forecasts: IssuedForecasts | None = None
    """Takes the place of `carbon.forecast`: policies see only the latest issue at or before now."""
    told_lengths: bool = False
    """As if every job had a true `cics.dev/expected-duration`."""
    pausable: bool = False
    """As if every job had `cics.dev/pausable`."""
    gangs: bool = False
    """Whether every job starts whole, whatever the log says of its pods."""
    carbon_lag_s: float | None = None
    """If given, policies see no forecast but our own, made from the hours of `carbon` that ended this long ago."""
    power_limits: tuple[AnnouncedLimit, ...] = ()

    @cached_property
    def piece(self) -> Floats:
        """For each job, the least of it that can start at once, or 0 where any whole core can."""
        jobs = self.jobs
        if self.gangs:
            return jobs.amount.astype(float)
        if jobs.pods is None:
            return np.zeros(len(jobs))
        return np.where(jobs.pods > 0, jobs.amount / np.maximum(jobs.pods, 1), 0.0)

    @cached_property
    def start_s(self) -> float:
        return float(self.jobs.submitted_s[0] // DAY_S * DAY_S)

    @property
    def scored_from_s(self) -> float:
        return self.start_s + self.warmup_s

    @cached_property
    def end_s(self) -> float:
        """The end of the last job's UTC day."""
        return float((self.jobs.submitted_s[-1] // DAY_S + 1) * DAY_S)

    @property
    def scored_hours(self) -> range:
        return range(math.ceil(self.scored_from_s / HOUR_S), int(self.end_s // HOUR_S))

    @cached_property
    def issues(self) -> IssuedForecasts | None:
        """The forecasts that policies see, where they are issued one after another: our own, or else `forecasts`."""
        if self.carbon_lag_s is None:
            return self.forecasts
        hours = range(int(self.start_s // HOUR_S), int(self.end_s // HOUR_S) + AHEAD_HOURS)
        forecasts = tuple(own_forecast(self._measured(hour), range(hour, hour + AHEAD_HOURS)) for hour in hours)
        return IssuedForecasts(np.array(hours, float) * HOUR_S, forecasts)

    def carbon_known_at(self, now_s: float) -> Carbon:
        """What a policy may know of the grid: the last week, and the forecast."""
        hour = int(now_s // HOUR_S)
        seen = _seen_hours(hour)
        forecast = self.issues.known_at(now_s, _PAST_HOURS) if self.issues else self.forecast.within(seen)
        is_own = self.carbon_lag_s is not None or self.carbon.is_own_forecast
        return Carbon(forecast, self._measured(hour).within(seen), is_own_forecast=is_own)

    def limits_known_at(self, now_s: float) -> tuple[PowerLimit, ...]:
        """The power limits that have been announced and have not ended."""
        return tuple(limit for announced_s, limit in self.power_limits if announced_s <= now_s < limit.end_s)

    def price_known_at(self, now_s: float) -> Hourly:
        """The prices that a policy sees. They always reach a day ahead, though a market publishes only once a day."""
        return self.price.within(_seen_hours(int(now_s // HOUR_S)))

    def _measured(self, hour: int) -> Hourly:
        """The measurements that are known as this hour begins."""
        if self.carbon_lag_s is None:
            return self.carbon.actual.within(range(hour))
        # Of a file with one series, that is what was measured.
        actual = self.carbon.actual or self.carbon.forecast
        return actual.within(range(hour - math.ceil(self.carbon_lag_s / HOUR_S)))

    @cached_property
    def forecast(self) -> Hourly:
        """One forecast for each hour: of several issues, the latest when the hour began."""
        return self.issues.as_hours_began if self.issues else self.carbon.forecast or self.carbon.actual

    def service_over(self, hours: range) -> Floats:
        """An hour without a value keeps the one before it."""
        known = np.flatnonzero(np.isfinite(self.service.values))
        if not len(known):
            return np.zeros(len(hours))
        latest = np.searchsorted(known + self.service.first_hour, np.arange(hours.start, hours.stop), side="right") - 1
        return self.service.values[known[np.maximum(latest, 0)]]

    def carbon_over(self, hours: range) -> Floats:
        """What work is scored on. Gaps are bridged, and work that outlasts the data meets its last day."""
        series = self.carbon.actual.filled_from(self.carbon.forecast)
        known = np.flatnonzero(np.isfinite(series.values))
        index = np.arange(hours.start, hours.stop) - series.first_hour
        index -= np.maximum(0, -((known[-1] - index) // 24)) * 24
        return np.asarray(np.interp(index, known, series.values[known]))
