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


def look_at(
    name: str,
    spec: ShapingSpec,
    inventory: Inventory,
    now: datetime,
    *,
    own_namespace: str,
    peers: Sequence[Peer] = (),
    previous: Look | None = None,
    short_since: dict[str, float] | None = None,
) -> Look:
    """`short_since` is what an earlier process knew, and stands in for `previous` after a restart."""
    now_s = now.timestamp()
    if (
        previous
        and previous.inventory is inventory
        and (previous.spec, previous.peers) == (spec, peers)
        and 0 <= now_s - previous.work.at_s < _LOOK_AGAIN_S
    ):
        return replace(previous, snapshot=replace(previous.snapshot, finished=Finished()))

    scope = scope_of(name, spec, inventory, peers, own_namespace)
    before = previous.work if previous else rows.Work(short_since=short_since or {})
    if spec.kueue:
        work = work_under_queues(name, spec, inventory, scope.tenants, now_s)
    else:
        # A namespace left unshaped cannot be made to wait, so its load is inflexible.
        limited = replace(scope.selection, namespaces=frozenset(scope.tenants))
        known_jobs = {job.uid for job in previous.inventory.jobs.values()} if previous else set()
        work = work_under_quotas(spec, inventory, limited, before, known_jobs, now_s)

    index = {tenant: position for position, tenant in enumerate(scope.tenants)}
    present = inventory.queued if spec.kueue else inventory.pods
    ended = [row for key, row in before.admitted.items() if key not in present and row.ran and row.tenant in index]
    snapshot = Snapshot(
        capacity=spec.capacity or inventory.capacity(spec.resource),
        inflexible_reserved=round(work.inflexible, 6),
        tenants=scope.tenants,
        running=rows.running(work.admitted.values(), index),
        waiting=rows.waiting(work.held, index),
        finished=rows.finished(ended, index, now_s),
        ordered=bool(spec.kueue),
        ceilings=np.array([work.ceilings.get(tenant, math.inf) for tenant in scope.tenants]),
    )
    return Look(scope, snapshot, spec, peers, inventory, work)


def lost_runs(look: Look, since_s: float, now_s: float) -> int:
    """Each time a CronJob falls due while its last Job is held, Forbid skips the new run and Replace the old one."""
    lost = 0
    for key in look.work.held_cron_jobs:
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
