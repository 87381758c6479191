"""The one decision of a fleet, which both the operator and the backtest make: where and when each workload starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from cics_engine.adaptive._costs import NOW, StartCosts
from cics_engine.control._allotment import space_of
from cics_engine.control._allowance import Allowance
from cics_engine.control._by_workload import decide_workloads, tenants_of
from cics_engine.control._choices import choice_for, costs_of_waiting
from cics_engine.control._pending import pending_of
from cics_engine.control._placing import Tenants
from cics_engine.control._small import runs_of
from cics_engine.control.workloads import ANYWHERE, HOLD, WorkloadDecisions
from cics_engine.fleet._planning import is_stale, joint_memory, joint_plan
from cics_engine.fleet.plan import FleetPlan, Member, all_running
from cics_engine.model.arrays import Floats, Ints, Mask
from cics_engine.model.hours import hour_of
from cics_engine.model.snapshot import Running, Waiting

__all__ = ["ANYWHERE", "HOLD", "Choices", "Dispatch", "Mask", "dispatch"]


@dataclass(frozen=True, eq=False)
class Choices:
    """Where each waiting row may go."""

    allowed: Mask
    """By row and member. Each row has at least one."""
    home: Ints
    """The member on which it would run without us, or -1."""


@dataclass(frozen=True, eq=False)
class Dispatch:
    """A fleet's decision. The fields after `plan` have one value for each waiting row, and are those of the record."""

    plan: FleetPlan
    """To pass to the next decision."""
    cluster: Ints
    """The member on which it starts now, or else `HOLD` or `ANYWHERE`."""
    planned_cluster: Ints
    reason: Ints
    planned_start_s: Floats
    latest_start_s: Floats
    workloads: WorkloadDecisions | None = None
    """The whole record. `dispatch` always gives it."""


def dispatch(members: Sequence[Member], plan: FleetPlan, waiting: Waiting, choices: Choices, now: datetime) -> Dispatch:
    """Says where and when each workload starts, by the same steps as `decide` takes for one cluster. Pure.

    Every member must have an Adaptive plan for this hour. The shortest `slo.maxDelay` among them counts, and the
    largest `passSmallest`.
    """
    strictest = min(members, key=lambda member: member.settings.slo.max_delay)
    slo, memory, running = strictest.settings.slo, joint_memory(members), all_running(members)
    pending = pending_of(slo, memory, waiting, running, now.timestamp())
    if is_stale(plan, members, pending):
        plan = joint_plan(members, memory, pending)

    costs = _within_reach(costs_of_waiting(plan.plans, pending), members, choices)
    spaces = [
        space_of(Allowance.of_plan(own, hour_of(now), member.snapshot.inflexible_reserved), member.snapshot)
        for member, own in zip(members, plan.plans, strict=True)
    ]
    runs = runs_of(
        pending,
        running,
        memory,
        share=max(member.settings.pass_smallest for member in members),
        capacity=sum(member.snapshot.capacity for member in members),
    )
    record = decide_workloads(
        pending,
        choice_for(plan.plans, pending, costs),
        spaces,
        _tenants(members, running, waiting),
        runs=runs,
        max_backlog=slo.max_backlog,
    )
    return Dispatch(
        plan=plan,
        cluster=record.cluster,
        planned_cluster=record.planned_cluster,
        reason=record.reason,
        planned_start_s=record.planned_start_s,
        latest_start_s=record.latest_start_s,
        workloads=record,
    )


def _within_reach(costs: StartCosts, members: Sequence[Member], choices: Choices) -> StartCosts:
    """Bars the clusters that a row may not use, and the starts away from home that gain too little to leave for."""
    min_gains = np.array([member.min_gain for member in members])
    if choices.allowed.all() and not min_gains.any():
        return costs
    home, rows = choices.home, np.arange(len(choices.home))
    costs_to_move = (home >= 0) & (min_gains[home] > 0)
    worth_leaving = np.where(costs_to_move, (1 - min_gains[home]) * costs.on_empty[home, NOW, rows], np.inf)
    is_home = np.arange(len(members))[:, None] == home
    return costs.only(choices.allowed.T[:, None] & (is_home[:, None] | (costs.on_empty <= worth_leaving)))


def _tenants(members: Sequence[Member], running: Running, waiting: Waiting) -> Tenants:
    """The tenants among which room is shared. Unless all members name the same ones, each starts from nothing."""
    first = members[0]
    count = int(waiting.tenant.max(initial=0)) + 1
    if len(first.snapshot.tenants) >= count and all(
        each.snapshot.tenants == first.snapshot.tenants for each in members
    ):
        return tenants_of(first.settings, replace(first.snapshot, running=running, ceilings=None))
    return Tenants(running=np.zeros(count), weight=np.ones(count), own_room=np.full(count, np.inf))
