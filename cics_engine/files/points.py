"""From points at any spacing to hourly means, for files and providers alike."""

import numpy as np

from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.spec.sources import MOST_G_PER_KWH

ZERO_RUN_HOURS = 6
_CLEAN_G_PER_KWH = 50


def usual_step_s(times_s: Floats) -> float:
    """The usual distance between ordered, distinct times. Gaps make it no longer."""
    return float(np.quantile(np.diff(times_s), 0.5, method="lower")) if len(times_s) > 1 else HOUR_S


def hourly_means(times_s: Floats, values: Floats, longest_step_s: float = HOUR_S) -> Hourly:
    """Each point holds until the next, for at most the usual step. Times are ordered and distinct; NaN is unknown."""
    if np.isnan(values).all():
        return Hourly()
    step = min(usual_step_s(times_s), longest_step_s)
    known = ~np.isnan(values)
    ends_s = np.minimum(times_s + step, np.r_[times_s[1:], np.inf])[known]
    starts_s, values = times_s[known], values[known]
    first = int(starts_s[0] // HOUR_S)
    length = int(ends_s[-1] // HOUR_S) - first + 2 + int(step // HOUR_S)
    covered, total = np.zeros(length), np.zeros(length)
    for later in range(int(np.ceil(step / HOUR_S)) + 1):
        hours = (starts_s // HOUR_S).astype(np.int64) + later
        overlap_s = np.minimum(ends_s, (hours + 1) * HOUR_S) - np.maximum(starts_s, hours * HOUR_S)
        share = np.maximum(overlap_s, 0) / HOUR_S
        covered += np.bincount(hours - first, share, length)[:length]
        total += np.bincount(hours - first, share * values, length)[:length]
    # A point stamped a few seconds late says nothing about the hour after it.
    enough = covered >= min(step / HOUR_S, 1) / 4
    return trimmed(Hourly(first, np.divide(total, covered, out=np.full(length, np.nan), where=enough)))


def trimmed(series: Hourly) -> Hourly:
    """Without unknown hours at either end, so that the series ends where its data does."""
    known = np.flatnonzero(~np.isnan(series.values)) + series.first_hour
    return series.within(range(int(known[0]), int(known[-1]) + 1)) if len(known) else Hourly()


def credible_intensity(times_s: Floats, values: Floats) -> Floats:
    """Intensities in g/kWh with NaN for placeholders, which would otherwise pass for the cleanest hours.

    A grid can be at zero, so zeros are kept unless they are all there is, or last six hours on a grid that
    is otherwise never under 50 g/kWh within a day of them.
    """
    values = np.where((values >= 0) & (values <= MOST_G_PER_KWH), values, np.nan)
    places = np.flatnonzero(~np.isnan(values))
    known, step = values[places], usual_step_s(times_s)
    day = int(24 * HOUR_S / step)
    for first, end in np.flatnonzero(np.diff(np.r_[False, known == 0, False])).reshape(-1, 2):
        if end - first < len(known) and (end - first) * step < ZERO_RUN_HOURS * HOUR_S:
            continue
        around = np.r_[known[max(first - day, 0) : first], known[end : end + day]]
        if not ((around > 0) & (around < _CLEAN_G_PER_KWH)).any():
            values[places[first:end]] = np.nan
    return values
