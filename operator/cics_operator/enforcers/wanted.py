"""The limits and orders that a decision asks for. Pure."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import lru_cache

import numpy as np

from cics_engine.control.decision import Decision
from cics_engine.model._plain import Reason, rfc3339
from cics_engine.model.arrays import Floats
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.fields import format_duration
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.resources import pause_command
from cics_operator.enforcers.holds import PAUSED, POWER_LIMIT, Hold
from cics_operator.enforcers.limits import Limits, Orders, PauseOrder, TenantLimit
from cics_operator.observe.findings import Finding
from cics_operator.observe.members import Member, MemberKind
from cics_operator.observe.rows import ObservedWork, WaitingRow
from cics_operator.observe.selection import Scope

_TITLES = {reason.value: reason.title for reason in Reason}


def overdue_findings(work: ObservedWork, decision: Decision) -> list[Finding]:
    runs = {tenant: room.overdue for tenant, room in work.rooms.items() if room.overdue}
    remedy = "the limit returns when that run no longer needs room"
    findings = [Finding("Overdue", t, f"{runs[t]} has lost all of slo.maxDelay", remedy, True) for t in sorted(runs)]
    return findings if decision.limits is not None else []


def orders_of(name: str, snapshot: Snapshot, work: ObservedWork, decision: Decision) -> Orders:
    """What starts, what waits and what is paused, of the objects that are held one by one."""
    start, hold, decided = dict(work.backlog.passing), dict[Member, Hold](), decision.workloads
    if decided is None:
        return Orders(start)
    order = np.argsort(decided.latest_start_s, kind="stable")
    columns = (decided.held, decided.reason, decided.planned_start_s // 60, decided.latest_start_s // 60)
    for index, held, reason, planned, latest in zip(order.tolist(), *(c[order].tolist() for c in columns), strict=True):
        row = work.backlog.rows[index]
        if not held:
            start |= dict.fromkeys(row.members, _TITLES[reason])
        elif row.members:
            is_paused = reason == Reason.CLEANER_HOUR and row.done_s > 0
            hold |= dict.fromkeys(row.members, _hold(name, PAUSED if is_paused else _TITLES[reason], planned, latest))
    return Orders(start, hold, _pauses(name, snapshot, work, decision))


def limits_of(
    scope: Scope, snapshot: Snapshot, work: ObservedWork, decision: Decision, orders: Orders, now: datetime
) -> Limits:
    """Each tenant's share, widened by what its limit counts and the budget does not."""
    spec, shaped = scope.spec, set(scope.tenants)
    limits = Limits(scope.pool.reach, spec.flexible.priority_classes, is_remote=spec.cluster is not None)
    if decision.limits is None:
        return limits
    used = np.bincount(snapshot.running.tenant, snapshot.running.amount, len(snapshot.tenants)).tolist()
    waiting = np.bincount(snapshot.waiting.tenant, minlength=len(snapshot.tenants))
    rises_s, due_s = _next_increases_s(snapshot, decision, now), _let_in_by_s(snapshot, decision)
    gated = {} if snapshot.by_workload else _still_gated(work.backlog.rows, orders)
    reasons = decision.workloads.reason if decision.workloads else Reason.NOT_LIMITED
    for_power = set(snapshot.waiting.tenant[reasons == Reason.POWER_LIMIT.value].tolist())
    tenants = {}
    for index, (tenant, share) in enumerate(zip(snapshot.tenants, decision.limits.tolist(), strict=True)):
        room = work.room(tenant)
        if room.let_through:
            share = max(share, used[index]) + room.let_through
        if tenant in shaped and not room.overdue:
            tenants[tenant] = TenantLimit(
                share=round(share and share + room.unbudgeted + gated.get(tenant, 0.0), 3),
                has_waiting=bool(waiting[index]),
                next_increase=_time(rises_s[index]),
                let_in_by=_time(due_s[index]),
                waits_for_power=index in for_power,
            )
    return replace(limits, tenants=tenants, notice=_notice(scope.name, spec, now))


def _notice(name: str, spec: ShapingSpec, now: datetime) -> dict[str, str]:
    # The example changes once a day, since each change is a write to every quota.
    example = now.astimezone(UTC).replace(hour=0, minute=0, second=0) + timedelta(days=2)
    return {
        "cics.dev/why": "Flexible work waits here for hours when the grid's electricity is cleaner, "
        "or for a power limit. A Job starts by itself and, unless such a limit is firm, "
        f"loses at most {format_duration(spec.slo.max_delay)} in all.",
        "cics.dev/way-out": ("Use another PriorityClass for urgent work. " if spec.flexible.priority_classes else "")
        + f"An administrator lifts the limit with: {pause_command(name, example)}",
    }


def _still_gated(rows: Sequence[WaitingRow], orders: Orders) -> dict[str, float]:
    """By tenant, the pods that stay behind a former enforcer's gates. A quota counts them."""
    amounts = defaultdict[str, float](float)
    for row in rows:
        if row.members and row.members[0].kind is MemberKind.POD and row.members[0] in orders.hold:
            amounts[row.tenant] += row.amount
    return amounts


def _pauses(name: str, snapshot: Snapshot, work: ObservedWork, decision: Decision) -> dict[Member, PauseOrder]:
    if decision.pauses_until_s is None or decision.workloads is None:
        return {}
    shed, orders = decision.workloads.shed, {}
    for index in np.flatnonzero(np.isfinite(decision.pauses_until_s)).tolist():
        row, until_s, due_s = work.load.pausable[index], decision.pauses_until_s[index], snapshot.pausable.due_s[index]
        if shed is not None and shed[index]:
            hold = _hold(name, POWER_LIMIT, until_s // 60, max(until_s, due_s) // 60)
        else:
            hold = Hold(PAUSED, name, rfc3339(min(until_s, due_s)), rfc3339(due_s))
        orders[row.member] = PauseOrder(hold, row.done_s)
    return orders


@lru_cache(maxsize=4096)
def _hold(name: str, reason: str, planned_minute: float, latest_minute: float) -> Hold:
    return Hold.until(reason, name, planned_s=60 * planned_minute, latest_s=60 * latest_minute)


def _time(at_s: float) -> str | None:
    return rfc3339(at_s) if at_s < math.inf else None


def _let_in_by_s(snapshot: Snapshot, decision: Decision) -> Floats:
    due_s = np.full(len(snapshot.tenants), math.inf)
    np.minimum.at(due_s, snapshot.waiting.tenant, decision.workloads.latest_start_s if decision.workloads else math.inf)
    return due_s


def _next_increases_s(snapshot: Snapshot, decision: Decision, now: datetime) -> Floats:
    """By tenant, when the plan next gives it room or its held work falls due, whichever comes first."""
    rises_s = np.full(len(snapshot.tenants), math.inf) if decision.opens_s is None else decision.opens_s.copy()
    if workloads := decision.workloads:
        later = workloads.planned_start_s > now.timestamp()
        np.minimum.at(rises_s, snapshot.waiting.tenant[later], workloads.planned_start_s[later])
    return rises_s
