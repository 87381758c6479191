"""A backtest as the text of its files."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from cics_engine._accounts.account import Account
from cics_engine._accounts.bills import bills_of
from cics_engine.backtest.cluster import Starts
from cics_engine.backtest.compare import Outcome
from cics_engine.backtest.fleet_replay import FleetBacktest
from cics_engine.backtest.replay import Backtest
from cics_engine.backtest.steps import Steps
from cics_engine.model._power import LimitOutcome
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S, rfc3339
from cics_engine.model.jobs import JobLog

# A spreadsheet would run such a cell as a formula.
_FORMULA = re.compile(r"[=@\t\r]|[+-](?![0-9.]+$)")


def starts_csv(backtest: Backtest) -> str:
    """A row each time some of a job's cores start. Where work may be paused, it has the `seconds` that they ran too."""
    starts, jobs = backtest.starts, backtest.scenario.jobs
    ran = {"seconds": (f"{seconds:.10g}" for seconds in starts.lengths_s(jobs).tolist())}
    return _starts(jobs, starts, ran if backtest.scenario.pausable else {})


def fleet_starts_csv(backtest: FleetBacktest, home: int) -> str:
    """The starts of the jobs of one cluster's log, with the cluster on which each ran."""
    fleet, starts = backtest.fleet, Starts.joined(list(backtest.starts))
    cluster = np.repeat([_as_text(name) for name in fleet.names], [len(each.job) for each in backtest.starts])
    rows = np.flatnonzero(fleet.home[starts.job] == home)
    rows = rows[starts.start_s[rows].argsort(kind="stable")]
    return _starts(fleet.jobs, starts.where(rows), {"cluster": cluster[rows].tolist()})


def fleet_summary_json(backtest: FleetBacktest) -> str:
    first, score = backtest.fleet.clusters[0], asdict(backtest.score)
    period = {"scored_from": rfc3339(first.scored_from_s), "scored_until": rfc3339(first.end_s)}
    document = {"strategy": score.pop("policy"), "admission": first.admission.value, "jobs": len(first.jobs)}
    policies = [asdict(each) for each in (backtest.score, *backtest.others)] if backtest.others else []
    bills = _bills([account for accounts in backtest.accounts for account in accounts])
    return json.dumps(_rounded(document | period | score | bills | {"policies": policies}), indent=2) + "\n"


def _starts(jobs: JobLog, starts: Starts, more: Mapping[str, Iterable[str]]) -> str:
    names, amounts = list(map(_as_text, jobs.names)), (f"{amount:.10g}" for amount in starts.amount.tolist())
    columns = (names[job] for job in starts.job), _times(starts.start_s), amounts, *more.values()
    return _csv(("job", "start", "cpu", *more), zip(*columns, strict=True))


def hours_csv(backtest: Backtest) -> str:
    hours = backtest.hours
    columns = {field.name: getattr(hours, field.name) for field in fields(hours) if field.name != "first_hour"}
    cells = (["" if math.isnan(value) else round(value, 3) for value in column.tolist()] for column in columns.values())
    times = _times((hours.first_hour + np.arange(len(hours.batch), dtype=float)) * HOUR_S)
    return _csv(("time", *columns), zip(times, *cells, strict=True))


def summary_json(backtest: Backtest, outcomes: Sequence[Outcome] = (), steps: Steps | None = None) -> str:
    """The shaped schedule's score is at the top level, and the unshaped one's under `unshaped`."""
    scenario, summary = backtest.scenario, asdict(backtest.summary)
    document = {
        "admission": scenario.admission.value,
        "capacity": scenario.capacity,
        "jobs": len(scenario.jobs),
        "scored_from": rfc3339(scenario.scored_from_s),
        "scored_until": rfc3339(scenario.end_s),
        "seed": scenario.seed,
        "told_lengths": scenario.told_lengths,
        "pausable": scenario.pausable,
        "gangs": scenario.gangs,
        "pass_smallest": backtest.settings.pass_smallest,
        "steps": [asdict(step) for step in steps.steps] if steps else [],
        "trade_offs": [asdict(each) for each in steps.trade_offs] if steps else [],
        "carbon_prices": [asdict(each) for each in steps.carbon_prices] if steps else [],
        "month_peaks": [
            {"month": each.month.name, "kw": each.peak.kw, "unshaped_kw": each.peak.unshaped_kw}
            for each in backtest.accounts
        ],
        **_bills(backtest.accounts),
        **_power_limits(backtest.power_limits),
        "deliverable_cuts": [asdict(cut) for cut in backtest.deliverable_cuts],
    }
    shaped, unshaped = summary.pop("shaped"), summary.pop("unshaped")
    document |= summary | shaped | {"unshaped": unshaped, "policies": [asdict(outcome) for outcome in outcomes]}
    return json.dumps(_rounded(document), indent=2) + "\n"


def _bills(accounts: Sequence[Account]) -> dict[str, Any]:
    """Nothing where there is no price."""
    bills = bills_of(accounts)
    if bills is None:
        return {}
    figures: dict[str, Any] = {"currency": bills.currency, "bill_saved_pct": bills.saved_pct}
    for name, bill in (("bill", bills.shaped), ("unshaped_bill", bills.unshaped)):
        figures |= {name: bill.total, f"{name}_for_energy": bill.energy, f"{name}_for_peaks": bill.peak}
    return figures


def _power_limits(outcomes: Sequence[LimitOutcome]) -> dict[str, Any]:
    """Nothing where there are none."""
    if not outcomes:
        return {}
    rows = [
        {
            "announced": rfc3339(each.announced_s or 0.0),
            "start": rfc3339(each.limit.start_s),
            "end": rfc3339(each.limit.end_s),
            "watts": each.limit.watts,
            "peak_watts": each.peak_watts,
            "unshaped_peak_watts": each.unlimited_peak_watts,
            "met": each.is_met,
        }
        for each in outcomes
    ]
    return {"limits_met_pct": 100 * sum(bool(each.is_met) for each in outcomes) / len(outcomes), "power_limits": rows}


def _times(seconds: Floats) -> Iterable[str]:
    """To the second, unless the log has fractions: a rounded start could fall before its submission."""
    if (seconds % 1).any():
        moments = np.rint(seconds * 1e6).astype("datetime64[us]")
    else:
        moments = seconds.astype("datetime64[s]")
    for chunk in np.array_split(moments, len(moments) // 50_000 + 1):
        yield from np.datetime_as_string(chunk, timezone="UTC").tolist()


def csv_text(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    """A table whose cells a spreadsheet takes as text or numbers, and never as formulas."""
    return _csv(header, ([_as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows))


def _as_text(cell: str) -> str:
    return f"'{cell}" if _FORMULA.match(cell) else cell


def _csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(rows)
    return text.getvalue()


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item) for item in value]
    return round(value, 4) + 0.0 if isinstance(value, float) else value
