"""Prometheus metrics, read from the latest results at each scrape so that a deleted resource leaves no series."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from cics_engine._accounts.bills import bills_of
from cics_engine.campus.decide import CampusDecision
from cics_engine.campus.rollout import Stage
from cics_engine.control.decision import Phase
from cics_operator.reporting.power import over_cap
from cics_operator.reporting.result import Reconciled, Undecided
from cics_operator.reporting.status import is_ready

# Name, then labels beside `shaping`, then help. A unit is a core or a GPU.
SHAPING_METRICS: dict[str, tuple[tuple[str, ...], str]] = {
    "cics_phase": (("phase",), "1 for the present phase, 0 for the others"),
    "cics_ready": ((), "1 while the Ready condition is true"),
    "cics_paused": (("reason",), "1 while paused, with the reason"),
    "cics_degraded": ((), "1 while a data source or the stored state has a problem"),
    "cics_last_pass_timestamp_seconds": ((), "When the latest decision was made"),
    "cics_capacity_units": ((), "The cluster's size"),
    "cics_vcc_units": ((), "This hour's limit on all reservations"),
    "cics_curve_units": (("hours_ahead",), "The planned limit on all reservations in the coming hours"),
    "cics_budget_units": ((), "The limit on flexible reservations"),
    "cics_let_in_units": ((), "The part of the budget added for work that could wait no longer"),
    "cics_reserved_units": (("class",), "Reservations of flexible and inflexible pods"),
    "cics_held_units": ((), "Flexible work that our limits keep out"),
    "cics_oldest_wait_seconds": ((), "The whole delay of the held run that has lost most"),
    "cics_max_delay_seconds": ((), "slo.maxDelay"),
    "cics_mean_wait_seconds": ((), "The mean wait of finished work, weighted by its size"),
    "cics_late_ratio": ((), "The share of finished work that waited longer than slo.maxDelay"),
    "cics_limits_pending": ((), "Limits that are wanted and not yet in force"),
    "cics_tenant_limit_units": (("tenant",), "A namespace's or ClusterQueue's share of the budget"),
    "cics_tenant_used_units": (("tenant",), "Its admitted flexible work"),
    "cics_tenant_held_units": (("tenant",), "Its held work"),
    "cics_tenant_unit_hours_total": (("tenant",), "Its flexible work so far. (services) and (idle) are the rest"),
    "cics_tenant_energy_kwh_total": (("tenant",), "The energy of that, by the power model"),
    "cics_tenant_emitted_grams_total": (("tenant",), "Its CO2e, at the intensity that was known as it ran"),
    "cics_tenant_energy_cost_total": (("tenant",), "Its cost without the demand charge. A negative price counts as 0"),
    "cics_tenant_month_saved_grams": (("tenant",), "The CO2e that its work has saved this month. It can fall"),
    "cics_month_bill": (("schedule", "charge"), "This month's energy and peak charges so far, shaped and unshaped"),
    "cics_carbon_grams_per_kwh": ((), "The carbon forecast for this hour"),
    "cics_carbon_age_seconds": ((), "The time since the carbon source was last read successfully"),
    "cics_carbon_filled_hours": ((), "Coming hours that the carbon source left out"),
    "cics_forecast_error_ratio": (("forecast",), "The mean error of the carbon, inflexible and flexible forecasts"),
    "cics_saved_grams": (("basis",), "CO2e saved: observed, or estimated in Observe mode. It can fall"),
    "cics_saved_ratio": (("basis",), "The same as a share of the carbon of batch work"),
    "cics_held_runs_ratio": (("basis",), "The share of finished runs, by count, that were held for over 15 minutes"),
    "cics_small_runs_total": ((), "Runs that started at once because they were too small to be worth a wait"),
    "cics_power_watts": ((), "What the cluster draws: by its meter under a power limit or cap, else by the model"),
    "cics_over_power_cap": ((), "1 while that is over power.capWatts. Absent without a cap"),
    "cics_sheddable_watts": (("within",), "By how much a firm PowerLimit could lower it in 10m and in 2h"),
    "cics_late_for_power_limit_units": ((), "Work that is due, and waits for a firm PowerLimit"),
    "cics_findings": (("reason",), "Namespaces or queues with a finding of cics check"),
    "cics_lost_runs_total": ((), "CronJob runs skipped or replaced while an earlier run was held"),
}
REPLICA_METRICS = {
    "cics_leader": "1 on the replica that holds the Lease",
    "cics_failed_passes_total": "Passes that ended in an error",
}
CAMPUS_METRICS = {
    "cics_campus_planned_watts": "The sum of the members' planned peaks",
    "cics_campus_shortfall_watts": "How far that exceeds the contract",
    "cics_campus_rollout_halted": "1 while a failed check has stopped the rollout",
}
POWER_LIMIT_METRICS = {
    "cics_power_limit_watts": "The limit",
    "cics_power_limit_expected_watts": "The highest power that is expected during it",
    "cics_power_limit_drawn_watts": "The power now, once it has begun",
    "cics_power_limit_ready": "1 while work is held to it",
}

Sample = tuple[str, tuple[str, ...], float | None]


class LimitState(NamedTuple):
    """A PowerLimit's value for each of `POWER_LIMIT_METRICS`."""

    watts: float
    expected_watts: float | None
    drawn_watts: float | None
    is_ready: bool


@dataclass(frozen=True)
class ManagerState:
    now: datetime
    leader: bool
    failed_passes: int
    results: Mapping[str, Reconciled | Undecided]
    campuses: Mapping[str, CampusDecision]
    power_limits: Mapping[str, LimitState] = field(default_factory=dict)


class Metrics(Collector):
    def __init__(self, state: Callable[[], ManagerState]) -> None:
        self._state = state

    def collect(self) -> Iterator[Metric]:
        state = self._state()
        yield GaugeMetricFamily("cics_leader", REPLICA_METRICS["cics_leader"], value=state.leader)
        yield CounterMetricFamily(
            "cics_failed_passes", REPLICA_METRICS["cics_failed_passes_total"], value=state.failed_passes
        )

        families = {}
        for name, (labels, text) in SHAPING_METRICS.items():
            family = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            families[name] = family(name, text, labels=("shaping", *labels))
        for shaping, result in state.results.items():
            for name, labels, value in _samples(result, state.now.timestamp()):
                if value is not None:
                    families[name].add_metric((shaping, *labels), float(value))
        yield from families.values()

        campuses = {
            name: (sum(each.planned_watts.values()), each.shortfall_watts, each.stage is Stage.HALTED)
            for name, each in state.campuses.items()
        }
        yield from _gauges(CAMPUS_METRICS, "campus", campuses)
        yield from _gauges(POWER_LIMIT_METRICS, "power_limit", state.power_limits)


def _gauges(metrics: Mapping[str, str], label: str, values: Mapping[str, Sequence[float | None]]) -> Iterator[Metric]:
    """From each resource's value for each of the metrics."""
    for index, (name, text) in enumerate(metrics.items()):
        gauge = GaugeMetricFamily(name, text, labels=(label,))
        for resource, own in values.items():
            if (value := own[index]) is not None:
                gauge.add_metric((resource,), value)
        yield gauge


def _samples(result: Reconciled | Undecided, now_s: float) -> Iterator[Sample]:
    yield from (("cics_phase", (phase.value,), phase is result.phase) for phase in Phase)
    yield "cics_ready", (), is_ready(result)
    yield "cics_paused", (result.cause.reason,), True if result.phase is Phase.PAUSED else None
    if isinstance(result, Reconciled):
        yield "cics_degraded", (), bool(result.problems)
        yield "cics_last_pass_timestamp_seconds", (), result.at.timestamp()
        yield from _load_samples(result, now_s)
        yield from _forecast_samples(result, now_s)
        yield from _result_samples(result)
        yield from _account_samples(result)
        yield from _power_samples(result)


def _load_samples(result: Reconciled, now_s: float) -> Iterator[Sample]:
    snapshot, decision = result.snapshot, result.decision
    yield "cics_capacity_units", (), snapshot.capacity
    yield "cics_budget_units", (), decision.budget
    yield "cics_let_in_units", (), decision.let_in
    yield "cics_reserved_units", ("flexible",), snapshot.running.amount.sum()
    yield "cics_reserved_units", ("inflexible",), snapshot.inflexible_reserved
    yield "cics_held_units", (), result.held_amount
    yield "cics_oldest_wait_seconds", (), now_s - snapshot.waiting.submitted_s[result.held > 0].min(initial=now_s)
    yield "cics_max_delay_seconds", (), result.spec.slo.max_delay.total_seconds()
    yield "cics_limits_pending", (), result.convergence.pending
    for tenant in result.tenants:
        yield "cics_tenant_limit_units", (tenant.name,), tenant.limit
        yield "cics_tenant_used_units", (tenant.name,), tenant.used
        yield "cics_tenant_held_units", (tenant.name,), tenant.held


def _power_samples(result: Reconciled) -> Iterator[Sample]:
    power, has_cap = result.power, result.spec.power.cap_watts is not None
    yield "cics_power_watts", (), power.watts
    yield "cics_over_power_cap", (), over_cap(result.spec, power) is not None if has_cap else None
    yield "cics_sheddable_watts", ("10m",), power.sheddable_in_ten_minutes
    yield "cics_sheddable_watts", ("2h",), power.sheddable_in_two_hours
    yield "cics_late_for_power_limit_units", (), result.late_for_power_limit


def _forecast_samples(result: Reconciled, now_s: float) -> Iterator[Sample]:
    curve, readings = result.decision.curve, result.readings
    if curve:
        yield "cics_vcc_units", (), curve.vcc[0]
        yield "cics_carbon_grams_per_kwh", (), curve.carbon[0]
        yield from (("cics_curve_units", (str(ahead),), vcc) for ahead, vcc in enumerate(curve.vcc[:24]))
    yield "cics_carbon_age_seconds", (), now_s - readings.carbon_fetched_s if readings.carbon_fetched_s else None
    yield "cics_carbon_filled_hours", (), readings.filled_hours
    if (error_pct := result.savings.forecast_error_pct) is not None:
        yield "cics_forecast_error_ratio", ("carbon",), error_pct / 100
    if plan := result.day_plan:
        yield "cics_forecast_error_ratio", ("inflexible",), plan.accuracy.inflexible_mape / 100
        yield "cics_forecast_error_ratio", ("flexible",), plan.accuracy.flexible_mape / 100


def _result_samples(result: Reconciled) -> Iterator[Sample]:
    savings = result.savings
    yield "cics_mean_wait_seconds", (), savings.mean_wait_h * 3600
    yield "cics_late_ratio", (), savings.late_pct / 100
    for basis, figures in (("observed", savings), ("estimated", savings.estimate)):
        if figures:
            yield "cics_saved_grams", (basis,), figures.saved_kg * 1000
            yield "cics_saved_ratio", (basis,), figures.saved_pct / 100
            yield "cics_held_runs_ratio", (basis,), figures.held_pct / 100
    yield "cics_small_runs_total", (), result.small_runs.count
    reasons = [finding.reason for finding in result.findings]
    yield from (("cics_findings", (reason,), reasons.count(reason)) for reason in sorted(set(reasons)))
    yield "cics_lost_runs_total", (), result.lost_runs


def _account_samples(result: Reconciled) -> Iterator[Sample]:
    account = result.month.account if result.month else None
    bills = bills_of([account]) if account else None
    for name, counter in result.counters.items():
        yield "cics_tenant_unit_hours_total", (name,), counter.unit_hours
        yield "cics_tenant_energy_kwh_total", (name,), counter.kwh
        yield "cics_tenant_emitted_grams_total", (name,), counter.kg * 1000
        yield "cics_tenant_energy_cost_total", (name,), counter.energy_cost if bills or counter.energy_cost else None
    for name, sums in account.rows.items() if account else ():
        yield "cics_tenant_month_saved_grams", (name,), sums.saved_kg * 1000 or None
    for schedule, bill in (("shaped", bills.shaped), ("unshaped", bills.unshaped)) if bills else ():
        yield "cics_month_bill", (schedule, "energy"), bill.energy
        yield "cics_month_bill", (schedule, "peak"), bill.peak
