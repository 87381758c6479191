"""The one decision that both the operator and the backtest make. docs/method/adaptive.md describes it in words.

A *row* is one workload of a snapshot. A strategy's *allowance* is the room for flexible work and the prices of starts.
The *allotment* is what the rule makes of that: the record for each row, and the curve and shares that go with it.
"""

from dataclasses import replace
from datetime import date, datetime, time
from functools import lru_cache

import numpy as np

from cics_engine.adaptive._memory import learned
from cics_engine.control import sampling, slo
from cics_engine.control._allotment import Allotment, allot_by_workload
from cics_engine.control._allowance import Allowance
from cics_engine.control._by_tenant import allot_by_tenant
from cics_engine.control._choices import pauses_until_s
from cics_engine.control._pending import Pending, pending_of
from cics_engine.control._power import excuses
from cics_engine.control._power.bounds import bounded_allowance, bounded_curve, unshaped_allowance
from cics_engine.control._power.limiting import Limiting
from cics_engine.control._power.own_quotas import with_room_at_risk
from cics_engine.control._power.starts import ahead_of, with_reserve
from cics_engine.control._power.windows import Windows
from cics_engine.control._small import with_stakes_learned
from cics_engine.control._strategies import Situation, ask_strategy
from cics_engine.control.decision import Decision, Phase
from cics_engine.control.experiment import is_shaped_day
from cics_engine.control.state import State
from cics_engine.control.workloads import WorkloadDecisions
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S, day_of, hour_of
from cics_engine.model.snapshot import Cause, Snapshot
from cics_engine.spec.shaping import Mode, Settings

_OBSERVING = Cause("ObserveMode", "The curve is planned and no limit is written: set spec.mode to Enforce")
_CONTROL_DAY = Cause("ControlDay", "The experiment drew today as a day without shaping")
_SHAPING = Cause("CurveInForce", "Flexible work is limited by the curve")


def known_history(state: State, snapshot: Snapshot) -> History:
    """The cluster's own samples, with imported history where they have none."""
    return _merged(state.samples.history, snapshot.imported)


def decide(settings: Settings, state: State, snapshot: Snapshot, now: datetime) -> Decision:
    """Says what starts, what is held and what is paused. Pure: all that it learns is in the decision's state."""
    now_s, previous_s = now.timestamp(), state.samples.read_s
    today = day_of(hour_of(now), settings.zone)

    # 1. Learn from the time that has passed and from the work that has ended.
    samples = sampling.advance(state.samples, now_s)
    history = _merged(samples.history, snapshot.imported)
    memory = learned(state.adaptive, settings, history, snapshot, now_s)

    # 2. Give each waiting row its likely length and its deadline.
    pending = pending_of(settings.slo, memory, snapshot.waiting, snapshot.running, now_s)
    if snapshot.by_workload:
        memory = with_stakes_learned(memory, state.adaptive, snapshot.finished, pending, snapshot.running)
    watch = slo.watched(state.watch, settings, history, state.plans, today, now_s, excused=state.excused)
    state = replace(state, adaptive=memory, watch=watch)
    paused = snapshot.pause or slo.pause(watch, settings, now_s)

    # 3. Turn power limits into room, now and ahead, and bring forward what cannot wait for the end of one.
    limiting = Limiting.of(settings, state, history, snapshot, now_s)
    binding = limiting.binding(paused) if limiting else None
    windows = binding or None
    if excuses.is_recent(state.excused, now_s):
        pending = with_reserve(pending, settings.slo)
    if windows:
        pending = ahead_of(windows, with_room_at_risk(pending, snapshot, memory), snapshot)

    # 4. Ask the strategy what it allows now, and what each start would cost.
    is_new_hour = previous_s // HOUR_S != hour_of(now)
    state, allowance = ask_strategy(state, Situation(settings, snapshot, history, pending, now_s, is_new_hour, windows))
    phase, cause = _phase(settings, allowance, paused, today)
    is_enforcing = settings.mode is Mode.ENFORCE
    is_unshaped = is_enforcing and phase is not Phase.SHAPING
    holds_for_power = bool(is_unshaped and limiting and windows and limiting.could_be_reached(windows))
    if holds_for_power:
        # Nothing but power may hold work now, not even a lack of nodes.
        snapshot, allowance = replace(snapshot, nodes=None), unshaped_allowance(settings, snapshot)

    # 5. Start a row unless a later start is cheaper, as far as there is room. Only Shaping and power enforce that.
    allotment = None if isinstance(allowance, Cause) else _allot(settings, state, snapshot, pending, allowance, windows)
    if allotment and limiting and windows:
        allotment = replace(allotment, workloads=limiting.with_pauses(allotment.workloads, windows, pending))
    is_enforced = phase is Phase.SHAPING or holds_for_power
    workloads = allotment.workloads if allotment and is_enforced else _all_starting(snapshot, pending)

    samples = sampling.read(
        samples,
        snapshot,
        since_s=previous_s,
        max_delay_s=settings.slo.max_delay.total_seconds(),
        today_s=datetime.combine(today, time(), settings.zone).timestamp(),
        vcc=float(allotment.curve.vcc[0]) if allotment and phase is Phase.SHAPING else None,
        excused=state.excused,
    )
    state = replace(limiting.noted(state, workloads, pending) if limiting else state, samples=samples)
    decision = Decision(
        state,
        phase,
        cause,
        workloads=workloads,
        power=limiting.outlook(pending, workloads, binding if is_enforcing else None) if limiting else None,
        holds_for_power=holds_for_power,
    )
    return _with_allotment(decision, allotment, snapshot) if allotment else decision


def _allot(
    settings: Settings,
    state: State,
    snapshot: Snapshot,
    pending: Pending,
    allowance: Allowance,
    windows: Windows | None,
) -> Allotment:
    """Applies the rule to single workloads or, under quotas, to each tenant's backlog, and to pausable work."""
    if windows:
        allowance = bounded_allowance(allowance, windows, pending, running=float(snapshot.running.amount.sum()))
    if snapshot.by_workload:
        allotment = allot_by_workload(settings, state.adaptive, snapshot, pending, allowance)
    else:
        allotment = allot_by_tenant(settings, state, snapshot, pending, allowance)
    if windows:
        allotment = replace(allotment, curve=bounded_curve(allotment.curve, windows))
    pauses_s = pauses_until_s(
        settings.slo,
        state.adaptive,
        snapshot,
        allowance,
        pending.now_s,
        small_below=allotment.small_below,
        keeps_reserve=excuses.is_recent(state.excused, pending.now_s),
    )
    if pauses_s is None:
        return allotment
    return replace(allotment, workloads=replace(allotment.workloads, pauses_until_s=pauses_s))


def _all_starting(snapshot: Snapshot, pending: Pending) -> WorkloadDecisions:
    never = np.full(len(pending), np.inf)
    return WorkloadDecisions.under(snapshot, limits=None).timed(pending.now_s, pending.due_s, opens_s=never)


def _with_allotment(decision: Decision, allotment: Allotment, snapshot: Snapshot) -> Decision:
    """Shows as much of the allotment as the phase gives a meaning to."""
    state = decision.state
    if allotment.spare is not state.adaptive.spare:
        state = replace(state, adaptive=replace(state.adaptive, spare=allotment.spare))
    if decision.phase not in (Phase.SHAPING, Phase.OBSERVING) and not decision.holds_for_power:
        return replace(decision, state=state, curve=allotment.curve)
    return replace(
        decision,
        state=replace(state, tenants=snapshot.tenants, shares=allotment.shares),
        curve=allotment.curve,
        budget=allotment.budget,
        shares=allotment.shares,
        let_in=allotment.let_in,
        opens_s=allotment.opens_s,
        pauses_until_s=decision.workloads.pauses_until_s if decision.workloads else None,
        small_below=allotment.small_below,
    )


@lru_cache(maxsize=4)
def _merged(own: History, imported: History | None) -> History:
    """Our history filled from the imported one. Each changes once an hour at most, so the result is cached."""
    return own.filled_from(imported) if imported else own


def _phase(settings: Settings, allowance: Allowance | Cause, paused: Cause | None, today: date) -> tuple[Phase, Cause]:
    if paused:
        return Phase.PAUSED, paused
    if isinstance(allowance, Cause):
        return Phase.LEARNING if allowance.reason == "InsufficientHistory" else Phase.UNSHAPED, allowance
    if settings.mode is Mode.OBSERVE:
        return Phase.OBSERVING, _OBSERVING
    if settings.experiment and not is_shaped_day(settings.experiment, today):
        return Phase.UNSHAPED, _CONTROL_DAY
    return Phase.SHAPING, _SHAPING
