"""The released names of `control.due` that `decide` has no more use for."""

from dataclasses import replace

import numpy as np

from cics_engine.adaptive.lengths import Lengths
from cics_engine.control._pending import own_due_s
from cics_engine.control.due import _due_s, backlog_budget, patience_s
from cics_engine.control.workloads import WorkloadDecisions
from cics_engine.model.arrays import Floats
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Slo


def with_deadlines(slo: Slo, snapshot: Snapshot, learnt: Lengths, now_s: float) -> Snapshot:
    """The snapshot with each `finish_by_s` turned into a due time, and released rows lined up by their due times."""
    waiting = replace(snapshot.waiting, due_s=own_due_s(snapshot.waiting, learnt, snapshot.running, now_s))
    if snapshot.by_workload:
        waiting = replace(waiting, submitted_s=np.minimum(waiting.submitted_s, waiting.due_s - patience_s(slo)))
    pausable = replace(snapshot.pausable, due_s=own_due_s(snapshot.pausable, learnt, snapshot.running, now_s))
    return replace(snapshot, waiting=waiting, pausable=pausable)


def still_waiting(slo: Slo, snapshot: Snapshot, waits_until_s: Floats | None, now_s: float) -> Floats | None:
    """The hours that rows wait for, without those of rows that are due or that an overfull backlog must let in."""
    if waits_until_s is None or backlog_budget(slo, snapshot):
        return None
    return np.where(_due_s(slo, snapshot) <= now_s, np.nan, waits_until_s)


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
    due_s = _due_s(slo, snapshot)
    later = None
    if waits_until_s is not None and limits is not None:
        later = np.isfinite(waits_until_s)
        rows_open_s = np.where(later, waits_until_s, np.inf if snapshot.by_workload else rows_open_s)
    return WorkloadDecisions.under(snapshot, limits, due_s <= now_s, later).timed(now_s, due_s, rows_open_s)
