"""`cics plan`: one day's curves by the paper's method, from files."""

import json
from collections import Counter
from datetime import date, timedelta
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from rich.console import Console
from rich.progress import track

from cics_engine.dayahead.cores import on_cores, workers_for
from cics_engine.dayahead.planner import ClusterInputs, JointPlan, plan_together
from cics_engine.errors import InputError
from cics_engine.files.carbon import read_carbon
from cics_engine.files.fleet import Site, read_fleet
from cics_engine.files.history import read_history
from cics_engine.files.manifests import read_settings
from cics_engine.files.series import read_price
from cics_engine.files.text import notes
from cics_engine.forecast.days import LEAST_KNOWN_HOURS
from cics_engine.forecast.load import MOST_DAYS_STALE
from cics_engine.model.hours import Hourly, day_of, hours_of
from cics_engine.spec.files import ReadOptions
from cics_operator.cli import plan_output
from cics_operator.cli.file_options import FileOptions, ShapingName, capacity_of, collected_notes, with_file_options

_YEARS = range(1971, 3000)


class Output(StrEnum):
    TABLE = "table"
    JSON = "json"


@with_file_options
def command(
    history: Annotated[Path | None, typer.Option(metavar="FILE", help="The cluster's past load.")] = None,
    carbon: Annotated[Path | None, typer.Option(metavar="FILE", help="The grid's carbon forecast.")] = None,
    capacity: Annotated[str | None, typer.Option(metavar="N", help="Cores or GPUs. Default: the manifest's.")] = None,
    day: Annotated[str | None, typer.Option(metavar="YYYY-MM-DD", help="Default: the day after the history.")] = None,
    shaping: Annotated[
        Path | None, typer.Option("--filename", "-f", metavar="FILE", help="A ClusterShaping to take settings from.")
    ] = None,
    name: ShapingName = None,
    price: Annotated[Path | None, typer.Option(metavar="FILE", help="The price of electricity.")] = None,
    fleet: Annotated[Path | None, typer.Option(metavar="FILE", help="Plan the clusters that this file lists.")] = None,
    output: Annotated[Output, typer.Option("--output", "-o", case_sensitive=False, help="The format.")] = Output.TABLE,
    *,
    files: FileOptions,
) -> None:
    """Plan one day's curve from files, for a cluster or a fleet."""
    chosen = _parse_day(day) if day is not None else None
    if fleet:
        apart = {"--history": history, "--carbon": carbon, "--capacity": capacity, "--price": price, "--name": name}
        for flag, value in apart.items():
            if value is not None:
                raise InputError(flag, "cannot be used with --fleet, whose file gives it for each cluster")
        _plan_fleet(read_fleet(fleet), chosen, shaping, files, output)
        return
    if history is None or carbon is None:
        raise InputError("--history" if history is None else "--carbon", "is required unless --fleet is given")
    settings = read_settings(shaping, name)
    size = capacity_of(capacity, settings.capacity)
    cluster = ClusterInputs(
        settings,
        read_history(history, files.of("history")),
        read_carbon(carbon, files.of("carbon")),
        size,
        read_price(price, files.of("price"), costs=settings.costs) if price else Hourly(),
    )
    _doubt_load(cluster, history)
    (plan,) = plan_together([cluster], chosen or _default_day(cluster), None).plans
    files.announce()
    if output is Output.JSON:
        typer.echo(json.dumps(plan_output.as_json(plan), indent=2))
    else:
        Console().print(plan_output.cluster_view(cluster, plan))


def _doubt_load(cluster: ClusterInputs, file: Path) -> None:
    load = cluster.history.inflexible_reserved.filled_from(cluster.history.inflexible_usage).values
    if (usual := float(np.nanmedian(load))) > cluster.capacity:
        cause = f"its inflexible load of about {usual:,.0f} is more than the capacity of {cluster.capacity:g}"
        notes.warning("%s: %s; if it is in millicores, pass --unit history=millicores", file, cause)


def _plan_fleet(sites: list[Site], day: date | None, shaping: Path | None, files: FileOptions, output: Output) -> None:
    options = {kind: files.of(kind) for kind in ("history", "carbon", "price")}
    day = day or Counter(map(_default_day, sites[0].read(options, shaping))).most_common(1)[0][0]
    workers = workers_for(sum(len(site.entries) for site in sites))
    results = on_cores(partial(_plan_site, day=day, options=options, shaping=shaping), sites, workers)
    errors = Console(stderr=True)
    planned = []
    shown = track(results, "Planning", len(sites), console=errors, transient=True, disable=not errors.is_terminal)
    for joint, remarks in shown:
        planned.append(joint)
        for level, remark in remarks:
            notes.log(level, "%s", remark)
    files.announce()
    if output is Output.JSON:
        typer.echo(json.dumps(plan_output.fleet_json(day, sites, planned)))
    else:
        console = Console()
        console.print(plan_output.fleet_view(day, sites, planned, ascii_only=console.options.ascii_only))


def _plan_site(
    site: Site, day: date, options: dict[str, ReadOptions], shaping: Path | None
) -> tuple[JointPlan, list[tuple[int, str]]]:
    """May run in another process, so the readers' notes are handed back with the plan."""
    with collected_notes() as records:
        clusters = site.read(options, shaping)
    joint = plan_together(clusters, day, site.campus.contract_watts if site.campus else None)
    return joint, [(record.levelno, record.getMessage()) for record in records]


def _default_day(cluster: ClusterInputs) -> date:
    """The first day that begins after the history ends, or the nearest to it that the carbon file covers."""
    zone = cluster.settings.zone
    following = day_of(cluster.history.hours.stop - 1, zone) + timedelta(days=1)
    for offset in sorted(range(-MOST_DAYS_STALE, MOST_DAYS_STALE + 1), key=abs):
        day = following + timedelta(days=offset)
        if np.isfinite(cluster.carbon.forecast.over(hours_of(day, zone))).sum() >= LEAST_KNOWN_HOURS:
            return day
    return following


def _parse_day(text: str) -> date:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        raise InputError("--day", f"{text!r} is not a date such as 2026-01-05") from None
    if day.year not in _YEARS:
        raise InputError("--day", f"{day} is not between the years {_YEARS[0]} and {_YEARS[-1]}")
    return day
