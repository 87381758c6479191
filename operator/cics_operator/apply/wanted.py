"""The limits that a decision asks for. Pure."""

from datetime import datetime

import numpy as np

from cics_engine.control.decision import Decision
from cics_engine.model.hours import HOUR_S, rfc3339
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.fields import format_duration
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.apply.limits import REMOTE, Limits
from cics_operator.cluster.resources import PAUSE_ANNOTATION


def overdue_tenants(spec: ShapingSpec, snapshot: Snapshot, now: datetime) -> list[str]:
    """Their due work was given room and still has not started, so our idea of its size may be wrong."""
    waiting = snapshot.waiting
    overdue = now.timestamp() - waiting.submitted_s > spec.slo.max_delay.total_seconds()
    return [snapshot.tenants[index] for index in np.unique(waiting.tenant[overdue])]


def next_increase(decision: Decision) -> str | None:
    """When the curve next leaves clearly more for flexible work than it does now."""
    curve = decision.curve
    rises = np.flatnonzero(curve.flexible > 1.05 * curve.flexible[:1] + 1e-3)
    return rfc3339((curve.first_hour + int(rises[0])) * HOUR_S) if len(rises) else None


def limits_of(name: str, spec: ShapingSpec, snapshot: Snapshot, decision: Decision, now: datetime) -> Limits:
    if decision.limits is None:
        return Limits()
    lifted = overdue_tenants(spec, snapshot, now)
    notice = {
        "cics.dev/why": "Flexible work waits here for hours when the grid's electricity is cleaner. "
        f"A Job starts by itself within {format_duration(spec.slo.max_delay)}.",
        "cics.dev/next-increase": next_increase(decision) or "none planned: this hour's limit is the highest ahead",
        "cics.dev/way-out": ("Use another PriorityClass for urgent work. " if spec.flexible.priority_classes else "")
        + f"An administrator lifts the limit with: kubectl annotate clustershaping {name} {PAUSE_ANNOTATION}=TIME",
    }
    return Limits(
        spec.resource,
        spec.flexible.priority_classes,
        {t: share for t, share in zip(snapshot.tenants, decision.limits.tolist(), strict=True) if t not in lifted},
        frozenset(snapshot.tenants[index] for index in np.unique(snapshot.waiting.tenant)),
        notice | ({REMOTE: "true"} if spec.cluster else {}),
    )
