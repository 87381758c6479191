"""Learns how much work is submitted in each hour of the week.

It goes by the time of submission, so limits that delay the work do not change what is learned.
"""

from dataclasses import dataclass, field

import numpy as np

from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Finished

_WEEK = 168
_HALF_LIFE_HOURS = 14 * 24
# Batch arrivals are lumpy, so the patterns of the day and of the week are believed only after some repeats.
_DOUBT_DAYS = 4.0
_DOUBT_WEEKS = 1.0


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Unit-hours submitted and hours watched, for each hour of the week, fading with age."""

    work: Floats = field(default_factory=lambda: np.zeros(_WEEK))
    watched: Floats = field(default_factory=lambda: np.zeros(_WEEK))


def entered(arrivals: Arrivals, hour: int) -> Arrivals:
    """Notes that another hour is being watched."""
    keep = 0.5 ** (1 / _HALF_LIFE_HOURS)
    return Arrivals(arrivals.work * keep, arrivals.watched * keep + (np.arange(_WEEK) == hour % _WEEK))


def learned(arrivals: Arrivals, finished: Finished) -> Arrivals:
    hours = np.clip((finished.ended_s - finished.started_s) / HOUR_S, 0, _WEEK)
    slot = (finished.submitted_s // HOUR_S % _WEEK).astype(int)
    return Arrivals(arrivals.work + np.bincount(slot, finished.amount * hours, _WEEK), arrivals.watched)


def expected(arrivals: Arrivals, hours: range) -> Floats:
    """Unit-hours of work that will be submitted in each of these hours."""
    work, watched = arrivals.work.reshape(7, 24), arrivals.watched.reshape(7, 24)
    mean = work.sum() / max(watched.sum(), 24.0)
    if mean <= 0:
        return np.zeros(len(hours))
    by_hour = (work.sum(axis=0) / mean + _DOUBT_DAYS) / (watched.sum(axis=0) + _DOUBT_DAYS)
    by_day = (work.sum(axis=1) / mean + 24 * _DOUBT_WEEKS) / (watched.sum(axis=1) + 24 * _DOUBT_WEEKS)
    return np.asarray(mean * np.outer(by_day, by_hour).ravel()[np.arange(hours.start, hours.stop) % _WEEK])
