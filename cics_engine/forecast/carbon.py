"""Completes a carbon forecast that has gaps or does not cover the hours to be planned."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cics_engine.model.arrays import Floats
from cics_engine.model.hours import Hourly

SHORT_GAP_HOURS = 3
# Less than half a day says too little about the daily shape.
LEAST_KNOWN_HOURS = 12
REACH_HOURS = 24
_PROFILE_HOURS = 14 * 24
_HALF_LIFE_HOURS = 5 * 24
_FADE_PER_HOUR = 0.95


@dataclass(frozen=True, eq=False)
class Completed:
    values: Floats
    filled: NDArray[np.bool_]
    """True where the source had no value."""


def complete(series: Hourly, hours: range) -> Completed | None:
    """A value for each of these hours. Known values are never changed.

    A gap of up to 3 hours is bridged by a straight line. Any other hour gets the mean of its time of day over the last
    two weeks, plus the nearest known hour's departure from its own mean, fading with distance. That needs 12 known
    hours, one of them within a day of those asked for; without them the answer is None.
    """
    values = series.over(hours)
    filled = np.isnan(values)
    if not filled.any():
        return Completed(values, filled)
    near = series.within(range(hours.start - _PROFILE_HOURS, hours.stop + REACH_HOURS))
    places = np.flatnonzero(~np.isnan(near.values))
    known_hours, known = places + near.first_hour, near.values[places]
    if not len(known) or known_hours[-1] < hours.start - REACH_HOURS:
        return None

    missing = np.flatnonzero(filled) + hours.start
    following = np.searchsorted(known_hours, missing)
    before, after = np.maximum(following - 1, 0), np.minimum(following, len(known) - 1)
    gap = known_hours[after] - known_hours[before] - 1
    short = (gap > 0) & (gap <= SHORT_GAP_HOURS)
    if len(known) < LEAST_KNOWN_HOURS and not short.all():
        return None

    profile = _daily_profile(known_hours, known)
    departure = np.interp(missing, known_hours, known - profile[known_hours % 24])
    distance = np.minimum(np.abs(missing - known_hours[before]), np.abs(missing - known_hours[after]))
    usual = profile[missing % 24] + departure * _FADE_PER_HOUR**distance
    # A guess must never look cleaner than anything the source has shown, or work would be sent to it.
    usual = np.clip(usual, known.min(), known.max())
    values[filled] = np.where(short, np.interp(missing, known_hours, known), usual)
    return Completed(values, filled)


def _daily_profile(hours: NDArray[np.intp], values: Floats) -> Floats:
    """The mean for each UTC hour of the day, recent days counting most. Hours never seen are interpolated."""
    weights = 0.5 ** ((hours[-1] - hours) / _HALF_LIFE_HOURS)
    weight = np.bincount(hours % 24, weights, 24)
    seen = np.flatnonzero(weight)
    means = np.bincount(hours % 24, weights * values, 24)[seen] / weight[seen]
    return means if len(seen) == 24 else np.interp(np.arange(24), seen, means, period=24)
