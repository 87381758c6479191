"""What is usual for a time of day and of the week, from the days before it."""

from functools import lru_cache

import numpy as np

from cics_engine.model.arrays import Floats

KEPT_HOURS = 42 * 24
"""How far back a grid's past is of use. The seasons change its day."""
PERSISTENCE = 0.97
"""The part of a departure from the usual that is left an hour later. Weather lasts for days."""
_DAILY_HALF_LIFE_DAYS = 7
_WEEKLY_HALF_LIFE_DAYS = 28


def usual(values: Floats, count: int, *, weekday_weight: float) -> Floats:
    """For each hour of these whole days and `count` more, the fading mean of that time of day on the days before it.

    The mean of all days weighs 1, and each earlier day of the same weekday weighs `weekday_weight` beside it.
    """
    days = values.reshape(-1, 24)
    known, zeroed = np.isfinite(days), np.nan_to_num(days)
    daily, weekly = _weights(len(days), count // 24 + 1)
    weight = daily @ known
    means = daily @ zeroed / np.where(weight, weight, np.nan)
    if weekday_weight:
        means = (weekday_weight * (weekly @ zeroed) + means) / (weekday_weight * (weekly @ known) + 1)
    return np.asarray(means).ravel()[: len(values) + count]


@lru_cache(maxsize=16)
def _weights(past_days: int, days_ahead: int) -> tuple[Floats, Floats]:
    """By day and earlier day, how much the earlier counts: among all days, and among those of its weekday."""
    age = np.arange(past_days + days_ahead)[:, None] - np.arange(past_days)
    daily, weekly = (0.5 ** (age / days) * (age > 0) for days in (_DAILY_HALF_LIFE_DAYS, _WEEKLY_HALF_LIFE_DAYS))
    return daily, weekly * (age % 7 == 0)
