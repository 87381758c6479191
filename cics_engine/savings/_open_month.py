"""A live cluster's month, whose latest hours still wait for their measured carbon and power."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cics_engine._accounts.account import IDLE, SERVICES, Account, HourCounts, Peak, Sums
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import Hourly
from cics_engine.savings._terms import Terms
from cics_engine.savings.hourly import HourlyRecord, added, gapless, replay

MOST_TENANTS = 1000
"""So many have a row of their own in a month, which bounds the stored state."""
# Eight that do not compress, and what base64 leaves after gzip.
_BYTES_A_NUMBER = 9


class OpenHour(NamedTuple):
    """How much was seen of one hour, in hours."""

    hour: int
    terms: Terms
    seen: float
    bridged: float
    idle_kwh: float


@dataclass(frozen=True, eq=False)
class OpenMonth:
    opened_s: float
    """The time of the pass that began it, which tells it from any other part of the same month."""
    settled: Account
    """All that no later figure can change."""
    hours: tuple[OpenHour, ...] = ()
    unit_hours: dict[str, Hourly] = field(default_factory=dict)
    """By row, what it reserved in those `hours`."""
    moved_kwh: dict[str, Hourly] = field(default_factory=dict)
    """By tenant, the energy that each hour would gain or lose had the work that ended in this month not been held."""
    kw: Hourly = field(default_factory=Hourly)
    """The cluster's mean power in each settled hour."""
    kw_per_unit: Hourly = field(default_factory=Hourly)
    """That of a unit of flexible work."""

    @property
    def unsettled_bytes(self) -> int:
        """At most how much stored state waits to be settled."""
        named = [*self.unit_hours.items(), *self.moved_kwh.items()]
        return sum(len(name) + _BYTES_A_NUMBER * (2 + int(np.count_nonzero(series.values))) for name, series in named)


def settled_until(month: OpenMonth, end_hour: int, book: HourlyRecord) -> OpenMonth:
    """The month with the hours before `end_hour` valued for good, at the figures that are known now."""
    parts, kw, kw_per_unit = [], month.kw, month.kw_per_unit
    for hour in (hour for hour in month.hours if hour.hour < end_hour):
        reserved = ((name, series.at(hour.hour)) for name, series in month.unit_hours.items())
        part = account_of_hour(hour, {name: unit_hours for name, unit_hours in reserved if unit_hours > 0}, book)
        parts.append(part)
        kw = Hourly(hour.hour, np.array([part.peak.kw])).filled_from(kw)
        kw_per_unit = Hourly(hour.hour, np.array([hour.terms.power.flexible / 1000])).filled_from(kw_per_unit)

    past = range(book.hours.start, min(end_hour, book.hours.stop))
    carbon, price = _rates(book, past)
    moves = {tenant: np.nan_to_num(series.over(past)) for tenant, series in month.moved_kwh.items()}
    savings = {
        tenant: Sums(saved_kg=float(moved @ carbon) / 1000, saved_energy_cost=float(moved @ price))
        for tenant, moved in moves.items()
    }
    return replace(
        month,
        settled=month.settled.with_parts([*parts, Account(month.settled.month, savings)]).with_most(MOST_TENANTS),
        hours=tuple(hour for hour in month.hours if hour.hour >= end_hour),
        unit_hours=_from_hour(month.unit_hours, end_hour),
        moved_kwh=_from_hour(month.moved_kwh, end_hour),
        kw=kw,
        kw_per_unit=kw_per_unit,
    )


def _from_hour(by_name: Mapping[str, Hourly], first_hour: int) -> dict[str, Hourly]:
    left = {name: series.within(range(first_hour, series.hours.stop)) for name, series in by_name.items()}
    return {name: series for name, series in left.items() if series.values.any()}


def with_use(month: OpenMonth, more: OpenHour, unit_hours: Mapping[str, float]) -> OpenMonth:
    """The month with more of an hour, and what each row reserved in that time."""
    hours = {hour.hour: hour for hour in month.hours}
    hour = hours.get(more.hour, OpenHour(more.hour, more.terms, seen=0.0, bridged=0.0, idle_kwh=0.0))
    hours[more.hour] = hour._replace(
        seen=hour.seen + more.seen, bridged=hour.bridged + more.bridged, idle_kwh=hour.idle_kwh + more.idle_kwh
    )
    sums = {
        name: added(month.unit_hours.get(name, Hourly()), more.hour, np.array([amount]))
        for name, amount in unit_hours.items()
    }
    return replace(month, hours=tuple(hours.values()), unit_hours=month.unit_hours | sums)


def with_move(month: OpenMonth, tenant: str, moved_kwh: Hourly) -> OpenMonth:
    series = added(month.moved_kwh.get(tenant, Hourly()), moved_kwh.first_hour, moved_kwh.values)
    return replace(month, moved_kwh=month.moved_kwh | {tenant: series})


def as_it_stands(month: OpenMonth, book: HourlyRecord) -> Account:
    """The month's account at the figures that are known now, with what only a replay of the whole cluster shows."""
    month = settled_until(month, max([book.hours.stop, *(hour.hour + 1 for hour in month.hours)]), book)
    account, hours = month.settled, book.hours
    replayed, kw_per_unit = replay(book, hours), np.nan_to_num(month.kw_per_unit.over(hours))
    shift = replayed.unshaped - replayed.ran
    unshaped_kw = month.kw.over(hours) + shift * kw_per_unit
    peak = replace(account.peak, unshaped_kw=float(unshaped_kw[np.isfinite(unshaped_kw)].max(initial=0.0)))

    # Unshaped, some held work would have queued for room. Each hour of that moves its energy to the next hour's rates.
    queued_kwh = (np.nan_to_num(book.moved.over(hours)) - shift).cumsum() * kw_per_unit
    carbon, price = _rates(book, range(hours.start, hours.stop + 1))
    saved_kg, saved_cost = float(queued_kwh @ np.diff(carbon)) / 1000, float(queued_kwh @ np.diff(price))
    shared = {
        name: Sums(saved_kg=share * saved_kg, saved_energy_cost=share * saved_cost)
        for name, share in account.shares_of_waiting().items()
    }
    return replace(account, peak=peak).with_rows(shared)


def account_of_hour(hour: OpenHour, unit_hours: Mapping[str, float], book: HourlyRecord) -> Account:
    """One hour at the figures that are known now. What is not known of it counts as 0, and `hours` says so."""
    terms, metered_watts = hour.terms, book.metered_watts.at(hour.hour)
    kwh = _modelled_kwh(hour, unit_hours)
    if metered_watts > 0:
        kwh = _to_meter(kwh, metered_watts * terms.pue * hour.seen / 1000)
    measured, price = book.actual.at(hour.hour), book.price.at(hour.hour)
    carbon = book.forecast.at(hour.hour) if np.isnan(measured) else measured
    kg_per_kwh, per_kwh = np.nan_to_num([carbon / 1000, price]).tolist()
    rows = {
        name: Sums(unit_hours.get(name, 0.0), kwh=energy, kg=energy * kg_per_kwh, energy_cost=energy * per_kwh)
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


def _modelled_kwh(hour: OpenHour, unit_hours: Mapping[str, float]) -> dict[str, float]:
    power = hour.terms.power
    kwh = {name: amount * power.flexible / 1000 for name, amount in unit_hours.items()}
    return kwh | {SERVICES: unit_hours.get(SERVICES, 0.0) * power.inflexible / 1000, IDLE: hour.idle_kwh}


def _to_meter(kwh: dict[str, float], metered_kwh: float) -> dict[str, float]:
    """Idle power takes up the model's error. Where the meter shows less than the work alone, that is scaled down."""
    working_kwh = sum(kwh.values()) - kwh[IDLE]
    scale = metered_kwh / working_kwh if working_kwh > metered_kwh else 1.0
    return {name: scale * energy for name, energy in kwh.items()} | {IDLE: max(metered_kwh - working_kwh, 0.0)}


def _rates(book: HourlyRecord, hours: range) -> tuple[Floats, Floats]:
    """The carbon and the price of a kWh, by which moves are valued."""
    return gapless(book.actual.filled_from(book.forecast), hours), gapless(book.price, hours)
