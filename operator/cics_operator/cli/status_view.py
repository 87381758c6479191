"""A ClusterShaping's status for the terminal."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any

from pydantic import ValidationError
from rich.console import Group, RenderableType
from rich.text import Text

from cics_engine._accounts.bills import Bill, Bills
from cics_engine.control.decision import Phase
from cics_engine.model.hours import hour_of
from cics_engine.model.snapshot import Cause
from cics_engine.report._money import bill_lines
from cics_engine.report.figures import fixed, mass, percent, power, span
from cics_operator.cli.power_limits import Limit, power_lines
from cics_operator.cli.terminal import curve_table, plain, table_of
from cics_operator.cluster.resources import Shaping, pause_command
from cics_operator.enforcers.holds import POWER_LIMIT, REFUSED
from cics_operator.reporting.outlook import curve_of
from cics_operator.reporting.schema import CarbonData, Load, Passing, ShapingStatus, Small, Worker

_TENANTS_SHOWN = 20
_RUNS_SHOWN = 3
# The operator moves the curve on within seconds of the hour.
_STALE_AFTER = timedelta(hours=1, minutes=5)
_COLOURS = {Phase.SHAPING: "green", Phase.UNSHAPED: "yellow", Phase.PAUSED: "yellow"}
_STALE = (
    "No operator is running, so this status is stale and nothing is planned. The release job lifts any limits that "
    "are left, as does `cics release`. `-o json` shows what it has saved."
)
_CAPACITY_SOURCES = {
    "Karpenter": ", by Karpenter's limits",
    "ClusterAutoscaler": ", by the cluster autoscaler's limits",
    "Nodes": ", by the nodes",
}
_BASES = {"Measured": "measured carbon", "PartlyMeasured": "measured and forecast carbon"}


def status_view(shaping: Shaping, now: datetime, *, is_stale: bool = False, limits: Sequence[Limit] = ()) -> Group:
    """The status `is_stale` if no operator runs."""
    try:
        status = ShapingStatus.model_validate(shaping.status, extra="ignore")
    except ValidationError:
        return Group(plain(f"{shaping.name}: this version of cics cannot read its status; try -o json"))
    if status.phase is None:
        return Group(plain(f"{shaping.name}: no status yet. Is the operator running?"))
    zone = UTC if isinstance(shaping.spec, Cause) else shaping.spec.zone
    if is_stale:
        return Group(plain(f"{shaping.name}: Stale", "bold red"), plain(_STALE))
    parts: list[list[RenderableType]] = [
        [
            plain(f"{shaping.name}: {status.phase}", f"bold {_COLOURS.get(status.phase, 'cyan')}"),
            plain(f"{status.message} ({status.reason})"),
            *(plain(f"! {warning}", "yellow") for warning in dict.fromkeys(_warnings(shaping, status, now))),
            *([plain(_load(status.load))] if status.load else []),
            *(plain(sentence) for sentence in _own_forecast(status.carbon, zone)),
        ],
        [curve_table(curve_of(status), zone, now_hour=hour_of(now))] if status.curve else [],
        list(_dispatched(status.multi_kueue) if status.multi_kueue else _waiting(shaping.name, status, zone, now)),
        [plain(sentence) for sentence in power_lines(status.power, limits, zone)],
        [plain(_passing(status.passing))] if status.passing else [],
        [plain(_small(status.small, zone))] if status.small else [],
        [plain(sentence) for sentence in _savings(status.savings or {}, zone)],
        [plain(sentence) for sentence in _bills(status, zone)],
    ]
    return Group(*[item for part in parts if part for item in (Text(), *part)][1:])


def _amount(value: float) -> str:
    return f"{value:,.3f}".rstrip("0").rstrip(".") if value < 100 else fixed(value, 0)


def _clock(moment: str, zone: tzinfo, form: str = "%a %H:%M") -> str:
    return datetime.fromisoformat(moment).astimezone(zone).strftime(form)


def _warnings(shaping: Shaping, status: ShapingStatus, now: datetime) -> Iterator[str]:
    if status.curve and now - datetime.fromisoformat(status.curve[0].start) > _STALE_AFTER:
        yield f"This status is from the hour of {status.curve[0].start}. Is the operator running?"
    if status.observed_generation != shaping.item["metadata"].get("generation"):
        yield "The operator has not yet taken up the latest change to the spec."
    for condition in status.conditions or ():
        healthy = (condition.status == "True") == (condition.type in ("Ready", "Applied"))
        if not healthy and condition.message != status.message:
            yield f"{condition.reason}: {condition.message}"
    if status.carbon and status.carbon.next_try_at:
        yield f"The carbon source is tried again at {status.carbon.next_try_at}, or as soon as its Secret changes."
    if status.lost_runs:
        yield f"CronJob runs skipped or replaced while an earlier run was held: {status.lost_runs}"


def _own_forecast(carbon: CarbonData | None, zone: tzinfo) -> Iterator[str]:
    if carbon and (own := carbon.own_forecast):
        until = _clock(own.measured_until, zone, "%a %d %b %H:%M")
        error = "It is too soon to say how far off it is."
        if own.error_pct is not None:
            error = f"On the last measured days it was off by {percent(own.error_pct)} of the mean intensity."
        yield f"The carbon forecast is cics's own, from what {carbon.source} measured until {until}. {error}"


def _load(load: Load) -> str:
    budget = "" if load.budget is None else f" on a budget of {_amount(load.budget)}"
    source = _CAPACITY_SOURCES.get(load.capacity_source or "", "")
    return (
        f"Capacity {_amount(load.capacity)}{source}: {_amount(load.inflexible)} inflexible, "
        f"{_amount(load.flexible)} flexible{budget}."
        + (f" The budget includes {_amount(load.let_in)} for work that could wait no longer." if load.let_in else "")
        + (" Running work is not evicted to meet it." if load.over_budget else "")
    )


def _passing(passing: Passing) -> str:
    creators = ", ".join(f"{creator.name} ({_amount(creator.amount)})" for creator in passing.creators)
    return (
        f"Not held, because no integration knows their creator: {passing.pods} pods with {_amount(passing.amount)}, "
        f"from {creators}. If some can wait, {passing.opt_in}."
    )


def _small(small: Small, zone: tzinfo) -> str:
    latest = f"The latest was {small.latest}, at {_clock(small.latest_at, zone)}."
    return f"Runs that started at once, being too small to be worth a wait: {small.runs:,}. {latest}"


def _waiting(name: str, status: ShapingStatus, zone: tzinfo, now: datetime) -> Iterator[RenderableType]:
    if status.load is None:
        return
    held = [tenant for tenant in status.tenants or () if tenant.held]
    if not held:
        yield plain("Nothing is waiting.")
        return
    table = table_of("Who waits", numbers=("Held", "Running", "Limit", "Since", "Let in by"))
    for tenant in held[:_TENANTS_SHOWN]:
        limited = tenant.limit is not None
        table.add_row(
            plain(tenant.name),
            _amount(tenant.held),
            _amount(tenant.used),
            "none" if tenant.limit is None else _amount(tenant.limit),
            _clock(tenant.held_since, zone) if tenant.held_since else "-",
            _clock(tenant.let_in_by, zone) if tenant.let_in_by and limited else "-",
        )
    yield table
    if len(held) > _TENANTS_SHOWN:
        yield plain(f"Others wait too: {_amount(status.load.held)} is held in all.")
    if runs := [tenant.longest_held for tenant in held[:_RUNS_SHOWN] if tenant.longest_held]:
        hint = ' kubectl may show a held Job as "Running".' if runs[0].startswith("Job") else ""
        yield plain(f"Held longest: {', '.join(runs)}.{hint} `cics why KIND/NAME` explains any one.")
    if refused := [tenant.name for tenant in held if tenant.reason == REFUSED]:
        yield plain(f"The API server refuses to let go of work in {', '.join(refused)}. `cics why` gives its answer.")
        return
    if for_power := [tenant.name for tenant in held if tenant.reason == POWER_LIMIT]:
        yield plain(f"Work in {', '.join(for_power[:_TENANTS_SHOWN])} waits so that a power limit or the cap is kept.")
    if status.power and status.power.holds_work:
        return
    if status.phase is not Phase.SHAPING:
        stuck = any(tenant.limit is not None for tenant in held)
        yield plain("A limit could not be lifted." if stuck else "No limit of ours is in force, so we hold nothing.")
        return
    rises = sorted((tenant.next_increase, tenant.name) for tenant in held if tenant.next_increase)
    if rises:
        yield plain(f"The limit of {rises[0][1]} is the next to rise, at {_clock(rises[0][0], zone)}.")
    if status.next_increase and status.curve:
        rise = next((hour for hour in status.curve if hour.start == status.next_increase), status.curve[-1])
        yield plain(
            f"The curve next rises at {_clock(rise.start, zone)}, when the grid is forecast at "
            f"{rise.carbon:,.0f} g/kWh against {status.curve[0].carbon:,.0f} now."
        )
    elif status.load.flexible and not for_power:
        yield plain("The curve is at its highest, so this work gets in as running work ends.")
    elif not for_power:
        yield plain("The curve is at its highest, and services and the headroom leave too little of it for this work.")
    yield plain(f"To lift the limits for two hours: {pause_command(name, now + timedelta(hours=2))}", "dim")


def _dispatched(worker: Worker) -> Iterator[RenderableType]:
    yield plain(f"Of the work that the dispatcher holds, {_amount(worker.awaited)} is expected on {worker.cluster}.")
    if worker.origins:
        table = table_of("Ran here, with its home", numbers=("Unit-hours",))
        for origin in worker.origins:
            table.add_row(plain(origin.home or "(none)"), _amount(origin.unit_hours))
        yield table


def _savings(savings: dict[str, Any], zone: tzinfo) -> Iterator[str]:
    if not savings:
        return
    if not (savings.get("finishedUnitHours") or "byPlaceKg" in savings):
        yield "Nothing is saved yet: work counts once it has finished."
        return
    estimate = savings.get("estimate")
    if estimate:
        yield f"In the last {fixed(estimate['days'])} days, enforcing would have saved {_outcome(estimate)}"
    if savings["savedKg"] or not estimate:
        yield f"Saved since {_clock(savings['since'], zone, '%Y-%m-%d')}: {_outcome(savings)}"
    if "byPlaceKg" in savings:
        yield f"Of that, {mass(savings['byPlaceKg'])} is by place and {mass(savings['byTimeKg'])} by time."
    error = savings.get("forecastErrorPct")
    yield f"This rests on {_BASES.get(savings['carbonBasis'], 'forecast carbon alone')}." + (
        "" if error is None else f" The forecast was off by {percent(error)} on average."
    )
    if trial := savings.get("experiment"):
        gap = {name: power(watts) for name, watts in trial.get("dirtiestHours", {}).items()}
        yield f"Experiment, {trial['shapedDays']} shaped and {trial['controlDays']} control days: " + (
            f"power in the dirtiest hours changed by {gap['mean']} (95% interval {gap['low']} to {gap['high']})."
            if gap
            else "too few for an interval."
        )


def _bills(status: ShapingStatus, zone: tzinfo) -> Iterator[str]:
    if status.bill:
        totals, parts = _bill_lines(status.bill.model_dump(by_alias=True))
        since = _clock(status.bill.since, zone, "%Y-%m-%d")
        yield f"This month's bill since {since} is {totals}: {parts}. `cics statement` has it by tenant."
    if estimated := (status.savings or {}).get("estimate", {}).get("bills"):
        totals, parts = _bill_lines(estimated)
        yield f"Enforcing would have made the bill for the estimate's days {totals}: {parts}."


def _bill_lines(shown: dict[str, Any]) -> list[str]:
    shaped, unshaped = (
        Bill(energy=part["energy"], peak=part["peak"], peak_kilowatts=part["peakKilowatts"])
        for part in (shown["shaped"], shown["unshaped"])
    )
    return bill_lines(Bills(shaped, unshaped, currency=shown.get("currency") or ""))


def _outcome(figures: dict[str, float]) -> str:
    # An older operator does not count them.
    held = f"{percent(figures['heldPct'])} of jobs were held. " if "heldPct" in figures else ""
    return (
        f"{mass(figures['savedKg'])} CO2e, {percent(figures['savedPct'])} of batch carbon and "
        f"{percent(figures['clusterSavedPct'])} of the cluster's. "
        f"{held}Mean wait {span(figures['meanWaitH'])}, {percent(figures['latePct'])} late."
    )
