"""A ClusterShaping's status, from the result of a pass. Pure."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict

from cics_engine._accounts.bills import bills_of
from cics_engine.control._preview import outlook_of
from cics_engine.control.decide import known_history
from cics_engine.control.decision import Phase
from cics_engine.forecast.power import cluster_power
from cics_engine.model.hours import rfc3339
from cics_engine.model.snapshot import Cause
from cics_engine.savings._bookkeeping import Part
from cics_operator.observe.findings import OVERLAPS, Finding
from cics_operator.observe.passing import OPT_IN, Creator
from cics_operator.reporting import schema
from cics_operator.reporting.outlook import published
from cics_operator.reporting.power import over_cap
from cics_operator.reporting.publish import UndatedCondition
from cics_operator.reporting.result import Reconciled, Undecided
from cics_operator.reporting.small import SmallRuns
from cics_operator.sources.feeds import Readings

_TENANTS_SHOWN = 50
_FINDINGS_SHOWN = _CREATORS_SHOWN = 10
_PLANNED_REASONS = {"ControlDay", "AwaitingRollout"}


def status_of(result: Reconciled | Undecided, operator_namespace: str) -> schema.ShapingStatus:
    status = schema.ShapingStatus(
        phase=result.phase,
        reason=result.cause.reason,
        message=result.cause.message,
        operator_namespace=operator_namespace,
        curve=(),
    )
    if isinstance(result, Undecided):
        return status
    readings, plan, rise_s = result.readings, result.day_plan, result.decision.curve.next_increase_s
    busiest = sorted(result.tenants, key=lambda tenant: (-tenant.held, -tenant.used, tenant.name))[:_TENANTS_SHOWN]
    outlook = outlook_of(result.spec, result.snapshot, result.decision)
    return status.model_copy(
        update={
            "curve": tuple(map(schema.CurveHour.model_validate, result.decision.curve.rows())),
            "next_increase": rfc3339(rise_s) if rise_s < math.inf else None,
            "load": _load(result),
            "power": _power(result),
            "tenant_count": len(result.snapshot.tenants),
            "tenants": tuple(busiest),
            "passing": _passing(result.passing),
            "small": _small(result.small_runs),
            "outlook": published(outlook) if outlook else None,
            "lost_runs": result.lost_runs or None,
            "carbon": _carbon(readings),
            "day": plan
            and schema.Day(
                theta=round(plan.theta, 3),
                expected=round(plan.expected_reserved, 3),
                power_model=plan.power_source,
                inflexible_error_pct=round(plan.accuracy.inflexible_mape, 2),
                flexible_error_pct=round(plan.accuracy.flexible_mape, 2),
            ),
            "multi_kueue": _worker(result),
            "bill": _bill(result.month),
            "savings": result.savings.status(),
        }
    )


def _bill(part: Part | None) -> schema.Bill | None:
    if not (part and part.account and (bills := bills_of([part.account]))):
        return None
    shaped, unshaped = (
        schema.Charges(**{name: round(value, 4) + 0.0 for name, value in asdict(bill).items()})
        for bill in (bills.shaped, bills.unshaped)
    )
    return schema.Bill(
        month=part.account.month.name,
        since=rfc3339(part.opened_s),
        currency=bills.currency or None,
        shaped=shaped,
        unshaped=unshaped,
    )


def _passing(creators: Sequence[Creator]) -> schema.Passing | None:
    if not creators:
        return None
    return schema.Passing(
        pods=sum(creator.pods for creator in creators),
        amount=round(sum(creator.amount for creator in creators), 3),
        creators=tuple(schema.Creator(**creator._asdict()) for creator in creators[:_CREATORS_SHOWN]),
        opt_in=OPT_IN,
    )


def _small(runs: SmallRuns) -> schema.Small | None:
    return schema.Small(runs=runs.count, latest=runs.latest, latest_at=rfc3339(runs.latest_s)) if runs.count else None


def _worker(result: Reconciled) -> schema.Worker | None:
    if result.spec.multi_kueue is None:
        return None
    hours = sorted(result.dispatched.unit_hours.items())
    origins = tuple(schema.Origin(home=home or None, unit_hours=round(amount, 1)) for home, amount in hours)
    return schema.Worker(cluster=result.spec.multi_kueue.cluster, awaited=round(result.awaited, 3), origins=origins)


def is_ready(result: Reconciled | Undecided) -> bool:
    """Whether the operator is doing what the spec asks, which includes learning, observing and pausing."""
    if isinstance(result, Reconciled) and result.convergence.failure:
        return False
    return result.phase is not Phase.UNSHAPED or result.cause.reason in _PLANNED_REASONS


def conditions(result: Reconciled | Undecided) -> Iterator[UndatedCondition]:
    """Ready and Paused always, Applied with every decision, and the others only while they are true."""
    ready, paused = is_ready(result), result.phase is Phase.PAUSED
    failure = result.convergence.failure if isinstance(result, Reconciled) else None
    yield UndatedCondition("Ready", ready, failure or result.cause, warns=not ready)
    yield UndatedCondition("Paused", paused, result.cause if paused else Cause("NotPaused", ""), warns=paused)
    if isinstance(result, Undecided):
        return
    if result.convergence.no_effect:
        yield UndatedCondition("Applied", False, result.convergence.no_effect)
    elif pending := result.convergence.pending:
        waiting = Cause("Pending", f"Kubernetes has yet to take up the limits of {pending} tenants")
        yield UndatedCondition("Applied", False, failure or waiting)
    else:
        reason = "InForce" if result.limits.tenants else "NoLimits"
        yield UndatedCondition("Applied", True, Cause(reason, f"{len(result.limits.tenants)} limits are in force"))
    if result.problems:
        summary = "; ".join(problem.message for problem in result.problems)
        yield UndatedCondition("Degraded", True, Cause(result.problems[0].reason, summary), warns=True)
    if excess := over_cap(result.spec, result.power):
        yield UndatedCondition("OverPowerCap", True, excess, warns=True)
    overlaps = [finding for finding in result.findings if finding.reason in OVERLAPS]
    risks = [finding for finding in result.findings if finding.reason not in OVERLAPS]
    for kind, findings in (("Overlapping", overlaps), ("WorkloadsAtRisk", risks)):
        if findings:
            yield UndatedCondition(kind, True, _summary(findings), warns=True)


def _summary(findings: Sequence[Finding]) -> Cause:
    """One of each reason first, so that a reason common to many namespaces does not crowd out the others."""
    firsts = list({finding.reason: finding for finding in reversed(findings)}.values())
    shown = sorted(findings, key=lambda finding: finding not in firsts)[:_FINDINGS_SHOWN]
    lines = [f"{f.message}{f' ({f.tenant} is left unshaped)' if f.blocks else ''}." for f in shown]
    more = f" `cics check` lists {len(findings) - len(shown)} more." if len(findings) > len(shown) else ""
    return Cause(findings[0].reason, " ".join(lines) + more)


def _power(result: Reconciled) -> schema.Power:
    capacity, written = result.snapshot.capacity, result.written_spec.power
    curve = cluster_power(result.spec, known_history(result.decision.state, result.snapshot), capacity)
    sources = {
        "Measured": curve.source == "measured",
        "GpuModel": result.spec.power != written,
        "Spec": written.idle_watts_per_unit is not None or written.busy_watts_per_unit is not None,
    }
    now, starts_s = result.power, [limit.start_s for limit in result.snapshot.power_limits]
    return schema.Power(
        source=next((name for name, applies in sources.items() if applies), "Default"),
        idle_watts=round(float(curve.watts(0.0))),
        busy_watts=round(float(curve.watts(capacity))),
        gpu_models=result.gpu_models or None,
        watts=round(now.watts),
        sheddable=schema.Sheddable(
            ten_minutes=round(now.sheddable_in_ten_minutes), two_hours=round(now.sheddable_in_two_hours)
        ),
        holds_work=result.decision.holds_for_power or None,
        limited_from=rfc3339(max(min(starts_s), 0.0)) if starts_s else None,
    )


def _carbon(readings: Readings) -> schema.CarbonData:
    own = None
    if made := readings.own_forecast:
        error_pct = None if made.error_pct is None else round(made.error_pct, 1)
        own = schema.OwnForecast(measured_until=rfc3339(made.measured_until_s), error_pct=error_pct)
    return schema.CarbonData(
        source=readings.carbon_source,
        fetched_at=rfc3339(readings.carbon_fetched_s) if readings.carbon_fetched_s else None,
        filled_hours=readings.filled_hours,
        next_try_at=rfc3339(readings.carbon_retry_s) if readings.carbon_retry_s else None,
        own_forecast=own,
    )


def _load(result: Reconciled) -> schema.Load:
    snapshot, budget = result.snapshot, result.decision.budget
    flexible = float(snapshot.running.amount.sum())
    return schema.Load(
        capacity=round(snapshot.capacity, 3),
        capacity_source=str(result.capacity_source),
        inflexible=round(snapshot.inflexible_reserved, 3),
        flexible=round(flexible, 3),
        held=round(result.held_amount, 3),
        budget=None if budget is None else round(budget, 3),
        let_in=round(result.decision.let_in, 3) or None,
        over_budget=None if budget is None else round(max(0.0, flexible - budget), 3) or None,
    )
