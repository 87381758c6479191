"""Work that can wait no longer, whatever the curve says."""

import numpy as np

from cics_engine.control.workloads import WorkloadDecisions
from cics_engine.model.arrays import Floats
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Slo

# Time for a client to retry and for the cluster to make room.
_MARGIN_S = 3600.0
_MARGIN_SHARE = 0.25


def patience_s(slo: Slo) -> float:
    """How long work waits before it is let in."""
    max_delay_s = slo.max_delay.total_seconds()
    return max_delay_s - min(_MARGIN_S, _MARGIN_SHARE * max_delay_s)


def _due_s(slo: Slo, snapshot: Snapshot) -> Floats:
    """When each waiting row falls due."""
    return np.asarray(np.minimum(snapshot.waiting.submitted_s + patience_s(slo), snapshot.waiting.due_s))


def workload_decisions(
    slo: Slo, snapshot: Snapshot, limits: Floats | None, opens_s: Floats | None, now_s: float
) -> WorkloadDecisions:
    """Start or hold, with the reason and the times, for each waiting row. `opens_s` is by tenant."""
    rows_open_s = np.full(len(snapshot.waiting), np.inf) if opens_s is None else opens_s[snapshot.waiting.tenant]
    return WorkloadDecisions.under(snapshot, limits).timed(now_s, _due_s(slo, snapshot), rows_open_s)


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
