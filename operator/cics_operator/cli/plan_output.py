"""What `cics plan` prints, for people and as JSON."""

from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from cics_engine.dayahead.planner import NO_CARBON_FORECAST, ClusterInputs, DayPlan, JointPlan
from cics_engine.files.fleet import Site
from cics_engine.forecast.load import INSUFFICIENT_HISTORY
from cics_engine.model.hours import day_of
from cics_operator.cli.terminal import curve_table, plain, table_of

_SHAPED = "Shaped"
_LEVELS, _ASCII_LEVELS = "▁▂▃▄▅▆▇█", "_.:=+*#"


def as_json(plan: DayPlan) -> dict[str, Any]:
    accuracy = plan.accuracy
    errors = {
        "days": accuracy.days,
        "inflexible": round(accuracy.inflexible_mape, 2),
        "flexible": round(accuracy.flexible_mape, 2),
        "reserved": round(accuracy.reserved_mape, 2),
    }
    rows: list[dict[str, Any]] = plan.curve.rows()
    if plan.carbon_hours_filled == len(rows) and not plan.curve.carbon.any():
        rows = [row | {"carbon": None} for row in rows]
    return {
        "shaped": plan.unshaped is None,
        "reason": plan.unshaped.reason if plan.unshaped else _SHAPED,
        "message": plan.unshaped.message if plan.unshaped else "",
        "day": plan.day.isoformat(),
        "theta": _printed_theta(plan, rows),
        "alpha": plan.alpha and round(plan.alpha, 4),
        "expected_reserved": round(plan.expected_reserved, 3),
        "expected_flexible": round(plan.expected_flexible, 3),
        "mape_pct": errors if accuracy.days else None,
        "peak_watts": round(plan.peak_watts, 1),
        "power_source": plan.power_source,
        "carbon_hours_filled": plan.carbon_hours_filled,
        "curve": rows,
    }


def _printed_theta(plan: DayPlan, rows: list[dict[str, Any]]) -> float:
    """The rows are rounded one by one, which must not make the printed curve sum to less than the printed Θ."""
    theta = round(plan.theta, 3)
    return theta if plan.unshaped else min(theta, sum(row["vcc"] for row in rows))


def cluster_view(cluster: ClusterInputs, plan: DayPlan) -> RenderableType:
    zone, unit = cluster.settings.zone, f"{cluster.settings.resource}-hours"
    facts = Table.grid(padding=(0, 2))
    facts.add_column(style="dim", no_wrap=True)

    def fact(name: str, text: str) -> None:
        facts.add_row(name, Text(text))

    if plan.unshaped:
        title = Text(f"{plan.day} is not shaped ({plan.unshaped.reason}): {plan.unshaped.message}", "bold yellow")
        if plan.unshaped.reason in (INSUFFICIENT_HISTORY, NO_CARBON_FORECAST):
            for name, hours in (("History", cluster.history.hours), ("Carbon", cluster.carbon.forecast.hours)):
                fact(name, f"{day_of(hours[0], zone)} to {day_of(hours[-1], zone)}" if hours else "none")
    else:
        title = Text(f"{plan.day} is shaped", "bold green")
        planned, mean = _budget_carbon(plan), plan.curve.carbon.mean()
        fact("Carbon", f"the flexible budget lies at {planned:,.0f} g/kWh; the day's mean is {mean:,.0f}")
    if (accuracy := plan.accuracy).days:
        fact(
            "Forecast", f"{plan.expected_reserved:,.0f} {unit} reserved, {plan.expected_flexible:,.0f} of flexible use"
        )
        margin = f", room for {plan.alpha:.2f} times the flexible forecast" if plan.alpha else ""
        fact("Daily limit", f"{plan.theta:,.0f} {unit}{margin}")
        fact(
            "Mean errors",
            f"inflexible {accuracy.inflexible_mape:.1f}%, flexible {accuracy.flexible_mape:.1f}%,"
            f" reserved {accuracy.reserved_mape:.1f}% over {accuracy.days} days",
        )
        fact("Peak power", f"{plan.peak_watts / 1000:,.1f} kW by the {plan.power_source} power curve")
    if plan.carbon_hours_filled and plan.curve.carbon.any():
        fact("Filled", f"{plan.carbon_hours_filled} of {len(plan.curve)} hours of carbon are estimated from others")
    return Group(title, facts, "", curve_table(plan.curve, zone))


def _budget_carbon(plan: DayPlan) -> float:
    return float(np.average(plan.curve.carbon, weights=plan.curve.flexible + 1e-12))


def fleet_json(day: date, sites: Sequence[Site], planned: Sequence[JointPlan]) -> dict[str, Any]:
    return {
        "day": day.isoformat(),
        "campuses": [
            {
                "name": site.campus.name,
                "contract_watts": site.campus.contract_watts,
                "peak_watts": round(joint.peak_watts, 1),
                "shortfall_watts": round(joint.shortfall_watts, 1),
            }
            for site, joint in zip(sites, planned, strict=True)
            if site.campus
        ],
        "clusters": [
            {"name": entry.name, "campus": entry.campus} | as_json(plan)
            for site, joint in zip(sites, planned, strict=True)
            for entry, plan in zip(site.entries, joint.plans, strict=True)
        ],
    }


def fleet_view(day: date, sites: Sequence[Site], planned: Sequence[JointPlan], *, ascii_only: bool) -> RenderableType:
    levels = _ASCII_LEVELS if ascii_only else _LEVELS
    clusters = table_of("Cluster", "Campus", "Flexible budget by hour", numbers=("Peak kW",))
    campuses = table_of("Campus", numbers=("Contract kW", "Peaks kW", "Shortfall kW"))
    reasons = []
    for site, joint in zip(sites, planned, strict=True):
        for entry, plan in zip(site.entries, joint.plans, strict=True):
            shape = Text(plan.unshaped.reason, "yellow") if plan.unshaped else Text(_sparkline(plan, levels), "cyan")
            clusters.add_row(plain(entry.name), plain(entry.campus or "-"), shape, f"{plan.peak_watts / 1000:,.1f}")
            if plan.unshaped:
                reasons.append(plain(f"{entry.name}: {plan.unshaped.message}"))
        if site.campus:
            watts = (site.campus.contract_watts, joint.peak_watts, joint.shortfall_watts)
            figures = (f"{each / 1000:,.1f}" for each in watts)
            campuses.add_row(plain(site.campus.name), *figures, style="red" if joint.shortfall_watts else None)
    title = Text(f"{day}: {clusters.row_count - len(reasons):,} of {clusters.row_count:,} clusters are shaped", "bold")
    return Group(title, "", clusters, *(("", campuses) if campuses.rows else ()), *[""] * bool(reasons), *reasons)


def _sparkline(plan: DayPlan, levels: str) -> str:
    flexible = plan.curve.flexible
    return "".join(levels[round(level)] for level in flexible / (flexible.max() or 1.0) * (len(levels) - 1))
