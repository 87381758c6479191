"""A backtest as a page's content."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cics_engine._accounts.bills import bills_of
from cics_engine.backtest._accounts import statements_of
from cics_engine.backtest.compare import Outcome
from cics_engine.backtest.replay import Backtest
from cics_engine.backtest.scenario import DAY_S
from cics_engine.backtest.scoring import work_and_wait
from cics_engine.forecast.power import default_power
from cics_engine.model.hours import HOUR_S, day_of
from cics_engine.report.content import Content, Headline, day_before, forecast_errors, peaks_of, unit_of
from cics_engine.report.timeline import Timeline
from cics_engine.savings.waits import Waits, counted

_ALONE = "Run cics backtest with --compare to add the other strategy, other tools' rules and a hindsight bound."
_BILLED = "This is the whole cluster's bill for the scored days. Their jobs count to the end, but set no later peak."
COMPARED = (
    "The other tools' rules are rewritten from their descriptions and tuned with hindsight. "
    "Each stands at the setting that saves most with at most 1% of work late; faint dots are its other settings."
)


def timeline_of(backtest: Backtest) -> Timeline:
    """From the end of the warm-up to the end of the last job's day."""
    hours = backtest.hours
    whole = Timeline(
        hours.first_hour,
        backtest.settings.zone,
        hours.service,
        hours.batch,
        hours.batch_unshaped,
        hours.vcc,
        hours.carbon,
        np.full(len(hours.carbon), np.nan) if backtest.summary.perfect_forecast else hours.carbon_forecast,
    )
    first = min(backtest.scenario.scored_hours.start - hours.first_hour, len(whole) - 1)
    return whole.cut(first, first + max(1, len(backtest.scenario.scored_hours)))


def content_of(backtest: Backtest, outcomes: Sequence[Outcome], title: str) -> Content:
    scenario, settings, summary, hours = backtest.scenario, backtest.settings, backtest.summary, backtest.hours
    timeline, unit, shaped, jobs = timeline_of(backtest), unit_of(settings), summary.shaped, scenario.jobs
    scored = slice(timeline.first_hour - hours.first_hour, timeline.first_hour - hours.first_hour + len(timeline))
    measured = np.full(len(timeline), np.nan) if summary.perfect_forecast else timeline.carbon
    starts = backtest.starts.where(jobs.submitted_s[backtest.starts.job] >= scenario.scored_from_s)
    work, wait_h = work_and_wait(scenario, starts)
    own = Outcome(
        summary.strategy,
        "as configured",
        saved_pct=summary.saved_pct,
        mean_wait_h=shaped.mean_wait_h,
        late_pct=shaped.late_pct,
        mean_daily_peak=shaped.mean_daily_peak,
        best=True,
        full_pct=shaped.full_pct,
        held_pct=summary.held_pct,
    )
    first, last = (day_of(timeline.first_hour + i, settings.zone) for i in (0, len(timeline) - 1))
    return Content(
        title=title,
        facts=(
            f"{first} to {last}",
            f"{(jobs.submitted_s >= scenario.scored_from_s).sum():,} jobs",
            f"{scenario.capacity:,.10g} {unit}",
            f"strategy {summary.strategy}",
            f"admission by {scenario.admission}",
        ),
        cautions=_cautions(backtest),
        method=_method(backtest),
        settings=settings,
        capacity=scenario.capacity,
        headline=Headline(
            saved_pct=summary.saved_pct,
            cluster_saved_pct=summary.cluster_saved_pct,
            saved_kg=summary.saved_kg,
            mean_wait_h=shaped.mean_wait_h,
            late_pct=shaped.late_pct,
            held_pct=summary.held_pct,
        ),
        timeline=timeline,
        waits=counted(Waits(), jobs.namespaces, jobs.namespace[starts.job], work, wait_h * HOUR_S),
        peaks=replace(peaks_of(timeline, timeline.batch, scenario.capacity), mean_daily=shaped.mean_daily_peak),
        unshaped_peaks=replace(
            peaks_of(timeline, timeline.unshaped, scenario.capacity), mean_daily=summary.unshaped.mean_daily_peak
        ),
        errors=forecast_errors(
            ("Grid carbon, as the source forecast it", "g/kWh", timeline.forecast, measured),
            ("Grid carbon, as planned on", "g/kWh", hours.carbon_planned[scored], measured),
            ("Grid carbon, guessing the day before's", "g/kWh", day_before(hours.carbon)[scored], measured),
            ("Service load, as planned on", unit, hours.service_planned[scored], timeline.service),
        ),
        outcomes=tuple(outcomes) or (own,),
        outcomes_note=COMPARED if outcomes else _ALONE,
        unshaped_wait_h=summary.unshaped.mean_wait_h,
        bills=bills_of(backtest.accounts),
        bills_note=_BILLED,
        statements=tuple(statements_of("", backtest.accounts)),
        power_limits=backtest.power_limits,
        unlimited_note="the log as it runs unshaped",
        deliverable_cuts=backtest.deliverable_cuts,
    )


def _cautions(backtest: Backtest) -> tuple[str, ...]:
    summary, cautions = backtest.summary, []
    if summary.strategy == "None":
        cautions.append("No strategy was applied: this is the log as it runs unshaped.")
    elif not np.isfinite(backtest.hours.vcc).any():
        cautions.append("No hour was shaped. There was too little history, forecast or room to plan with.")
    if summary.perfect_forecast:
        cautions.append(
            "There is one carbon series, which serves as both the forecast and the truth. "
            "A real forecast has errors, and saves less."
        )
    if summary.paused_hours:
        cautions.append(f"The SLO watch paused shaping for {summary.paused_hours:,.0f} hours.")
    return tuple(cautions)


def _method(backtest: Backtest) -> tuple[str, ...]:
    scenario, unit = backtest.scenario, unit_of(backtest.settings)
    power = default_power(backtest.settings, scenario.capacity)
    idle, busy = (power.watts(usage) / scenario.capacity for usage in (0.0, scenario.capacity))
    sight = "the latest carbon forecast issued" if scenario.forecasts else "a day of carbon forecast"
    if scenario.carbon_lag_s is not None:
        sight = "cics's own carbon forecast, made from older measurements"
    lengths = "each job's true length" if scenario.told_lengths else "never a job's length"
    stops = "redo ten minutes after each pause" if scenario.pausable else "are never stopped"
    starts = "may start apart" if scenario.jobs.pods is None else "start pod by pod"
    starts = "start together" if scenario.gangs else starts
    warmup = f" The first {scenario.warmup_s / DAY_S:.3g} days run unshaped and are not scored."
    pue = backtest.settings.power.pue
    overhead = "" if pue == 1 else f", times a PUE of {pue:g}"
    return (
        "The work is run twice on a simulated cluster: with no limit, and under the operator's own decisions. "
        f"These see the past, what is waiting and {sight}, and {lengths}." + (warmup if scenario.warmup_s else ""),
        f"A job's {unit} {starts}, use all they request and {stops}. Dependencies between "
        "runs and clients that are slow to retry are not simulated.",
        f"Kilograms and the cluster's percentage take {idle:.3g} W for each idle unit and {busy:.3g} W for each "
        f"busy one{overhead}. The percentage of batch carbon does not depend on these.",
    )
