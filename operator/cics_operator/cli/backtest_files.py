"""From the files of `cics backtest` to a scenario."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from cics_engine.backtest import preparing
from cics_engine.backtest.fleet import Fleet
from cics_engine.backtest.scenario import DAY_S, Scenario
from cics_engine.errors import InputError
from cics_engine.files._power_limits import read_power_limits
from cics_engine.files.carbon import read_carbon
from cics_engine.files.fleet import LogEntry, located
from cics_engine.files.forecasts import read_forecasts
from cics_engine.files.history import read_history
from cics_engine.files.jobs import read_jobs
from cics_engine.files.series import read_price, read_service
from cics_engine.model.hours import Hourly, rfc3339
from cics_engine.spec.files import ReadOptions
from cics_engine.spec.shaping import Settings
from cics_operator.cli.file_options import FileOptions
from cics_operator.export.objects import rows_of_objects
from cics_operator.observe.reach import Reach

Inputs = Mapping[str, tuple[Path, ReadOptions]]
"""By kind, the files that were given."""
# Work that a firm limit holds must start before the replay gives up on it.
_LONGEST_OVERHANG_S = 30 * DAY_S


def scenario_of(
    files: Inputs, settings: Settings, capacity: float, job_hours: float = 2.0, *, lag_s: float | None = None
) -> Scenario:
    """`job_hours` is the length of the jobs that a history, which stands in for a log, is made of."""
    if lag_s is not None and "forecasts" in files:
        raise InputError("--carbon-lag", f"is for a source with no forecast, so leave out {files['forecasts'][0]}")
    resource = settings.resource if "resource" in settings.model_fields_set else None
    if "history" in files:
        log, service = preparing.jobs_from_history(read_history(*files["history"]), job_hours, str(files["history"][0]))
    else:
        objects = partial(rows_of_objects, reach=Reach.of(settings), source=str(files["jobs"][0]))
        log, service = read_jobs(*files["jobs"], resource=resource, objects=objects), Hourly()
    service = read_service(*files["service"], resource=resource) if "service" in files else service
    grid = read_carbon(*files["carbon"])
    return Scenario(
        log,
        # Where the forecast comes from elsewhere, a lone column is what was measured.
        replace(grid, actual=grid.actual or grid.forecast) if "forecasts" in files or lag_s is not None else grid,
        capacity,
        service,
        price=read_price(*files["price"], costs=settings.costs) if "price" in files else Hourly(),
        forecasts=read_forecasts(*files["forecasts"]) if "forecasts" in files else None,
        carbon_lag_s=lag_s,
        power_limits=read_power_limits(*files["limits"]) if "limits" in files else (),
    )


def with_scored_limits(scenario: Scenario, path: Path) -> tuple[Scenario, list[str]]:
    """The scenario with only the power limits that begin in its scored days, and what a reader should know of them."""
    first_s, last_s, limits = scenario.scored_from_s, scenario.end_s, scenario.power_limits
    scored = tuple(each for each in limits if first_s <= each.limit.start_s < last_s)
    if not scored:
        raise InputError(str(path), f"no limit begins in the scored days, from {rfc3339(first_s)} to {rfc3339(last_s)}")
    if longest := next((each for each in scored if each.limit.end_s > last_s + _LONGEST_OVERHANG_S), None):
        cause = f"the limit from {rfc3339(longest.limit.start_s)} ends over 30 days after the log does"
        raise InputError(str(path), f"{cause}; for one without an end, set power.capWatts in the manifest")
    left_out = len(limits) - len(scored)
    notes = [f"{left_out:,} of the {len(limits):,} power limits begin outside the scored days, and are left out."]
    return replace(scenario, power_limits=scored), notes if left_out else []


def check(scenario: Scenario, files: Inputs) -> None:
    names = {kind: str(path) for kind, (path, _) in files.items()}
    stand_in = names.get("history", "")
    jobs, service = names.get("jobs", stand_in), names.get("service", stand_in)
    preparing.check(scenario, jobs=jobs, carbon=names["carbon"], service=service, forecasts=names.get("forecasts", ""))


def inputs_of(entry: LogEntry, path: Path, options: FileOptions) -> Inputs:
    kinds = ("jobs", "carbon", "service", "forecasts", "price")
    return {kind: located(file, path, options.of(kind)) for kind in kinds if (file := getattr(entry, kind))}


def fleet_of(
    path: Path,
    entries: Mapping[str, tuple[Inputs, float | None]],
    settings: Settings,
    warmup_s: float | None,
    *,
    told_lengths: bool,
    gangs: bool,
    lag_s: float | None,
) -> Fleet:
    """`entries` has each cluster's files and capacity."""
    clusters = []
    for name, (files, capacity) in entries.items():
        if not (size := capacity or settings.capacity):
            raise InputError(str(path), f"cluster {name!r} needs a capacity, here or in the manifest")
        scenario = scenario_of(files, settings, size, lag_s=lag_s)
        clusters.append(replace(scenario, told_lengths=told_lengths, gangs=gangs))
    fleet = Fleet.of(list(entries), clusters, warmup_s)
    for (files, _), own, shared in zip(entries.values(), clusters, fleet.clusters, strict=True):
        # Any job may run here, so its series must cover them all, though its size need not.
        check(replace(shared, capacity=sum(each.capacity for each in clusters)), files)
        check(
            replace(
                own, warmup_s=min(max(shared.scored_from_s - own.start_s, 0), own.jobs.submitted_s[-1] - own.start_s)
            ),
            files,
        )
    return fleet
