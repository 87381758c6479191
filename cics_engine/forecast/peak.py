"""The peak that a cluster reaches when nothing limits it."""

import numpy as np

from cics_engine.model.arrays import Floats
from cics_engine.model.history import History

RECENT_DAYS = 7


def recent_usage(history: History) -> tuple[Floats, Floats]:
    """Inflexible and flexible usage in the history's last week, as 7 rows of 24. Reservations fill its gaps."""
    end = history.hours.stop
    week = range(end - 24 * RECENT_DAYS, end)
    inflexible = history.inflexible_usage.within(week).filled_from(history.inflexible_reserved.within(week))
    flexible = history.flexible_usage.within(week).filled_from(history.flexible_reserved.within(week))
    return inflexible.over(week).reshape(-1, 24), flexible.over(week).reshape(-1, 24)


def expected_peak_usage(history: History, default: float) -> float:
    """The second highest of the last week's daily peaks: a working day's, but not one freak's."""
    inflexible, flexible = recent_usage(history)
    peaks = np.fmax.reduce(inflexible + flexible, axis=1)
    highest = np.sort(peaks[np.isfinite(peaks)])
    return float(highest[-2 if len(highest) > 3 else -1]) if len(highest) else default
