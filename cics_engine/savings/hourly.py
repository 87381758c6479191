"""The ledger's hourly series, the unshaped replay over them, and the totals that outlive them."""

from dataclasses import astuple, dataclass, field, fields

import numpy as np

from cics_engine.model.arrays import Floats
from cics_engine.model.hours import Hourly


@dataclass(frozen=True, eq=False)
class HourlyRecord:
    ran: Hourly = field(default_factory=Hourly)
    """Unit-hours of finished work, in the hours it ran."""
    moved: Hourly = field(default_factory=Hourly)
    """What an hour gains or loses if held work starts when it was first held, and redoes nothing after a pause."""
    capacity: Hourly = field(default_factory=Hourly)
    inflexible: Hourly = field(default_factory=Hourly)
    flexible: Hourly = field(default_factory=Hourly)
    """All flexible reservations, of unfinished work too."""
    reach: Hourly = field(default_factory=Hourly)
    """The most that the teams' own quotas would have let run. Unknown where they were not in the way."""
    day_ahead: Hourly = field(default_factory=Hourly)
    """The carbon forecast as first seen, at most a day before the hour."""
    forecast: Hourly = field(default_factory=Hourly)
    """The carbon forecast as last seen."""
    actual: Hourly = field(default_factory=Hourly)
    shaped: Hourly = field(default_factory=Hourly)
    """1 where limits were enforced, 0 where the experiment drew a control day."""
    price: Hourly = field(default_factory=Hourly)
    """Of a kWh, as it was known in its hour."""
    metered_watts: Hourly = field(default_factory=Hourly)
    """The cluster's power, as first read."""

    def within(self, hours: range) -> "HourlyRecord":
        return HourlyRecord(*(getattr(self, column.name).within(hours) for column in fields(self)))

    @property
    def hours(self) -> range:
        """From the first hour that was watched or worked in to the last."""
        spans = [series.hours for series in (self.capacity, self.ran, self.moved) if series]
        return range(min(s.start for s in spans), max(s.stop for s in spans)) if spans else range(0)


@dataclass(frozen=True)
class Totals:
    """Sums over hours of units times g/kWh. Watts per unit turn them into milligrams, whatever the power model."""

    ran: float = 0.0
    saved: float = 0.0
    unfinished: float = 0.0
    inflexible: float = 0.0
    capacity: float = 0.0
    unit_hours: float = 0.0
    measured_unit_hours: float = 0.0
    """The work that ran in hours whose carbon was measured."""
    forecast_error: float = 0.0
    """The forecast's absolute errors in g/kWh, summed."""
    compared_carbon: float = 0.0
    """The measured carbon of the same hours, summed."""

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


@dataclass(frozen=True, eq=False)
class Replay:
    """One value, never NaN, for each of `hours`."""

    hours: range
    carbon: Floats
    capacity: Floats
    inflexible: Floats
    ran: Floats
    unshaped: Floats
    """The load of the same work with no limit of ours."""
    spilled: float
    """Unit-hours that the unshaped cluster had no room for by the end."""


def replay(hourly: HourlyRecord, hours: range) -> Replay:
    """Held work starts when it was first held, and what then finds no room queues for the next hour that has some."""
    ran, moved = np.nan_to_num(hourly.ran.over(hours)), np.nan_to_num(hourly.moved.over(hours))
    capacity, inflexible = gapless(hourly.capacity, hours), gapless(hourly.inflexible, hours)
    room = np.fmin(capacity - inflexible, hourly.reach.over(hours))
    # What really ran did fit, so a replay with nothing moved is the real run.
    headroom = np.maximum(room - np.fmax(hourly.flexible.over(hours), ran), 0.0)
    excess = np.r_[0.0, (moved - headroom).cumsum()]
    queued = excess - np.minimum.accumulate(excess)
    carbon = gapless(hourly.actual.filled_from(hourly.forecast), hours)
    return Replay(hours, carbon, capacity, inflexible, ran, ran + moved - np.diff(queued), float(queued[-1]))


def totals_of(hourly: HourlyRecord, replayed: Replay) -> Totals:
    hours, carbon = replayed.hours, replayed.carbon
    actual = hourly.actual.over(hours)
    error = np.abs(hourly.day_ahead.over(hours) - actual)
    # Hours when the operator was away say nothing about the cluster.
    watched = carbon * (np.isfinite(hourly.capacity.over(hours)) | (replayed.ran > 0))
    return Totals(
        ran=float(replayed.ran @ carbon),
        saved=float((replayed.unshaped - replayed.ran) @ carbon),
        unfinished=float(np.fmax(hourly.flexible.over(hours) - replayed.ran, 0.0) @ watched),
        inflexible=float(replayed.inflexible @ watched),
        capacity=float(replayed.capacity @ watched),
        unit_hours=float(replayed.ran.sum()),
        measured_unit_hours=float(replayed.ran[np.isfinite(actual)].sum()),
        forecast_error=float(np.nansum(error)),
        compared_carbon=float(actual[np.isfinite(error)].sum()),
    )


def gapless(series: Hourly, hours: range) -> Floats:
    """Straight lines across gaps and level beyond the ends, so that a gap never looks like a clean hour."""
    known = np.flatnonzero(np.isfinite(series.values))
    if not len(known):
        return np.zeros(len(hours))
    return np.asarray(np.interp(np.arange(hours.start, hours.stop), known + series.first_hour, series.values[known]))


def added(series: Hourly, first_hour: int, values: Floats) -> Hourly:
    """The sum of both, over all the hours of either."""
    if not series:
        return Hourly(first_hour, values)
    hours = range(min(series.first_hour, first_hour), max(series.hours.stop, first_hour + len(values)))
    total = np.zeros(len(hours))
    total[series.first_hour - hours.start :][: len(series)] = series.values
    total[first_hour - hours.start :][: len(values)] += values
    return Hourly(hours.start, total)
