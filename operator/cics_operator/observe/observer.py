"""One look at a cluster, as a snapshot for the engine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import islice, takewhile
from zoneinfo import ZoneInfo

import numpy as np
from cronsim import CronSim, CronSimError

from cics_engine.model.snapshot import Finished, Snapshot
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.inventory import Inventory
from cics_operator.observe import rows
from cics_operator.observe.delays import Delays
from cics_operator.observe.findings import Finding, gathered, one_each
from cics_operator.observe.scope import Peer, Scope, scope_of
from cics_operator.observe.under_queues import work_under_queues
from cics_operator.observe.under_quotas import work_under_quotas

# A stalled driver's room grows with time alone, so even an unchanged cluster is looked at again.
_LOOK_AGAIN_S = 60.0
_MOST_RUNS = 10_000
_SCHEDULES = {
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
    "@monthly": "0 0 1 * *",
    "@weekly": "0 0 * * 0",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@hourly": "0 * * * *",
}


@dataclass(frozen=True, eq=False)
class Look:
    """A snapshot of load alone (no carbon, no pause), with what the next look needs to see what changed."""

    scope: Scope
    snapshot: Snapshot
    spec: ShapingSpec
    peers: Sequence[Peer]
    inventory: Inventory
    work: rows.Work = field(repr=False)
    findings: tuple[Finding, ...]
    """The scope's, and those of work that waits for something other than us."""
    good_until_s: float
    """Until when it holds if no object changes."""


def look_at(
    name: str,
    spec: ShapingSpec,
    inventory: Inventory,
    now: datetime,
    *,
    own_namespace: str,
    peers: Sequence[Peer] = (),
    previous: Look | None = None,
    delays: Delays | None = None,
) -> Look:
    """Turns the inventory into a snapshot. After a restart, the stored `delays` stand in for `previous`."""
    now_s = now.timestamp()
    if (
        previous
        and previous.inventory is inventory
        and (previous.spec, previous.peers) == (spec, peers)
        and previous.work.delays.at_s <= now_s < previous.good_until_s
    ):
        return replace(previous, snapshot=replace(previous.snapshot, finished=Finished()))

    scope = scope_of(name, spec, inventory, peers, own_namespace)
    before = previous.work if previous else rows.Work(delays or Delays())
    if spec.kueue:
        work = work_under_queues(name, spec, inventory, scope.tenants, before, now_s)
    else:
        # A namespace left unshaped cannot be made to wait, so its load is inflexible.
        limited = replace(scope.selection, namespaces=frozenset(scope.tenants))
        work = work_under_quotas(name, spec, inventory, limited, before, now_s)

    index = {tenant: position for position, tenant in enumerate(scope.tenants)}
    ended = [
        row
        for key, row in before.admitted.items()
        if key not in work.admitted and row.ran and row.tenant in index and _has_ended(key, spec, inventory, now_s)
    ]
    capacity = spec.capacity or inventory.capacity(spec.resource, now_s)
    snapshot = Snapshot(
        capacity=capacity,
        inflexible_reserved=round(work.inflexible, 6),
        tenants=scope.tenants,
        running=rows.running(work.admitted.values(), index),
        waiting=rows.waiting(work.held, index),
        finished=rows.finished(ended, index, now_s),
        ordered=bool(spec.kueue),
        ceilings=np.array([work.ceilings.get(tenant, math.inf) for tenant in scope.tenants]),
        floors=np.array([work.floors.get(tenant, 0.0) for tenant in scope.tenants]),
        autoscaled=spec.capacity is None and (inventory.autoscaled or _only_new_nodes_can_help(work, capacity)),
    )
    findings = one_each((*scope.findings, *gathered(work.findings)))
    return Look(scope, snapshot, spec, peers, inventory, work, findings, min(now_s + _LOOK_AGAIN_S, work.changes_s))


def _has_ended(key: str, spec: ShapingSpec, inventory: Inventory, now_s: float) -> bool:
    """Whether work that is no longer admitted has ended, rather than left the scope."""
    if spec.kueue:
        return key not in inventory.queued
    return key not in inventory.pods or inventory.pods[key].dead_s <= now_s


def _only_new_nodes_can_help(work: rows.Work, capacity: float) -> bool:
    """Whether services leave no room for any held pod. An autoscaler that we cannot see then needs a pending one."""
    smallest = min((row.piece for row in work.held), default=0.0)
    return smallest > capacity - work.inflexible and not work.admitted and not any(work.unbudgeted.values())


def lost_runs(look: Look, since_s: float, now_s: float) -> int:
    """Each time a CronJob falls due while its last Job is held, Forbid skips the new run and Replace the old one."""
    lost, jobs = 0, (state.progress.job for state in (look.work.jobs or {}).values() if state.delay.is_held)
    for key in {f"{job.namespace}/{job.cron_job}" for job in jobs if job.cron_job}:
        cron_job = look.inventory.cron_jobs.get(key)
        if cron_job is None or cron_job.concurrency == "Allow":
            continue
        try:
            since = datetime.fromtimestamp(since_s, ZoneInfo(cron_job.time_zone))
            times = CronSim(_SCHEDULES.get(cron_job.schedule, cron_job.schedule.replace("?", "*")), since)
        except (CronSimError, KeyError):
            continue  # A schedule such as `@every 1h` has no fixed times; its finding still warns of the loss.
        lost += sum(1 for _ in takewhile(lambda time: time.timestamp() <= now_s, islice(times, _MOST_RUNS)))
    return lost
