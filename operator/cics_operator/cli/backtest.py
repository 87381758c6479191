"""`cics backtest`: what shaping would have saved on a job log."""

from collections.abc import Sequence
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from cics_engine.backtest import preparing, tables
from cics_engine.backtest.compare import Outcome, compare
from cics_engine.backtest.replay import Backtest, replay
from cics_engine.backtest.scenario import Admission, Scenario
from cics_engine.errors import InputError
from cics_engine.files.carbon import read_carbon
from cics_engine.files.forecasts import read_forecasts
from cics_engine.files.history import read_history
from cics_engine.files.jobs import read_jobs
from cics_engine.files.manifests import read_settings
from cics_engine.files.series import read_price, read_service
from cics_engine.files.text import memory_for
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.model.jobs import JobLog
from cics_engine.model.snapshot import Carbon
from cics_engine.report.figures import mass, percent, span
from cics_engine.report.page import backtest_page
from cics_engine.spec.shaping import Settings, Strategy
from cics_operator.cli.file_options import FileOptions, capacity_of, with_file_options
from cics_operator.cli.options import file_option, seconds_of
from cics_operator.cli.outputs import check_folder, progress_of, write_files
from cics_operator.cli.terminal import table_of
from cics_operator.export.objects import rows_of_objects

_OUTPUTS = ("starts.csv", "hours.csv", "summary.json", "report.html")
_JOB_HOURS = (1 / 6, 168.0)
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
    carbon: Annotated[Path, file_option("The grid's carbon intensity.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help=f"Where to write {', '.join(_OUTPUTS)}.")],
    jobs: Annotated[Path | None, file_option("A job log: CSV or Standard Workload Format.")] = None,
    history: Annotated[Path | None, file_option("Hourly load, in place of --jobs and --service.")] = None,
    capacity: Annotated[str | None, typer.Option(metavar="N", help="Cores or GPUs. Default: the manifest's.")] = None,
    service: Annotated[Path | None, file_option("The inflexible load beside the jobs.")] = None,
    forecasts: Annotated[
        Path | None, file_option("Carbon forecasts as they were issued: issued,time,forecast.")
    ] = None,
    price: Annotated[Path | None, file_option("The price of electricity.")] = None,
    shaping: Annotated[Path | None, file_option("A ClusterShaping to take settings from.", "--filename", "-f")] = None,
    warmup: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Unshaped and unscored. Default: a quarter of the log, at most 35d."),
    ] = None,
    strategy: Annotated[Choice | None, typer.Option(case_sensitive=False, help="Default: the manifest's.")] = None,
    admission: Annotated[
        Admission, typer.Option(case_sensitive=False, help="Work gets in at random, or oldest first.")
    ] = Admission.QUOTA,
    with_peers: Annotated[bool, typer.Option("--compare", help="Also run other tools' rules.")] = False,
    align: Annotated[bool, typer.Option("--align", help="Move the log by whole weeks to the carbon data.")] = False,
    job_length: Annotated[str, typer.Option(metavar="TIME", help="With --history: how long a job runs.")] = "2h",
    seed: Annotated[int, typer.Option(min=0, help="Fixes the random order under a quota.")] = 0,
    *,
    files: FileOptions,
) -> None:
    """Replay a job log through the operator's own decisions, and report the carbon saved and the waits."""
    settings = read_settings(shaping)
    if strategy not in (None, Choice.NONE):
        settings = settings.model_copy(update={"strategy": Strategy(str(strategy))})
    size = capacity_of(capacity, settings.capacity, least=1e-3)
    warmup_s = None if warmup is None else seconds_of("--warmup", warmup)
    check_folder(out, _OUTPUTS, (carbon, forecasts, jobs, history, service, price, shaping))

    log, inflexible, cautions = _load(jobs, history, service, job_length, settings, files)
    grid = read_carbon(carbon, files.of("carbon"))
    scenario = Scenario(
        log,
        # Beside issued forecasts, a lone column is what was measured.
        Carbon(grid.forecast, grid.actual or grid.forecast) if forecasts else grid,
        size,
        inflexible,
        price=read_price(price, files.of("price"), costs=settings.costs) if price else Hourly(),
        admission=admission,
        seed=seed,
        forecasts=read_forecasts(forecasts, files.of("forecasts")) if forecasts else None,
    )
    if align and len(log):
        scenario = preparing.aligned(scenario)
        left_out = len(log) - len(scenario.jobs)
        cautions.append(f"The log was moved to the carbon data's dates. {left_out:,} jobs fell past its end.")
    scenario = preparing.warmed_up(scenario, warmup_s)
    names = {"jobs": jobs or history, "carbon": carbon, "service": service or history, "forecasts": forecasts}
    preparing.check(scenario, **{file: str(path) for file, path in names.items()})
    files.announce()
    for doubt in preparing.doubts(scenario):
        typer.echo(f"cics: note: {doubt}", err=True)
        cautions.append(doubt)

    with memory_for(jobs or history or carbon), progress_of("Replaying") as progress:
        backtest = replay(scenario, settings, shape=strategy is not Choice.NONE, progress=progress)
    if not (forecasts or backtest.summary.perfect_forecast):
        cautions.append(_UNDATED_FORECAST)
    outcomes: Sequence[Outcome] = ()
    if with_peers:
        with progress_of("Comparing") as progress:
            outcomes = compare(backtest, progress)
    texts = (
        tables.starts_csv(backtest),
        tables.hours_csv(backtest),
        tables.summary_json(backtest, outcomes),
        backtest_page(backtest, outcomes, title=f"Backtest of {(jobs or history or out).name}", cautions=cautions),
    )
    write_files({out / name: text for name, text in zip(_OUTPUTS, texts, strict=True)})
    _print(backtest, outcomes, cautions, out)


def _load(
    jobs: Path | None,
    history: Path | None,
    service: Path | None,
    job_length: str,
    settings: Settings,
    files: FileOptions,
) -> tuple[JobLog, Hourly, list[str]]:
    """The work, the inflexible load, and what a reader of the result should know about them."""
    resource = settings.resource if "resource" in settings.model_fields_set else None
    if jobs and history:
        raise InputError("--history", "cannot be used with --jobs: it stands in for a job log")
    if history:
        hours = seconds_of("--job-length", job_length) / HOUR_S
        if not _JOB_HOURS[0] <= hours <= _JOB_HOURS[1]:
            raise InputError("--job-length", "must be between 10m and 7d")
        log, inflexible = preparing.jobs_from_history(read_history(history, files.of("history")), hours, str(history))
        cautions = [f"A history names no jobs, so each is taken to run for {span(hours)}. Longer jobs would save less."]
    elif jobs:
        objects = partial(rows_of_objects, resource=settings.resource, source=str(jobs))
        log, inflexible, cautions = read_jobs(jobs, files.of("jobs"), resource=resource, objects=objects), Hourly(), []
    else:
        raise InputError("--jobs", "is required unless --history is given")
    return log, read_service(service, files.of("service"), resource=resource) if service else inflexible, cautions


def _print(backtest: Backtest, outcomes: Sequence[Outcome], cautions: Sequence[str], out: Path) -> None:
    summary, shaped, unshaped = backtest.summary, backtest.summary.shaped, backtest.summary.unshaped
    typer.echo(
        f"Strategy {summary.strategy} under a {backtest.scenario.admission}, "
        f"{len(backtest.scenario.scored_hours) / 24:.0f} days scored\n"
        f"Saved:      {percent(summary.saved_pct)} of batch carbon, {percent(summary.cluster_saved_pct)} of the "
        f"cluster's ({mass(summary.saved_kg)} CO2e)\n"
        f"Mean wait:  {span(shaped.mean_wait_h)} (unshaped {span(unshaped.mean_wait_h)})\n"
        f"Late:       {percent(shaped.late_pct)} of the work\n"
        f"Daily peak: {shaped.mean_daily_peak:.0%} of capacity (unshaped {unshaped.mean_daily_peak:.0%})\n"
        f"Over 95%:   {percent(shaped.full_pct)} of the time (unshaped {percent(unshaped.full_pct)})"
    )
    if summary.paused_hours:
        typer.echo(f"Paused:     {summary.paused_hours:.0f} h, after breaches of the SLO")
    if outcomes:
        table = table_of("Policy", "Best setting", numbers=("Saved", "Wait", "Late"))
        for row in (outcome for outcome in outcomes if outcome.best):
            table.add_row(row.policy, row.setting, percent(row.saved_pct), span(row.mean_wait_h), percent(row.late_pct))
        Console(markup=False, highlight=False).print(table)
    if summary.perfect_forecast:
        typer.echo("The carbon file has no forecast apart from its actuals. A real forecast would save less.")
    for caution in cautions:
        typer.echo(caution)
    typer.echo(f"Open {out / 'report.html'} for the report.")
