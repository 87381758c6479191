"""What enforcing would have saved: the ledger's recent work, replayed through `decide`."""

from dataclasses import dataclass, replace

import numpy as np

from cics_engine._accounts.bills import Bills, bills_of
from cics_engine.backtest._accounts import Ran, Watts, accounts_of
from cics_engine.backtest.cluster import Starts, simulate
from cics_engine.backtest.peers import Unshaped
from cics_engine.backtest.replay import Backtest, replay
from cics_engine.backtest.scenario import DAY_S, Admission, Scenario
from cics_engine.errors import InputError
from cics_engine.model.arrays import Floats
from cics_engine.model.history import KEPT_HOURS, History
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.model.jobs import JobLog
from cics_engine.model.snapshot import Carbon
from cics_engine.savings import work
from cics_engine.savings.emissions import PowerPerUnit
from cics_engine.savings.hourly import gapless, totals_of
from cics_engine.savings.hourly import replay as replay_unshaped
from cics_engine.savings.ledger import Ledger
from cics_engine.spec.shaping import Settings


@dataclass(frozen=True)
class Estimate:
    days: float = 0.0
    """How far back the replayed work goes."""
    saved_kg: float = 0.0
    saved_pct: float = 0.0
    cluster_saved_pct: float = 0.0
    mean_wait_h: float = 0.0
    late_pct: float = 0.0
    held_pct: float = 0.0
    bills: Bills | None = None
    """For the whole days that the replayed work falls in."""


def backtest_of(
    settings: Settings, ledger: Ledger, history: History, now_s: float, *, ordered: bool = False
) -> Backtest | None:
    """None while there is no work or no forecast to replay, or the work could never fit the cluster."""
    rows, hourly = ledger.rows, ledger.book
    recent = np.flatnonzero((rows.ready_s > now_s - work.KEPT_DAYS * DAY_S) & (rows.ready_s < now_s))
    rows = rows.picked(recent[np.argsort(rows.ready_s[recent], kind="stable")])
    if not len(rows) or not np.isfinite(hourly.day_ahead.values).any():
        return None
    hours = range(int(rows.ready_s[0] // DAY_S) * 24, int(now_s // HOUR_S) + 1)
    capacity = float(gapless(hourly.capacity, hours).max())
    # Replaying weeks of queueing would be slow, and would say nothing about shaping.
    if rows.amount @ rows.seconds / HOUR_S > 2 * (capacity - gapless(hourly.inflexible, hours)).sum():
        return None

    ids, namespace = np.unique(rows.tenant, return_inverse=True)
    named = [*ledger.waits.tenants, *settings.weights]
    names = dict(zip(work.tenant_ids(named).tolist(), named, strict=True))
    tenants = tuple(names.get(one, f"#{one}") for one in ids.tolist())
    jobs = JobLog(
        tuple(map(str, range(len(rows)))), rows.ready_s, rows.seconds, rows.amount, namespace, rows.owner, tenants
    )
    # Otherwise the replay would correct our forecast by measurements that had not yet come.
    is_own_forecast = bool(ledger.valuation and ledger.valuation.is_own_forecast)
    scenario = Scenario(
        jobs,
        Carbon(hourly.day_ahead, hourly.actual, is_own_forecast=is_own_forecast),
        capacity,
        service=hourly.inflexible,
        price=hourly.price if settings.price and settings.price.is_series else Hourly(),
        imported=history.within(range(hours.start - KEPT_HOURS, hours.start)),
        admission=Admission.GATE if ordered else Admission.QUOTA,
    )
    try:
        # Control days would hide what the strategy can do.
        return replay(scenario, settings.model_copy(update={"experiment": None}))
    except InputError:
        return None


def estimate_of(backtest: Backtest, ledger: Ledger, draw: PowerPerUnit, now_s: float) -> Estimate:
    """Counts only the work that would have ended by now, as the real account does."""
    scenario, jobs = backtest.scenario, backtest.scenario.jobs
    replayed = replay_unshaped(ledger.book, range(int(jobs.submitted_s[0] // HOUR_S), int(now_s // HOUR_S) + 1))
    emitted = np.r_[0.0, replayed.carbon.cumsum()]
    grid_s = np.arange(replayed.hours.start, replayed.hours.stop + 1) * HOUR_S

    def emissions(starts: Starts) -> Floats:
        ended_s = starts.start_s + jobs.seconds[starts.job]
        # Past the last hour its intensity carries on, so that work which overruns it is not free.
        overrun = (np.maximum(ended_s, grid_s[-1]) - np.maximum(starts.start_s, grid_s[-1])) / HOUR_S
        within = np.interp(ended_s, grid_s, emitted) - np.interp(starts.start_s, grid_s, emitted)
        return np.asarray(starts.amount * (within + overrun * replayed.carbon[-1]))

    unshaped = simulate(scenario, Unshaped())
    per_unit = np.bincount(unshaped.job, emissions(unshaped), len(jobs)) / jobs.amount
    done = backtest.starts.where(backtest.starts.start_s + jobs.seconds[backtest.starts.job] <= now_s)
    days = float(now_s - jobs.submitted_s[0]) / DAY_S
    if not len(done.job):
        return Estimate(days)
    shaped = float(emissions(done).sum())
    totals = replace(
        totals_of(ledger.book, replayed), ran=shaped, saved=float(per_unit[done.job] @ done.amount) - shaped
    )
    weight, wait_s = done.amount * jobs.seconds[done.job], done.start_s - jobs.submitted_s[done.job]
    watts = Watts(idle=draw.idle, inflexible=draw.inflexible, flexible=draw.flexible)
    [accounts] = accounts_of([Ran(scenario, backtest.starts, unshaped)], backtest.settings, watts)
    late = wait_s > backtest.settings.slo.max_delay.total_seconds()
    return Estimate(
        days,
        *draw.saved(totals),
        mean_wait_h=float(np.average(wait_s, weights=weight)) / HOUR_S,
        late_pct=100 * float(np.average(late, weights=weight)),
        held_pct=backtest.summary.held_pct,
        bills=bills_of(accounts),
    )
