"""The one decision that both the operator and the backtest make."""

from dataclasses import dataclass, replace
from datetime import date, datetime, time
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cics_engine.adaptive import lengths
from cics_engine.adaptive import strategy as adaptive
from cics_engine.control import days, due, sampling, shares, slo
from cics_engine.control._ramp import ramp_down
from cics_engine.control.decision import Decision, Phase
from cics_engine.control.experiment import is_shaped_day
from cics_engine.control.state import State
from cics_engine.dayahead.planner import DayPlan
from cics_engine.model._capacity import usable_capacity
from cics_engine.model.arrays import Floats
from cics_engine.model.curve import Curve
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S, day_of, hour_of
from cics_engine.model.snapshot import Cause, Snapshot
from cics_engine.spec.shaping import Mode, Settings, Strategy

# Hours that leave this share of the most that any leaves for flexible work are a curve's highest.
_HIGHEST_SHARE = 0.9
_NO_CAPACITY = Cause("NoCapacity", "No schedulable node offers the resource: set spec.capacity")
_NO_FORECAST = Cause("NoCarbonForecast", "The carbon forecast does not cover the coming hours")
_NOT_CLEARED = Cause("AwaitingRollout", "The campus's rollout has not reached this cluster with today's curve")
_OBSERVING = Cause("ObserveMode", "The curve is planned and no limit is written: set spec.mode to Enforce")
_CONTROL_DAY = Cause("ControlDay", "The experiment drew today as a day without shaping")
_SHAPING = Cause("CurveInForce", "Flexible work is limited by the curve")


class _Planned(NamedTuple):
    """The part of the state that a strategy keeps."""

    basis: days.Basis
    plans: tuple[DayPlan, ...]
    adaptive: adaptive.Memory


@dataclass(frozen=True, eq=False)
class _Allowance:
    """What a strategy allows now."""

    curve: Curve
    budget: float
    wanted: Floats | None = None
    opens_s: Floats | None = None
    """For each tenant, when it next gets more room. None where all follow the curve."""
    waits_until_s: Floats | None = None
    pauses_until_s: Floats | None = None


def known_history(state: State, snapshot: Snapshot) -> History:
    return _merged(state.samples.history, snapshot.imported)


def decide(settings: Settings, state: State, snapshot: Snapshot, now: datetime) -> Decision:
    """Samples the snapshot, plans if a plan is due, and splits this hour's budget. Pure."""
    now_s, previous_s = now.timestamp(), state.samples.read_s
    snapshot = due.with_deadlines(settings.slo, snapshot, state.adaptive.lengths, now_s)
    samples = sampling.advance(state.samples, now_s)
    history = _merged(samples.history, snapshot.imported)
    today = day_of(hour_of(now), settings.zone)
    watch = slo.watched(state.watch, settings, history, state.plans, today, now_s)

    planned, allowance = _plan(settings, state, history, snapshot, now, previous_s // HOUR_S != hour_of(now))
    phase, cause = _phase(settings, allowance, snapshot.pause or slo.pause(watch, settings, now_s), today)
    curve = Curve() if isinstance(allowance, Cause) else allowance.curve
    tenants, split, budget, let_in, opens_s = state.tenants, None, None, 0.0, None
    waits_s = pauses_s = None
    if phase in (Phase.SHAPING, Phase.OBSERVING) and not isinstance(allowance, Cause):
        waits_s = due.still_waiting(settings.slo, snapshot, allowance.waits_until_s, now_s)
        budget, split = _share_out(settings, state, snapshot, allowance, waits_s, now_s)
        if phase is Phase.SHAPING and not due.backlog_budget(settings.slo, snapshot):
            pauses_s = due.within_backlog(settings.slo, snapshot, allowance.pauses_until_s)
        tenants, let_in = snapshot.tenants, budget - allowance.budget
        opens_s = np.full(len(tenants), curve.next_increase_s) if allowance.opens_s is None else allowance.opens_s

    samples = sampling.read(
        samples,
        snapshot,
        since_s=previous_s,
        max_delay_s=settings.slo.max_delay.total_seconds(),
        today_s=datetime.combine(today, time(), settings.zone).timestamp(),
        vcc=float(curve.vcc[0]) if phase is Phase.SHAPING else None,
    )
    kept = state.shares if split is None else split
    state = State(samples, watch, planned.basis, planned.plans, planned.adaptive, tenants, kept)
    limits = split if phase is Phase.SHAPING else None
    workloads = due.workload_decisions(settings.slo, snapshot, limits, opens_s, now_s, waits_s)
    return Decision(state, phase, cause, curve, budget, split, let_in, opens_s, workloads, pauses_s)


@lru_cache(maxsize=4)
def _merged(own: History, imported: History | None) -> History:
    """Both change once an hour at most, and are keys by identity."""
    return own.filled_from(imported) if imported else own


def _phase(settings: Settings, allowance: _Allowance | Cause, paused: Cause | None, today: date) -> tuple[Phase, Cause]:
    if paused:
        return Phase.PAUSED, paused
    if isinstance(allowance, Cause):
        return Phase.LEARNING if allowance.reason == "InsufficientHistory" else Phase.UNSHAPED, allowance
    if settings.mode is Mode.OBSERVE:
        return Phase.OBSERVING, _OBSERVING
    if settings.experiment and not is_shaped_day(settings.experiment, today):
        return Phase.UNSHAPED, _CONTROL_DAY
    return Phase.SHAPING, _SHAPING


def _plan(
    settings: Settings, state: State, history: History, snapshot: Snapshot, now: datetime, new_hour: bool
) -> tuple[_Planned, _Allowance | Cause]:
    unchanged = _Planned(state.basis, state.plans, state.adaptive)
    if snapshot.capacity <= 0:
        return unchanged, _NO_CAPACITY
    basis = days.basis_of(settings, snapshot, state.basis)
    replan = basis != state.basis
    if settings.strategy is Strategy.ADAPTIVE:
        step = adaptive.step(settings, state.adaptive, history, snapshot, now, replan=replan)
        unplanned = step.memory.plan.failure or _NO_FORECAST
        timed = step.opens_s, step.waits_until_s, step.pauses_until_s
        allowance = _Allowance(step.curve, step.budget, step.wanted, *timed) if step.curve else unplanned
        return _Planned(basis, (), step.memory), snapshot.blocked or allowance
    memory = state.adaptive
    if len(snapshot.finished):
        # DayAhead plans without lengths, but work that must finish by a time needs them.
        memory = replace(memory, lengths=lengths.learned(memory.lengths, snapshot.finished))
    if snapshot.blocked:
        return unchanged._replace(adaptive=memory), snapshot.blocked
    plans = days.planned(state.plans, settings, history, snapshot, hour_of(now), replan=replan, retry=new_hour)
    return _Planned(basis, plans, memory), _day_ahead_allowance(settings, plans, history, snapshot, now)


def _day_ahead_allowance(
    settings: Settings, plans: tuple[DayPlan, ...], history: History, snapshot: Snapshot, now: datetime
) -> _Allowance | Cause:
    hour = hour_of(now)
    today = day_of(hour, settings.zone)
    plan = next((plan for plan in plans if plan.day == today), None)
    if plan is None or plan.unshaped:
        return plan.unshaped if plan and plan.unshaped else _NOT_CLEARED
    latest = plans[-1]
    days_ahead = plan.curve if latest.unshaped else plan.curve.followed_by(latest.curve)
    days_ahead = _within_usable_capacity(days_ahead, settings, snapshot)
    curve = days_ahead.since(hour)
    budget = float(curve.vcc[0]) - snapshot.inflexible_reserved - ramp_down(days_ahead, history, now.timestamp())
    return _Allowance(curve, max(budget, settings.curve.floor * float(plan.curve.flexible.mean()), 0.0))


def _within_usable_capacity(curve: Curve, settings: Settings, snapshot: Snapshot) -> Curve:
    """The curve less the headroom or, where the cluster can grow, raised in its highest hours."""
    usable = usable_capacity(settings, snapshot)
    vcc = np.minimum(curve.vcc, usable)
    limited_otherwise = settings.power.cap_watts or settings.costs.peak_per_kilowatt_day or settings.curve.max_step
    if snapshot.autoscaled and not (limited_otherwise or snapshot.grant):
        vcc = np.where(curve.flexible >= _HIGHEST_SHARE * curve.flexible.max(), usable, vcc)
    return replace(curve, vcc=vcc, flexible=np.maximum(curve.flexible + vcc - curve.vcc, 0.0))


def _share_out(
    settings: Settings, state: State, snapshot: Snapshot, allowed: _Allowance, waits_s: Floats | None, now_s: float
) -> tuple[float, Floats]:
    guaranteed = due.guaranteed(settings.slo, snapshot, now_s)
    relief = due.backlog_budget(settings.slo, snapshot)
    budget = max(allowed.budget, float(guaranteed.sum()), relief)
    return budget, shares.split(
        budget,
        snapshot if waits_s is None else replace(snapshot, waiting=snapshot.waiting.where(np.isnan(waits_s))),
        weights=np.array([settings.weights.get(tenant, 1.0) for tenant in snapshot.tenants]),
        whole_units=settings.whole_units,
        guaranteed=guaranteed,
        wanted=None if relief else allowed.wanted,
        previous=_previous_shares(state, snapshot.tenants),
    )


def _previous_shares(state: State, tenants: tuple[str, ...]) -> Floats | None:
    if not state.tenants:
        return None
    if state.tenants == tenants:
        return state.shares
    known = dict(zip(state.tenants, state.shares.tolist(), strict=True))
    return np.array([known.get(tenant, 0.0) for tenant in tenants])
