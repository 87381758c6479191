"""`cics backtest`: what shaping would have saved on a job log."""

from collections.abc import Sequence
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from cics_engine.backtest import preparing, tables
from cics_engine.backtest._accounts import fleet_statements, statements_of
from cics_engine.backtest.compare import Outcome, compare
from cics_engine.backtest.fleet_replay import replay_fleet
from cics_engine.backtest.replay import replay
from cics_engine.backtest.scenario import Admission, Scenario
from cics_engine.backtest.steps import steps_for
from cics_engine.errors import InputError
from cics_engine.files.fleet import read_fleet_logs
from cics_engine.files.manifests import read_manifest, read_settings
from cics_engine.files.text import memory_for
from cics_engine.model.hours import HOUR_S
from cics_engine.report.figures import span
from cics_engine.report.page import backtest_page, fleet_page
from cics_engine.spec.shaping import MultiKueue, Settings, Strategy
from cics_operator.cli import backtest_files
from cics_operator.cli.aside import begun_aside
from cics_operator.cli.backtest_output import doubts_of_price, own_forecast_note, print_backtest, print_fleet
from cics_operator.cli.file_options import FileOptions, ShapingName, capacity_of, with_file_options
from cics_operator.cli.options import file_option, seconds_of
from cics_operator.cli.outputs import check_folder, progress_of, write_files
from cics_operator.cli.statement_output import statement_csv

_OUTPUTS = ("starts.csv", "hours.csv", "summary.json", "report.html", "statement.csv")
# A statement names a ClusterShaping, and a backtest needs none.
_SHAPING = "backtest"
_JOB_HOURS = (1 / 6, 168.0)
_NO_JOBS = "A history names no jobs, so each is taken to run for {}. Longer jobs would save less."
_PEERS_UNLIMITED = "The other tools' rules and the hindsight bound do not keep to the power limits."
_IN_FLEET_FILE = "whose file describes each cluster"
_WITH_FLEET = {
    "admission": "which releases each job by itself",
    "pausable": "since work that MultiKueue has dispatched is not paused",
    "power-limits": "since the dispatcher does not keep to them",
    "align": "whose logs must have the dates of their grids",
}
_UNDATED_FORECAST = (
    "Each forecast was taken to be known 24 hours ahead. If it was issued later, the saving is too high: "
    "--forecasts replays forecasts as they were issued."
)


class Choice(StrEnum):
    ADAPTIVE = Strategy.ADAPTIVE.value
    DAY_AHEAD = Strategy.DAY_AHEAD.value
    NONE = "None"


@with_file_options
def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help=f"Where to write {', '.join(_OUTPUTS)}.")],
    carbon: Annotated[Path | None, file_option("The grid's carbon intensity.")] = None,
    jobs: Annotated[Path | None, file_option("A job log, such as cics export writes.")] = None,
    history: Annotated[Path | None, file_option("Hourly load, in place of --jobs and --service.")] = None,
    capacity: Annotated[str | None, typer.Option(metavar="N", help="Cores or GPUs. Default: the manifest's.")] = None,
    service: Annotated[Path | None, file_option("The inflexible load beside the jobs.")] = None,
    forecasts: Annotated[
        Path | None, file_option("Carbon forecasts as they were issued: issued,time,forecast.")
    ] = None,
    carbon_lag: Annotated[
        str | None, typer.Option(metavar="TIME", help="Use cics's own forecast, from actuals at least this old.")
    ] = None,
    price: Annotated[Path | None, file_option("The price of electricity.")] = None,
    power_limits: Annotated[
        Path | None, file_option("Firm power limits, each unknown until it is announced: announced,start,end,watts.")
    ] = None,
    shaping: Annotated[Path | None, file_option("A ClusterShaping to take settings from.", "--filename", "-f")] = None,
    name: ShapingName = None,
    warmup: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Unshaped and unscored. Default: a quarter of the log, at most 35d."),
    ] = None,
    strategy: Annotated[Choice | None, typer.Option(case_sensitive=False, help="Default: the manifest's.")] = None,
    admission: Annotated[
        Admission | None,
        typer.Option(case_sensitive=False, help="Work gets in at random (default), oldest first, or job by job."),
    ] = None,
    told_lengths: Annotated[bool, typer.Option("--told-lengths", help="As if each job said its true length.")] = False,
    pausable: Annotated[bool, typer.Option("--pausable", help="As if each job could be paused.")] = False,
    gangs: Annotated[bool, typer.Option("--gangs", help="Every job starts whole, and not pod by pod.")] = False,
    fleet: Annotated[Path | None, file_option("Several clusters' files, in place of one's. Jobs may move.")] = None,
    with_peers: Annotated[bool, typer.Option("--compare", help="Also run other tools' rules.")] = False,
    align: Annotated[bool, typer.Option("--align", help="Move the log by whole weeks to the carbon data.")] = False,
    job_length: Annotated[str, typer.Option(metavar="TIME", help="With --history: how long a job runs.")] = "2h",
    seed: Annotated[int, typer.Option(min=0, help="Fixes the random order under a quota.")] = 0,
    *,
    files: FileOptions,
) -> None:
    """Replay a job log through the operator's own decisions, and report the carbon saved and the waits."""
    settings, shape = read_settings(shaping, name), strategy is not Choice.NONE
    if strategy not in (None, Choice.NONE):
        settings = settings.model_copy(update={"strategy": Strategy(str(strategy))})
    warmup_s = None if warmup is None else seconds_of("--warmup", warmup)
    lag_s = None if carbon_lag is None else seconds_of("--carbon-lag", carbon_lag)
    paths = {
        "jobs": jobs,
        "history": history,
        "service": service,
        "carbon": carbon,
        "forecasts": forecasts,
        "price": price,
        "limits": power_limits,
    }
    if fleet:
        apart = {"power-limits": power_limits} | paths | {"capacity": capacity, "align": align, "pausable": pausable}
        apart["admission"] = admission not in (None, Admission.GATE)
        if flag := next((flag for flag, value in apart.items() if value), None):
            raise InputError(f"--{flag}", f"cannot be used with --fleet, {_WITH_FLEET.get(flag, _IN_FLEET_FILE)}")
        _backtest_fleet(
            fleet,
            out,
            shaping,
            settings,
            warmup_s,
            files,
            shape=shape,
            peers=with_peers,
            told_lengths=told_lengths,
            gangs=gangs,
            lag_s=lag_s,
            moving=read_manifest(shaping, name).multi_kueue,
        )
        return

    if jobs and history:
        raise InputError("--history", "cannot be used with --jobs: it stands in for a job log")
    if not (carbon and (log := jobs or history)):
        raise InputError(
            *(("--jobs", "is required unless --history is given") if carbon else ("--carbon", "is required"))
        )
    size, job_hours = (
        capacity_of(capacity, settings.capacity, least=1e-3),
        seconds_of("--job-length", job_length) / HOUR_S,
    )
    if history and not _JOB_HOURS[0] <= job_hours <= _JOB_HOURS[1]:
        raise InputError("--job-length", "must be between 10m and 7d")
    check_folder(out, _OUTPUTS, (*paths.values(), shaping))

    inputs = {kind: (path, files.of(kind)) for kind, path in paths.items() if path}
    scenario = backtest_files.scenario_of(inputs, settings, size, job_hours, lag_s=lag_s)
    scenario = replace(
        scenario,
        admission=admission or Admission.QUOTA,
        seed=seed,
        told_lengths=told_lengths,
        pausable=pausable,
        gangs=gangs,
    )
    cautions = [_NO_JOBS.format(span(job_hours))] if history else []
    if align:
        count, scenario = len(scenario.jobs), preparing.aligned(scenario)
        left_out = count - len(scenario.jobs)
        cautions.append(f"The log was moved to the carbon data's dates. {left_out:,} jobs fell past its end.")
    scenario = preparing.warmed_up(scenario, warmup_s)
    backtest_files.check(scenario, inputs)
    if power_limits:
        scenario, notes = backtest_files.with_scored_limits(scenario, power_limits)
        cautions += [*notes, _PEERS_UNLIMITED] if with_peers else notes
    files.announce()
    with memory_for(log):
        _backtest(
            scenario, settings, cautions + preparing.doubts(scenario), log.name, out, shape=shape, peers=with_peers
        )


def _backtest(
    scenario: Scenario, settings: Settings, cautions: list[str], name: str, out: Path, *, shape: bool, peers: bool
) -> None:
    for doubt in preparing.doubts(scenario):
        typer.echo(f"cics: note: {doubt}", err=True)
    with begun_aside(lambda: steps_for(scenario, settings) if shape else None) as steps_when_done:
        with progress_of("Replaying") as progress:
            backtest = replay(scenario, settings, shape=shape, progress=progress)
        steps = steps_when_done()
    if scenario.carbon_lag_s is not None:
        cautions.append(own_forecast_note(scenario))
    elif not (scenario.forecasts or backtest.summary.perfect_forecast):
        cautions.append(_UNDATED_FORECAST)
    cautions += doubts_of_price(scenario, settings, backtest.accounts)
    outcomes: Sequence[Outcome] = ()
    if peers:
        with progress_of("Comparing") as progress:
            outcomes = compare(backtest, progress)
    texts = (
        tables.starts_csv(backtest),
        tables.hours_csv(backtest),
        tables.summary_json(backtest, outcomes, steps),
        backtest_page(backtest, outcomes, title=f"Backtest of {name}", cautions=cautions, steps=steps),
        statement_csv(statements_of(_SHAPING, backtest.accounts)),
    )
    write_files({out / name: text for name, text in zip(_OUTPUTS, texts, strict=True)})
    print_backtest(backtest, outcomes, cautions, out)


def _backtest_fleet(
    path: Path,
    out: Path,
    shaping: Path | None,
    settings: Settings,
    warmup_s: float | None,
    files: FileOptions,
    *,
    told_lengths: bool,
    gangs: bool,
    shape: bool,
    peers: bool,
    lag_s: float | None,
    moving: MultiKueue | None,
) -> None:
    entries = {
        each.name: (backtest_files.inputs_of(each, path, files), each.capacity) for each in read_fleet_logs(path)
    }
    names = ["summary.json", "report.html", "statement.csv", *(f"{name}/starts.csv" for name in entries)]
    check_folder(out, names, [path, shaping, *(file for inputs, _ in entries.values() for file, _ in inputs.values())])
    fleet = backtest_files.fleet_of(
        path, entries, settings, warmup_s, told_lengths=told_lengths, gangs=gangs, lag_s=lag_s
    )
    files.announce()
    with memory_for(path), progress_of("Replaying") as progress:
        min_gain = moving.min_gain_percent / 100 if moving else 0.0
        backtest = replay_fleet(fleet, settings, shape=shape, min_gain=min_gain, compare=peers, progress=progress)
    cautions = [] if all(each.issues for each in fleet.clusters) else [_UNDATED_FORECAST]
    texts = [
        tables.fleet_summary_json(backtest),
        fleet_page(backtest, title=f"Backtest of {path.name}", cautions=cautions),
        statement_csv(fleet_statements(fleet.names, backtest.accounts)),
    ]
    texts += [tables.fleet_starts_csv(backtest, home) for home in range(len(entries))]
    write_files({out / name: text for name, text in zip(names, texts, strict=True)})

    print_fleet(backtest, cautions, out)
