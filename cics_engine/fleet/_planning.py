"""Makes a fleet's joint plan, in the way that a single cluster makes its own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cics_engine.adaptive import _stakes, arrivals, lengths
from cics_engine.adaptive._memory import Memory, PlanInputs
from cics_engine.adaptive._planning import Demand, Site, make_plans, without_price_of_room
from cics_engine.adaptive._replanning import cluster_changed
from cics_engine.adaptive.lengths import BINS, KERNEL_HOURS
from cics_engine.control._pending import Pending
from cics_engine.control._small import savings_of
from cics_engine.control.decide import known_history
from cics_engine.fleet.plan import FleetPlan, Member, basis_of
from cics_engine.model._capacity import usable_capacity
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Snapshot

# Of a snapshot, grouping the fleet's backlog needs only to know that each workload is let in by itself.
_BY_WORKLOAD = Snapshot(0.0, 0.0, (), ordered=True, by_workload=True)


def joint_memory(members: Sequence[Member]) -> Memory:
    """What the members have learned of their work, as one cluster would have."""
    memories = [member.state.adaptive for member in members]
    if len(memories) == 1:
        return memories[0]
    ended = np.array([memory.lengths.cluster.sum() for memory in memories])
    return Memory(
        strained=any(memory.strained for memory in memories),
        lengths=lengths.merged([memory.lengths for memory in memories]),
        savings=np.mean([savings_of(memory) for memory in memories], axis=0).ravel(),
        stakes=_stakes.merged([memory.stakes for memory in memories]),
        usual=np.average([memory.usual for memory in memories], axis=0, weights=ended + 1e-9),
    )


def is_stale(plan: FleetPlan, members: Sequence[Member], pending: Pending) -> bool:
    """Whether a member has planned again, the hour has turned, or the backlog has grown by much."""
    if plan.basis != basis_of(members) or plan.made_s // HOUR_S != pending.now_s // HOUR_S or not plan.plans:
        return True
    smallest = min(usable_capacity(member.settings, member.snapshot) for member in members)
    planned = PlanInputs(made_s=plan.made_s, held=plan.held, capacity=smallest)
    return cluster_changed(planned, replace(planned, made_s=pending.now_s, held=float(pending.rows.amount.sum())))


def joint_plan(members: Sequence[Member], memory: Memory, pending: Pending) -> FleetPlan:
    """Where the solver fails, room has no price, and work goes to the cleanest cluster that has any."""
    now_s = pending.now_s
    hour = int(now_s // HOUR_S)
    hours = range(hour, hour + min(len(member.plan.vcc) for member in members))
    # What a price of 1 in each member's own plan comes to for a unit of work, where that is 1 for the mean member.
    scales = np.array([member.plan.per_kwh * member.watts_per_unit for member in members])
    scales = scales / scales.mean() if scales.all() else np.ones(len(members))
    sites = [_site(member, scale, memory, len(hours), now_s) for member, scale in zip(members, scales, strict=True)]
    memories = [member.state.adaptive for member in members]
    demand = Demand(
        backlog=pending.grouped(_BY_WORKLOAD),
        arrivals=np.sum([arrivals.expected(each.arrivals, hours) for each in memories], axis=0),
        usual=memory.usual,
        are_lengths_trusted=memory.lengths.trusted and any(each.has_watched_a_day for each in memories),
        longest_wait_s=pending.longest_wait_s,
        # Waiting is priced against the carbon that work emits where it can best run.
        waiting_price=max(member.plan.waiting_price for member in members) * float(scales.min()),
    )
    plans = make_plans(sites, demand, now_s) or [
        without_price_of_room(member.plan, site, demand) for member, site in zip(members, sites, strict=True)
    ]
    return FleetPlan(
        made_s=now_s,
        basis=basis_of(members),
        held=float(pending.rows.amount.sum()),
        prices=np.array([plan.prices for plan in plans]),
        crowding=np.array([plan.crowding for plan in plans]),
        costs=np.stack([plan.costs.reshape(2, BINS, -1) for plan in plans], axis=1),
        waiting_price=demand.waiting_price,
        learnt=memory.lengths,
        usual=memory.usual,
        plans=tuple(plans),
    )


def _site(member: Member, scale: float, memory: Memory, hour_count: int, now_s: float) -> Site:
    return Site(
        settings=member.settings,
        history=known_history(member.state, member.snapshot),
        snapshot=member.snapshot,
        carbon=member.plan.carbon,
        prices=member.plan.prices[: hour_count + KERNEL_HOURS] * scale,
        per_kwh=member.plan.per_kwh / scale,
        running=lengths.remaining(memory.lengths, memory.usual, member.snapshot.running, now_s, hour_count),
        earlier_vcc=member.state.adaptive.earlier_vcc,
    )
