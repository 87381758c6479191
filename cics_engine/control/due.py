"""Work that can wait no longer, whatever the curve says."""

from typing import TYPE_CHECKING

import numpy as np

from cics_engine._deprecated import old_names
from cics_engine.model.arrays import Floats
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Slo

# Time for a client to retry and for the cluster to make room.
_MARGIN_S = 3600.0
_MARGIN_SHARE = 0.25


def patience_s(slo: Slo) -> float:
    """How long work waits before it is let in."""
    return due_after_s(slo.max_delay.total_seconds())


def due_after_s(allowed_s: float) -> float:
    """How much of an allowed delay may be used before work is let in."""
    return allowed_s - min(_MARGIN_S, _MARGIN_SHARE * allowed_s)


def within_backlog(slo: Slo, snapshot: Snapshot, pauses_until_s: Floats | None) -> Floats | None:
    """Only the pauses that leave the backlog within `slo.maxBacklog`."""
    if pauses_until_s is None or slo.max_backlog is None:
        return pauses_until_s
    held = snapshot.waiting.amount.sum() + (snapshot.pausable.amount * np.isfinite(pauses_until_s)).cumsum()
    return np.where(held <= slo.max_backlog, pauses_until_s, np.nan)


def _due_s(slo: Slo, snapshot: Snapshot) -> Floats:
    """When each waiting row falls due."""
    return np.asarray(np.minimum(snapshot.waiting.submitted_s + patience_s(slo), snapshot.waiting.due_s))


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


if not TYPE_CHECKING:
    __getattr__ = old_names(
        __name__,
        with_deadlines="_deprecated.due:with_deadlines",
        still_waiting="_deprecated.due:still_waiting",
        workload_decisions="_deprecated.due:workload_decisions",
    )
