"""The one decision of a fleet, which both the operator and the backtest make: where and when each workload starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from cics_engine.adaptive import lengths
from cics_engine.adaptive.backlog import patience_s
from cics_engine.adaptive.lengths import MEAN_HOURS
from cics_engine.adaptive.workload_timing import distinct_lengths, emitted_by
from cics_engine.control import due
from cics_engine.control.workloads import Reason
from cics_engine.fleet.plan import FleetPlan, Member, all_running, basis_of, make_plan
from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Snapshot, Waiting

Mask = NDArray[np.bool_]
HOLD, ANYWHERE = -1, -2
"""In place of a cluster: the row waits, or it is due and goes to whichever of its clusters takes it first."""
# The price of room is a guess, good to about this share of itself.
_TIE_SHARE = 0.05
_BACKLOG_CHANGE = 0.25
_LEAST_PLAN_AGE_S = 10.0


@dataclass(frozen=True, eq=False)
class Choices:
    """Where each waiting row may go."""

    allowed: Mask
    """By row and member. Each row has at least one."""
    home: Ints
    """The member on which it would run without us, or -1."""


@dataclass(frozen=True, eq=False)
class Dispatch:
    """One value for each waiting row."""

    plan: FleetPlan
    """To pass to the next decision."""
    cluster: Ints
    """The member on which it starts now, or else `HOLD` or `ANYWHERE`."""
    planned_cluster: Ints
    reason: Ints
    planned_start_s: Floats
    latest_start_s: Floats


def dispatch(members: Sequence[Member], plan: FleetPlan, waiting: Waiting, choices: Choices, now: datetime) -> Dispatch:
    """A workload starts where and when its expected carbon plus the price of room is least. Pure.

    Every member must have an Adaptive plan for this hour. The shortest `slo.maxDelay` among them counts.
    """
    now_s, strictest = now.timestamp(), min(members, key=lambda member: member.settings.slo.max_delay)
    slo, running = strictest.settings.slo, all_running(members)
    patience = patience_s(slo, any(member.state.adaptive.strained for member in members))
    waiting = due.with_deadlines(slo, Snapshot(0.0, 0.0, (), running, waiting), plan.learnt, now_s).waiting
    if _is_stale(plan, members, waiting, now_s):
        plan = make_plan(members, waiting, patience, now_s)
    due_s = np.minimum(waiting.submitted_s + due.patience_s(slo), waiting.due_s)
    hours_left = (np.minimum(waiting.submitted_s + patience, waiting.due_s) - now_s) / HOUR_S
    is_due = (due_s <= now_s) | (slo.max_backlog is not None and waiting.amount.sum() > slo.max_backlog)

    costs = _Costs(plan, waiting, lengths.probabilities(plan.learnt, plan.usual, waiting, running, now_s), now_s)
    start_now, best_later, later_hour = costs.by_member(members, choices, hours_left)
    planned = best_later.argmin(axis=1)
    rows = np.arange(len(waiting))
    gain = np.where(np.isfinite(start_now), best_later[rows, planned, None] - np.nan_to_num(start_now), -np.inf)
    cluster = _placed(members, waiting, start_now, gain >= 0, is_due, hours_left)

    held = cluster == HOLD
    lacks_room = (gain >= 0).any(axis=1)
    reason = np.where(held, np.where(lacks_room, Reason.NO_ROOM, Reason.CLEANER_HOUR), Reason.WITHIN_BUDGET)
    later_s = (now_s // HOUR_S + later_hour[rows, planned]) * HOUR_S
    return Dispatch(
        plan,
        cluster,
        np.where(cluster >= 0, cluster, np.where(lacks_room, start_now.argmin(axis=1), planned)),
        np.where(is_due, Reason.DUE, reason),
        np.where(held, np.minimum(later_s, due_s), now_s),
        due_s,
    )


def _is_stale(plan: FleetPlan, members: Sequence[Member], waiting: Waiting, now_s: float) -> bool:
    if plan.basis != basis_of(members) or plan.made_s // HOUR_S != now_s // HOUR_S:
        return True
    scale = max(plan.held, min(member.snapshot.capacity for member in members))
    return abs(now_s - plan.made_s) >= _LEAST_PLAN_AGE_S and waiting.amount.sum() - plan.held > _BACKLOG_CHANGE * scale


class _Costs:
    """What a unit of each row costs on one member, if it starts now or at the top of a later hour."""

    def __init__(self, plan: FleetPlan, waiting: Waiting, probabilities: Floats, now_s: float) -> None:
        self._plan, self._probabilities, self._into_hour = plan, probabilities, now_s % HOUR_S / HOUR_S
        self._starts = np.arange(plan.costs.shape[-1], dtype=float)
        self._starts[0] = self._into_hour
        expected_s = np.full(len(waiting), np.nan) if waiting.expected_s is None else waiting.expected_s
        self._told = np.isfinite(expected_s)
        self._lengths, self._place = distinct_lengths(expected_s[self._told] / HOUR_S)
        self._work_hours = np.where(self._told, expected_s / HOUR_S, probabilities @ MEAN_HOURS)

    def by_member(self, members: Sequence[Member], choices: Choices, hours_left: Floats) -> tuple[Floats, Floats, Ints]:
        """By row and member: the cost of starting now, the least cost of a later start, and that start's hour."""
        start_now, best_later = np.full((2, *choices.allowed.shape), np.inf)
        later_hour = np.ones(choices.allowed.shape, np.int64)
        too_late = (self._starts - self._into_hour > hours_left[:, None]) & (self._starts >= 1)
        worth_leaving = self._worth_leaving(members, choices.home)
        for index in range(len(members)):
            barred = too_late | ~choices.allowed[:, index, None]
            if worth_leaving is not None:
                barred |= (self._of(index, priced=False) > worth_leaving[:, None]) & (choices.home != index)[:, None]
            costs = np.where(barred, np.inf, self._of(index, priced=True))
            # Room that stands empty now has no price.
            unpriced = self._plan.crowding[index, 0] * np.minimum(self._work_hours, 1 - self._into_hour)
            tie = _TIE_SHARE * self._plan.crowding[index, :24].mean() * self._work_hours
            start_now[:, index] = costs[:, 0] - unpriced - tie
            best_later[:, index], later_hour[:, index] = costs[:, 1:].min(axis=1), 1 + costs[:, 1:].argmin(axis=1)
        return start_now, best_later, later_hour

    def _worth_leaving(self, members: Sequence[Member], home: Ints) -> Floats | None:
        """For each row, the most that it may cost away from home. None where no row has a cost of moving."""
        most = np.full(len(home), np.inf)
        for index, member in enumerate(members):
            if member.min_gain and (rows := home == index).any():
                most[rows] = (1 - member.min_gain) * self._of(index, priced=False)[rows, 0]
        return most if np.isfinite(most).any() else None

    def _of(self, member: int, *, priced: bool) -> Floats:
        plan = self._plan
        by_bin = plan.costs[int(priced), member].copy()
        by_bin[:, 0] += (by_bin[:, 1] - by_bin[:, 0]) * lengths.LATE_START[:, int(self._into_hour * 60)]
        costs: Floats = self._probabilities @ by_bin
        if len(self._lengths):
            prices, hours = plan.prices[member] + priced * plan.crowding[member], self._lengths[:, None]
            exact = emitted_by(prices, self._starts + hours) - emitted_by(prices, self._starts)
            costs[self._told] = (exact + plan.waiting_price * hours * self._starts)[self._place]
        return costs


def _placed(
    members: Sequence[Member], waiting: Waiting, start_now: Floats, worthwhile: Mask, is_due: Mask, hours_left: Floats
) -> Ints:
    """Gives each row that should start the cheapest member that has room for it, the most urgent row first."""
    free = [float(member.plan.ceiling[0]) - member.used for member in members]
    # Due work may use the headroom.
    headroom = [member.snapshot.capacity - float(member.plan.ceiling[0]) for member in members]
    cluster = np.where(is_due, ANYWHERE, HOLD)
    candidates = np.flatnonzero(is_due | (worthwhile & (np.array(free) > 0)).any(axis=1))
    candidates = candidates[np.argsort(hours_left[candidates], kind="stable")]
    for row, ranked in zip(candidates.tolist(), start_now[candidates].argsort(axis=1).tolist(), strict=True):
        least = max(float(waiting.piece[row]), min(float(waiting.amount[row]), 1.0)) - 1e-6
        for member in ranked:
            room = free[member] + headroom[member] * is_due[row]
            if room >= least and (worthwhile[row, member] or (is_due[row] and start_now[row, member] < np.inf)):
                cluster[row] = member
                free[member] -= float(waiting.amount[row])
                break
    return cluster
