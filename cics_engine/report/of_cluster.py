"""A live cluster's ledger as a page's content."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from cics_engine.backtest.compare import compare
from cics_engine.backtest.steps import further_steps
from cics_engine.model.history import History
from cics_engine.model.hours import day_of, hour_of, rfc3339
from cics_engine.report import of_backtest
from cics_engine.report.content import Content, Headline, day_before, forecast_errors, peaks_of, unit_of
from cics_engine.report.timeline import Timeline
from cics_engine.savings.emissions import power_per_unit
from cics_engine.savings.estimate import Estimate, backtest_of
from cics_engine.savings.hourly import replay
from cics_engine.savings.ledger import KEPT_HOURS, Ledger
from cics_engine.savings.summary import CarbonBasis, Savings, summarise
from cics_engine.savings.work import KEPT_DAYS
from cics_engine.spec.shaping import Settings

_REPLAYED = f"These are simulated, on the work that finished in the last {KEPT_DAYS} days. "
_OBSERVING = (
    "Observe mode: no limit was written. This is an estimate of what enforcing would have done to the work seen."
)
_ESTIMATED_BILL = "This is an estimate of the whole cluster's bill for the replayed days, had the work been shaped."
_BASES = {
    CarbonBasis.FORECAST: "No measured carbon is known, so the saving rests on the forecast alone.",
    CarbonBasis.PARTLY_MEASURED: "Some hours have no measured carbon, and are valued at their forecast.",
}


def content_of(
    settings: Settings, ledger: Ledger, history: History, now: datetime, title: str, *, ordered: bool = False
) -> Content:
    savings = summarise(settings, ledger, history, now, ordered=ordered)
    backtest = backtest_of(settings, ledger, history, now.timestamp(), ordered=ordered)
    outcomes = compare(backtest) if backtest else ()
    note = _REPLAYED + of_backtest.COMPARED
    steps = further_steps(backtest) if backtest else None
    if backtest is None or savings.estimate is None:
        content = _enforced(settings, ledger, history, savings, now, title)
        return replace(content, outcomes=outcomes, outcomes_note=note, steps=steps)

    content = of_backtest.content_of(backtest, outcomes, title)
    return replace(
        content,
        facts=(content.facts[0], *_facts(settings, content.capacity, now)),
        cautions=(_OBSERVING, *content.cautions),
        method=(*content.method[:2], _power_note(settings, ledger, history)),
        headline=_headline(savings.estimate),
        bills=savings.estimate.bills,
        bills_note=_ESTIMATED_BILL,
        statements=(),
        steps=steps,
        timeline=content.timeline.cut(0, max(1, hour_of(now) + 1 - content.timeline.first_hour)),
        outcomes_note=note
        + " They also count work that would still be waiting, so they differ from the figures on top.",
    )


def _enforced(
    settings: Settings, ledger: Ledger, history: History, savings: Savings, now: datetime, title: str
) -> Content:
    book = ledger.book
    hours = book.hours or range(hour_of(now), hour_of(now) + 1)
    replayed, actual = replay(book, hours), book.actual.over(hours)
    watched = np.where(np.isfinite(book.capacity.over(hours)) | (replayed.ran > 0), 0.0, np.nan)
    batch = np.fmax(book.flexible.over(hours), replayed.ran) + watched
    timeline = Timeline(
        hours.start,
        settings.zone,
        service=replayed.inflexible + watched,
        batch=batch,
        unshaped=batch + replayed.unshaped - replayed.ran,
        limit=history.vcc.over(hours),
        carbon=replayed.carbon + watched,
        forecast=np.where(np.isfinite(actual), book.day_ahead.over(hours), np.nan),
    )
    capacity = float(replayed.capacity.max())
    first = hours.start if ledger.since_s is None else int(ledger.since_s // 3600)
    caution = _BASES.get(savings.carbon_basis) if savings.finished_unit_hours else "No flexible work has finished yet."
    return Content(
        title=title,
        facts=(f"since {day_of(first, settings.zone)}", *_facts(settings, capacity, now)),
        cautions=(caution,) if caution else (),
        method=(
            "Finished work that our limits held is replayed from the moment it was first held, within the cluster's "
            "capacity. The saving is the carbon of that replay less the carbon of what ran.",
            "Work that is unfinished, that waited for another reason, or that was rejected and never came back "
            f"earns nothing. The totals cover all time; charts, peaks and errors cover up to {KEPT_HOURS // 24} days.",
            _power_note(settings, ledger, history),
        ),
        settings=settings,
        capacity=capacity,
        headline=_headline(savings),
        timeline=timeline,
        waits=ledger.waits,
        peaks=peaks_of(timeline, timeline.batch, capacity),
        unshaped_peaks=peaks_of(timeline, timeline.unshaped, capacity),
        errors=forecast_errors(
            ("Grid carbon, as forecast up to a day before", "g/kWh", timeline.forecast, actual),
            ("Grid carbon, guessing the day before's", "g/kWh", day_before(actual), actual),
        ),
        outcomes=(),
        outcomes_note="",
        trial=savings.experiment,
        by_place_and_time_kg=(savings.by_place_kg or 0.0, savings.by_time_kg or 0.0),
        origins=tuple(sorted(ledger.dispatched.unit_hours.items())),
    )


def _headline(figures: Savings | Estimate) -> Headline:
    return Headline(
        saved_pct=figures.saved_pct,
        cluster_saved_pct=figures.cluster_saved_pct,
        saved_kg=figures.saved_kg,
        mean_wait_h=figures.mean_wait_h,
        late_pct=figures.late_pct,
        held_pct=figures.held_pct,
    )


def _facts(settings: Settings, capacity: float, now: datetime) -> tuple[str, ...]:
    size = f"{capacity:,.10g} {unit_of(settings)}"
    return size, f"strategy {settings.strategy}", f"mode {settings.mode}", f"as of {rfc3339(now)}"


def _power_note(settings: Settings, ledger: Ledger, history: History) -> str:
    power = power_per_unit(settings, history, ledger.book)
    source = "fitted to the cluster's meters" if power.measured else "from spec.power or its default, not from a meter"
    return f"Kilograms now take {power.flexible:.3g} W for each reserved unit of batch work, {source}."
