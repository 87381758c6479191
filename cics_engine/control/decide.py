"""The one decision that both the operator and the backtest make."""

from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from cics_engine.adaptive import strategy as adaptive
from cics_engine.control import days, due, sampling, shares, slo
from cics_engine.control.decision import Decision, Phase
from cics_engine.control.experiment import is_shaped_day
from cics_engine.control.state import State
from cics_engine.model.arrays import Floats
from cics_engine.model.curve import Curve
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S, day_of, hour_of
from cics_engine.model.snapshot import Cause, Snapshot
from cics_engine.spec.shaping import Mode, Settings, Strategy

_NO_CAPACITY = Cause("NoCapacity", "No schedulable node offers the resource: set spec.capacity")
_NO_FORECAST = Cause("NoCarbonForecast", "The carbon forecast does not cover the coming hours")
_NOT_CLEARED = Cause("AwaitingRollout", "The campus's rollout has not reached this cluster with today's curve")
_OBSERVING = Cause("ObserveMode", "The curve is planned and no limit is written: set spec.mode to Enforce")
_CONTROL_DAY = Cause("ControlDay", "The experiment drew today as a day without shaping")
_SHAPING = Cause("CurveInForce", "Flexible work is limited by the curve")


@dataclass(frozen=True, eq=False)
class _Allowance:
    """What a strategy allows now."""

    curve: Curve
    budget: float
    wanted: Floats | None = None


def known_history(state: State, snapshot: Snapshot) -> History:
    own = state.samples.history
    return own.filled_from(snapshot.imported) if snapshot.imported else own


def decide(settings: Settings, state: State, snapshot: Snapshot, now: datetime) -> Decision:
    """Samples the snapshot, plans if a plan is due, and splits this hour's budget. Pure."""
    now_s, previous_s = now.timestamp(), state.samples.read_s
    state = replace(state, samples=sampling.advance(state.samples, now_s))
    history = known_history(state, snapshot)
    today = day_of(hour_of(now), settings.zone)
    state = replace(state, watch=slo.watched(state.watch, settings, history, state.plans, today, now_s))

    state, allowance = _plan(settings, state, history, snapshot, now, previous_s // HOUR_S != hour_of(now))
    paused = snapshot.pause or slo.pause(state.watch, settings, now_s)
    if isinstance(allowance, Cause):
        phase = Phase.LEARNING if allowance.reason == "InsufficientHistory" else Phase.UNSHAPED
        decision = Decision(state, phase, allowance)
    elif settings.mode is Mode.OBSERVE:
        decision = _share_out(settings, state, snapshot, allowance, now_s, Phase.OBSERVING, _OBSERVING)
    elif settings.experiment and not is_shaped_day(settings.experiment, today):
        decision = Decision(state, Phase.UNSHAPED, _CONTROL_DAY, allowance.curve)
    else:
        decision = _share_out(settings, state, snapshot, allowance, now_s, Phase.SHAPING, _SHAPING)
    if paused:
        decision = Decision(state, Phase.PAUSED, paused, decision.curve)

    samples = sampling.read(
        state.samples,
        snapshot,
        since_s=previous_s,
        max_delay_s=settings.slo.max_delay.total_seconds(),
        vcc=float(decision.curve.vcc[0]) if decision.phase is Phase.SHAPING else None,
    )
    return replace(decision, state=replace(decision.state, samples=samples))


def _plan(
    settings: Settings, state: State, history: History, snapshot: Snapshot, now: datetime, new_hour: bool
) -> tuple[State, _Allowance | Cause]:
    if snapshot.capacity <= 0:
        return state, _NO_CAPACITY
    basis = days.basis_of(settings, snapshot, state.basis)
    replan = basis != state.basis
    if settings.strategy is Strategy.ADAPTIVE:
        step = adaptive.step(settings, state.adaptive, history, snapshot, now, replan=replan)
        allowance = _Allowance(step.curve, step.budget, step.wanted) if step.curve else _NO_FORECAST
        return replace(state, basis=basis, plans=(), adaptive=step.memory), snapshot.blocked or allowance
    if snapshot.blocked:
        return state, snapshot.blocked
    plans = days.planned(state.plans, settings, history, snapshot, hour_of(now), replan=replan, retry=new_hour)
    state = replace(state, basis=basis, plans=plans)
    return state, _day_ahead_allowance(settings, state, snapshot, hour_of(now))


def _day_ahead_allowance(settings: Settings, state: State, snapshot: Snapshot, hour: int) -> _Allowance | Cause:
    today = day_of(hour, settings.zone)
    plan = next((plan for plan in state.plans if plan.day == today), None)
    if plan is None or plan.unshaped:
        return plan.unshaped if plan and plan.unshaped else _NOT_CLEARED
    latest = state.plans[-1]
    curve = (plan.curve if latest.unshaped else plan.curve.followed_by(latest.curve)).since(hour)
    floor = settings.curve.floor * float(plan.curve.flexible.mean())
    return _Allowance(curve, max(float(curve.vcc[0]) - snapshot.inflexible_reserved, floor, 0.0))


def _share_out(
    settings: Settings, state: State, snapshot: Snapshot, allowed: _Allowance, now_s: float, phase: Phase, cause: Cause
) -> Decision:
    guaranteed = due.guaranteed(settings.slo, snapshot, now_s)
    relief = due.backlog_budget(settings.slo, snapshot)
    budget = max(allowed.budget, float(guaranteed.sum()), relief)
    split = shares.split(
        budget,
        snapshot,
        weights=np.array([settings.weights.get(tenant, 1.0) for tenant in snapshot.tenants]),
        whole_units=settings.whole_units,
        guaranteed=guaranteed,
        wanted=None if relief else allowed.wanted,
        previous=_previous_shares(state, snapshot.tenants),
    )
    state = replace(state, tenants=snapshot.tenants, shares=split)
    return Decision(state, phase, cause, allowed.curve, budget, split, budget - allowed.budget)


def _previous_shares(state: State, tenants: tuple[str, ...]) -> Floats | None:
    if not state.tenants:
        return None
    if state.tenants == tenants:
        return state.shares
    known = dict(zip(state.tenants, state.shares.tolist(), strict=True))
    return np.array([known.get(tenant, 0.0) for tenant in tenants])
