"""The paper's controlled experiment: power on shaped days against power on days left alone."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from cics_engine.control.experiment import is_shaped_day
from cics_engine.forecast.power import cluster_power
from cics_engine.model.arrays import Floats
from cics_engine.model.history import History
from cics_engine.model.hours import day_of, hours_of, start_of
from cics_engine.savings.hourly import HourlyRecord, gapless
from cics_engine.spec.shaping import Experiment, Settings

# A day counts once it is over, if this share of its hours was seen.
_LEAST_SEEN = 0.75
_DIRTIEST_HOURS = 6


@dataclass(frozen=True)
class Difference:
    """The mean of shaped days less that of control days, and Welch's 95% interval."""

    mean: float = 0.0
    low: float = 0.0
    high: float = 0.0


@dataclass(frozen=True)
class Trial:
    shaped_days: int = 0
    control_days: int = 0
    hours: tuple[Difference, ...] = ()
    """In watts, for each hour of the local day. Empty until there are two days of each kind."""
    dirtiest_hours: Difference | None = None
    """In watts, over the quarter of the day in which the grid is usually dirtiest."""
    whole_day: Difference | None = None
    """In watts. Work that is held past midnight runs on another day, so this is not a saving."""


def trial_of(settings: Settings, experiment: Experiment, book: HourlyRecord, history: History, hour: int) -> Trial:
    watts = _watts(settings, book, history)
    carbon = gapless(book.actual.filled_from(book.forecast), book.hours)
    profiles: dict[bool, list[Floats]] = {True: [], False: []}
    usual_carbon = np.zeros(24)
    for day in _days(settings, experiment, book, hour):
        hours = hours_of(day, settings.zone)
        index = np.arange(max(hours.start, book.hours.start), min(hours.stop, book.hours.stop)) - book.hours.start
        seen = index[np.isfinite(watts[index])]
        if len(seen) >= _LEAST_SEEN * len(hours):
            clock = [start_of(book.hours[i]).astimezone(settings.zone).hour for i in seen]
            usual_carbon += np.interp(range(24), clock, carbon[seen])
            profiles[is_shaped_day(experiment, day)].append(np.interp(np.arange(24), clock, watts[seen]))
    shaped, control = profiles[True], profiles[False]
    if min(len(shaped), len(control)) < 2:
        return Trial(len(shaped), len(control))
    dirtiest = np.argsort(usual_carbon, kind="stable")[-_DIRTIEST_HOURS:]
    arms = (np.c_[days, days[:, dirtiest].mean(axis=1), days.mean(axis=1)] for days in map(np.array, (shaped, control)))
    *hourly, dirty, whole = differences(*arms)
    return Trial(len(shaped), len(control), tuple(hourly), dirty, whole)


def differences(shaped: Floats, control: Floats) -> list[Difference]:
    """One for each column. Rows are days."""
    # Imported here because only operators that run an experiment should pay its memory.
    from scipy.special import stdtrit

    first, second = (days.var(axis=0, ddof=1) / len(days) for days in (shaped, control))
    spread = first**2 / (len(shaped) - 1) + second**2 / (len(control) - 1)
    freedom = np.divide((first + second) ** 2, spread, out=np.ones_like(spread), where=spread > 0)
    margin = stdtrit(freedom, 0.975) * np.sqrt(first + second)
    mean = shaped.mean(axis=0) - control.mean(axis=0)
    return [Difference(m, m - e, m + e) for m, e in zip(mean.tolist(), margin.tolist(), strict=True)]


def _days(settings: Settings, experiment: Experiment, book: HourlyRecord, hour: int) -> list[date]:
    """The finished days that ran as they were drawn.

    They count from the first control day: shaped days before it may predate the experiment, and were not drawn.
    """
    controls = np.flatnonzero(book.shaped.values == 0)
    if not len(controls):
        return []
    days = {day_of(h, settings.zone) for h in book.shaped.hours[controls[0] :]}
    return [
        day
        for day in sorted(days)
        if day < day_of(hour, settings.zone)
        and np.mean(book.shaped.over(hours_of(day, settings.zone)) == is_shaped_day(experiment, day)) >= _LEAST_SEEN
    ]


def _watts(settings: Settings, book: HourlyRecord, history: History) -> Floats:
    """From one source throughout: the meter if it covers most hours, else the power model at each hour's load."""
    hours = book.hours
    usage = history.inflexible_usage.over(hours) + history.flexible_usage.over(hours)
    reserved = history.inflexible_reserved.over(hours) + history.flexible_reserved.over(hours)
    metered = history.power_watts.over(hours)
    enough = max(_LEAST_SEEN * np.isfinite(reserved).sum(), 1)
    if np.isfinite(metered).sum() >= enough:
        return metered
    power = cluster_power(settings, history, float(gapless(book.capacity, hours).max(initial=0.0)))
    return power.watts(usage if np.isfinite(usage).sum() >= enough else reserved)
