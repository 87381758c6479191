"""What the operator keeps, pass by pass, to account for its savings."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from cics_engine.backtest.scoring import hourly_mean
from cics_engine.control.decide import known_history
from cics_engine.control.decision import Decision, Phase
from cics_engine.control.workloads import WorkloadDecisions
from cics_engine.files.points import trimmed
from cics_engine.forecast._tariff import known_price
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S, Hourly, hour_of
from cics_engine.model.snapshot import Carbon, Snapshot
from cics_engine.savings import holds, waits, work
from cics_engine.savings._ended import Ended, ended_in
from cics_engine.savings._terms import Valuation, kilograms_of, valuation_of
from cics_engine.savings.emissions import power_per_unit
from cics_engine.savings.holds import Holds
from cics_engine.savings.hourly import HourlyRecord, Totals, added, replay, totals_of
from cics_engine.savings.places import Dispatched
from cics_engine.savings.waits import Waits
from cics_engine.savings.work import Rows
from cics_engine.spec.shaping import Settings

# The paper's experiment ran for two months.
KEPT_HOURS = 24 * 63
_AHEAD_HOURS = 24
# Work that ended while the operator was away is reported late, and must still find the spans it waited in.
_HOLD_MARGIN_S = 24 * HOUR_S


@dataclass(frozen=True, eq=False)
class Ledger:
    """`Ledger()` has seen nothing."""

    since_s: float | None = None
    """The first pass."""
    finished_count: int = 0
    book: HourlyRecord = field(default_factory=HourlyRecord)
    """The last nine weeks' load and carbon, hour by hour."""
    closed: Totals = field(default_factory=Totals)
    """The hours that have left the book."""
    holds: Holds = field(default_factory=Holds)
    rows: Rows = field(default_factory=Rows)
    waits: Waits = field(default_factory=Waits)
    dispatched: Dispatched = field(default_factory=Dispatched)
    redone_unit_hours: float = 0.0
    """The part of finished work that a pause made it do again."""
    valuation: Valuation | None = None

    @property
    def totals(self) -> Totals:
        return self.closed + totals_of(self.book, replay(self.book, self.book.hours))


def record(
    ledger: Ledger, snapshot: Snapshot, decision: Decision, now: datetime, *, settings: Settings | None = None
) -> Ledger:
    """The ledger after one more pass: the same object if the pass added nothing.

    With `settings`, each hour keeps the watts and the price that it began with. Without, a summary goes by its own.
    """
    hour, now_s = hour_of(now), now.timestamp()
    if ledger.since_s is None:
        ledger = replace(ledger, since_s=now_s)
    if np.isnan(ledger.book.capacity.at(hour)):
        ledger = _hour_opened(_aged(ledger, hour), snapshot, decision, hour)
    if settings and (ledger.valuation is None or ledger.valuation.hour != hour):
        ledger = _terms_fixed(ledger, settings, snapshot, known_history(decision.state, snapshot), hour)
    if settings and ledger.valuation and settings.resource not in ledger.valuation.terms.labels.resources:
        ledger = replace(ledger, valuation=ledger.valuation._replace(is_void=True))
    if ended := ended_in(snapshot, ledger.holds, range(hour + 1 - KEPT_HOURS, hour + 1)):
        ledger = _work_entered(ledger, ended, snapshot.tenants, now_s)

    limits = decision.limits
    workloads = None if limits is None else decision.workloads or WorkloadDecisions.under(snapshot, limits)
    holding = holds.held_by_us(snapshot, workloads, was_holding=bool(ledger.holds.lasting.any()))
    spans = holds.updated(ledger.holds, work.tenant_ids(snapshot.tenants[i] for i in holding.tenants), now_s)
    if spans is not ledger.holds:
        oldest_s = min(part.submitted_s.min(initial=now_s) for part in (snapshot.running, snapshot.waiting))
        spans = holds.trimmed(spans, needed_from_s=oldest_s - _HOLD_MARGIN_S, now_s=now_s)
        ledger = replace(ledger, holds=spans)

    book = _carbon_noted(ledger.book, snapshot.carbon, ledger.valuation, hour)
    if ledger.valuation:
        book = _late_figures_noted(book, snapshot, ledger.valuation, hour)
    book = _noted(book, decision, holding.reach, hour)
    return ledger if book is ledger.book else replace(ledger, book=book)


def _one(hour: int, value: float) -> Hourly:
    return Hourly(hour, np.array([value], dtype=float))


def _hour_opened(ledger: Ledger, snapshot: Snapshot, decision: Decision, hour: int) -> Ledger:
    """The hour's first reading stands in until the sampler has closed the hour with its mean."""
    book, means = ledger.book, decision.state.samples.history
    inflexible = _one(hour, snapshot.inflexible_reserved).filled_from(book.inflexible)
    book = replace(
        book,
        capacity=_one(hour, snapshot.capacity).filled_from(book.capacity),
        inflexible=means.inflexible_reserved.within(inflexible.hours).filled_from(inflexible),
        flexible=means.flexible_reserved.within(inflexible.hours),
    )
    return replace(ledger, book=book)


def _aged(ledger: Ledger, hour: int) -> Ledger:
    """Sums up and drops the hours that are too old, or all of them if the clock was set back by more than a day."""
    book, first = ledger.book, hour + 1 - KEPT_HOURS
    hours = book.hours
    if hours.stop > hour + _AHEAD_HOURS or (hours and hours.stop <= first):
        return replace(ledger, book=HourlyRecord(), closed=ledger.closed + totals_of(book, replay(book, hours)))
    if not hours or hours.start >= first:
        return ledger
    old = replay(book, range(hours.start, first))
    kept = book.within(range(first, hours.stop + _AHEAD_HOURS))
    kept = replace(kept, moved=added(kept.moved, first, np.array([old.spilled])))
    return replace(ledger, book=kept, closed=ledger.closed + totals_of(book, old))


def _terms_fixed(ledger: Ledger, settings: Settings, snapshot: Snapshot, history: History, hour: int) -> Ledger:
    """Fixes the terms of a new hour, and keeps what has been counted so far on those that it had."""
    book, before = ledger.book, ledger.valuation
    valuation = valuation_of(before, settings, snapshot, power_per_unit(settings, history, book), hour)
    if before:
        totals = ledger.totals
        so_far = kilograms_of(totals, ledger.dispatched, before.terms.power).plus(before.correction)
        correction = so_far.less(kilograms_of(totals, ledger.dispatched, valuation.terms.power))
        valuation = valuation._replace(correction=correction)
    if before and before.carbon_source != valuation.carbon_source:
        book = replace(book, forecast=book.forecast.within(range(hour)), day_ahead=book.day_ahead.within(range(hour)))
    # A reading may be carried through one whole hour that has no pass of its own.
    hours = range(hour - 1 if np.isnan(book.capacity.at(hour - 1)) else hour, hour + 1)
    price = trimmed(Hourly(hours.start, known_price(settings, snapshot.price, hours)))
    return replace(ledger, book=replace(book, price=book.price.filled_from(price)), valuation=valuation)


def _work_entered(ledger: Ledger, ended: Ended, tenants: Sequence[str], now_s: float) -> Ledger:
    rows, book, hours = ended.rows, ledger.book, ended.hours
    # Sums of steps leave dust in hours with no work.
    load = hourly_mean(rows.started_s, rows.ended_s, rows.amount, hours).round(9)
    book = replace(book, ran=added(book.ran, hours.start, load))
    if ended.is_moved.any():
        book = replace(book, moved=added(book.moved, hours.start, ended.moved(ended.is_moved).values))

    wait_s = np.maximum(rows.started_s - rows.submitted_s, 0.0)
    counted = waits.counted(ledger.waits, tenants, rows.tenant, ended.useful_unit_hours, wait_s)
    unshaped = Rows(ended.tenant_ids, rows.owner, rows.amount, ended.ready_s, ended.useful_s)
    redone_s = rows.ended_s - rows.started_s - ended.useful_s
    return replace(
        ledger,
        finished_count=ledger.finished_count + len(rows),
        book=book,
        rows=work.extended(ledger.rows, unshaped.picked(np.flatnonzero(ended.useful_s)), now_s),
        waits=waits.with_runs(counted, rows.run, held_s=rows.started_s - ended.ready_s),
        redone_unit_hours=ledger.redone_unit_hours + float(rows.amount @ redone_s) / HOUR_S,
    )


def _carbon_noted(book: HourlyRecord, carbon: Carbon, valuation: Valuation | None, hour: int) -> HourlyRecord:
    """Takes in new figures. A new source counts from the next hour, and never for the hours of the one before."""
    if valuation and valuation.carbon_source != carbon.source:
        return book
    past = range(max(book.hours.start, valuation.carbon_from_hour if valuation else 0), hour + 1)
    forecast = carbon.forecast.within(range(past.start, hour + 1 + _AHEAD_HOURS))
    if _has_news(forecast, book.forecast):
        day_ahead = book.day_ahead.filled_from(forecast)
        book = replace(book, forecast=forecast.filled_from(book.forecast), day_ahead=day_ahead)
    if _has_news(actual := carbon.actual.within(past), book.actual):
        book = replace(book, actual=actual.filled_from(book.actual))
    return book


def _late_figures_noted(book: HourlyRecord, snapshot: Snapshot, valuation: Valuation, hour: int) -> HourlyRecord:
    """Takes in the meter's readings and the prices of a file or provider, for the hours that have none yet."""
    meter = snapshot.imported.power_watts if snapshot.imported else Hourly()
    metered = meter.within(range(max(book.hours.start, valuation.meter_from_hour), hour))
    if _fills(metered, book.metered_watts):
        book = replace(book, metered_watts=book.metered_watts.filled_from(metered))
    if valuation.price_from_hour is not None:
        price = snapshot.price.within(range(max(book.hours.start, valuation.price_from_hour), hour + 1))
        book = replace(book, price=book.price.filled_from(price)) if _fills(price, book.price) else book
    return book


def _fills(new: Hourly, known: Hourly) -> bool:
    return bool((np.isfinite(new.values) & np.isnan(known.over(new.hours))).any())


def _noted(book: HourlyRecord, decision: Decision, reach: float | None, hour: int) -> HourlyRecord:
    """Takes in what may change in mid-hour."""
    changes: dict[str, Hourly] = {}
    if reach is not None and not reach <= book.reach.at(hour):
        changes["reach"] = _one(hour, reach).filled_from(book.reach)
    shaping = decision.phase is Phase.SHAPING
    if (shaping or decision.cause.reason == "ControlDay") and np.isnan(book.shaped.at(hour)):
        changes["shaped"] = _one(hour, shaping).filled_from(book.shaped)
    return replace(book, **changes) if changes else book


def _has_news(new: Hourly, known: Hourly) -> bool:
    return bool((np.isfinite(new.values) & (new.values != known.over(new.hours))).any())
