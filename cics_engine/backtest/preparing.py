"""Fits a user's files together into something that can be replayed."""

import math
from dataclasses import replace

import numpy as np

from cics_engine.backtest.scenario import DAY_S, Scenario
from cics_engine.errors import InputError
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S, Hourly, rfc3339
from cics_engine.model.jobs import JobLog
from cics_engine.model.snapshot import owner_id

MOST_DAYS = 3 * 366
_WARMUP_DAYS = 35
_WEEK_HOURS = 168
# Below this share of known hours, a score would rest mostly on interpolation.
_LEAST_KNOWN = 0.5
_MOST_OVERLOAD = 30
_LEAST_USUAL_MILLICORES = 50


def jobs_from_history(history: History, job_hours: float, source: str) -> tuple[JobLog, Hourly]:
    """A job log that makes the history's flexible load out of jobs of one length, and the inflexible load beside it."""
    flexible = history.flexible_reserved.filled_from(history.flexible_usage)
    busy = np.flatnonzero(flexible.values > 0)
    if not len(busy):
        raise InputError(source, "has no flexible load, so there is no work to move")
    # Jobs shorter than an hour follow each other through it.
    each_hour = math.ceil(1 / job_hours)
    submitted_s = ((flexible.first_hour + busy[:, None] + np.arange(each_hour) / each_hour) * HOUR_S).ravel().round()
    count = len(submitted_s)
    jobs = JobLog(
        names=tuple(str(number) for number in range(1, count + 1)),
        submitted_s=submitted_s,
        seconds=np.full(count, job_hours * HOUR_S),
        amount=np.repeat(flexible.values[busy] / (job_hours * each_hour), each_hour),
        namespace=np.zeros(count, dtype=np.int64),
        owner=np.full(count, owner_id("default", "")),
        namespaces=("default",),
    )
    return jobs, history.inflexible_reserved.filled_from(history.inflexible_usage)


def aligned(scenario: Scenario) -> Scenario:
    """Moves the log by whole weeks to the start of the carbon data, and leaves out jobs that come after its end.

    The service load moves with the log if they overlap, and otherwise to the same week.
    """
    carbon = _known_hours(scenario.carbon.actual.filled_from(scenario.carbon.forecast))
    jobs, service = scenario.jobs, scenario.service
    first = int(jobs.submitted_s[0] // HOUR_S)
    shift = math.ceil((carbon.start - first) / _WEEK_HOURS) * _WEEK_HOURS
    submitted_s = jobs.submitted_s + shift * HOUR_S
    jobs = replace(jobs, submitted_s=submitted_s).part(slice(submitted_s.searchsorted(carbon.stop * HOUR_S)))
    if not len(jobs):
        raise InputError("--align", "the carbon data ends before the log's first weekday comes round")
    if first + 24 in service.hours:
        service = Hourly(service.first_hour + shift, service.values)
    elif first + shift + 24 not in service.hours:
        weeks = (first + shift - service.first_hour) // _WEEK_HOURS
        service = Hourly(service.first_hour + weeks * _WEEK_HOURS, service.values)
    return replace(scenario, jobs=jobs, service=service)


def warmed_up(scenario: Scenario, warmup_s: float | None) -> Scenario:
    """The default is a quarter of the log in whole days, and no more than the strategies have use for."""
    if warmup_s is None:
        days = (scenario.end_s - scenario.start_s) / DAY_S if len(scenario.jobs) else 0
        warmup_s = min(_WARMUP_DAYS, days // 4) * DAY_S
    return replace(scenario, warmup_s=warmup_s)


def check(scenario: Scenario, *, jobs: str, carbon: str, service: str, forecasts: str = "forecasts") -> None:
    """Refuses files that do not describe the same stretch of time. The arguments are the files' names."""
    if not len(scenario.jobs):
        raise InputError(jobs, "has no jobs")
    days = (scenario.end_s - scenario.start_s) / DAY_S
    if days > MOST_DAYS:
        raise InputError(jobs, f"spans {days:.0f} days, and a backtest replays at most {MOST_DAYS}")
    submitted_s = scenario.jobs.submitted_s
    if submitted_s[-1] < scenario.scored_from_s:
        raise InputError("--warmup", f"covers all of {jobs}, which spans {days:.0f} days, so no job would be scored")
    hours = range(int(max(submitted_s[0], scenario.scored_from_s) // HOUR_S), int(submitted_s[-1] // HOUR_S) + 1)
    intensity = scenario.carbon.actual.filled_from(scenario.carbon.forecast)
    files = [(carbon, intensity), *([(service, scenario.service)] if scenario.service else [])]
    for name, series in (*files, *([(forecasts, scenario.forecast)] if scenario.forecasts else [])):
        known = _known_hours(series)
        if known.start > hours.start + 24 or known.stop < hours.stop - 24 or known.stop <= hours.start:
            raise InputError(
                name,
                f"covers {_span(known)}, but the jobs to score run {_span(hours)}: --align moves and trims the log",
            )
        if np.isfinite(series.over(hours)).mean() < _LEAST_KNOWN:
            raise InputError(name, f"has no value for most hours {_span(hours)}")
    if (scenario.service_over(hours) >= scenario.capacity).all():
        cause = f"{scenario.capacity:g} leaves no room beside the load in {service}"
        raise InputError("--capacity", f"{cause}; if that is in millicores, pass --unit service=millicores")
    log = scenario.jobs
    if (load := log.amount @ log.seconds / (days * DAY_S)) > _MOST_OVERLOAD * scenario.capacity:
        cause = f"{scenario.capacity:g} is too small for the jobs of {jobs}, which would keep {load:,.0f} busy"
        fix = "check it, and the unit of their lengths"
        if np.median(log.amount) >= _LEAST_USUAL_MILLICORES:
            fix = "if they are in millicores, pass --unit jobs=millicores"
        raise InputError("--capacity", f"{cause}; {fix}")
    room = scenario.capacity - scenario.service_over(hours).min()
    largest = int(scenario.piece.argmax())
    if scenario.piece[largest] > room + 1e-9:
        job = f"job {log.names[largest][:100]!r} of {jobs} needs {scenario.piece[largest]:g} at once"
        raise InputError("--capacity", f"{scenario.capacity:g} leaves at most {room:g} for jobs, and {job}")


def doubts(scenario: Scenario) -> list[str]:
    """What a reader should know about a log that can be replayed and does not look as if it ran on this cluster."""
    log, capacity = scenario.jobs, scenario.capacity
    if (size := float(np.median(log.amount))) > capacity:
        fix = "if sizes are in millicores, pass --unit jobs=millicores"
        return [f"A typical job asks for {size:,.0f}, which is more than the capacity of {capacity:g}: {fix}."]
    if (load := log.amount @ log.seconds / (scenario.end_s - scenario.start_s)) > capacity:
        fix = "check --capacity, and the units of sizes and lengths"
        return [f"The jobs would keep {load:,.0f} busy, which is more than the capacity of {capacity:g}: {fix}."]
    return []


def _known_hours(series: Hourly) -> range:
    known = series.first_hour + np.flatnonzero(np.isfinite(series.values))
    return range(int(known[0]), int(known[-1]) + 1) if len(known) else range(0)


def _span(hours: range) -> str:
    return f"from {rfc3339(hours.start * HOUR_S)} to {rfc3339(hours.stop * HOUR_S)}"
