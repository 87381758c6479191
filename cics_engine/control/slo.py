"""The SLO watch: two days running in breach pause shaping."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from cics_engine.control._power.excuses import Spans
from cics_engine.dayahead.planner import DayPlan
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S, hours_of, rfc3339
from cics_engine.model.snapshot import Cause
from cics_engine.spec.fields import format_duration
from cics_engine.spec.shaping import Settings

BREACH_REASON = "SloBreached"
# Demand is "near" the limit once it has used this much of the margin between the forecast and Θ.
_NEAR = 0.9
# A very regular cluster has almost no margin, and would otherwise breach by meeting its forecast.
_LEAST_EXCESS = 0.01
# A surge of services counts where it lasts for this much of a day. One of up to a day and a half then breaches once.
_LASTING_SHARE = 0.75


@dataclass(frozen=True)
class Watch:
    judged: date | None = None
    """The day at whose start the two before it were last judged."""
    breached_s: float = 0.0
    evidence: str = ""


def watched(
    watch: Watch,
    settings: Settings,
    history: History,
    plans: Sequence[DayPlan],
    today: date,
    now_s: float,
    *,
    excused: Spans = (),
) -> Watch:
    """The watch with the last two days judged. On a day with `excused` times, only late work is a breach."""
    if watch.judged == today:
        return watch
    days = [today - timedelta(days=back) for back in (2, 1)]
    if all(_was_shaped(history, hours_of(day, settings.zone)) for day in days):
        # Work that is left over on one day is late on the next, so each kind must show on both days by itself.
        unexcused = [day for day in days if not _is_excused(excused, hours_of(day, settings.zone))]
        late = [_breach(settings, history, plans if day in unexcused else (), day) for day in days]
        undone = [_undone(settings, history, day) if day in unexcused else None for day in days]
        if evidence := next((kind for kind in (late, undone) if all(kind)), None):
            return Watch(today, now_s, "; ".join(filter(None, evidence)))
    return Watch(today, watch.breached_s, watch.evidence)


def pause(watch: Watch, settings: Settings, now_s: float) -> Cause | None:
    """The end follows the present `slo.pauseFor`, so shortening it ends a pause early."""
    until_s = watch.breached_s + settings.slo.pause_for.total_seconds()
    # A breach dated well ahead was judged under a wrong clock.
    if watch.breached_s - HOUR_S <= now_s < until_s:
        return Cause(BREACH_REASON, f"Paused until {rfc3339(until_s)}: {watch.evidence}")
    return None


def _is_excused(spans: Spans, day: range) -> bool:
    return any(begins_s < day.stop * HOUR_S and day.start * HOUR_S < ends_s for begins_s, ends_s in spans)


def _was_shaped(history: History, day: range) -> bool:
    """A day that was mostly left alone cannot be our fault."""
    return bool(np.isfinite(history.vcc.over(day)).sum() >= len(day) / 2)


def _breach(settings: Settings, history: History, plans: Sequence[DayPlan], day: date) -> str | None:
    """How a day's work was late, or its demand too near DayAhead's limit."""
    hours = hours_of(day, settings.zone)
    flexible = history.flexible_reserved.over(hours)
    late_share = np.nansum(history.late.over(hours)) / max(np.nansum(flexible), 1e-9)
    if late_share > settings.slo.violation_probability:
        return f"on {day} {late_share:.1%} of the work had waited over {format_duration(settings.slo.max_delay)}"

    plan = next((plan for plan in plans if plan.day == day and not plan.unshaped), None)
    if plan is None:
        return None
    reserved = np.nanmean(history.inflexible_reserved.over(hours) + flexible) * len(hours)
    demand = reserved + _newly_held_unit_hours(history, hours) - _passing_surge_unit_hours(history, plan)
    margin = max(_NEAR * (plan.theta - plan.expected_reserved), _LEAST_EXCESS * plan.expected_reserved)
    if demand > plan.expected_reserved + margin:
        return f"on {day} demand was {demand:.0f} unit-hours against a limit of {plan.theta:.0f}"
    return None


def _undone(settings: Settings, history: History, day: date) -> str | None:
    """The paper's check that a day's flexible work got done: how much of what waited at its start was left over.

    Lateness cannot show this, since work counts as late only once it starts. A longer `slo.maxDelay` widens the day.
    """
    hours, allowed = hours_of(day, settings.zone), math.ceil(settings.slo.max_delay.total_seconds() / HOUR_S)
    hours = range(min(hours.start, hours.stop - allowed), hours.stop)
    before, after = history.held.at(hours.start - 1), history.held.at(hours.stop - 1)
    # An unknown hour leaves this unknown. Work that was deleted while it waited is not left over.
    undone = float(np.minimum(before - history.started.over(hours).sum(), after))
    if undone > settings.slo.violation_probability * before:
        return f"on {day} {undone:.0f} of the {before:.0f} units that had waited since the day before did not start"
    return None


def _passing_surge_unit_hours(history: History, plan: DayPlan) -> float:
    """What services reserved on the plan's day beyond their forecast and beyond any growth that lasted.

    A single surge that spans midnight would otherwise make two days running, and pause shaping once it had passed.
    """
    hours = range(plan.curve.first_hour, plan.curve.first_hour + len(plan.expected_inflexible))
    excess = history.inflexible_reserved.over(hours) - plan.expected_inflexible
    if np.isnan(excess).all():
        return 0.0
    lasting = max(float(np.nanquantile(excess, 1 - _LASTING_SHARE)), 0.0)
    return max(float(np.nanmean(excess)) - lasting, 0.0) * len(hours)


def _newly_held_unit_hours(history: History, hours: range) -> float:
    """Load under a limit cannot show demand beyond it; the growth of the backlog does."""
    held = history.held.over(range(hours.start - 1, hours.stop))
    held = held[np.isfinite(held)]
    started = np.nansum(history.started.over(hours))
    run_hours = min(np.nansum(history.flexible_reserved.over(hours)) / started, 24.0) if started else 1.0
    return float(max(0.0, held[-1] - held[0]) * run_hours) if len(held) else 0.0
