"""The load up to which a month's demand charge is paid for already, or will be whatever we do."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cics_engine.model._months import Month
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.spec.shaping import Slo

PAST_HOURS = 35 * 24
"""How far back the loads must reach: over a whole month, and over five of each weekday."""
# Load overshoots any plan now and then. If plans aimed at the paid peak itself, each time would raise it for good.
_PLANNED_SHARE = 0.92
# Work comes in lumps, which cannot be spread as evenly as a fluid.
_LUMPINESS = 1.1


def free_peak(inflexible: Hourly, flexible: Hourly, month: Month, slo: Slo, *, billed_from_s: float) -> float:
    """The highest load that a plan can aim at without adding to the demand charge. Both loads end at this hour."""
    hour = inflexible.hours.stop
    load = Hourly(inflexible.first_hour, inflexible.values + flexible.values)
    billed = load.over(range(max(month.first_hour, int(billed_from_s // HOUR_S)), hour))
    paid = _PLANNED_SHARE * float(billed[np.isfinite(billed)].max(initial=0.0))

    lowest = _lowest_daily_peaks(inflexible.values, load.values, slo)
    if not len(lowest):
        return paid
    days_left = (month.end_hour - max(hour, month.first_hour)) / 24
    # The highest of n more days is expected at this quantile of single days.
    return max(paid, float(np.quantile(lowest, days_left / (days_left + 1))))


def _lowest_daily_peaks(inflexible: Floats, load: Floats, slo: Slo) -> Floats:
    """For each past day that is known, the peak that would be left if work were spread over its allowed delay."""
    window = max(int(slo.max_delay.total_seconds() // HOUR_S), 1)
    windows = sliding_window_view(load, window)
    # Spreading work never takes a higher peak than it really had.
    spread = np.minimum(_LUMPINESS * windows.mean(axis=1), windows.max(axis=1))
    level = np.fmax(spread, inflexible[window - 1 :])
    by_day = np.fmax.reduce(level[len(level) % 24 :].reshape(-1, 24), axis=1)
    return np.asarray(by_day[np.isfinite(by_day)])
