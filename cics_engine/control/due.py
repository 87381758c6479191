"""Work that can wait no longer, whatever the curve says."""

from dataclasses import replace

import numpy as np

from cics_engine.adaptive import lengths
from cics_engine.adaptive.pausing import REDONE_S
from cics_engine.control.workloads import WorkloadDecisions
from cics_engine.model.arrays import Floats
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Slo

# Time for a client to retry and for the cluster to make room.
_MARGIN_S = 3600.0
_MARGIN_SHARE = 0.25
# Time for a pod to be created and scheduled, and to pull its image.
_START_MARGIN_S = 600.0


def patience_s(slo: Slo) -> float:
    """How long work waits before it is let in."""
    return due_after_s(slo.max_delay.total_seconds())


def due_after_s(allowed_s: float) -> float:
    """How much of an allowed delay may be used before work is let in."""
    return allowed_s - min(_MARGIN_S, _MARGIN_SHARE * allowed_s)


def with_deadlines(slo: Slo, snapshot: Snapshot, learnt: lengths.Lengths, now_s: float) -> Snapshot:
    """The snapshot with each `finish_by_s` turned into a due time, and released rows lined up by their due times."""
    waiting, pausable = snapshot.waiting, snapshot.pausable
    if waiting.finish_by_s is not None and np.isfinite(waiting.finish_by_s).any():
        length_s = lengths.longest_likely_s(learnt, waiting, snapshot.running, now_s)
        length_s = np.minimum(length_s * (1.0 if waiting.waves is None else waiting.waves), now_s)
        if waiting.done_s is not None:
            length_s = np.where(waiting.done_s > 0, np.maximum(length_s - waiting.done_s, 0) + REDONE_S, length_s)
        start_by_s = waiting.finish_by_s - length_s - _START_MARGIN_S
        waiting = replace(waiting, due_s=np.minimum(waiting.due_s, start_by_s))
    if snapshot.by_workload:
        waiting = replace(waiting, submitted_s=np.minimum(waiting.submitted_s, waiting.due_s - patience_s(slo)))
    if pausable.finish_by_s is not None and np.isfinite(pausable.finish_by_s).any():
        length_s = lengths.longest_likely_s(learnt, pausable, snapshot.running, now_s)
        left_s = np.minimum(length_s * (1.0 if pausable.waves is None else pausable.waves), now_s) - pausable.done_s
        resume_by_s = pausable.finish_by_s - np.where(left_s > 0, left_s, now_s) - REDONE_S - _START_MARGIN_S
        pausable = replace(pausable, due_s=np.minimum(pausable.due_s, resume_by_s))
    unchanged = waiting is snapshot.waiting and pausable is snapshot.pausable
    return snapshot if unchanged else replace(snapshot, waiting=waiting, pausable=pausable)


def still_waiting(slo: Slo, snapshot: Snapshot, waits_until_s: Floats | None, now_s: float) -> Floats | None:
    """The hours that rows wait for, without those of rows that are due or that an overfull backlog must let in."""
    if waits_until_s is None or backlog_budget(slo, snapshot):
        return None
    return np.where(_due_s(slo, snapshot) <= now_s, np.nan, waits_until_s)


def within_backlog(slo: Slo, snapshot: Snapshot, pauses_until_s: Floats | None) -> Floats | None:
    """Only the pauses that leave the backlog within `slo.maxBacklog`."""
    if pauses_until_s is None or slo.max_backlog is None:
        return pauses_until_s
    held = snapshot.waiting.amount.sum() + (snapshot.pausable.amount * np.isfinite(pauses_until_s)).cumsum()
    return np.where(held <= slo.max_backlog, pauses_until_s, np.nan)


def _due_s(slo: Slo, snapshot: Snapshot) -> Floats:
    """When each waiting row falls due."""
    return np.asarray(np.minimum(snapshot.waiting.submitted_s + patience_s(slo), snapshot.waiting.due_s))


def workload_decisions(
    slo: Slo,
    snapshot: Snapshot,
    limits: Floats | None,
    opens_s: Floats | None,
    now_s: float,
    waits_until_s: Floats | None = None,
) -> WorkloadDecisions:
    """Start or hold, with the reason and the times, for each waiting row.

    `opens_s` is by tenant. `waits_until_s` is by row, and NaN except for rows that wait for an hour of their own.
    """
    rows_open_s = np.full(len(snapshot.waiting), np.inf) if opens_s is None else opens_s[snapshot.waiting.tenant]
    due_s, later = _due_s(slo, snapshot), None
    if waits_until_s is not None and limits is not None:
        later = np.isfinite(waits_until_s)
        rows_open_s = np.where(later, waits_until_s, np.inf if snapshot.by_workload else rows_open_s)
    return WorkloadDecisions.under(snapshot, limits, due_s <= now_s, later).timed(now_s, due_s, rows_open_s)


def guaranteed(slo: Slo, snapshot: Snapshot, now_s: float) -> Floats:
    """For each tenant, the least limit that lets its due work in. Zero for a tenant with none."""
    waiting, running, count = snapshot.waiting, snapshot.running, len(snapshot.tenants)
    due = _due_s(slo, snapshot) <= now_s
    floors = np.zeros(count) if snapshot.floors is None else snapshot.floors
    if not (due.any() or floors.any()):
        return floors
    # A queue reaches due work once all that is older has gone in. A quota has no order, so all of it must fit.
    reach_s = np.full(count, -np.inf)
    np.maximum.at(reach_s, waiting.tenant[due], waiting.submitted_s[due] if snapshot.ordered else np.inf)
    ahead = waiting.submitted_s <= reach_s[waiting.tenant]
    needed = np.bincount(waiting.tenant[ahead], waiting.amount[ahead], count)
    least = np.maximum(np.where(needed > 0, needed + np.bincount(running.tenant, running.amount, count), 0.0), floors)
    # Room beyond a team's own quota would stand empty while others wait for it.
    return least if snapshot.ceilings is None else np.minimum(least, snapshot.ceilings)


def backlog_budget(slo: Slo, snapshot: Snapshot) -> float:
    """The least budget that brings the backlog down to `slo.maxBacklog`."""
    if slo.max_backlog is None:
        return 0.0
    excess = float(snapshot.waiting.amount.sum()) - slo.max_backlog
    if excess <= 0:
        return 0.0
    # Room for part of a pod admits nothing.
    return float(snapshot.running.amount.sum() + max(excess, snapshot.waiting.piece.max()))
