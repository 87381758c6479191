"""What one cluster's allowance comes to once the rule has chosen, for work that is let in workload by workload."""

from dataclasses import dataclass, replace

import numpy as np

from cics_engine.adaptive._memory import Memory
from cics_engine.adaptive.spare import Spare
from cics_engine.control._allowance import Allowance, budget_under, fitted
from cics_engine.control._by_workload import decide_workloads, tenants_of
from cics_engine.control._choices import choice_for, costs_of_waiting
from cics_engine.control._pending import Pending
from cics_engine.control._placing import Space, Tenants
from cics_engine.control._small import runs_of
from cics_engine.control.workloads import Reason, WorkloadDecisions
from cics_engine.model.arrays import Floats
from cics_engine.model.curve import Curve
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Settings


@dataclass(frozen=True, eq=False)
class Allotment:
    """What would be enforced. The fields are those of a `Decision`."""

    workloads: WorkloadDecisions
    curve: Curve
    budget: float
    let_in: float
    shares: Floats
    opens_s: Floats
    spare: Spare
    """To keep for the next pass."""
    small_below: float = 0.0


def space_of(allowance: Allowance, snapshot: Snapshot) -> Space:
    running = float(snapshot.running.amount.sum())
    return Space(allowance, running=running, physical=snapshot.capacity - snapshot.inflexible_reserved)


def allot_by_workload(
    settings: Settings, memory: Memory, snapshot: Snapshot, pending: Pending, allowance: Allowance
) -> Allotment:
    """Decides on each workload, as for a fleet of one. The curve and the shares then only describe the outcome."""
    tenants = tenants_of(settings, snapshot)
    space = replace(space_of(allowance, snapshot), nodes=snapshot.nodes)
    runs = runs_of(pending, snapshot.running, memory, share=settings.pass_smallest, capacity=snapshot.capacity)
    choice = None
    if allowance.plan and len(pending):
        plans = [allowance.plan]
        choice = choice_for(plans, pending, costs_of_waiting(plans, pending))
    workloads = decide_workloads(pending, choice, [space], tenants, runs=runs, max_backlog=settings.slo.max_backlog)

    curve = _curve_for(workloads, pending, space, snapshot)
    on_curve = budget_under(allowance, curve, snapshot)
    admitted = _needs(workloads.admitted, pending, tenants)
    due = _needs(workloads.admitted * (workloads.reason == Reason.DUE.value), pending, tenants)
    budget = max(on_curve, float(admitted.sum()))
    return Allotment(
        workloads=workloads,
        curve=curve,
        budget=budget,
        let_in=max(float(due.sum()) - on_curve, 0.0),
        shares=_shares(budget, admitted, tenants, whole_units=settings.whole_units),
        opens_s=_opens_s(workloads, pending, curve, len(snapshot.tenants)),
        spare=Spare(),
        small_below=runs.line if runs else 0.0,
    )


def _curve_for(workloads: WorkloadDecisions, pending: Pending, space: Space, snapshot: Snapshot) -> Curve:
    """The planned curve, raised for the work that should start now and for that which waits for each later hour."""
    allowance, amount = space.allowance, pending.rows.amount
    plan = allowance.plan
    if plan is None:
        return allowance.curve
    waits = workloads.reason == Reason.CLEANER_HOUR.value
    hour = (workloads.planned_start_s[waits] // HOUR_S).astype(int) - allowance.curve.first_hour
    coming: Floats = np.bincount(hour, amount[waits], len(plan.vcc)).astype(float)[: len(plan.vcc)]
    should_start = (workloads.reason == Reason.WITHIN_BUDGET.value) | (workloads.reason == Reason.NO_ROOM.value)
    needed = space.running + amount @ should_start if should_start.any() else 0.0
    if plan.vcc[0] >= plan.ceiling[0]:
        needed = np.inf
    started = float(amount @ (workloads.reason == Reason.WITHIN_BUDGET.value))
    most = max(allowance.ceiling, min(space.running + started, allowance.room)) if started else allowance.ceiling
    return fitted(allowance, snapshot, needed=needed, most=most, coming=coming)


def _needs(starting: Floats, pending: Pending, tenants: Tenants) -> Floats:
    """What each tenant runs once these amounts have started, or 0 for one that starts nothing."""
    started = np.minimum(np.bincount(pending.rows.tenant, starting, len(tenants.running)), tenants.own_room)
    return np.where(started > 0, tenants.running + started, 0.0)


def _shares(budget: float, needs: Floats, tenants: Tenants, *, whole_units: bool) -> Floats:
    """Splits the budget: to the tenants that start work, then to what the others run, and the rest by weight."""
    left = budget - needs.sum()
    if left <= 0:
        return needs
    others = np.where(needs > 0, 0.0, tenants.running)
    kept = others * min(1.0, left / max(others.sum(), 1e-9))
    unused = np.minimum((left - kept.sum()) * tenants.weight / max(tenants.weight.sum(), 1e-9), tenants.own_room)
    grains = 1 if whole_units else 1000
    return np.asarray(needs + np.floor((kept + np.maximum(unused, 0.0)) * grains + 1e-9) / grains)


def _opens_s(workloads: WorkloadDecisions, pending: Pending, curve: Curve, tenant_count: int) -> Floats:
    """When each tenant's held work is next planned to start or, for one that holds none, when the curve rises."""
    opens_s = np.full(tenant_count, curve.next_increase_s, float)
    tenant, waits = pending.rows.tenant, workloads.reason == Reason.CLEANER_HOUR.value
    opens_s[tenant[workloads.held]] = np.inf
    np.minimum.at(opens_s, tenant[waits], workloads.planned_start_s[waits])
    return opens_s
