"""What `cics backtest` prints."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import typer
from rich.console import Console

from cics_engine._accounts.account import Account
from cics_engine._accounts.bills import bills_of
from cics_engine.backtest.compare import Outcome
from cics_engine.backtest.fleet_replay import FleetBacktest
from cics_engine.backtest.replay import Backtest
from cics_engine.backtest.scenario import Scenario
from cics_engine.forecast._own import error_pct
from cics_engine.forecast.power import default_power
from cics_engine.model.hours import HOUR_S
from cics_engine.report._money import bill_lines
from cics_engine.report.figures import mass, percent, power, span
from cics_engine.spec.shaping import Settings
from cics_operator.cli.terminal import table_of


def print_fleet(backtest: FleetBacktest, cautions: Sequence[str], out: Path) -> None:
    table = table_of("Policy", numbers=("Saved", "Jobs held", "By place", "By time", "Wait", "Late"))
    for row in (backtest.score, *backtest.others):
        shares = map(percent, (row.saved_pct, row.held_pct, row.by_place_pct, row.by_time_pct))
        table.add_row(row.policy, *shares, span(row.mean_wait_h), percent(row.late_pct))
    Console(markup=False, highlight=False).print(table)
    _print_bills([account for accounts in backtest.accounts for account in accounts])
    typer.echo("\n".join([*cautions, f"Open {out / 'report.html'} for the report."]))


def print_backtest(backtest: Backtest, outcomes: Sequence[Outcome], cautions: Sequence[str], out: Path) -> None:
    summary, shaped, unshaped = backtest.summary, backtest.summary.shaped, backtest.summary.unshaped
    typer.echo(
        f"Strategy {summary.strategy} under a {backtest.scenario.admission}, "
        f"{len(backtest.scenario.scored_hours) / 24:.0f} days scored\n"
        f"Saved:      {percent(summary.saved_pct)} of batch carbon, {percent(summary.cluster_saved_pct)} of the "
        f"cluster's ({mass(summary.saved_kg)} CO2e)"
    )
    _print_bills(backtest.accounts)
    typer.echo(
        f"Jobs held:  {percent(summary.held_pct)}, for over 15 minutes\n"
        f"Mean wait:  {span(shaped.mean_wait_h)} (unshaped {span(unshaped.mean_wait_h)})\n"
        f"Late:       {percent(shaped.late_pct)} of the work\n"
        f"Daily peak: {shaped.mean_daily_peak:.0%} of capacity (unshaped {unshaped.mean_daily_peak:.0%})\n"
        f"Month peak: {_month_peak(backtest.accounts)}\n"
        f"Over 95%:   {percent(shaped.full_pct)} of the time (unshaped {percent(unshaped.full_pct)})"
    )
    _print_power(backtest)
    if summary.paused_hours:
        typer.echo(f"Paused:     {summary.paused_hours:.0f} h, after breaches of the SLO")
    if outcomes:
        table = table_of("Policy", "Best setting", numbers=("Saved", "Jobs held", "Wait", "Late"))
        for row in (outcome for outcome in outcomes if outcome.best):
            shares = map(percent, (row.saved_pct, row.held_pct))
            table.add_row(row.policy, row.setting, *shares, span(row.mean_wait_h), percent(row.late_pct))
        Console(markup=False, highlight=False).print(table)
    if summary.perfect_forecast:
        typer.echo(
            "The carbon file has no forecast apart from its actuals. A real forecast would save less: "
            "--carbon-lag 48h replays the one that cics makes from them."
        )
    for caution in cautions:
        typer.echo(caution)
    typer.echo(f"Open {out / 'report.html'} for the report.")


def _print_bills(accounts: Sequence[Account]) -> None:
    if bills := bills_of(accounts):
        totals, parts = bill_lines(bills)
        typer.echo(f"Bill:       {totals}\n            {parts}")


def _print_power(backtest: Backtest) -> None:
    if limits := backtest.power_limits:
        typer.echo(f"Limits:     {sum(bool(each.is_met) for each in limits)} of {len(limits)} power limits met")
    # The report has the other notices and lengths.
    if cut := next(
        (each for each in backtest.deliverable_cuts if (each.notice_minutes, each.length_hours) == (120, 4)), None
    ):
        typer.echo(
            f"Could cut:  {power(cut.cut_watts)} for 4 h at 2 h notice, 95 times in 100 "
            f"({power(cut.pausable_cut_watts)} with pausing)"
        )
    idle_watts = default_power(backtest.settings, backtest.scenario.capacity).watts(0.0)
    if any(each.limit.watts < idle_watts for each in limits):
        typer.echo(f"A limit is below the idle {power(idle_watts)}: check its unit, and power in the manifest.")


def _month_peak(accounts: Sequence[Account]) -> str:
    """The highest hour of the month in which shaping did worst by it."""
    worst = max(accounts, key=lambda account: account.peak.kw - account.peak.unshaped_kw)
    return f"{power(1000 * worst.peak.kw)} in {worst.month.name} (unshaped {power(1000 * worst.peak.unshaped_kw)})"


def own_forecast_note(scenario: Scenario) -> str:
    """Says that the forecast was ours, how far off it was, and for how long there was none."""
    hours = scenario.scored_hours
    forecast = scenario.forecast.over(hours)
    note = f"The forecast is cics's own, from actuals at least {span((scenario.carbon_lag_s or 0) / HOUR_S)} old."
    if (error := error_pct(forecast, scenario.carbon.actual.over(hours))) is not None:
        note += f" It was off by {percent(error)} of the mean intensity."
    if lacking := int(np.isnan(forecast).sum()):
        note += f" It had too little history for {lacking:,} of the {len(hours):,} scored hours."
    return note


def doubts_of_price(scenario: Scenario, settings: Settings, accounts: Sequence[Account]) -> list[str]:
    """A caution if the price file lacks some of the scored hours, or is itself lacking."""
    if settings.price and settings.price.is_series and not scenario.price:
        return ["The manifest's source of prices is not read by a backtest. Pass --price, as `cics export` writes it."]
    hours = scenario.scored_hours
    lacking = int(np.isnan(scenario.price.over(hours)).sum())
    if not (scenario.price and lacking):
        return []
    if any(account.hours.with_guessed_price for account in accounts):
        instead = "They take their price from other days"
    elif all(account.hours.with_price == account.hours.seen for account in accounts):
        instead = "They take the manifest's price"
    else:
        instead = "Their energy is left out of the bill"
    return [f"The price file lacks {lacking:,} of the {len(hours):,} scored hours. {instead}."]
