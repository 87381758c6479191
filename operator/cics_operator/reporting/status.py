"""A ClusterShaping's status, from the outcome of a pass. Pure."""

import math
from collections.abc import Iterator, Sequence

from cics_engine.control.decision import Phase
from cics_engine.model.hours import rfc3339
from cics_engine.model.snapshot import Cause
from cics_operator.observe.findings import Finding
from cics_operator.observe.scope import OVERLAP_KEPT, OVERLAP_LOST
from cics_operator.reporting import schema
from cics_operator.reporting.outcome import Halt, Outcome, TenantLoad
from cics_operator.reporting.publish import Verdict

_TENANTS_SHOWN = 50
_FINDINGS_SHOWN = 10
_PLANNED_REASONS = {"ControlDay", "AwaitingRollout"}


def status_of(outcome: Outcome | Halt, operator_namespace: str) -> schema.ShapingStatus:
    status = schema.ShapingStatus(
        phase=outcome.phase,
        reason=outcome.cause.reason,
        message=outcome.cause.message,
        operator_namespace=operator_namespace,
        curve=(),
    )
    if isinstance(outcome, Halt):
        return status
    readings, plan, rise_s = outcome.readings, outcome.day_plan, outcome.decision.curve.next_increase_s
    busiest = sorted(outcome.tenants, key=lambda tenant: (-tenant.held, -tenant.used, tenant.name))[:_TENANTS_SHOWN]
    return status.model_copy(
        update={
            "curve": tuple(map(schema.CurveHour.model_validate, outcome.decision.curve.rows())),
            "next_increase": rfc3339(rise_s) if rise_s < math.inf else None,
            "load": _load(outcome),
            "tenant_count": len(outcome.tenants),
            "tenants": tuple(map(_tenant, busiest)),
            "lost_runs": outcome.lost_runs or None,
            "carbon": schema.CarbonData(
                source=readings.carbon_source,
                fetched_at=rfc3339(readings.carbon_fetched_s) if readings.carbon_fetched_s else None,
                filled_hours=readings.filled_hours,
                next_try_at=rfc3339(readings.carbon_retry_s) if readings.carbon_retry_s else None,
            ),
            "day": plan
            and schema.Day(
                theta=round(plan.theta, 3),
                expected=round(plan.expected_reserved, 3),
                power_model=plan.power_source,
                inflexible_error_pct=round(plan.accuracy.inflexible_mape, 2),
                flexible_error_pct=round(plan.accuracy.flexible_mape, 2),
            ),
            "savings": outcome.savings.status(),
        }
    )


def is_ready(outcome: Outcome | Halt) -> bool:
    """Whether the operator is doing what the spec asks, which includes learning, observing and pausing."""
    if isinstance(outcome, Outcome) and outcome.delivery.failure:
        return False
    return outcome.phase is not Phase.UNSHAPED or outcome.cause.reason in _PLANNED_REASONS


def verdicts(outcome: Outcome | Halt) -> Iterator[Verdict]:
    """Ready and Paused always, Applied with every decision, and the others only while they are true."""
    ready, paused = is_ready(outcome), outcome.phase is Phase.PAUSED
    failure = outcome.delivery.failure if isinstance(outcome, Outcome) else None
    yield Verdict("Ready", ready, failure or outcome.cause, warns=not ready)
    yield Verdict("Paused", paused, outcome.cause if paused else Cause("NotPaused", ""), warns=paused)
    if isinstance(outcome, Halt):
        return
    if pending := outcome.delivery.pending:
        waiting = Cause("Pending", f"Kubernetes has yet to take up the limits of {pending} tenants")
        yield Verdict("Applied", False, failure or waiting)
    else:
        count = len(outcome.limits.shares)
        yield Verdict("Applied", True, Cause("InForce" if count else "NoLimits", f"{count} limits are in force"))
    if outcome.problems:
        summary = "; ".join(problem.message for problem in outcome.problems)
        yield Verdict("Degraded", True, Cause(outcome.problems[0].reason, summary), warns=True)
    overlaps = [finding for finding in outcome.findings if finding.reason in (OVERLAP_LOST, OVERLAP_KEPT)]
    risks = [finding for finding in outcome.findings if finding.reason not in (OVERLAP_LOST, OVERLAP_KEPT)]
    for kind, findings in (("Overlapping", overlaps), ("WorkloadsAtRisk", risks)):
        if findings:
            yield Verdict(kind, True, _summary(findings), warns=True)


def _summary(findings: Sequence[Finding]) -> Cause:
    """One of each reason first, so that a reason common to many namespaces does not crowd out the others."""
    firsts = list({finding.reason: finding for finding in reversed(findings)}.values())
    shown = sorted(findings, key=lambda finding: finding not in firsts)[:_FINDINGS_SHOWN]
    lines = [f"{f.message}{f' ({f.tenant} is left unshaped)' if f.blocks else ''}." for f in shown]
    more = f" `cics check` lists {len(findings) - len(shown)} more." if len(findings) > len(shown) else ""
    return Cause(findings[0].reason, " ".join(lines) + more)


def _load(outcome: Outcome) -> schema.Load:
    snapshot, budget = outcome.snapshot, outcome.decision.budget
    flexible = float(snapshot.running.amount.sum())
    return schema.Load(
        capacity=round(snapshot.capacity, 3),
        inflexible=round(snapshot.inflexible_reserved, 3),
        flexible=round(flexible, 3),
        held=round(float(snapshot.waiting.amount.sum()), 3),
        budget=None if budget is None else round(budget, 3),
        let_in=round(outcome.decision.let_in, 3) or None,
        over_budget=None if budget is None else round(max(0.0, flexible - budget), 3) or None,
    )


def _tenant(load: TenantLoad) -> schema.Tenant:
    return schema.Tenant(
        name=load.name,
        limit=load.limit,
        used=load.used,
        held=load.held,
        held_since=rfc3339(load.held_since_s) if load.held else None,
        let_in_by=rfc3339(load.let_in_by_s) if load.held else None,
        longest_held=load.longest_held,
        next_increase=load.next_increase,
    )
