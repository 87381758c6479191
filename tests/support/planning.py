"""Made-up histories and grids for the day-ahead planner."""

from datetime import date
from zoneinfo import ZoneInfo

import numpy as np

from cics_engine.model.history import History
from cics_engine.model.hours import Hourly, hours_of
from cics_engine.model.snapshot import Carbon

DAY = date(2026, 6, 10)
UTC_ZONE = ZoneInfo("UTC")
START = hours_of(DAY, UTC_ZONE).start


def before(values, end=START):
    """A series whose last hour is the one before `end`."""
    return Hourly(end - len(values), np.asarray(values, dtype=float))


def steady_history(inflexible=40.0, flexible=10.0, days=28, end=START):
    """Usage alone. Each figure is a constant, or 24 values for a day."""
    return History(*(before(np.resize(load, 24 * days), end) for load in (inflexible, flexible)))


def noisy_history(seed=0, days=42, end=START, capacity=100.0):
    """Usage and reservations with a daily wave, quiet weekends and a ratio that falls as usage rises."""
    random = np.random.default_rng(seed)
    hours = np.arange(end - 24 * days, end)
    wave = 1 + 0.2 * np.sin((hours + random.uniform(0, 24)) * np.pi / 12)
    weekday = np.where((hours // 24 + 3) % 7 < 5, 1.0, 0.8)
    inflexible = 0.3 * capacity * wave * weekday * random.lognormal(0, 0.03, len(hours))
    flexible = 0.12 * capacity * random.lognormal(0, 0.15, days).repeat(24) * random.lognormal(0, 0.1, len(hours))
    ratio = 1.1 - 0.15 * np.log((inflexible + flexible) / capacity)
    return History(*(before(series, end) for series in (inflexible, flexible, inflexible * ratio, flexible * ratio)))


def grid(values, start=START):
    return Carbon(Hourly(start, np.asarray(values, dtype=float)))


def wavy_grid(cleanest_hour=12, swing=150.0, start=START - 48, days=8):
    hours = np.arange(start, start + 24 * days)
    # The slight tilt leaves no two hours of a day alike.
    return grid(300 - swing * np.cos((hours - cleanest_hour - 0.2) * np.pi / 12), start)
