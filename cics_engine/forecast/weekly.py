"""The paper's two-step forecast (section III-B1): a weekly pattern, corrected by the previous day's deviation from it.

Every past day is forecast too, from the days before it alone. Those forecasts choose the parameters and give the errors
that risk margins are taken from.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cics_engine.forecast.days import divided
from cics_engine.model.arrays import Floats

# In weeks. The paper gives half-lives of 0.5 and 4 beside decay rates that mean about 1.5 and 10, so both are tried.
MEAN_HALF_LIVES = (0.5, 1.5, 4.0)
FACTOR_HALF_LIVES = (1.5, 4.0, 10.0)
# How far a weekday's factors are drawn toward those of all days. The paper's is 0, which is noisy on a few weeks.
POOLINGS = (0.0, 0.5, 0.9)
ERROR_DAYS = 90
# Errors are relative to at least this share of the series' mean, or one idle day would outweigh all others.
LEAST_SHARE_OF_MEAN = 0.05


@dataclass(frozen=True, eq=False)
class Forecast:
    expected: Floats
    """The coming day: one value for each column of the past."""
    past: Floats
    """What was forecast for each of the last 90 days that has both a forecast and a measurement."""
    actual: Floats
    """What those days brought."""
    least: float
    """The smallest value that an error is taken relative to."""

    @property
    def errors(self) -> Floats:
        """The paper's ε: positive where more came than was forecast."""
        return (self.actual - self.past) / np.maximum(self.past, self.least)

    @property
    def mape(self) -> float:
        return float(100 * np.mean(np.abs(self.past - self.actual) / np.maximum(self.actual, self.least)))


def forecast_next(days: Floats) -> Forecast:
    """The day after `days`, which has a row for each day and a column for each hour, or one for the day's mean.

    A row is complete or all NaN, and at least one is complete. If the latest rows are unknown, the past is forecast
    from equally far away, so that its errors are those of a forecast this old.
    """
    known = np.flatnonzero(np.isfinite(days[:, 0]))
    lead = len(days) - int(known[-1])
    days = days[known[0] :]
    width = days.shape[1]
    days = np.vstack([np.full((-(len(days) + 1) % 7, width), np.nan), days, np.full((1, width), np.nan)])
    least = max(LEAST_SHARE_OF_MEAN * float(np.nanmean(days)), 1e-9)

    means, factors, seasoned = _weekly_parts(days, lead)
    scored = np.flatnonzero(seasoned & np.isfinite(days[:, 0]) & np.isfinite(means[0]))[-ERROR_DAYS:]
    actual = days[scored]
    misses = np.abs(means[:, None, scored, None] * factors[None, :, scored] - actual)
    scores = np.einsum("mfdh,dh->mf", misses, 1 / np.maximum(actual, least))
    best_mean, best_factors = divmod(int(scores.argmin()), len(factors))
    weekly = means[best_mean][:, None] * factors[best_factors]
    final = np.maximum(weekly + _correction(days - weekly, lead), 0.0)
    return Forecast(final[-1], final[scored], actual, least)


def _weekly_parts(days: Floats, lead: int) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Each candidate's forecast of the weekly mean and of the factors, and the days whose weekday was seen before."""
    daily = days.mean(axis=1, keepdims=True)
    # A week ends on every day, so the mean is never up to six days old as a calendar week's would be.
    means = _over_weeks(_shifted(_week_mean(daily), lead), MEAN_HALF_LIVES, skip=0)[:, :, 0]

    around = _week_mean(np.vstack([daily, np.full((3, 1), np.nan)]))[3:]
    # A week with no load at all has no pattern, but its days have been seen.
    ratios = np.where(around > 0, divided(days, around), days + 1.0)
    own = _over_weeks(ratios, FACTOR_HALF_LIVES, skip=math.ceil(lead / 7))
    common = _over_weeks(_shifted(_week_mean(days), lead), FACTOR_HALF_LIVES, skip=0)
    common = divided(common, common.mean(axis=2, keepdims=True))
    common[np.isnan(common)] = 1.0
    seasoned = np.isfinite(own[0, :, 0])
    own = np.where(seasoned[:, None], own, common)
    return means, np.concatenate([own + pooling * (common - own) for pooling in POOLINGS]), seasoned


def _week_mean(days: Floats) -> Floats:
    """Over the seven days that end on each day."""
    known = np.isfinite(days)
    sums, counts = np.where(known, days, 0.0).cumsum(axis=0), known[:, :1].cumsum(axis=0, dtype=float)
    sums[7:] -= sums[:-7].copy()
    counts[7:] -= counts[:-7].copy()
    return divided(sums, counts)


def _over_weeks(days: Floats, half_lives: tuple[float, ...], skip: int) -> Floats:
    """For each half-life, each day's EWMA of the same weekday in earlier weeks, leaving out the latest `skip`."""
    weeks = days.reshape(len(days) // 7, -1)
    known = np.isfinite(weeks)
    weights = _decay(len(weeks), half_lives, skip)
    return divided(weights @ np.where(known, weeks, 0.0), weights @ known).reshape(len(half_lives), *days.shape)


@lru_cache(maxsize=128)
def _decay(weeks: int, half_lives: tuple[float, ...], skip: int) -> Floats:
    age = np.subtract.outer(np.arange(weeks), np.arange(weeks)) - skip
    return np.where(age >= 0, 0.5 ** (np.abs(age) / np.array(half_lives)[:, None, None]), 0.0)


def _shifted(days: Floats, lead: int) -> Floats:
    return np.vstack([np.full((lead, days.shape[1]), np.nan), days[:-lead]])


def _correction(deviations: Floats, lead: int) -> Floats:
    """A linear model of each day's deviation on the previous day's, fitted to the days before it.

    The day's level and its shape about that level get a slope each: they are orthogonal, and persist differently.
    """
    level = deviations.mean(axis=1, keepdims=True)
    known = np.isfinite(level)
    count = known.cumsum()[:-lead, None]
    correction = np.zeros_like(deviations)
    for part in (level, deviations - level) if deviations.shape[1] > 1 else (level,):
        part = np.where(known, part, 0.0)
        previous = np.zeros_like(part)
        previous[lead:] = part[:-lead] * known[lead:]
        product, square = ((previous * other).sum(axis=1).cumsum()[:-lead, None] for other in (part, previous))
        # Drawn toward no correction as if by three more days, or a few days' luck would set the slope.
        slope = (product / np.maximum(square, 1e-300)).clip(0.0, 1.0) * count / (count + 3)
        correction[lead:] += slope * part[:-lead]
    return correction
