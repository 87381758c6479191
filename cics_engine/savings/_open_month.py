"""A live cluster's month, whose latest hours still wait for their measured carbon and power."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cics_engine._accounts.account import IDLE, SERVICES, Account, HourCounts, Peak, Sums
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import Hourly
from cics_engine.savings._terms import Terms
from cics_engine.savings.hourly import HourlyRecord, added, gapless, replay

MOST_TENANTS = 2000
"""So many have a row of their own in a month, which bounds the stored state."""


class OpenHour(NamedTuple):
    """What was seen of one hour. Times are in hours."""

    hour: int
    terms: Terms
    seen: float
    bridged: float
    idle_kwh: float
    unit_hours: dict[str, float]
    """By row."""


@dataclass(frozen=True, eq=False)
class OpenMonth:
    opened_s: float
    """The time of the pass that began it, which tells it from any other part of the same month."""
    settled: Account
    """All that no later figure can change."""
    hours: tuple[OpenHour, ...] = ()
    moved_kwh: dict[str, Hourly] = field(default_factory=dict)
    """By tenant, the energy that each hour would gain or lose had the work that ended in this month not been held."""
    kwh: Hourly = field(default_factory=Hourly)
    """The cluster's, in the settled hours."""
    kw_per_unit: Hourly = field(default_factory=Hourly)
    """Of flexible work, in the same."""

    @property
    def size(self) -> int:
        """How many numbers wait to be settled."""
        moved = sum(np.count_nonzero(series.values) for series in self.moved_kwh.values())
        return int(moved) + sum(len(hour.unit_hours) for hour in self.hours)


def settled_until(month: OpenMonth, end_hour: int, book: HourlyRecord) -> OpenMonth:
    """The month with the hours before `end_hour` valued for good, at the figures that are known now."""
    hours = [hour for hour in month.hours if hour.hour < end_hour]
    parts = [account_of_hour(hour, book) for hour in hours]
    kwh, kw_per_unit = month.kwh, month.kw_per_unit
    for hour, part in zip(hours, parts, strict=True):
        kwh = Hourly(hour.hour, np.array([part.peak.kw])).filled_from(kwh)
        kw_per_unit = Hourly(hour.hour, np.array([hour.terms.power.flexible / 1000])).filled_from(kw_per_unit)

    past = range(book.hours.start, min(end_hour, book.hours.stop))
    carbon, price = _rates(book, past)
    moves = {tenant: np.nan_to_num(series.over(past)) for tenant, series in month.moved_kwh.items()}
    savings = {
        tenant: Sums(saved_kg=float(moved @ carbon) / 1000, saved_energy_cost=float(moved @ price))
        for tenant, moved in moves.items()
    }
    left = {tenant: series.within(range(end_hour, series.hours.stop)) for tenant, series in month.moved_kwh.items()}
    return replace(
        month,
        settled=month.settled.with_parts([*parts, Account(month.settled.month, savings)]).with_most(MOST_TENANTS),
        hours=tuple(hour for hour in month.hours if hour.hour >= end_hour),
        moved_kwh={tenant: series for tenant, series in left.items() if series},
        kwh=kwh,
        kw_per_unit=kw_per_unit,
    )


def with_move(month: OpenMonth, tenant: str, moved_kwh: Hourly) -> OpenMonth:
    series = added(month.moved_kwh.get(tenant, Hourly()), moved_kwh.first_hour, moved_kwh.values)
    return replace(month, moved_kwh=month.moved_kwh | {tenant: series})


def as_it_stands(month: OpenMonth, book: HourlyRecord) -> Account:
    """The month's account at the figures that are known now, with what only a replay of the whole cluster shows."""
    month = settled_until(month, max([book.hours.stop, *(hour.hour + 1 for hour in month.hours)]), book)
    account, hours = month.settled, book.hours
    replayed, kw_per_unit = replay(book, hours), np.nan_to_num(month.kw_per_unit.over(hours))
    shift = replayed.unshaped - replayed.ran
    unshaped_kwh = month.kwh.over(hours) + shift * kw_per_unit
    peak = replace(account.peak, unshaped_kw=float(unshaped_kwh[np.isfinite(unshaped_kwh)].max(initial=0.0)))

    # Unshaped, some held work would have queued for room. Each hour of that moves its energy to the next hour's rates.
    queued_kwh = (np.nan_to_num(book.moved.over(hours)) - shift).cumsum() * kw_per_unit
    carbon, price = _rates(book, range(hours.start, hours.stop + 1))
    saved_kg, saved_cost = float(queued_kwh @ np.diff(carbon)) / 1000, float(queued_kwh @ np.diff(price))
    shared = {
        name: Sums(saved_kg=share * saved_kg, saved_energy_cost=share * saved_cost)
        for name, share in account.shares_of_waiting().items()
    }
    return replace(account, peak=peak).with_rows(shared)


def account_of_hour(hour: OpenHour, book: HourlyRecord) -> Account:
    """One hour at the figures that are known now. What is not known of it counts as 0, and `hours` says so."""
    terms, metered_watts = hour.terms, book.metered_watts.at(hour.hour)
    kwh = _modelled_kwh(hour)
    if metered_watts > 0:
        kwh = _to_meter(kwh, metered_watts * terms.pue * hour.seen / 1000)
    measured, price = book.actual.at(hour.hour), book.price.at(hour.hour)
    carbon = book.forecast.at(hour.hour) if np.isnan(measured) else measured
    kg_per_kwh, per_kwh = np.nan_to_num([carbon / 1000, price]).tolist()
    rows = {
        name: Sums(hour.unit_hours[name], kwh=energy, kg=energy * kg_per_kwh, energy_cost=energy * per_kwh)
        for name, energy in kwh.items()
    }
    counts = HourCounts(
        seen=hour.seen,
        bridged=hour.bridged,
        metered=hour.seen if metered_watts > 0 else 0.0,
        with_carbon=0.0 if np.isnan(carbon) else hour.seen,
        with_measured_carbon=0.0 if np.isnan(measured) else hour.seen,
        with_price=0.0 if np.isnan(price) else hour.seen,
    )
    # An hour is seen for longer than it lasts where the clock was set back.
    kw_by_row = {name: energy / max(hour.seen, 1.0) for name, energy in kwh.items()}
    peak = Peak(kw_by_row, price=terms.peak_per_kilowatt_month * hour.seen / len(terms.month.hours))
    return Account(terms.month, rows, counts, peak, terms.labels)


def _modelled_kwh(hour: OpenHour) -> dict[str, float]:
    power = hour.terms.power
    kwh = {name: unit_hours * power.flexible / 1000 for name, unit_hours in hour.unit_hours.items()}
    return kwh | {SERVICES: hour.unit_hours[SERVICES] * power.inflexible / 1000, IDLE: hour.idle_kwh}


def _to_meter(kwh: dict[str, float], metered_kwh: float) -> dict[str, float]:
    """Idle power takes up the model's error. Where the meter shows less than the work alone, that is scaled down."""
    working_kwh = sum(kwh.values()) - kwh[IDLE]
    scale = metered_kwh / working_kwh if working_kwh > metered_kwh else 1.0
    return {name: scale * energy for name, energy in kwh.items()} | {IDLE: max(metered_kwh - working_kwh, 0.0)}


def _rates(book: HourlyRecord, hours: range) -> tuple[Floats, Floats]:
    """The carbon and the price of a kWh, by which moves are valued."""
    return gapless(book.actual.filled_from(book.forecast), hours), gapless(book.price, hours)
