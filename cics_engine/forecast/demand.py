"""What a cluster asked for, day by day, pieced together from whatever its history holds."""

from dataclasses import dataclass

import numpy as np

from cics_engine.forecast.days import known_mean, whole_days
from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.history import History
from cics_engine.model.hours import Hourly

RATIO_RANGE = (0.1, 20.0)
# With fewer hours of both, the ratio is only ever taken to be above 1, which errs toward a higher limit.
TRUSTED_RATIO_HOURS = 48
LEAST_RATIO_HOURS = 6
DEFAULT_RUN_HOURS = 1.0
USUAL_BACKLOG_DAYS = 14


@dataclass(frozen=True, eq=False)
class Demand:
    """A row for each day, all NaN for a day that is not known."""

    inflexible_usage: Floats
    """By clock hour."""
    flexible_usage: Floats
    """The day's hourly mean of the work that arrived, whether it ran or was held."""
    reserved: Floats
    """The same for all reservations."""
    served_usage: Floats
    """All usage by clock hour, without held work."""
    served_reserved: Floats
    carried: float
    """Reserved unit-hours of backlog, beyond the usual, that wait as the history ends."""

    @property
    def known_days(self) -> Ints:
        return np.flatnonzero(np.isfinite(self.reserved))


def demand_of(history: History, grid: Ints, capacity: float) -> Demand:
    """The days of `grid`, which comes from `days.hour_grid`."""
    hours = range(int(grid[0, 0]), int(grid[-1, -1]) + 1)

    def days(series: Hourly) -> Floats:
        values = series.over(hours)[grid - hours.start]
        return np.where(np.isfinite(values) & (values >= 0), values, np.nan)

    fixed_usage, fixed_reserved, _ = _both(days(history.inflexible_usage), days(history.inflexible_reserved))
    usage, reserved, ratio = _both(days(history.flexible_usage), days(history.flexible_reserved))
    served = reserved.mean(axis=1)
    fixed = fixed_reserved.mean(axis=1)

    growth, unusual = _backlog(days(history.held))
    run_hours = mean_run_hours(history, hours)
    # Signed, so that work held one day and run the next counts once, on the day it came. Demand past the whole
    # cluster says no more than a full cluster does, and would linger in the averages for weeks.
    held = np.clip(growth * run_hours / 24, -served, np.maximum(capacity - fixed - served, 0.0))
    unknown = 0 * (fixed + served)
    return Demand(
        inflexible_usage=fixed_usage + unknown[:, None],
        flexible_usage=np.maximum(usage.mean(axis=1) + held / ratio, 0.0) + unknown,
        reserved=fixed + served + held,
        served_usage=fixed_usage + usage,
        served_reserved=fixed_reserved + reserved,
        carried=unusual * run_hours,
    )


def mean_run_hours(history: History, hours: range) -> float:
    """By Little's law: what ran, over what started."""
    started, running = history.started.over(hours), history.flexible_reserved.over(hours)
    known = np.isfinite(started) & np.isfinite(running)
    if not (total := started[known].sum()) > 0:
        return DEFAULT_RUN_HOURS
    return float(np.clip(running[known].sum() / total, 1 / 60, 24))


def _both(usage: Floats, reserved: Floats) -> tuple[Floats, Floats, float]:
    """Usage and reservations as whole days, each standing in for the other where only one is known, and their ratio."""
    ratio = _ratio(usage, reserved)
    usage, reserved = (
        np.where(np.isnan(usage), reserved / ratio, usage),
        np.where(np.isnan(reserved), usage * ratio, reserved),
    )
    return whole_days(usage), whole_days(reserved), ratio


def _ratio(usage: Floats, reserved: Floats) -> float:
    paired = np.isfinite(usage) & np.isfinite(reserved)
    least, most = RATIO_RANGE
    if paired.sum() < TRUSTED_RATIO_HOURS:
        least = 1.0
    if paired.sum() < LEAST_RATIO_HOURS:
        # Imported usage followed by our own samples of reservations: at a ratio of 1 the seam would read as a jump in
        # load. Reservations are compared with the last fortnight's usage at the same clock hours instead.
        fortnight = usage[np.isfinite(usage).any(axis=1)][-14:]
        usage = np.broadcast_to(known_mean(fortnight, axis=0), reserved.shape)
        paired = np.isfinite(usage) & np.isfinite(reserved)
    used = usage[paired].sum()
    if paired.sum() < LEAST_RATIO_HOURS or used <= 0:
        return 1.0
    return float(np.clip(reserved[paired].sum() / used, least, most))


def _backlog(held: Floats) -> tuple[Floats, float]:
    """How much the backlog grew in each day, and how far the latest is above the usual one at that time of day."""
    known = np.flatnonzero(np.isfinite(held))
    if not len(known):
        return np.zeros(len(held)), 0.0
    values = held.ravel()[known]
    growth = np.bincount(known // 24, np.diff(values, prepend=0.0), minlength=len(held)).astype(np.float64)
    day, hour = divmod(int(known[-1]), 24)
    if day < len(held) - 1:
        return growth, 0.0
    usual = np.median(np.nan_to_num(held[day - USUAL_BACKLOG_DAYS : day, hour]))
    return growth, max(float(values[-1] - usual), 0.0)
