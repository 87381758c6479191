"""`cics demo`."""

import shlex
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from rich.console import Console
from rich.table import Table

from cics_engine.backtest.compare import compare
from cics_engine.backtest.replay import Backtest, replay
from cics_engine.backtest.scenario import Admission, Scenario
from cics_engine.control.decision import Decision
from cics_engine.demo.cluster import CAPACITY, DAYS, WARMUP_DAYS, generate
from cics_engine.demo.inputs import input_files
from cics_engine.model.curve import Curve
from cics_engine.model.hours import hour_of, start_of
from cics_engine.model.snapshot import Snapshot
from cics_engine.report.figures import mass, percent, span
from cics_engine.report.page import backtest_page
from cics_engine.spec.shaping import Settings
from cics_operator.cli.outputs import write_files
from cics_operator.cli.terminal import curve_table, table_of

_GENERATED = (
    "All of this data is generated: the jobs, the services and the grid. "
    "What a real cluster saves depends on its grid and its work, and is often less."
)
_SHOWN_WEEKDAY = 2
_QUOTA_HOURS = range(0, 24, 3)

Passes = Mapping[datetime, tuple[Snapshot, Decision]]


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the report and the inputs.")] = Path("cics-demo"),
    seed: Annotated[int, typer.Option(min=0, help="Generate another cluster.")] = 0,
) -> None:
    """Shape a generated cluster, and write its report and input files. Needs no Kubernetes."""
    console = Console(markup=False, highlight=False)
    generated = generate(seed)
    scenario = generated.scenario
    console.print(
        f"A generated cluster: {CAPACITY:,} cores, {len(scenario.jobs):,} jobs in {len(scenario.jobs.namespaces)} "
        f"namespaces.\nIt runs unshaped for {WARMUP_DAYS} days, then shaped for {DAYS - WARMUP_DAYS}."
    )
    day = start_of(scenario.scored_hours.start + 24 * _SHOWN_WEEKDAY)
    shown = {day + timedelta(hours=hour) for hour in _QUOTA_HOURS}
    passes = {}

    def witness(now: datetime, snapshot: Snapshot, decision: Decision) -> None:
        if now in shown:
            passes[now] = snapshot, decision

    with console.status("Replaying"):
        backtest = replay(scenario, Settings(), witness=witness)
    # The prefix keeps a user's own jobs.csv safe, whichever folder they name.
    inputs = {out / f"generated-{name}": text for name, text in input_files(generated, backtest).items()}
    write_files(inputs)
    console.print(f"\nThe curve in force on {day:%A %d %B}, in cores", style="bold")
    console.print(curve_table(_curve_in_force(backtest, hour_of(day))))
    console.print("\nThat day's ResourceQuotas: requests.cpu in each namespace", style="bold")
    console.print(_quota_table(passes))
    summary = backtest.summary
    console.print(
        f"\nSaved {percent(summary.saved_pct)} of batch carbon: {mass(summary.saved_kg)} CO2e, "
        f"{percent(summary.cluster_saved_pct)} of the whole cluster's.",
        style="bold green",
    )
    console.print(
        f"{percent(summary.held_pct)} of the jobs were held. The mean wait was {span(summary.shaped.mean_wait_h)}, "
        f"and {percent(summary.shaped.late_pct)} of the work waited over a day."
    )
    with console.status("Replaying with gates"):
        with_gates = _with_gates(scenario)
    console.print(with_gates, style="bold")
    console.print(_GENERATED)

    with console.status("Comparing with other policies"):
        page = backtest_page(backtest, compare(backtest), title="Generated cluster", cautions=[_GENERATED, with_gates])
    write_files({out / "report.html": page})
    typer.echo(f"\nOpen {out / 'report.html'} for the report.\n{_next_steps(out)}")


def _with_gates(scenario: Scenario) -> str:
    """What the same cluster gives under the enforcer that we recommend."""
    summary = replay(replace(scenario, admission=Admission.GATE), Settings()).summary
    return (
        "This replay holds work with quotas, which any cluster has. With scheduling gates, "
        f"{percent(summary.held_pct)} of the jobs are held, and the saving is {percent(summary.saved_pct)}."
    )


def _curve_in_force(backtest: Backtest, first_hour: int) -> Curve:
    """An hour without a limit leaves the whole cluster."""
    hours = backtest.hours
    day = slice(first_hour - hours.first_hour, first_hour - hours.first_hour + 24)
    vcc = np.nan_to_num(hours.vcc[day], nan=CAPACITY)
    return Curve(first_hour, vcc, np.maximum(vcc - hours.service[day], 0.0), hours.carbon[day])


def _quota_table(passes: Passes) -> Table:
    names = sorted({name for snapshot, _ in passes.values() for name in snapshot.tenants})
    table = table_of("UTC", numbers=(*names, "All held"))
    for now, (snapshot, decision) in passes.items():
        limits = {} if decision.limits is None else dict(zip(snapshot.tenants, decision.limits, strict=True))
        quotas = (f"{round(limits[name], 3):g}" if name in limits else "none" for name in names)
        table.add_row(f"{now:%a %H:%M}", *quotas, f"{snapshot.waiting.amount.sum():,.0f}")
    return table


def _next_steps(out: Path) -> str:
    jobs, service, carbon, history = (
        shlex.quote(str(out / f"generated-{name}.csv")) for name in ("jobs", "service", "carbon", "history")
    )
    return (
        "Run it again from the generated files, or put your own in their place:\n"
        f"  cics backtest --capacity {CAPACITY} --warmup {WARMUP_DAYS}d --out {shlex.quote(str(out / 'backtest'))} \\\n"
        f"    --jobs {jobs} --service {service} \\\n    --carbon {carbon}\n"
        f"  cics plan --capacity {CAPACITY} --history {history} \\\n    --carbon {carbon}"
    )
