"""Builders for backtest scenarios."""

import numpy as np

from cics_engine.backtest.scenario import DAY_S, Scenario
from cics_engine.model.hours import HOUR_S, Hourly, hour_of
from cics_engine.model.jobs import JobLog
from cics_engine.model.snapshot import Carbon
from tests.support.snapshots import MIDNIGHT

FIRST_HOUR = hour_of(MIDNIGHT)
START_S = MIDNIGHT.timestamp()


def job_log(*rows):
    """Rows of (hours after midnight, hours of length, cores, namespace number). Each namespace is one owner."""
    submitted, hours, cores, namespace = np.array(sorted(rows), dtype=float).T
    return JobLog(
        tuple(map(str, range(len(rows)))),
        START_S + np.rint(submitted * HOUR_S),
        np.rint(hours * HOUR_S),
        cores,
        namespace.astype(np.int64),
        namespace.astype(np.int64),
        tuple(f"team-{index}" for index in range(int(namespace.max()) + 1)),
    )


def random_rows(days, seed=0):
    """About 22 cores of load from three teams, whose jobs run for about half an hour, two hours and six."""
    random = np.random.default_rng(seed)
    count = 40 * days
    team = random.integers(0, 3, count)
    hours = np.array([0.5, 2.0, 6.0])[team] * random.lognormal(0, 0.3, count)
    return list(zip(random.uniform(0, 24 * days, count), hours, random.integers(1, 9, count), team, strict=True))


def sunny_grid(days, swing=150.0, seed=0):
    """Cleanest at noon. The actuals stray from the forecast for hours at a time."""
    hours = np.arange(24 * (days + 3))
    forecast = 300 + swing * np.cos(2 * np.pi * hours / 24)
    error = np.convolve(np.random.default_rng(seed).normal(0, swing / 30, len(hours)), np.ones(6), "same")
    return Carbon(Hourly(FIRST_HOUR, forecast), Hourly(FIRST_HOUR, forecast + error))


def scenario(days=5, **fields):
    usual = {
        "jobs": job_log(*random_rows(days)),
        "carbon": sunny_grid(days),
        "capacity": 100.0,
        "service": Hourly(FIRST_HOUR, 30 + 5 * np.sin(np.arange(24 * days) * 2 * np.pi / 24)),
        "warmup_s": DAY_S,
    }
    return Scenario(**usual | fields)
