"""What one cluster's allowance comes to once the rule has chosen, where only a limit for each tenant holds work."""

from dataclasses import dataclass, replace

import numpy as np

from cics_engine.adaptive._costs import EACH_BIN, start_costs
from cics_engine.adaptive._memory import Memory
from cics_engine.adaptive._pooled import released
from cics_engine.adaptive._unseen import openings
from cics_engine.adaptive.plan import Plan
from cics_engine.adaptive.spare import Spare
from cics_engine.control import due, shares
from cics_engine.control._allotment import Allotment, space_of
from cics_engine.control._allowance import Allowance, budget_under, fitted
from cics_engine.control._by_workload import decide_workloads, tenants_of
from cics_engine.control._choices import choice_for, costs_of_waiting, top_of_hour_s
from cics_engine.control._pending import Pending, is_paused
from cics_engine.control._power.quotas import bounded_quotas, floors_within
from cics_engine.control.state import State
from cics_engine.control.workloads import Reason, WorkloadDecisions
from cics_engine.model.arrays import Floats, Mask
from cics_engine.model.curve import Curve
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Settings


@dataclass(frozen=True, eq=False)
class Wishes:
    """The room that the rule would give each tenant, before the budget is split."""

    curve: Curve
    wanted: Floats | None
    """For each tenant, the room beyond what it runs: 0 shuts it, and infinity opens it to any work.

    None where all follow the curve.
    """
    opens_s: Floats
    """For each tenant, when it next gets more room."""
    waits_until_s: Floats
    """For each waiting row that waits for an hour of its own, that hour. NaN for any other."""
    spare: Spare


def allot_by_tenant(
    settings: Settings, state: State, snapshot: Snapshot, pending: Pending, allowance: Allowance
) -> Allotment:
    """Splits the budget among the tenants. The record then says what each one's limit has room for."""
    # A quota cannot pick a pod, but we can resume a Job that we paused, so that gets an hour of its own.
    wishes = wishes_of(settings, state.adaptive, snapshot, pending, allowance, alone=is_paused(pending.rows))
    snapshot = replace(snapshot, waiting=replace(pending.rows, due_s=pending.due_s))
    if allowance.windows is not None:
        snapshot = replace(snapshot, floors=floors_within(allowance.windows, snapshot, state.adaptive))
    guaranteed = due.guaranteed(settings.slo, snapshot, pending.now_s)
    relief = due.backlog_budget(settings.slo, snapshot)
    on_curve = budget_under(allowance, wishes.curve, snapshot)
    budget = max(on_curve, float(guaranteed.sum()), relief)

    later = np.isfinite(wishes.waits_until_s) & (not relief)
    limits = shares.split(
        budget,
        replace(snapshot, waiting=snapshot.waiting.where(~later)) if later.any() else snapshot,
        weights=np.array([settings.weights.get(tenant, 1.0) for tenant in snapshot.tenants]),
        whole_units=settings.whole_units,
        guaranteed=guaranteed,
        wanted=None if relief else _within_nodes(wishes.wanted, snapshot),
        previous=_previous_shares(state, snapshot.tenants),
    )
    opens_s = np.where(later, wishes.waits_until_s, wishes.opens_s[pending.rows.tenant])
    if allowance.windows is None:
        workloads = WorkloadDecisions.under(snapshot, limits, pending.is_due, later)
        workloads = workloads.timed(pending.now_s, pending.due_s, opens_s)
    else:
        bounded = bounded_quotas(
            limits, allowance.windows, pending, snapshot, usual=state.adaptive.usual, whole_units=settings.whole_units
        )
        budget, limits = budget - float((limits - bounded.quotas).sum()), bounded.quotas
        workloads = WorkloadDecisions.under(snapshot, limits, pending.is_due & np.isnan(bounded.firm_until_s), later)
        workloads = workloads.timed(pending.now_s, pending.due_s, opens_s)
        workloads = workloads.waiting_for_power(bounded.lacking_until_s, bounded.firm_until_s)
    return Allotment(
        workloads=workloads,
        curve=wishes.curve,
        budget=budget,
        let_in=max(budget - on_curve, 0.0),
        shares=limits,
        opens_s=wishes.opens_s,
        spare=wishes.spare,
    )


def _within_nodes(wanted: Floats | None, snapshot: Snapshot) -> Floats | None:
    """No more room for a tenant than the nodes have for its held pods.

    Each tenant is judged alone, since a limit cannot tell which of them will use its room first.
    """
    if snapshot.nodes is None:
        return wanted
    waiting = snapshot.waiting
    most = np.full(len(snapshot.tenants), np.inf) if wanted is None else wanted.copy()
    for tenant in np.unique(waiting.tenant[most[waiting.tenant] > 0]):
        rows = np.flatnonzero(waiting.tenant == tenant)
        fitting = snapshot.nodes.fitting()
        parts = np.array([fitting.admit_part(row) for row in rows.tolist()])
        if (parts < 1).any():
            most[tenant] = min(most[tenant], waiting.amount[rows] @ parts)
    return most


def wishes_of(
    settings: Settings, memory: Memory, snapshot: Snapshot, pending: Pending, allowance: Allowance, *, alone: Mask
) -> Wishes:
    """Asks the rule about the rows that are timed `alone`, then each tenant's other work, then work not yet seen."""
    tenant_count, plan = len(snapshot.tenants), allowance.plan
    if plan is None:
        return _following(allowance.curve, pending, tenant_count, memory.spare)
    asks = _Asks(plan, snapshot, pending)
    if alone.any():
        asks.add_workloads(settings, allowance, alone)
    if not alone.all():
        asks.add_backlog(pending.where(~alone) if alone.any() else pending, allowance)
    spare = asks.add_unseen(memory)

    running = float(snapshot.running.amount.sum())
    needed = running + float(asks.wanted.sum()) if asks.wanted.any() else 0.0
    most = _ceiling_with_next_pod(allowance, snapshot, asks.wanted)
    curve = fitted(allowance, snapshot, needed=needed, most=most, coming=asks.coming)
    if needed < plan.floor:
        return _following(curve, pending, tenant_count, spare)
    return Wishes(curve, wanted=asks.wanted, opens_s=asks.opens_s, waits_until_s=asks.waits_until_s, spare=spare)


def _following(curve: Curve, pending: Pending, tenant_count: int, spare: Spare) -> Wishes:
    """The wishes where any work may fill the curve."""
    return Wishes(
        curve,
        wanted=None,
        opens_s=np.full(tenant_count, curve.next_increase_s, float),
        waits_until_s=np.full(len(pending), np.nan),
        spare=spare,
    )


class _Asks:
    """Gathers what the rule says of three kinds of row. The attributes are those of `Wishes`."""

    def __init__(self, plan: Plan, snapshot: Snapshot, pending: Pending) -> None:
        self._plan, self._snapshot, self._pending = plan, snapshot, pending
        self._by_bin = start_costs([plan], EACH_BIN, into_hour=pending.now_s % HOUR_S / HOUR_S)
        tenant_count = len(snapshot.tenants)
        self._is_holding = np.zeros(tenant_count, bool)
        self._has_backlog = np.zeros(tenant_count, bool)
        self.wanted = np.zeros(tenant_count)
        self.opens_s = np.full(tenant_count, np.inf)
        self.waits_until_s = np.full(len(pending), np.nan)
        self.coming = np.zeros(len(plan.vcc))
        """The work that waits for each hour."""

    def add_workloads(self, settings: Settings, allowance: Allowance, alone: Mask) -> None:
        pending, snapshot = self._pending.where(alone), self._snapshot
        choice = choice_for([self._plan], pending, costs_of_waiting([self._plan], pending))
        decided = decide_workloads(
            pending,
            choice,
            [space_of(allowance, snapshot)],
            tenants_of(settings, snapshot),
            runs=None,
            max_backlog=None,
        )
        waits = (decided.reason == Reason.CLEANER_HOUR.value) | (decided.reason == Reason.POWER_LIMIT.value)
        self.waits_until_s[alone] = np.where(waits, decided.planned_start_s, np.nan)
        self.wanted += np.bincount(pending.rows.tenant, pending.rows.amount * ~waits, len(self.wanted))
        np.add.at(self.coming, choice.later_hour, pending.rows.amount * waits)

    def add_backlog(self, pending: Pending, allowance: Allowance) -> None:
        backlog = pending.grouped(self._snapshot)
        free = allowance.ceiling - self._snapshot.running.amount.sum() - self.wanted.sum()
        release = released(backlog, self._by_bin, free=free, patience_hours=pending.longest_wait_s / HOUR_S)
        self.wanted[backlog.tenants] += release.now
        self._is_holding[backlog.tenants] = release.holding
        self._has_backlog[backlog.tenants] = True
        later_s = top_of_hour_s(pending.now_s, release.later_hour)
        self.opens_s[backlog.tenants] = np.where(release.later > 0, later_s, np.inf)
        np.add.at(self.coming, release.later_hour, release.later)

    def add_unseen(self, memory: Memory) -> Spare:
        """Opens tenants to any work, and gives the record of that to keep."""
        now_s = self._pending.now_s
        opened = openings(
            memory.spare,
            self._snapshot.tenants,
            now_s,
            usual=memory.usual,
            by_bin=self._by_bin,
            longest_wait_s=self._pending.longest_wait_s,
            holding=self._is_holding,
            releasing=self.wanted > 0,
        )
        is_shut = (self.wanted == 0) & ~self._has_backlog
        self.opens_s[is_shut] = top_of_hour_s(now_s, opened.later_hour[is_shut])
        is_open = opened.is_open | self._plan.all_open
        self.wanted[is_open] = self.opens_s[is_open] = np.inf
        return Spare() if self._snapshot.pause or self._plan.all_open else opened.spare


def _ceiling_with_next_pod(allowance: Allowance, snapshot: Snapshot, wanted: Floats) -> float:
    """A peak is only a cost, and a pod larger than what it leaves would wait for nothing."""
    running = float(snapshot.running.amount.sum())
    if not running - 1e-6 <= allowance.ceiling < allowance.room:
        return allowance.ceiling
    largest_piece = snapshot.waiting.piece[wanted[snapshot.waiting.tenant] > 0].max(initial=0.0)
    return min(max(allowance.ceiling, running + float(largest_piece)), allowance.room)


def _previous_shares(state: State, tenants: tuple[str, ...]) -> Floats | None:
    if not state.tenants:
        return None
    if state.tenants == tenants:
        return state.shares
    known = dict(zip(state.tenants, state.shares.tolist(), strict=True))
    return np.array([known.get(tenant, 0.0) for tenant in tenants])
