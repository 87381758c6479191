"""Keeps a live cluster's accounts, pass by pass. The ledger supplies each hour's terms, carbon and price."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from cics_engine._accounts.account import IDLE, SERVICES, Account, Sums
from cics_engine.model._gaps import LONGEST_GAP_S
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.model.snapshot import Snapshot
from cics_engine.savings._ended import ended_in
from cics_engine.savings._open_month import (
    OpenHour,
    OpenMonth,
    account_of_hour,
    as_it_stands,
    settled_until,
    with_move,
    with_use,
)
from cics_engine.savings._terms import Terms
from cics_engine.savings.hourly import HourlyRecord
from cics_engine.savings.ledger import KEPT_HOURS, Ledger

LONGEST_WAIT_HOURS = 7 * 24
"""How long an hour waits for its measured carbon."""
# A source that has given no measurement yet is unlikely to, and providers revise theirs for about a day.
_WAIT_HOURS_IF_NEVER_MEASURED, _WAIT_HOURS_ONCE_MEASURED = 3 * 24, 24
# Passes are seconds apart, so a longer silence is an outage.
_BRIDGED_S = 600.0
# Past this the oldest hours wait no longer, so that the state fits its ConfigMap.
_MOST_UNSETTLED_BYTES = 450_000


class Reading(NamedTuple):
    """The load at one pass, which stands until the next."""

    at_s: float
    terms: Terms
    units: dict[str, float]
    """By row."""
    idle_kw: float
    saved_by_dispatch: float
    """The ledger's running total, in unit-hours times g/kWh."""


class Counter(NamedTuple):
    """A row's use so far, at the figures that were known as it ran. It never falls, so no late figure corrects it."""

    unit_hours: float = 0.0
    kwh: float = 0.0
    kg: float = 0.0
    energy_cost: float = 0.0


@dataclass(frozen=True, eq=False)
class Part:
    """What one run of the books has counted of one month."""

    opened_s: float = 0.0
    account: Account | None = None
    until_s: float = 0.0
    is_closed: bool = False


@dataclass(frozen=True, eq=False)
class Books:
    """`Books()` have counted nothing."""

    reading: Reading | None = None
    months: tuple[OpenMonth, ...] = ()
    closed: tuple[Part, ...] = ()
    """The months that closed last, so that a restart can still store them."""
    counters: Annotated[dict[str, Counter], Field(exclude=True)] = field(default_factory=dict)
    """They are not stored. A crash would set them back a little, which Prometheus takes for a start from 0."""


def kept(books: Books, before: Ledger, ledger: Ledger, snapshot: Snapshot, now_s: float) -> Books:
    """The books after the pass that led from the ledger `before` to `ledger`."""
    if ledger.valuation is None:
        return books
    if any(np.isnan(ledger.book.capacity.at(int(month.opened_s // HOUR_S))) for month in books.months):
        # The ledger has lost the figures of these months. What was stored of them stands, and a new part begins.
        books = Books(closed=books.closed, counters=books.counters)
    if ledger.valuation.is_void:
        return replace(books, reading=None)
    reading = _reading(ledger, ledger.valuation.terms, snapshot, now_s)
    earlier = books.reading or reading

    books = _with_use(replace(books, reading=reading), earlier, reading, ledger.book)
    if ledger.dispatched.unit_hours:
        books = _with_dispatched(books, earlier, reading, snapshot)
    else:
        books = _with_ended(books, reading, before, snapshot)
    if earlier.at_s // HOUR_S == now_s // HOUR_S:
        return books
    longest_wait = LONGEST_WAIT_HOURS if snapshot.carbon.actual else _WAIT_HOURS_IF_NEVER_MEASURED
    end_hour = _first_hour_to_wait(books, ledger.book, int(now_s // HOUR_S), longest_wait)
    return _settled(books, ledger.book, end_hour, now_s)


def parts_of(books: Books, ledger: Ledger) -> list[Part]:
    """The months that closed last, and then the open ones as they stand."""
    if books.reading is None:
        return list(books.closed)
    standing = [Part(month.opened_s, as_it_stands(month, ledger.book), books.reading.at_s) for month in books.months]
    return [*books.closed, *standing]


def _reading(ledger: Ledger, terms: Terms, snapshot: Snapshot, now_s: float) -> Reading:
    running = snapshot.running
    on_nodes = running.amount if running.ran is None else running.amount * running.ran
    by_tenant = np.bincount(running.tenant, on_nodes, len(snapshot.tenants)).tolist()
    units = {tenant: amount for tenant, amount in zip(snapshot.tenants, by_tenant, strict=True) if amount}
    present = snapshot.capacity if snapshot.present_capacity is None else snapshot.present_capacity
    units[SERVICES] = snapshot.inflexible_reserved
    units[IDLE] = max(present - sum(units.values()), 0.0)
    # A fitted curve's idle watts are the whole cluster's, which `PowerPerUnit` spreads over the ceiling.
    idle_kw = terms.power.idle * (snapshot.capacity if terms.power.measured else present) / 1000
    return Reading(now_s, terms, units, idle_kw, ledger.dispatched.by_place + ledger.dispatched.by_time)


def _carried(earlier: Reading, latest: Reading) -> Iterator[OpenHour]:
    """The earlier reading through each hour up to the latest, unless too long lies between them."""
    if latest.at_s - earlier.at_s > LONGEST_GAP_S:
        return
    first_hour, is_bridged = int(earlier.at_s // HOUR_S), latest.at_s - earlier.at_s > _BRIDGED_S
    for hour in range(first_hour, int(latest.at_s // HOUR_S) + 1):
        seen = (min(latest.at_s, (hour + 1) * HOUR_S) - max(earlier.at_s, hour * HOUR_S)) / HOUR_S
        is_earlier = hour == first_hour or hour < latest.terms.month.first_hour
        if seen > 0:
            yield OpenHour(
                hour,
                terms=earlier.terms if is_earlier else latest.terms,
                seen=seen,
                bridged=seen * is_bridged,
                idle_kwh=earlier.idle_kw * seen,
            )


def _changed(books: Books, terms: Terms, now_s: float, change: Callable[[OpenMonth], OpenMonth]) -> Books:
    """The books with a change to the month of these terms, which is opened if it is not."""
    months = {month.settled.month.name: month for month in books.months}
    month = months.get(terms.month.name) or OpenMonth(now_s, Account(terms.month, labels=terms.labels))
    months[terms.month.name] = change(month)
    return replace(books, months=tuple(months.values()))


def _with_use(books: Books, earlier: Reading, latest: Reading, book: HourlyRecord) -> Books:
    """Enters what ran between two readings."""
    for hour in _carried(earlier, latest):
        unit_hours = {name: units * hour.seen for name, units in earlier.units.items()}
        books = _changed(books, hour.terms, latest.at_s, partial(with_use, more=hour, unit_hours=unit_hours))
        books = replace(books, counters=_counted(books.counters, account_of_hour(hour, unit_hours, book)))
    return books


def _counted(before: Mapping[str, Counter], more: Account) -> dict[str, Counter]:
    counters = dict(before)
    for name, sums in more.rows.items():
        so_far = counters.get(name, Counter())
        counters[name] = Counter(
            unit_hours=so_far.unit_hours + sums.unit_hours,
            kwh=so_far.kwh + sums.kwh,
            kg=so_far.kg + sums.kg,
            energy_cost=so_far.energy_cost + max(sums.energy_cost, 0.0),
        )
    return counters


def _with_ended(books: Books, reading: Reading, before: Ledger, snapshot: Snapshot) -> Books:
    """Enters what we changed about the work that has just ended, in the present month."""
    hour, kw_per_unit = int(reading.at_s // HOUR_S), reading.terms.power.flexible / 1000
    ended = ended_in(snapshot, before.holds, range(hour + 1 - KEPT_HOURS, hour + 1))
    if ended is None or not ended.is_moved.any():
        return books

    def with_moves(month: OpenMonth) -> OpenMonth:
        for index in np.unique(ended.rows.tenant[ended.is_moved]).tolist():
            moved = ended.moved(ended.is_moved & (ended.rows.tenant == index))
            # Sums of steps leave dust in hours with no work.
            moved_kwh = Hourly(moved.first_hour, moved.values.round(9) * kw_per_unit)
            month = with_move(month, snapshot.tenants[index], moved_kwh)
        return month

    def with_held_work(month: OpenMonth) -> OpenMonth:
        """Work that was held in an earlier month has a part in what became of that month's peak."""
        was_held = ended.is_moved & (ended.ready_s < month.settled.month.end_hour * HOUR_S)
        by_tenant = np.bincount(ended.rows.tenant, ended.useful_unit_hours * was_held).tolist()
        held = {snapshot.tenants[index]: Sums(held_unit_hours=work) for index, work in enumerate(by_tenant) if work}
        return replace(month, settled=month.settled.with_rows(held)) if held else month

    books = _changed(books, reading.terms, reading.at_s, with_moves)
    return replace(books, months=tuple(map(with_held_work, books.months)))


def _with_dispatched(books: Books, earlier: Reading, reading: Reading, snapshot: Snapshot) -> Books:
    """Enters what MultiKueue's work has saved since the earlier reading. A worker has one tenant.

    The saving is counted in carbon, and not in money.
    """
    saved_kg = (reading.saved_by_dispatch - earlier.saved_by_dispatch) * reading.terms.power.flexible / 1e6
    if not (saved_kg and snapshot.tenants):
        return books
    rows = {snapshot.tenants[0]: Sums(saved_kg=saved_kg)}
    return _changed(
        books, reading.terms, reading.at_s, lambda month: replace(month, settled=month.settled.with_rows(rows))
    )


def _settled(books: Books, book: HourlyRecord, end_hour: int, now_s: float) -> Books:
    """Values the hours before `end_hour` for good, and closes each month that has no others left."""
    months = [settled_until(month, end_hour, book) for month in books.months]
    while end_hour < now_s // HOUR_S and sum(month.unsettled_bytes for month in months) > _MOST_UNSETTLED_BYTES:
        end_hour += 1
        months = [settled_until(month, end_hour, book) for month in months]

    over = [month for month in months if month.settled.month.end_hour <= end_hour]
    closed = tuple(Part(month.opened_s, as_it_stands(month, book), now_s, is_closed=True) for month in over)
    months = [month for month in months if month not in over]
    names = {name for month in months for name in month.settled.rows}
    names.update(name for month in months for name in month.unit_hours)
    counters = {name: counter for name, counter in books.counters.items() if name in names}
    return replace(books, months=tuple(months), closed=closed or books.closed, counters=counters)


def _first_hour_to_wait(books: Books, book: HourlyRecord, hour: int, longest_wait: int) -> int:
    """The oldest hour that may still get a better carbon figure."""
    waiting = (each.hour for month in books.months for each in month.hours if each.hour >= hour - longest_wait)
    return min([hour - _WAIT_HOURS_ONCE_MEASURED, *(each for each in waiting if np.isnan(book.actual.at(each)))])
