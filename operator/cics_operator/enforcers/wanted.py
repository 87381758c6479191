"""The limits that a decision asks for. Pure."""

import math
from datetime import UTC, datetime, timedelta
from functools import lru_cache

import numpy as np

from cics_engine.control.decision import Decision, Phase
from cics_engine.control.due import patience_s
from cics_engine.control.workloads import Reason
from cics_engine.model.hours import rfc3339
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.fields import format_duration
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.resources import pause_command
from cics_operator.enforcers.limits import REMOTE, Limits
from cics_operator.enforcers.notices import notice
from cics_operator.observe.delays import longest_limited_delay_s
from cics_operator.observe.findings import Finding
from cics_operator.observe.rows import ObservedWork

_TITLES = {reason.value: reason.title for reason in Reason}
_PAUSED = "Paused"


def overdue_runs(spec: ShapingSpec, work: ObservedWork, now: datetime) -> dict[str, str]:
    """By tenant, a run that was given room and has still lost nearly all that it may. Such a tenant has no limit."""
    latest_s = now.timestamp() - longest_limited_delay_s(spec)
    return work.overdue | {row.tenant: row.run for row in work.held if row.submitted_s < latest_s and not row.members}


def overdue_findings(spec: ShapingSpec, work: ObservedWork, decision: Decision, now: datetime) -> list[Finding]:
    runs = overdue_runs(spec, work, now) if decision.phase is Phase.SHAPING else {}
    remedy = "the limit returns when that run no longer needs room"
    return [Finding("Overdue", t, f"{runs[t]} has lost all of slo.maxDelay", remedy, True) for t in sorted(runs)]


def limits_of(
    name: str, spec: ShapingSpec, snapshot: Snapshot, work: ObservedWork, decision: Decision, now: datetime
) -> Limits:
    """Each tenant's share, widened by what its limit counts and the budget does not, and what starts and what waits."""
    start, hold = _one_by_one(name, work, decision, now)
    if decision.limits is None:
        return Limits(start=start)
    lifted, shares = overdue_runs(spec, work, now), {}
    used = np.bincount(snapshot.running.tenant, snapshot.running.amount, len(snapshot.tenants)).tolist()
    for tenant, share, running in zip(snapshot.tenants, decision.limits.tolist(), used, strict=True):
        if oversized := work.let_through.get(tenant):
            share = max(share, running) + oversized
        if tenant not in lifted:
            shares[tenant] = round(share and share + work.unbudgeted.get(tenant, 0.0), 3)
    # The example changes once a day, since each change is a write to every quota.
    example = now.astimezone(UTC).replace(hour=0, minute=0, second=0) + timedelta(days=2)
    told = {
        "cics.dev/why": "Flexible work waits here for hours when the grid's electricity is cleaner. "
        f"A Job starts by itself, and loses at most {format_duration(spec.slo.max_delay)} in all.",
        "cics.dev/way-out": ("Use another PriorityClass for urgent work. " if spec.flexible.priority_classes else "")
        + f"An administrator lifts the limit with: {pause_command(name, example)}",
    }
    return Limits(
        spec.resource,
        spec.flexible.priority_classes,
        shares,
        frozenset(snapshot.tenants[index] for index in np.unique(snapshot.waiting.tenant)),
        told | ({REMOTE: "true"} if spec.cluster else {}),
        _next_increases(snapshot, decision, now),
        _let_in_by(snapshot, decision),
        start,
        hold,
        _pauses(name, spec, snapshot, work, decision),
    )


def _pauses(
    name: str, spec: ShapingSpec, snapshot: Snapshot, work: ObservedWork, decision: Decision
) -> dict[str, tuple[str, float]]:
    if decision.pauses_until_s is None:
        return {}
    latest_s = np.minimum(snapshot.pausable.submitted_s + patience_s(spec.slo), snapshot.pausable.due_s)
    return {
        row.key: (notice(name, _PAUSED, rfc3339(min(until_s, due_s)), rfc3339(due_s)), row.done_s)
        for row, until_s, due_s in zip(work.pausable, decision.pauses_until_s, latest_s, strict=True)
        if math.isfinite(until_s)
    }


def _one_by_one(
    name: str, work: ObservedWork, decision: Decision, now: datetime
) -> tuple[dict[str, str], dict[str, str]]:
    start, hold, decided = dict(work.passing), dict[str, str](), decision.workloads
    if decided is None:
        return start, hold
    order = np.argsort(decided.latest_start_s, kind="stable")
    is_held = decided.held & (decided.latest_start_s > now.timestamp())
    reasons = np.where(decided.held & ~is_held, Reason.DUE, decided.reason)
    columns = (is_held, reasons, decided.planned_start_s // 60, decided.latest_start_s // 60)
    for row, held, reason, planned, latest in zip(order.tolist(), *(c[order].tolist() for c in columns), strict=True):
        if members := work.held[row].members:
            is_paused = held and reason == Reason.CLEANER_HOUR and work.held[row].done_s > 0
            title = _PAUSED if is_paused else _TITLES[reason]
            text = _notice(name, title, planned, latest) if held else title
            (hold if held else start).update(dict.fromkeys(members, text))
    return start, hold


@lru_cache(maxsize=4096)
def _notice(name: str, reason: str, planned_minute: float, latest_minute: float) -> str:
    return notice(name, reason, rfc3339(60 * planned_minute), rfc3339(60 * latest_minute))


def _let_in_by(snapshot: Snapshot, decision: Decision) -> dict[str, str]:
    due_s = np.full(len(snapshot.tenants), math.inf)
    np.minimum.at(due_s, snapshot.waiting.tenant, decision.workloads.latest_start_s if decision.workloads else math.inf)
    return {tenant: rfc3339(at_s) for tenant, at_s in zip(snapshot.tenants, due_s, strict=True) if at_s < math.inf}


def _next_increases(snapshot: Snapshot, decision: Decision, now: datetime) -> dict[str, str]:
    """By tenant, when the plan next gives it room or its held work falls due, whichever comes first."""
    rises_s = np.full(len(snapshot.tenants), math.inf) if decision.opens_s is None else decision.opens_s.copy()
    if workloads := decision.workloads:
        later = workloads.planned_start_s > now.timestamp()
        np.minimum.at(rises_s, snapshot.waiting.tenant[later], workloads.planned_start_s[later])
    pairs = zip(snapshot.tenants, rises_s.tolist(), strict=True)
    return {tenant: rfc3339(rise_s) for tenant, rise_s in pairs if rise_s < math.inf}
