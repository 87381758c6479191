"""What a backtest replays: a job log on a cluster and a grid."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property

import numpy as np

from cics_engine.model.arrays import Floats
from cics_engine.model.forecasts import IssuedForecasts
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.model.jobs import JobLog
from cics_engine.model.snapshot import Carbon

DAY_S = 24 * HOUR_S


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
    def forecast(self) -> Hourly:
        """One forecast for each hour: of several issues, the latest when the hour began."""
        return self.forecasts.as_hours_began if self.forecasts else self.carbon.forecast or self.carbon.actual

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
