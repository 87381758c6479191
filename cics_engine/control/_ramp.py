"""The paper's ramp-down: admission stops ahead of a drop in the curve, so that the load has fallen when it comes."""

import numpy as np

from cics_engine.model.curve import Curve
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S

_LEAST_KNOWN_HOURS = 24
_WEEK_HOURS = 168
# Work that is longer than the clean hours must still start in them.
_MOST_OF_A_RISE = 0.5


def ramp_down(curve: Curve, history: History, now_s: float) -> float:
    """How far below this hour's curve admission stops now. `curve` may begin before the present hour.

    The limit falls in a straight line to each lower hour over the mean length of a job, or over half of the hours
    for which the curve stood above that level if that is less.
    """
    now = int(now_s // HOUR_S) - curve.first_hour
    length_h, flexible = _mean_length_h(history, curve.first_hour + now), curve.flexible
    lower = now + np.flatnonzero(flexible[now:] < flexible[now])
    if not length_h or not len(lower):
        return 0.0
    # By lower hour: the last hour before now in which the curve was as low.
    as_low = np.where(flexible[: now + 1] <= flexible[lower, None], np.arange(now + 1), -1).max(axis=1)
    ramp_h = np.minimum(length_h, _MOST_OF_A_RISE * (lower - as_low - 1))
    left_h = curve.first_hour + lower - now_s / HOUR_S
    return float(((flexible[now] - flexible[lower]) * np.maximum(1 - left_h / ramp_h, 0.0)).max())


def _mean_length_h(history: History, hour: int) -> float:
    """By Little's law over the last week. 0 until a day's starts have been seen."""
    week = range(hour - _WEEK_HOURS, hour)
    load, started = history.flexible_reserved.over(week), history.started.over(week)
    known = np.isfinite(load) & np.isfinite(started)
    if known.sum() < _LEAST_KNOWN_HOURS or not started[known].any():
        return 0.0
    return float(load[known].sum() / started[known].sum())
