"""The two strategies behind one interface: each plans if a plan is due, and says what it allows now."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cics_engine.adaptive._memory import Memory, PlanInputs
from cics_engine.adaptive._replanning import with_current_plan
from cics_engine.adaptive.plan import Plan, horizon
from cics_engine.adaptive.spare import Spare
from cics_engine.control import days
from cics_engine.control._allowance import Allowance, curve_of
from cics_engine.control._pending import Pending
from cics_engine.control._power.windows import Windows
from cics_engine.control._ramp import ramp_down
from cics_engine.control.state import State
from cics_engine.dayahead.planner import DayPlan
from cics_engine.model._capacity import usable_capacity
from cics_engine.model.arrays import Floats
from cics_engine.model.curve import Curve
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S, day_of
from cics_engine.model.snapshot import Cause, Snapshot
from cics_engine.spec.shaping import Settings, Strategy

# Hours that leave this share of the most that any leaves for flexible work are a curve's highest.
_HIGHEST_SHARE = 0.9
_NO_CAPACITY = Cause(
    "NoCapacity", "No schedulable node offers the resource, and no ceiling is known: set spec.capacity"
)
_NO_FORECAST = Cause("NoCarbonForecast", "The carbon forecast does not cover the coming hours")
_NOT_CLEARED = Cause("AwaitingRollout", "The campus's rollout has not reached this cluster with today's curve")


@dataclass(frozen=True, eq=False)
class Situation:
    """What a strategy plans from."""

    settings: Settings
    snapshot: Snapshot
    history: History
    pending: Pending
    now_s: float
    is_new_hour: bool
    windows: Windows | None = None
    """The room under power limits."""

    @property
    def hour(self) -> int:
        return int(self.now_s // HOUR_S)

    @property
    def limited_room(self) -> Floats | None:
        """What power limits leave in each hour of a plan."""
        if self.windows is None:
            return None
        unlimited = max(usable_capacity(self.settings, self.snapshot) - self.snapshot.inflexible_reserved, 0.0)
        return self.windows.hourly_room(horizon(self.settings), unlimited=unlimited)


Answer = tuple[State, Allowance | Cause]
"""The state with the strategy's plans, and what it allows or else why it has no plan."""


def ask_strategy(state: State, situation: Situation) -> Answer:
    """The answer of the strategy that the settings name."""
    if situation.snapshot.capacity <= 0:
        return state, _NO_CAPACITY
    basis = days.basis_of(situation.settings, situation.snapshot, state.basis)
    return _STRATEGIES[situation.settings.strategy](state, situation, basis)


def _adaptive(state: State, situation: Situation, basis: days.Basis) -> Answer:
    memory, allowance = ask_adaptive(state.adaptive, situation, replan=basis != state.basis)
    if memory is not state.adaptive or basis != state.basis or state.plans:
        state = replace(state, basis=basis, plans=(), adaptive=memory)
    return state, allowance


def ask_adaptive(memory: Memory, situation: Situation, *, replan: bool) -> tuple[Memory, Allowance | Cause]:
    """Adaptive's answer, with its memory in place of the whole state."""
    settings, snapshot = situation.settings, situation.snapshot
    if snapshot.blocked:
        if memory.basis.made_s:
            memory = replace(memory, basis=PlanInputs(), plan=Plan(), spare=Spare())
        return memory, snapshot.blocked
    memory = with_current_plan(
        memory,
        settings,
        situation.history,
        snapshot,
        situation.now_s,
        backlog=lambda: situation.pending.grouped(snapshot),
        replan=replan,
        limited=situation.limited_room,
    )
    if not len(memory.plan.vcc):
        memory = replace(memory, spare=Spare())
    return memory, _adaptive_allowance(settings, memory.plan, snapshot, situation.hour)


def _adaptive_allowance(settings: Settings, plan: Plan, snapshot: Snapshot, hour: int) -> Allowance | Cause:
    """What a plan of Adaptive allows now, or why it is empty."""
    if not len(plan.vcc):
        return plan.failure or _NO_FORECAST
    inflexible = snapshot.inflexible_reserved
    if settings.curve.max_step is None:
        return Allowance.of_plan(plan, hour, inflexible)
    # Starting all the work that waits for one hour is what a limit on the curve's steps is there to prevent.
    budget = max(0.0, float(plan.vcc[0]) - inflexible)
    return Allowance.of_curve(curve_of(plan, plan.vcc, hour), budget=budget, room=plan.room_now - inflexible)


def _day_ahead(state: State, situation: Situation, basis: days.Basis) -> Answer:
    if situation.snapshot.blocked:
        return state, situation.snapshot.blocked
    plans = days.planned(
        state.plans,
        situation.settings,
        situation.history,
        situation.snapshot,
        situation.hour,
        replan=basis != state.basis,
        retry=situation.is_new_hour,
    )
    return replace(state, basis=basis, plans=plans), _day_ahead_allowance(plans, situation)


def _day_ahead_allowance(plans: tuple[DayPlan, ...], situation: Situation) -> Allowance | Cause:
    settings, snapshot = situation.settings, situation.snapshot
    today = day_of(situation.hour, settings.zone)
    plan = next((plan for plan in plans if plan.day == today), None)
    if plan is None:
        return _NOT_CLEARED
    if plan.unshaped:
        return plan.unshaped
    latest = plans[-1]
    days_ahead = plan.curve if latest.unshaped else plan.curve.followed_by(latest.curve)
    days_ahead = _within_usable_capacity(days_ahead, settings, snapshot)
    curve = days_ahead.since(situation.hour)
    level = float(curve.vcc[0]) - ramp_down(days_ahead, situation.history, situation.now_s)
    floor = settings.curve.floor * float(plan.curve.flexible.mean())
    return Allowance.of_curve(
        curve,
        budget=max(level - snapshot.inflexible_reserved, floor, 0.0),
        # The curve's highest hour keeps to every cap and to the peak that is worth its price.
        room=float(days_ahead.vcc.max()) - snapshot.inflexible_reserved,
    )


def _within_usable_capacity(curve: Curve, settings: Settings, snapshot: Snapshot) -> Curve:
    """The curve less the headroom or, where the cluster can grow, raised in its highest hours."""
    usable = usable_capacity(settings, snapshot)
    vcc = np.minimum(curve.vcc, usable)
    has_peak_price = settings.costs.peak_per_kilowatt_day or settings.costs.peak_per_kilowatt_month
    limited_otherwise = settings.power.cap_watts or has_peak_price or settings.curve.max_step
    if snapshot.autoscaled and not (limited_otherwise or snapshot.grant):
        vcc = np.where(curve.flexible >= _HIGHEST_SHARE * curve.flexible.max(), usable, vcc)
    return replace(curve, vcc=vcc, flexible=np.maximum(curve.flexible + vcc - curve.vcc, 0.0))


_STRATEGIES: dict[Strategy, Callable[[State, Situation, days.Basis], Answer]] = {
    Strategy.ADAPTIVE: _adaptive,
    Strategy.DAY_AHEAD: _day_ahead,
}
