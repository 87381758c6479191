"""What would become of work that is not yet submitted: the rule of `decide`, on what a status can hold of its state."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cics_engine.adaptive import programme
from cics_engine.adaptive._costs import emitted_by
from cics_engine.adaptive._deadlines import priced_starts
from cics_engine.adaptive._memory import Memory
from cics_engine.adaptive._stakes import expected_movable_hours
from cics_engine.adaptive.lengths import KERNEL_HOURS, MEAN_HOURS
from cics_engine.adaptive.plan import Plan
from cics_engine.control._allowance import Allowance
from cics_engine.control._by_workload import decide_workloads
from cics_engine.control._choices import choice_for, costs_of_waiting
from cics_engine.control._pending import Pending, pending_of
from cics_engine.control._placing import Space, Tenants
from cics_engine.control._small import Runs, savings_of
from cics_engine.control.decide import known_history
from cics_engine.control.decision import Decision
from cics_engine.control.workloads import WorkloadDecisions
from cics_engine.forecast.power import cluster_power
from cics_engine.model.arrays import Floats, no_floats
from cics_engine.model.curve import Curve
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Running, Snapshot, Waiting
from cics_engine.spec.shaping import Settings

_ONE_TENANT = Tenants(running=np.zeros(1), weight=np.ones(1), own_room=np.full(1, np.inf))


@dataclass(frozen=True, eq=False)
class Outlook:
    """All that the rule needs of a decision in order to judge one more run. It names no tenant and no owner."""

    prices: Floats
    """The plan's cost of each hour, from the present one. Without prices only the curve holds work."""
    price_of_room: Floats
    tie: float
    all_open: bool
    waiting_price: float
    usual_lengths: Floats
    """The probability of each bin of length for the cluster's work as a whole."""
    strained: bool
    floor: float
    room: float
    line: float
    """The stake below which a run is small, or 0."""
    highest_savings: Floats
    """By bin of length, what waiting saves a unit that is submitted at the worst hour of the day."""
    watts_per_unit: float


class Preview(NamedTuple):
    """The record for one row, with the carbon that it would emit."""

    decided: WorkloadDecisions
    grams_now: float
    grams_as_planned: float


def outlook_of(settings: Settings, snapshot: Snapshot, decision: Decision) -> Outlook | None:
    """None where the decision has no curve."""
    memory, budget = decision.state.adaptive, decision.budget
    if budget is None or not len(decision.curve):
        return None
    plan, inflexible = memory.plan, snapshot.inflexible_reserved
    is_priced = len(plan.prices) > 0 and not decision.state.plans and settings.curve.max_step is None
    power = cluster_power(settings, known_history(decision.state, snapshot), snapshot.capacity)
    room = plan.room_now - inflexible if is_priced else float(decision.curve.vcc.max()) - inflexible
    limited = decision.power.room_now if decision.power else np.inf
    return Outlook(
        prices=plan.prices if is_priced else no_floats(),
        price_of_room=plan.crowding if is_priced else no_floats(),
        tie=plan.tie,
        all_open=plan.all_open,
        waiting_price=plan.waiting_price,
        usual_lengths=memory.usual,
        strained=memory.strained,
        floor=min(plan.floor, limited) if is_priced else budget,
        room=min(room, limited),
        line=decision.small_below,
        highest_savings=savings_of(memory).max(axis=0),
        watts_per_unit=float(power.slope(snapshot.capacity / 2)) * settings.power.pue,
    )


def preview(
    settings: Settings, outlook: Outlook, curve: Curve, row: Waiting, *, running: float, now_s: float
) -> Preview:
    """Decides on one `row`, beside so much `running` flexible work. The curve's first hour is that of `now_s`."""
    memory = Memory(usual=outlook.usual_lengths, strained=outlook.strained)
    pending = pending_of(settings.slo, memory, row, Running(), now_s)
    choice = None
    if len(outlook.prices):
        plans = [_plan_of(outlook, pending)]
        choice = choice_for(plans, pending, costs_of_waiting(plans, pending))
    allowance = Allowance(floor=outlook.floor, ceiling=outlook.room, room=outlook.room, curve=curve)
    waves = 1.0 if row.waves is None else row.waves
    whole_run = (row.amount if row.at_once is None else np.maximum(row.at_once, row.amount)) * waves
    size = whole_run * expected_movable_hours(pending.lengths)
    decided = decide_workloads(
        pending,
        choice,
        [Space(allowance, running=running, physical=np.inf)],
        _ONE_TENANT,
        runs=Runs.of(pending, size, outlook.highest_savings, outlook.line),
        max_backlog=None,
    )
    kilowatts = float(whole_run.sum()) * outlook.watts_per_unit / 1000
    return Preview(
        decided,
        grams_now=kilowatts * _grams_per_kilowatt(curve, pending, now_s),
        grams_as_planned=kilowatts * _grams_per_kilowatt(curve, pending, float(decided.planned_start_s[0])),
    )


def _plan_of(outlook: Outlook, pending: Pending) -> Plan:
    both_prices = np.array([outlook.prices, outlook.prices + outlook.price_of_room])
    starts = min(priced_starts(pending.longest_wait_s), len(outlook.prices) - KERNEL_HOURS)
    return Plan(
        costs=programme.start_costs(both_prices, outlook.waiting_price, starts).ravel(),
        tie=outlook.tie,
        all_open=outlook.all_open,
        prices=outlook.prices,
        crowding=outlook.price_of_room,
        waiting_price=outlook.waiting_price,
    )


def _grams_per_kilowatt(curve: Curve, pending: Pending, start_s: float) -> float:
    """What the row is expected to emit if it starts then."""
    (stated_hours,), (probabilities,) = pending.lengths.stated_hours, pending.lengths.probabilities
    hours = MEAN_HOURS if np.isnan(stated_hours) else np.full(len(MEAN_HOURS), stated_hours)
    carbon = np.resize(curve.carbon, max(len(curve), 24))
    begins = np.full(len(hours), start_s / HOUR_S - curve.first_hour)
    return float(probabilities @ (emitted_by(carbon, begins + hours) - emitted_by(carbon, begins)))
