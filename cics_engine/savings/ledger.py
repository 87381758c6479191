"""What the operator keeps, pass by pass, to account for its savings."""

from dataclasses import dataclass, field, fields, replace
from datetime import datetime

import numpy as np

from cics_engine.backtest.scoring import hourly_mean
from cics_engine.control.decision import Decision, Phase
from cics_engine.control.workloads import WorkloadDecisions
from cics_engine.model.hours import HOUR_S, Hourly, hour_of
from cics_engine.model.snapshot import Finished, Snapshot
from cics_engine.savings import holds, waits, work
from cics_engine.savings.holds import Holds
from cics_engine.savings.hourly import HourlyRecord, Totals, added, replay, totals_of
from cics_engine.savings.places import Dispatched
from cics_engine.savings.waits import Waits
from cics_engine.savings.work import Rows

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


def record(ledger: Ledger, snapshot: Snapshot, decision: Decision, now: datetime) -> Ledger:
    """The ledger after one more pass: the same object if the pass added nothing."""
    hour, now_s = hour_of(now), now.timestamp()
    if ledger.since_s is None:
        ledger = replace(ledger, since_s=now_s)
    if np.isnan(ledger.book.capacity.at(hour)):
        ledger = _hour_opened(_aged(ledger, hour), snapshot, decision, hour)
    if len(snapshot.finished):
        ledger = _work_entered(ledger, snapshot, now_s)

    limits = decision.limits
    workloads = None if limits is None else decision.workloads or WorkloadDecisions.under(snapshot, limits)
    holding = holds.held_by_us(snapshot, workloads, was_holding=bool(ledger.holds.lasting.any()))
    spans = holds.updated(ledger.holds, work.tenant_ids(snapshot.tenants[i] for i in holding.tenants), now_s)
    if spans is not ledger.holds:
        oldest_s = min(part.submitted_s.min(initial=now_s) for part in (snapshot.running, snapshot.waiting))
        spans = holds.trimmed(spans, needed_from_s=oldest_s - _HOLD_MARGIN_S, now_s=now_s)
        ledger = replace(ledger, holds=spans)

    book = _noted(ledger.book, snapshot, decision, holding.reach, hour)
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


def _work_entered(ledger: Ledger, snapshot: Snapshot, now_s: float) -> Ledger:
    hour = int(now_s // HOUR_S)
    first_s, end_s = (hour + 1 - KEPT_HOURS) * HOUR_S, (hour + 1) * HOUR_S
    done = snapshot.finished
    # The cluster's clocks may run ahead of ours.
    done = replace(done, ended_s=np.minimum(done.ended_s, end_s))
    ran = (done.amount > 0) & (done.ended_s > np.maximum(done.started_s, first_s))
    if not ran.any():
        return ledger
    inherited_s = 0.0 if done.inherited_s is None else done.inherited_s[ran]
    run = None if done.run is None else done.run[ran]
    done = Finished(*(getattr(done, column.name)[ran] for column in fields(done) if not column.kw_only))
    seconds = done.ended_s - done.started_s
    tenant = work.tenant_ids(snapshot.tenants)[done.tenant]
    # Without us a later wave would have come earlier by all that its run had lost, though it was never held itself.
    ready_s = holds.unheld_start_s(ledger.holds, tenant, done.submitted_s + inherited_s, done.started_s) - inherited_s

    book = ledger.book
    hours = range(int(max(ready_s.min(), first_s) // HOUR_S), hour + 1)
    # Sums of steps leave dust in hours with no work.
    load = hourly_mean(done.started_s, done.ended_s, done.amount, hours).round(9)
    book = replace(book, ran=added(book.ran, hours.start, load))
    # Work that reaches back beyond the book cannot be replayed whole, so it earns nothing.
    held = (ready_s < done.started_s) & (ready_s >= first_s)
    if held.any():
        without, within = (
            hourly_mean(start_s[held], (start_s + seconds)[held], done.amount[held], hours)
            for start_s in (ready_s, done.started_s)
        )
        book = replace(book, moved=added(book.moved, hours.start, without - within))

    wait_s = np.maximum(done.started_s - done.submitted_s, 0.0)
    counted = waits.counted(ledger.waits, snapshot.tenants, done.tenant, done.amount * seconds / HOUR_S, wait_s)
    return replace(
        ledger,
        finished_count=ledger.finished_count + len(done),
        book=book,
        rows=work.extended(ledger.rows, Rows(tenant, done.owner, done.amount, ready_s, seconds), now_s),
        waits=waits.with_runs(counted, run, held_s=done.started_s - ready_s),
    )


def _noted(book: HourlyRecord, snapshot: Snapshot, decision: Decision, reach: float | None, hour: int) -> HourlyRecord:
    """Takes in what may change in mid-hour."""
    changes: dict[str, Hourly] = {}
    past = range(book.hours.start, hour + 1)
    forecast = snapshot.carbon.forecast.within(range(past.start, hour + 1 + _AHEAD_HOURS))
    if _has_news(forecast, book.forecast):
        changes["forecast"] = forecast.filled_from(book.forecast)
        changes["day_ahead"] = book.day_ahead.filled_from(forecast)
    if _has_news(actual := snapshot.carbon.actual.within(past), book.actual):
        changes["actual"] = actual.filled_from(book.actual)
    if reach is not None and not reach <= book.reach.at(hour):
        changes["reach"] = _one(hour, reach).filled_from(book.reach)
    shaping = decision.phase is Phase.SHAPING
    if (shaping or decision.cause.reason == "ControlDay") and np.isnan(book.shaped.at(hour)):
        changes["shaped"] = _one(hour, shaping).filled_from(book.shaped)
    return replace(book, **changes) if changes else book


def _has_news(new: Hourly, known: Hourly) -> bool:
    return bool((np.isfinite(new.values) & (new.values != known.over(new.hours))).any())
